"""Commands against waveforms written out by hand from the rules of Axon's ABF library."""

import struct

import numpy as np
import pytest

from tests.io.formats.writers import write_abf

COUNT, LEAD, HOLDING = 128, 2, -20
STEP, RAMP, PULSES, TRIANGLES, COSINES, BIPHASIC = 1, 2, 3, 4, 5, 7
ALTERNATE = (5876, "h", 1)


def epochs(*table, output=0):
    """The header's fields for epochs of (type, level, samples, period, width)."""
    fields = [(1346 + 8 * output, "8s", b"pA"), (1394 + 4 * output, "f", HOLDING)]
    fields += [(2296 + 2 * output, "h", 1), (2300 + 2 * output, "h", 1)]
    for k, epoch in enumerate(table, 10 * output):
        places = [(2308, "h"), (2348, "f"), (2508, "i"), (2136, "i"), (2216, "i")]
        fields += [
            (at + struct.calcsize(form) * k, form, value)
            for (at, form), value in zip(places, epoch, strict=False)
        ]
    return fields


def sweep(*levels, start=HOLDING, end=HOLDING):
    return [start] * LEAD + list(levels) + [end] * (COUNT - LEAD - len(levels))


@pytest.fixture
def played(tmp_path, read):
    """The three sweeps' commands in picoamperes, or the reason that there are none."""

    def play(*fields, count=COUNT, **keywords):
        voltage = {("IN 0", "mV"): np.full((3, count), -70.0)}
        found = read(write_abf(tmp_path / "a.abf", voltage, fields=fields, **keywords))
        return found.reasons[0] or np.array([current * 1e12 for _, current in found.samples])

    return play


@pytest.mark.parametrize(
    ("epoch", "expected"),
    [
        ((PULSES, 50, 12, 5, 2), [50, 50, 10, 10, 10] * 2 + [50, 50]),
        ((PULSES, 50, 11, 5, 2), [50, 50, 10, 10, 10] * 2 + [10]),
        ((PULSES, 50, 3, 5, 2), [50, 50, 10]),
        ((BIPHASIC, 50, 10, 6, 4), [50, 50, -30, -30, 10, 10, 50, 50, -30, -30]),
        ((BIPHASIC, 50, 9, 6, 4), [50, 50, -30, -30, 10, 10, 10, 10, 10]),
        ((TRIANGLES, 50, 15, 6, 2), [10, 30, 50, 40, 30, 20] * 2 + [10] * 3),
        ((TRIANGLES, 50, 8, 4, 4), [10, 20, 30, 40] * 2),
        ((COSINES, 50, 11, 4, 0), [10, 30, 50, 30] * 2 + [10] * 3),
        ((RAMP, 50, 4), [20, 30, 40, 50]),
    ],
)
def test_an_epoch_rests_at_the_level_before_it_and_passes_on_its_own(played, epoch, expected):
    found = played(*epochs((STEP, 10, 1), (STEP, 999, 0), epoch, (RAMP, 0, 2)))
    np.testing.assert_allclose(found[0], sweep(10, *expected, 25, 0), atol=1e-4)


def test_increments_and_a_level_that_is_kept(played):
    increments = [(2428, "f", 5), (2588, "i", 1), (2304, "h", 1)]
    expected = [
        sweep(-5, 10, end=10),
        sweep(10 + 5 / 3, 10 + 10 / 3, 15, start=10, end=15),
        sweep(16.25, 17.5, 18.75, 20, start=15, end=20),
    ]
    np.testing.assert_allclose(played(*epochs((RAMP, 10, 2)), *increments), expected, atol=1e-4)


@pytest.mark.parametrize("output", [0, 1])
def test_alternating_outputs_hold_in_every_other_sweep(played, output):
    found = played(*epochs((PULSES, 50, 4, 2, 1), output=output), ALTERNATE)
    expected = [sweep(50, HOLDING, 50) if k % 2 == output else sweep() for k in range(3)]
    np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize(("period", "start"), [(100.0, 30), (0.0, HOLDING)])
def test_a_sweep_starts_from_the_level_after_a_conditioning_train(played, period, start):
    train = [(3262, "h", 1), (3308, "f", period), (3316, "f", 30)]
    found = played(*epochs((PULSES, 50, 4, 2, 1), output=1), *train)
    np.testing.assert_allclose(found[1], sweep(50, start, 50, start, start=start))


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        (epochs((6, 50, 10)), "type resistance"),
        (epochs((COSINES, 50, 10, 0)), "cosine train with no period"),
        ([*epochs((STEP, 50, 100)), (2588, "i", 20)], "do not fit"),
        (epochs((STEP, np.nan, 10)), "not a number"),
        ([*epochs((STEP, 50, 10)), ALTERNATE, (2304, "h", 1)], "alternates"),
        ([*epochs((STEP, 50, 10)), ALTERNATE, (2300, "h", 2)], "alternates"),
        ([*epochs((STEP, 50, 10)), (2428, "f", 5), (146, "i", 2)], "2 sweeps but the file has 3"),
    ],
)
def test_what_cannot_be_rebuilt_is_named(played, fields, cause):
    assert cause in played(*fields)


def test_random_epochs_give_whole_commands_or_a_reason(played):
    rng, outcomes = np.random.default_rng(0), set()
    for _ in range(60):
        sizes = rng.choice([-1, 0, 1, 3, 7, 20, 50, 2**31 - 1], (2, 3))
        found = played(*epochs(*((rng.integers(9), 50, *row) for row in sizes)))
        if isinstance(found, str):
            assert "cannot be rebuilt" in found
        else:
            assert found.shape == (3, COUNT) and np.isfinite(found).all()
        outcomes.add(isinstance(found, str))
    assert outcomes == {False, True}


def test_an_old_protocol_is_named(played):
    assert "before ABF 1.6" in played((1346, "8s", b"pA"), (1438, "h", 1), count=999, header=2048)


def test_a_real_train_in_both_versions_against_the_voltage(test_data, read):
    new, old = (
        read(test_data / f"recordings/abf/18425108{end}.abf", current_channel="command").samples[0]
        for end in ("", "_abf1")
    )
    np.testing.assert_array_equal(new[1], old[1])
    pulses, spikes = (np.flatnonzero(np.diff((signal > 0) * 1) > 0) for signal in old[::-1])
    assert len(pulses) == len(spikes) == 20
    assert np.all((spikes - pulses > 0) & (spikes - pulses < 30))
