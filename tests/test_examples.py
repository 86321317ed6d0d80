"""Each example runs, draws its plot, and prints figures that bear its point out."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot

FOLDER = Path(__file__).parents[1] / "examples"
#: A pattern for printed numbers, and the range in which each must lie.
EXPECTED = {
    "brette_2008": {r"10 times faster than the membrane: +(\S+)%": (5, 15)},
    "dynamic_clamp": {r"bridge: (\d+) nS": (10, 20), r"Bridge rings, DCC \d+%, AEC (\d)%": (0, 5)},
    "raw_and_compensated": {r"(\S+) MOhm": (48, 52)},
    "rossant_2012": {r"Hz\): \d+ \d+ \d+ (\d+)": (475, 510), r"'dendrite': (\d+)": (190, 210)},
    "rossert_2009": {r"100 MOhm cell, PNEC +: +(\S+)": (1.3, 1.9), r"PNEC.*?(\S+) deg \(": (3, 4)},
    "spike_threshold": {r"Raw.*by +(\S+)": (5, 30), r"Compensated.*by +(\S+)": (0, 0.3)},
    "voltage_clamp": {r"Recorded.* to (\d+)%": (40, 55), r"Corrected.* to (\d+)%": (96, 104)},
    "with_elephant": {
        r"raw.* (\S+) dB": (-14, -10),
        r"(?:true|compensated).* (\S+) dB": (-24, -23),
    },
}


@pytest.mark.parametrize("name", sorted(path.stem for path in FOLDER.glob("*.py")))
def test_an_example(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(FOLDER / f"{name}.py"))
    pyplot.close("all")
    printed = capsys.readouterr().out
    assert (tmp_path / f"{name}.png").stat().st_size > 10_000
    for pattern, (low, high) in EXPECTED[name].items():
        numbers = np.array(re.findall(pattern, printed), float)
        assert low <= numbers.min() <= numbers.max() <= high, printed
