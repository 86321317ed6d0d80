import json

import numpy as np
import pandas as pd
import pytest
import quantities as pq

import nwbcomp
from nwbcomp import simulation as sim
from nwbcomp.pipeline.kinds.gif import KIND
from tests.tasks import open_run

pytestmark = pytest.mark.filterwarnings("ignore::nwbcomp.NwbcompWarning")


@pytest.fixture(scope="module")
def folder(write_nwb, tmp_path_factory):
    """A compensated cell of 260 pF: 4 s to train, then two repeats of 1 s."""
    rig = sim.Rig(sim.RefractoryEIFCell(), amplifier=sim.Amplifier(cutoff=2 * pq.kHz))
    noise = {"mean": 250 * pq.pA, "rate": 5 * pq.kHz}
    recordings = [
        rig.record(sim.two_timescale_noise(seconds * pq.s, **noise, seed=seconds), seed=k)
        for k, seconds in enumerate((4, 1, 1))
    ]
    folder = tmp_path_factory.mktemp("gif")
    path = write_nwb(folder / "a.nwb", recordings, ["training", "test_0", "test_1"])
    nwbcomp.compensate_file(path, in_place=True)
    return folder


def test_a_model_is_validated_stored_listed_and_reported(cli, folder, tmp_path):
    output, table = tmp_path / "model.nwb", tmp_path / "models.csv"
    flags = "--coupled", "--validate", "test*", "--precision", "4ms", "--csv", table
    result = cli("fit", "gif", folder / "a.nwb", "-o", output, *flags)
    assert result.exit_code == 0 and "Md*" in result.stdout
    (row,) = pd.read_csv(table).to_dict("records")
    assert (row["model"], row["fitted_s"], row["held_out_s"]) == ("iGIF", 4, 2)
    assert row["capacitance_pF"] == pytest.approx(260, rel=0.1)
    assert row["md_star"] > 0.8 and row["precision_ms"] == 4

    listed = json.loads(cli("fit", "gif", tmp_path, "--stored", "--json").stdout)
    assert listed["files"][0]["models"][0]["md_star"] == pytest.approx(row["md_star"])
    training, test, _ = nwbcomp.read_results(output)
    model, fresh = (
        nwbcomp.load_gif(output),
        nwbcomp.models.fit_gif(training.voltage, training.current, coupled=True),
    )
    spikes = [one.simulate(test.current, seed=3).spikes.magnitude for one in (model, fresh)]
    np.testing.assert_array_equal(*spikes)
    for name in ("kernels", "coupling", "scan"):
        pd.testing.assert_frame_equal(*(getattr(one.measurement, name) for one in (model, fresh)))

    with open_run(output) as file:
        section = KIND.section(*KIND.load(output), file, None)
    assert section.title.startswith("Inactivating") and "Mensi" in section.citations[1]
    assert section.parts[1 + len(model.measurement.warnings)].rows[0][:2] == [
        "Md*, 4 ms",
        f"{row['md_star']:.2f}",
    ]


def test_excluded_sweeps_are_neither_fitted_nor_scored(cli, folder, tmp_path):
    table = tmp_path / "exclusions.csv"
    table.write_text("cell,sweep,reason\na,test_1,seal lost\n")
    (fit,) = nwbcomp.fit_gif_file(
        folder / "a.nwb", tmp_path, validate="test*", exclude=table, refractory_period=3 * pq.ms
    )
    assert list(fit.evaluation.sweeps["sweep"]) == ["test_0"]
    assert float(fit.model.refractory_period) == pytest.approx(3)
    assert np.isnan(fit.evaluation.md_star) and not fit.model.coupled
    (fit,) = nwbcomp.fit_eif_file(
        folder / "a.nwb", tmp_path / "e.nwb", refractory=False, hold_out=0, exclude=table
    )
    assert list(fit.training["sweep"]) == ["training", "test_0"]

    table.write_text("cell,sweep,reason\na,training,drift\na,test_1,seal lost\n")
    for kind in ("eif", "gif"):
        result = cli("fit", kind, folder / "a.nwb", "-o", tmp_path / "f.nwb", "--exclude", table)
        assert result.exit_code == 1 and "needs at least 20" in " ".join(result.output.split())
    assert not (tmp_path / "f.nwb").exists()


@pytest.mark.parametrize(
    "flags", [("--precision", "0ms"), ("--refractory-period", "4mV"), ("--seed", "-1")]
)
def test_a_wrong_call_is_refused_before_any_work(cli, folder, flags):
    assert cli("fit", "gif", folder / "a.nwb", *flags).exit_code == 2


def test_a_file_without_a_model_says_so(folder):
    with pytest.raises(nwbcomp.FileError, match="Run nwbcomp fit gif"):
        nwbcomp.load_gif(folder / "a.nwb")
