"""The schema as we load it, against the schema as PyNWB loads it."""

import subprocess
import sys
from datetime import UTC, datetime

import h5py
import numpy as np
import pynwb
import pytest
from hdmf.build import BuildManager

import nwbcomp
from nwbcomp.io.nwb import schema
from nwbcomp.io.nwb.nodes import NAMESPACE
from nwbcomp.io.nwb.provenance import Provenance
from nwbcomp.io.nwb.validation import findings

RUN = "processing/icephys/compensation"


def cached(path, name):
    with h5py.File(path) as file:
        (version,) = file["specifications"][name].values()
        return {key: dataset[()] for key, dataset in version.items()}


def test_the_cached_schema_is_byte_for_byte_what_pynwb_caches(tmp_path):
    type_map = pynwb.get_type_map()
    type_map.load_namespaces(str(schema.namespace_path()))
    with pynwb.NWBHDF5IO(tmp_path / "theirs.nwb", "w", manager=BuildManager(type_map)) as io:
        io.write(pynwb.NWBFile("Empty.", "empty", datetime(2024, 3, 1, tzinfo=UTC)))
    with h5py.File(tmp_path / "ours.nwb", "w") as file:
        schema.cache_schema(file)
    for name in (NAMESPACE, "core", "hdmf-common"):
        assert cached(tmp_path / "ours.nwb", name) == cached(tmp_path / "theirs.nwb", name)


def replace(group, name, data):
    attributes = dict(group[name].attrs)
    del group[name]
    group.create_dataset(name, data=data).attrs.update(attributes)


def relink(trace):
    del trace["electrode"]
    trace["electrode"] = h5py.SoftLink("/acquisition/s0")


@pytest.mark.parametrize(
    ("damage", "named"),
    [
        (lambda run: run.attrs.pop("method"), "method"),
        (lambda run: run.attrs.create("method_version", "one"), "method_version"),
        (lambda run: run.pop("provenance"), "provenance"),
        (lambda run: replace(run["sweeps"], "resistance", [b"a"] * 4), "resistance"),
        (lambda run: run["sweeps"].attrs.pop("colnames"), "colnames"),
        (lambda run: replace(run["provenance"], "software", np.array([b"a"])), "shape"),
        (lambda run: run["s0_compensated/data"].attrs.pop("unit"), "unit"),
        (lambda run: relink(run["s0_compensated"]), "IntracellularElectrode"),
    ],
    ids=["missing", "type", "group", "column", "table", "shape", "inherited", "link"],
)
def test_damage_is_found_in_our_types_and_in_what_they_inherit(done_file, damage, named):
    assert findings(done_file, [RUN]) == []
    with h5py.File(done_file, "r+") as file:
        damage(file[RUN])
    assert named in " ".join(findings(done_file, [RUN]))


def test_an_invalid_draft_is_not_published(raw_file, monkeypatch):
    node = Provenance.node

    def without_a_date(provenance):
        made = node(provenance)
        del made.attributes["created"]
        return made

    monkeypatch.setattr(Provenance, "node", without_a_date)
    with pytest.raises(nwbcomp.FileError, match=r"not valid NWB.*created"):
        nwbcomp.compensate_file(raw_file, method="bridge")
    assert list(raw_file.parent.iterdir()) == [raw_file]


def test_compensating_an_nwb_file_does_not_import_pynwb(raw_file):
    script = "import sys, nwbcomp; nwbcomp.compensate_file(sys.argv[1]); print(*sys.modules)"
    run = subprocess.run([sys.executable, "-c", script, raw_file], capture_output=True, check=True)
    assert {b"hdmf.validate", b"hdmf.common", b"pynwb"} & set(run.stdout.split()) == {
        b"hdmf.validate"
    }
