"""The manual's code runs, in a folder with the demo's recording and a morphology.

Blocks marked ``python`` and ``sh`` are run in order. Those marked ``py`` and ``bash`` are not.
"""

import re
import shlex
import shutil
from pathlib import Path

import pytest
from matplotlib import pyplot

from nwbcomp.models.perisomatic import budget
from nwbcomp.pipeline.demo import write_recording

ROOT = Path(__file__).parents[1]
BLOCKS = {
    page.name: re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    write_recording(path := tmp_path_factory.mktemp("demo") / "cell.nwb")
    return path


@pytest.mark.filterwarnings("ignore::nwbcomp.NwbcompWarning")
@pytest.mark.parametrize("page", [name for name, blocks in BLOCKS.items() if blocks])
def test_a_page(page, cli, recording, swc, tmp_path, monkeypatch):
    for path in (recording, swc):
        shutil.copy(path, tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(budget.PRESETS, "quick", budget.Budget(24, (5, 3), 1))
    names = {"__name__": "__main__"}
    for language, code in BLOCKS[page]:
        if language == "python":
            exec(compile(code, page, "exec"), names)
        for line in code.splitlines() if language == "sh" else ():
            program, *words = shlex.split(line)
            result = cli(*words)
            assert (program, result.exit_code) == ("nwbcomp", 0), result.stderr
    pyplot.close("all")


def test_the_readme_lists_every_page_and_has_the_command_that_ci_runs():
    readme = (ROOT / "README.md").read_text("utf-8")
    assert set(re.findall(r"docs/(\w+\.md)", readme)) == BLOCKS.keys() - {"README.md", "index.md"}
    assert re.search(r".*pytest.*", readme)[0] in (ROOT / ".ci/run").read_text()
