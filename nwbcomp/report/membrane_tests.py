"""Membrane tests as a table, for the page and the terminal."""

from collections.abc import Sequence

from nwbcomp.core.clamp import MembraneTestRecord
from nwbcomp.report.sections import Table

# Each value's header, the size of its unit, and its number of decimals.
_VALUES = {
    "access_resistance": ("access (MOhm)", 1e6, 1),
    "input_resistance": ("input (MOhm)", 1e6, 0),
    "capacitance": ("capacitance (pF)", 1e-12, 0),
    "holding_current": ("holding (pA)", 1e-12, 0),
}


def tabulate_tests(tests: Sequence[tuple[str, MembraneTestRecord]]) -> Table:
    """Return a table of measured tests, each with its file's name and standard errors."""
    are_several = len({test.electrode for _, test in tests}) > 1
    rows = [
        {
            "file": file,
            "electrode": test.electrode if are_several else "",
            "time (s)": f"{test.time:.1f}",
            "sweeps": str(test.sweep_count),
            "step (mV)": "{:+.3g} from {:.3g}".format(
                *(1e3 * test.figures[name] for name in ("step_size", "holding_potential"))
            ),
            **{header: _format_value(test, name) for name, (header, _, _) in _VALUES.items()},
        }
        for file, test in tests
    ]
    header = [name for name in rows[0] if any(row[name] for row in rows)]
    return Table(header, [[row[name] for name in header] for row in rows])


def _format_value(test: MembraneTestRecord, name: str) -> str:
    _, size, digits = _VALUES[name]
    value, error = (test.figures[key] / size for key in (name, f"{name}_error"))
    digits += error < 10.0**-digits
    return f"{value:z.{digits}f} +- {error:.{digits}f}"
