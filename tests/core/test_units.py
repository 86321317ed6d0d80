import pytest
import quantities as pq
from hypothesis import given
from hypothesis import strategies as st

from nwbcomp import InputError
from nwbcomp.core.corrections import Corrections
from nwbcomp.core.units import magnitude, parse_quantity


@given(
    number=st.floats(-1e6, 1e6),
    unit=st.sampled_from([pq.mV, pq.pA, pq.MOhm, pq.kHz, pq.ms, pq.pF, pq.nS]),
    space=st.sampled_from(["", " "]),
)
def test_text_gives_what_quantities_gives(number, unit, space):
    parsed = parse_quantity(f"{number!r}{space}{unit.dimensionality.string}")
    assert magnitude(parsed, unit, "it") == pytest.approx(number)


@pytest.mark.parametrize("text", ["", "fast", "1 mV + 1", "2**9999 V", "1 pq.mV", "nan mV"])
def test_text_is_never_evaluated(text):
    with pytest.raises(InputError):
        magnitude(parse_quantity(text), pq.V, "it")


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"junction_potential": 14}, "junction_potential"),
        ({"junction_potential": 14 * pq.V}, "plausible"),
        ({"holding_current": 5 * pq.mV}, "holding_current"),
        ({"bridge_balance": -5 * pq.MOhm}, "negative"),
    ],
)
def test_corrections_are_checked(given, cause):
    with pytest.raises(InputError, match=cause):
        Corrections.from_quantities(**given)
