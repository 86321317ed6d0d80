"""The manual's code runs, in a folder with the demo's recording and a morphology.

Blocks marked ``python`` and ``sh`` are run in order. Blocks marked ``py`` and ``bash`` are not run.
"""

import ast
import re
import shlex
from pathlib import Path

import pytest

from benchmarks.__main__ import TOPICS, put_in_manual

ROOT = Path(__file__).parents[1]
PAGES = {
    page.relative_to(ROOT).as_posix(): page.read_text("utf-8")
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
}
BLOCKS = {
    name: re.findall(r"^```(python|sh)\n(.*?)^```", text, re.M | re.S)
    for name, text in PAGES.items()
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


@pytest.mark.parametrize(
    "page", [name for name, blocks in BLOCKS.items() if "python" in dict(blocks)]
)
def test_a_page_with_python_asserts_something(page):
    code = "\n".join(code for language, code in BLOCKS[page] if language == "python")
    assert any(isinstance(node, ast.Assert) for node in ast.walk(ast.parse(code)))


def test_the_readme_lists_every_page_and_has_the_command_that_ci_runs():
    readme = PAGES["README.md"]
    listed = re.findall(
        r"^\| \[.*?\]\((docs/\S+\.md)\)", readme.partition("## The manual")[2], re.M
    )
    assert sorted(listed) == sorted(PAGES.keys() - {"README.md", "docs/index.md"})
    assert re.search(r".*pytest.*", readme)[0] in (ROOT / ".ci/run").read_text()


def test_every_benchmark_has_its_tables_in_the_validation_and_nowhere_else():
    marks = {
        (Path(name).parent.as_posix(), topic)
        for name, text in PAGES.items()
        for topic in re.findall(r"^<!-- python -m benchmarks (\w+)", text, re.M)
    }
    assert marks == {("docs/validation", topic) for topic in TOPICS}


def test_a_benchmark_rewrites_only_its_own_tables(tmp_path):
    def page(*blocks):
        return "Prose.\n".join(
            f"<!-- python -m benchmarks {mark} -->\n\n{text}\n\n<!-- end -->\n"
            for mark, text in blocks
        )

    path, first, second = tmp_path / "page.md", "### A\n\n| Md\\* |\n\nA note.", "### B\n\n| 2 |"
    path.write_text(page(("a, table 2", "old"), ("a_b", "old"), ("a, table 1", "old")))
    put_in_manual("a", f"\n{first}\n\n{second}\n", tmp_path)
    put_in_manual("a_b", f"\n{first}\n\n{second}\n", tmp_path)
    expected = page(("a, table 2", second), ("a_b", f"{first}\n\n{second}"), ("a, table 1", first))
    assert path.read_text() == expected

    with pytest.raises(SystemExit, match=r"tables \[1, 2, 3\], but .* places for \[1, 2\]"):
        put_in_manual("a", "### A\n\n### B\n\n### C", tmp_path)
    assert path.read_text() == expected
