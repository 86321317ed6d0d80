"""Files at a URL, on a server of our own on loopback."""

import json
import socket

import h5py
import numpy as np
import pytest
import quantities as pq

import nwbcomp
from nwbcomp.io import remote
from nwbcomp.io.nwb.copying import stands_alone
from tests.io.nwb.test_pathless import BRIDGE, contents
from tests.serving import serving
from tests.validity import validate

SECRET = b"hunter2"


@pytest.fixture
def server(raw_file, done_file, tmp_path, monkeypatch):
    """It has cell.nwb and done.nwb. The working folder is empty."""
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")
    with serving(raw_file, done_file) as running:
        yield running


def signed(server, name):
    return server.url(name).replace("//", "//me:hunter2@") + "?token=hunter2#hunter2"


def provenance(path):
    with h5py.File(path) as file:
        return dict(file["processing/icephys/compensation/provenance"].attrs)


def test_a_url_reads_as_the_file_does_through_a_redirect(server, done_file):
    url = server.url("assets/done/download/")
    assert contents(nwbcomp.read(url)) == contents(nwbcomp.read(done_file))
    assert set(server.paths) == {"/assets/done/download/", "/blobs/done.nwb?signature=a%2Fsecret"}


def test_a_few_sweeps_fetch_little_more_than_those(write_nwb, spiking, tmp_path):
    path = write_nwb(tmp_path / "long.nwb", [spiking] * 12)
    with serving(path) as server:
        nwbcomp.read(server.url("long.nwb"), sweeps=7)
        assert server.sent < 2 / 12 * path.stat().st_size
        server.sent = 0
        output = tmp_path / "out.nwb"
        nwbcomp.compensate_file(server.url("long.nwb"), output, BRIDGE, sweeps=7)
        assert server.sent < 2 / 12 * path.stat().st_size
    assert [one.name for one in nwbcomp.read(output).segments] == ["s7"]
    assert nwbcomp.verify(output).ok
    assert validate(output) == []


def test_an_output_stands_alone_and_names_its_source(server, cli, done_file, tmp_path):
    done = cli("compensate", signed(server, "cell.nwb"), "--json")
    (file,) = json.loads(done.stdout)["files"]
    assert (file["input"], file["output"]) == (server.url("cell.nwb"), "cell_compensated.nwb")
    assert "/cell.nwb?token=hunter2" in server.paths
    assert server.sent < 1.5 * len(server.files["cell.nwb"])
    server.files.clear()
    assert provenance(file["output"])["source_url"] == server.url("cell.nwb")
    assert provenance(file["output"])["source_identifier"] == "test"
    assert contents(nwbcomp.read(file["output"])) == contents(nwbcomp.read(done_file))
    assert nwbcomp.verify(file["output"]).ok
    assert validate(file["output"]) == []


@pytest.mark.parametrize(
    "line",
    [
        "info CELL --json",
        "compensate CELL DONE -o out --json",
        "compensate CELL --compensator DONE",
        "compensate CELL --calibration DONE --calibration-sweeps 2",
        "verify DONE --json",
        "analyze CELL DONE -o out --csv tables",
        "analyze DONE --sweeps 0-1 --json",
        "report CELL",
        "report CELL DONE",
        "impedance DONE --json",
        "kernel DONE --run compensation -o kernel.txt",
        "membrane-test CELL --json",
        "rig CELL --resistance 40MOhm",
        "fit eif DONE --json",
    ],
)
def test_every_command_does_as_for_the_file_and_keeps_no_secret(line, server, cli, tmp_path):
    def run(cell, done):
        return cli(*({"CELL": cell, "DONE": done}.get(word, word) for word in line.split()))

    done = run(signed(server, "cell.nwb"), signed(server, "done.nwb"))
    written = [path for path in (tmp_path / "work").rglob("*") if path.is_file()]
    assert not any(
        SECRET in text for text in [done.output.encode(), *map(type(tmp_path).read_bytes, written)]
    )
    for path in written:
        path.unlink()
    local = run(tmp_path / "cell.nwb", tmp_path / "done.nwb")
    assert (done.exit_code, done.stdout.count("\n")) == (local.exit_code, local.stdout.count("\n"))


def test_workers_and_cells_take_urls(server, cli, write_nwb, sweeps, tmp_path):
    for name, part in (("a.nwb", sweeps[:2]), ("b.nwb", sweeps[2:])):
        server.files[name] = write_nwb(tmp_path / name, part).read_bytes()
    urls = server.url("a.nwb"), server.url("b.nwb")
    assert cli("compensate", *urls, "--jobs", 2, "-o", "out").exit_code == 0
    assert [len(nwbcomp.read_results(f"out/{name}.nwb")) for name in "ab"] == [2, 2]
    assert cli("compensate", *urls, "--one-cell", "--insist", "-o", "cell.nwb").exit_code == 0
    assert provenance("cell.nwb")["source_url"] == " ".join(urls)


def test_a_manifest_may_list_urls_and_no_output_may_be_one(server, cli, tmp_path):
    url = signed(server, "cell.nwb")
    (tmp_path / "cells.csv").write_text(f"file,cell,drug\n{url},c1,none\n")
    done = cli("compensate", "--cells", tmp_path / "cells.csv", "-o", "out")
    assert (done.exit_code, provenance("out/c1.nwb")["source_url"]) == (0, server.url("cell.nwb"))
    for flag in ("-o", "--rig", "--cells"):
        refused = cli("compensate", tmp_path / "cell.nwb", flag, url)
        assert refused.exit_code and "hunter2" not in refused.output
    assert [path.name for path in (tmp_path / "work").iterdir()] == ["out"]
    written = (path for path in (tmp_path / "work").rglob("*") if path.is_file())
    assert not any(SECRET in path.read_bytes() for path in written)


@pytest.mark.parametrize(("has_tags", "status"), [(True, "done"), (False, "compensated")])
def test_a_rerun_trusts_only_a_file_that_shows_its_changes(server, has_tags, status):
    server.has_tags = has_tags
    for query in ("?token=1", "?token=2"):
        (file,) = nwbcomp.compensate_files([server.url("cell.nwb") + query], "out", BRIDGE)
    assert file.status == status


@pytest.mark.parametrize("chosen", [None, "1-3"])
@pytest.mark.parametrize("share", [0, 0.15, 0.6])
@pytest.mark.parametrize(
    ("fault", "words"),
    [("cut", "was cut"), ("stall", "stalled"), ("trickle", "stalled"), (403, "credentials")],
)
def test_a_failing_connection_leaves_nothing(
    server, monkeypatch, tmp_path, fault, words, share, chosen
):
    monkeypatch.setattr(remote, "SILENCE_S", 0.3 if words == "stalled" else 15)
    monkeypatch.setattr(remote, "_PIECE_BYTES", 50_000)
    server.fault, server.fails_after = fault, share * len(server.files["cell.nwb"])
    for function in (nwbcomp.read, nwbcomp.compensate_file):
        server.sent = 0
        with pytest.raises(nwbcomp.FileError, match=words) as caught:
            function(signed(server, "cell.nwb"), sweeps=chosen)
        assert "hunter2" not in str(caught.getrepr(style="line", chain=True))
    assert not list((tmp_path / "work").iterdir())


def test_a_server_that_cannot_serve_says_why(server, cli):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        done = cli("compensate", f"http://127.0.0.1:{closed.getsockname()[1]}/a.nwb?key=hunter2")
    assert done.exit_code == 1
    assert "refused" in done.stderr
    assert "hunter2" not in done.output
    server.files["notes.txt"] = b"Not a recording. " * 100
    for name, words in [("gone.nwb", "status 404"), ("notes.txt", "not an NWB file")]:
        with pytest.raises(nwbcomp.FileError, match=words):
            nwbcomp.read(server.url(name))
    server.has_ranges = False
    with pytest.raises(nwbcomp.FileError, match="cannot send parts of a file"):
        nwbcomp.read(server.url("cell.nwb"))


def test_two_versions_of_a_file_are_not_mixed(server):
    download = remote.Download(server.url("cell.nwb"))
    stream = download.open()
    server.files["cell.nwb"] = server.files["cell.nwb"][::-1]
    with pytest.raises(Exception, match="changed"):
        stream.read(8)
    with pytest.raises(nwbcomp.FileError, match="changed on the server"):
        download.check()
    stream.close()


@pytest.mark.parametrize("kind", ["link", "link to a URL", "storage", "virtual"])
def test_nothing_in_a_remote_file_leads_to_another(kind, server, raw_file, tmp_path):
    private = np.full(6000, -0.0123456789)
    private.tofile(tmp_path / "private.bin")
    (tmp_path / "private.txt").write_bytes(SECRET)
    with h5py.File(tmp_path / "private.h5", "w") as file:
        file["data"] = private
    with h5py.File(raw_file, "r+") as file:
        series = file["acquisition/s0"]
        attributes, target = dict(series.pop("data").attrs), str(tmp_path / "private.h5")
        if kind == "storage":
            series.create_dataset("data", 6000, float, external=tmp_path / "private.bin")
            file.create_dataset("general/lab", 1, "S7", external=tmp_path / "private.txt")
        elif kind == "virtual":
            layout = h5py.VirtualLayout(6000, float)
            layout[:] = h5py.VirtualSource(target, "data", 6000)
            series.create_virtual_dataset("data", layout)
        else:
            series["data"] = h5py.ExternalLink(
                target if kind == "link" else server.url("x"), "data"
            )
        if "link" not in kind:
            series["data"].attrs.update(attributes)
    server.files["cell.nwb"] = raw_file.read_bytes()
    first = nwbcomp.read(server.url("cell.nwb")).segments[0]
    assert "skip_reason" in first.annotations
    assert not any(signal.units == pq.V for signal in first.analogsignals)
    with pytest.warns(nwbcomp.NwbcompWarning, match="s0 was skipped"):
        output = nwbcomp.compensate_file(server.url("cell.nwb"), method=BRIDGE).output
    assert [one.name for one in nwbcomp.read(output).segments] == ["s1", "s2", "s3"]
    assert SECRET not in output.read_bytes()
    with h5py.File(output) as file:
        assert stands_alone(file)
        assert "s0" not in file["acquisition"]
    assert set(server.paths) == {"/cell.nwb"}
