"""Membrane tests as a table, for the page and the terminal."""

from collections.abc import Sequence

from nwbcomp.core.clamp import MembraneTestRecord
from nwbcomp.report.sections import Table

# Each figure's header, the size of its unit, and its decimals.
_FIGURES = {
    "access_resistance": ("access (MOhm)", 1e6, 1),
    "input_resistance": ("input (MOhm)", 1e6, 0),
    "capacitance": ("capacitance (pF)", 1e-12, 0),
    "holding_current": ("holding (pA)", 1e-12, 0),
}


def tabulate_tests(tests: Sequence[tuple[str, MembraneTestRecord]]) -> Table:
    """Tests that have figures, each with the name of its file. Errors are one standard error."""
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
            **{header: _figure(test, name) for name, (header, _, _) in _FIGURES.items()},
        }
        for file, test in tests
    ]
    header = [name for name in rows[0] if any(row[name] for row in rows)]
    return Table(header, [[row[name] for name in header] for row in rows])


def _figure(test: MembraneTestRecord, name: str) -> str:
    _, size, digits = _FIGURES[name]
    value, error = (test.figures[key] / size for key in (name, f"{name}_error"))
    digits += error < 10.0**-digits
    return f"{value:z.{digits}f} +- {error:.{digits}f}"
