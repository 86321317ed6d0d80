import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nwbcomp import InputError
from nwbcomp.io.formats.timing import find_even_spans

RATES = st.sampled_from([4e3, 1e4, 2e4, 3e4, 1 / 3e-5, 5e4, 2.5e5])


@given(RATES, st.floats(0, 1e4))
def test_the_rate_does_not_depend_on_the_start(rate, start):
    (run,) = find_even_spans(start + np.arange(5000) / rate)
    assert (run.rate, run.start) == (rate, start)


@pytest.mark.parametrize(("rate", "decimals"), [(2e4, 4), (3e4, 5), (3e4, 6), (5e4, 4)])
def test_rounded_times(rate, decimals):
    (run,) = find_even_spans(np.round(np.arange(20000) / rate, decimals))
    assert run.rate == rate


def test_single_precision_times():
    (run,) = find_even_spans((300 + np.arange(20000) / 1e4).astype(np.float32))
    assert run.rate == 1e4


@given(st.integers(2, 4997))
def test_one_lost_sample_is_found(lost):
    runs = find_even_spans(np.delete(np.arange(5000), lost) / 1e4)
    assert [(run.first, run.length) for run in runs] == [(0, lost), (lost, 4999 - lost)]


def test_a_rate_that_drifts_is_refused():
    with pytest.raises(InputError, match="not evenly spaced"):
        find_even_spans(np.cumsum(np.linspace(1e-4, 1.1e-4, 5000)))
