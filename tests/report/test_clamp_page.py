"""The page shows what a correction of voltage clamp stored."""

import numpy as np
import pytest
import quantities as pq

import nwbcomp
from tests.pipeline.test_clamp_files import clamped, free, outputs  # noqa: F401
from tests.report.browsing import choose, layer, listed, opened, texts

pytestmark = pytest.mark.filterwarnings("ignore::nwbcomp.NwbcompWarning")


@pytest.mark.parametrize(("name", "others"), [("alone", []), ("both", ["c0"])])
def test_raw_and_corrected_currents_are_drawn(browser, outputs, tmp_path, name, others):  # noqa: F811
    results = nwbcomp.read_results(outputs[name], "series_resistance")
    with opened(browser, nwbcomp.write_report(outputs[name], tmp_path / "a.html")) as page:
        choose(page, "v1")
        assert listed(page) == ["v0", "v1", "v2", *others]
        result = results[1]
        for drawn, signal, unit in (
            ("raw", result.raw, pq.pA),
            ("compensated", result.current, pq.pA),
            ("lower trace", result.voltage, pq.mV),
        ):
            times, values = layer(page, drawn)
            stored = signal.rescale(unit).magnitude[:, 0]
            assert values == pytest.approx(stored[np.rint(times * 20e3).astype(int)], abs=0.11)
            assert values.min() == pytest.approx(stored.min(), abs=0.11)
        assert page.is_disabled("#slider")
        assert f"{float(result.quality.voltage_error):.1f} mV" in page.text_content("#about")
        _, megaohms = layer(page, "courses")
        assert megaohms[np.isfinite(megaohms)][[0, -1]] == pytest.approx([15, 17], rel=0.08)
        (methods,) = texts(page, "blockquote")
        assert "reversal potential of 0.0 mV" in methods
        assert ("voltage drop across" in methods) == bool(others)


@pytest.mark.parametrize("options", [{"sweeps": "v1"}, {"run": "series_resistance", "sweeps": 1}])
def test_a_selection_may_leave_only_voltage_clamp(browser, outputs, tmp_path, options):  # noqa: F811
    path = nwbcomp.write_report(outputs["both"], tmp_path / "a.html", **options)
    with opened(browser, path) as page:
        choose(page, "v1")
        assert listed(page) == ["v1"]
