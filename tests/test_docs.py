"""The manual's code runs, in a folder with the demo's recording and a morphology.

Blocks marked ``python`` and ``sh`` are run in order. Those marked ``py`` and ``bash`` are not.
"""

import re
import shlex
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
BLOCKS = {
    page.name: re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}


@pytest.mark.parametrize("page", [name for name, blocks in BLOCKS.items() if blocks])
def test_a_page(page, cli, example_folder):
    names = {"__name__": "__main__"}
    for language, code in BLOCKS[page]:
        if language == "python":
            exec(compile(code, page, "exec"), names)
        for line in code.splitlines() if language == "sh" else ():
            program, *words = shlex.split(line)
            result = cli(*words)
            assert (program, result.exit_code) == ("nwbcomp", 0), result.stderr


def test_the_readme_lists_every_page_and_has_the_command_that_ci_runs():
    readme = (ROOT / "README.md").read_text("utf-8")
    assert set(re.findall(r"docs/(\w+\.md)", readme)) == BLOCKS.keys() - {"README.md", "index.md"}
    assert re.search(r".*pytest.*", readme)[0] in (ROOT / ".ci/run").read_text()
