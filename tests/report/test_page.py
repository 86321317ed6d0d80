import re
import shutil
from html.parser import HTMLParser

import pytest
import quantities as pq

import nwbcomp
from nwbcomp import simulation as sim

pytestmark = pytest.mark.filterwarnings("ignore::nwbcomp.NwbcompWarning")


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        if self.tags[-1:] not in (["style"], ["script"]):
            self.text += data


def test_the_page_is_whole_and_keeps_a_files_text_as_text(write_nwb, sweeps, tmp_path):
    name = "<script>$x^$ & {{ 7 * 7 }}"
    spoilt = sim.Rig().record(sim.step(0.6 * pq.s))
    spoilt.voltage[:] *= 1000
    path = write_nwb(tmp_path / "a.nwb", [*sweeps, spoilt], ["a", "b", "c", name, "wrong"])
    page = Page(nwbcomp.write_report(path))
    assert name in page.text
    assert (
        page.tags.count("script") == len(sweeps) + 4
    )  # One for each sweep, the data and the code.
    assert all(link.startswith(("data:", "#")) for link in page.links)
    assert "img" in page.tags
    assert page.text.index("looks right") < page.text.index("Checks")
    for words in ("millivolts stored as volts", "doi:10.1016/j.neuron.2008.06.021", "Provenance"):
        assert words in page.text
    assert float(re.search(r"access resistance\s*([\d.]+)\s±", page.text)[1]) == pytest.approx(
        40, rel=0.03
    )


def test_a_batch_gets_an_index_with_the_faults_first(cli, raw_file, tmp_path):
    (folder := tmp_path / "cells").mkdir()
    shutil.copy(raw_file, folder / "a.nwb")
    for path, ohms in ((folder / "a.nwb", 40), (shutil.copy(raw_file, folder / "b.nwb"), 20)):
        method = nwbcomp.Bridge(resistance=ohms * pq.MOhm) if ohms < 40 else "robust"
        nwbcomp.compensate_file(path, method=method, in_place=True, sweeps="s2")
    (folder / "c.nwb").touch()
    assert cli("report", folder, "-o", tmp_path / "pages").exit_code == 1
    index = Page(tmp_path / "pages/index.html")
    assert index.links == ["./b.html", "./a.html"]
    assert index.text.index("empty") < index.text.index("b.nwb")
    assert "too little was subtracted" in Page(tmp_path / "pages/b.html").text


def test_a_page_never_replaces_a_recording(raw_file, done_file):
    with pytest.raises(nwbcomp.InputError, match="not an HTML file"):
        nwbcomp.write_report(done_file, raw_file, overwrite=True)
