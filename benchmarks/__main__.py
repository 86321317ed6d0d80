"""Rerun benchmarks, and put their tables in the docs: ``python -m benchmarks [TOPIC...]``."""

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


def rerun(topic):
    """Each topic gets a process of its own, with BLAS on one thread."""
    threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "PYTHONUTF8": "1"}
    command = [sys.executable, "-m", f"benchmarks.{topic}"]
    options = {"cwd": ROOT, "env": os.environ | threads, "encoding": "utf-8"}
    tables = subprocess.check_output(command, **options).strip()
    print(tables, flush=True)
    opening, closing = f"<!-- python -m benchmarks {topic} -->", "<!-- end -->"
    for page in ROOT.glob("docs/*.md"):
        before, found, rest = page.read_text(encoding="utf-8").partition(opening)
        if found:
            after = rest.partition(closing)[2]
            text = re.sub(r"\bMOhm\b", "MΩ", tables)
            page.write_text(f"{before}{opening}\n\n{text}\n\n{closing}{after}", encoding="utf-8")


if __name__ == "__main__":
    if not os.environ.get("NWBCOMP_TEST_DATA") or not set(sys.argv[1:]) <= set(TOPICS):
        sys.exit(f"Set NWBCOMP_TEST_DATA, and name none or some of: {' '.join(TOPICS)}.")
    for name in sys.argv[1:] or TOPICS:
        rerun(name)
