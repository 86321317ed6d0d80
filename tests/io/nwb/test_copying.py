"""A copy is a file of its own, whose links lead where the original's did."""

import h5py
import pynwb
import pytest
from nwbinspector import Importance, inspect_all

import nwbcomp
from nwbcomp import FileError
from tests.validity import validate

QUICK = {"method": "bridge", "sweeps": 0}


def identity(path):
    with pynwb.NWBHDF5IO(path) as io:
        file = io.read()
        provenance = getattr(file.processing.get("icephys"), "data_interfaces", {}).values()
        sources = [run.provenance.source_identifier for run in provenance]
        return file.identifier, file.object_id, file.file_create_date, sources


def test_a_copy_is_a_new_file_that_names_its_source(raw_file):
    output = nwbcomp.compensate_file(raw_file, **QUICK).output
    old, new = identity(raw_file), identity(output)
    assert old[0] != new[0] and old[1] != new[1]
    assert (new[2][:-1], new[3]) == (old[2], ["test"])
    assert not validate(output)
    found = inspect_all(
        raw_file.parent,
        importance_threshold=Importance.CRITICAL,
        progress_bar=False,
        skip_validate=True,
    )
    assert not [message for message in found if "identifier" in message.check_function_name]


def test_in_place_keeps_the_identity(raw_file):
    before = identity(raw_file)
    nwbcomp.compensate_file(raw_file, in_place=True, **QUICK)
    assert identity(raw_file) == (*before[:3], [None])


@pytest.fixture
def linking(raw_file, tmp_path):
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts/cell.avi").touch()
    with h5py.File(tmp_path / "parts/notes.h5", "w") as notes:
        notes["value"] = 7
    with h5py.File(raw_file, "r+") as file:
        file["analysis/near"] = h5py.ExternalLink("parts/notes.h5", "value")
        file["analysis/absolute"] = h5py.ExternalLink(tmp_path / "parts/notes.h5", "value")
        file["analysis/lost"] = h5py.ExternalLink("lost.h5", "value")
        file["analysis/video/external_file"] = ["parts/cell.avi", "https://example.org/a.avi"]
    return raw_file


@pytest.mark.parametrize(
    ("output", "way"), [("far/away/out.nwb", "../../parts"), ("out.nwb", "parts"), (None, "parts")]
)
def test_links_lead_from_the_outputs_folder(linking, tmp_path, output, way):
    where = {"output": tmp_path / output} if output else {"in_place": True}
    with h5py.File(nwbcomp.compensate_file(linking, **where, **QUICK).output) as file:
        group = file["analysis"]
        assert group["near"][()] == group["absolute"][()] == 7
        names = [group.get(name, getlink=True).filename for name in ("near", "absolute", "lost")]
        assert names == [f"{way}/notes.h5", str(tmp_path / "parts/notes.h5"), "lost.h5"]
        videos = list(group["video/external_file"].asstr())
        assert videos == [f"{way}/cell.avi", "https://example.org/a.avi"]


def test_a_linked_file_is_not_overwritten(linking, tmp_path):
    with pytest.raises(FileError, match="not appear to be a result of nwbcomp"):
        nwbcomp.compensate_file(linking, tmp_path / "parts/notes.h5", overwrite=True, **QUICK)
    ours = nwbcomp.compensate_file(linking, tmp_path / "ours.nwb", **QUICK).output
    with h5py.File(linking, "r+") as file:
        file["analysis/result"] = h5py.ExternalLink("ours.nwb", "processing")
    with pytest.raises(FileError, match="links to the output"):
        nwbcomp.compensate_file(linking, ours, overwrite=True, **QUICK)
