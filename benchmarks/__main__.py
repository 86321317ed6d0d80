"""Run benchmarks and rewrite their tables in the manual: ``python -m benchmarks [TOPIC...]``.

A page of docs/validation marks the place of a topic's output like this:

    <!-- python -m benchmarks robust, table 4 -->
    <!-- end -->

A table includes its title and any text below it. A mark without a number takes all the tables.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

TOPICS = (
    "population",
    "hard_firing",
    "robust",
    "methods",
    "verdicts",
    "membrane",
    "series_resistance",
    "cells",
    "files",
    "features",
    "versus_efel",
    "published_study",
    "cohort",
    "report",
    "eif",
    "gif",
    "perisomatic",
    "perisomatic_fit",
    "perisomatic_real",
)
ROOT = Path(__file__).parents[1]


def run(topic):
    """Return what a topic prints. It runs in its own process, with BLAS on one thread."""
    threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "PYTHONUTF8": "1"}
    command = [sys.executable, "-m", f"benchmarks.{topic}"]
    return subprocess.check_output(command, cwd=ROOT, env=os.environ | threads, encoding="utf-8")


def put_in_manual(topic, printed, folder=ROOT / "docs/validation"):
    """Replace the topic's tables in the pages, provided that each table has exactly one place."""
    tables = re.split(r"\n+(?=### )", re.sub(r"\bMOhm\b", "MΩ", printed.strip()))
    numbers = list(range(1, len(tables) + 1))
    block = re.compile(
        rf"(<!-- python -m benchmarks {topic}(?:, table (\d+))? -->).*?(<!-- end -->)", re.S
    )
    pages = {page: page.read_text("utf-8") for page in folder.glob("*.md")}

    def wanted(mark):
        return [int(mark[2])] if mark[2] else numbers

    def filled(mark):
        return "\n\n".join([mark[1], *(tables[number - 1] for number in wanted(mark)), mark[3]])

    marks = [mark for text in pages.values() for mark in block.finditer(text)]
    if (placed := sorted(number for mark in marks for number in wanted(mark))) != numbers:
        sys.exit(
            f"The topic {topic} printed the tables {numbers}, but the pages have places for "
            f"{placed}. Give each table one mark in {folder}."
        )
    for page, text in pages.items():
        if block.search(text):
            page.write_text(block.sub(filled, text), "utf-8")


if __name__ == "__main__":
    if not os.environ.get("NWBCOMP_TEST_DATA"):
        sys.exit("Set NWBCOMP_TEST_DATA to the folder of data that docs/credits.md lists.")
    if unknown := set(sys.argv[1:]) - set(TOPICS):
        sys.exit(f"There is no topic {min(unknown)}. The topics are: {', '.join(TOPICS)}.")
    for name in sys.argv[1:] or TOPICS:
        print(output := run(name), flush=True)
        put_in_manual(name, output)
