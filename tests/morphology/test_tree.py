import numpy as np
import pytest

from nwbcomp import InputError
from nwbcomp.models import Morphology
from nwbcomp.models.perisomatic.cable import reduce_tree
from nwbcomp.morphology.tree import as_morphology

S = 2j * np.pi * np.array([0, 10, 100])
STICK = "2 3 8 0 0 1 1\n3 3 108 0 0 1 2\n"


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "a.swc").write_bytes(text.encode(encoding))
    return Morphology.from_swc(tmp_path / "a.swc")


def test_the_admittance_is_that_of_cable_theory(swc):
    membrane = 0.01 * S + 1.0

    def cable(length, radius):
        axial, across = 1.0 / (np.pi * radius**2), 2 * np.pi * radius * membrane
        return np.sqrt(across / axial) * np.tanh(length * np.sqrt(across * axial))

    expected = 4 * np.pi * 8e-6**2 * membrane + 3 * cable(200e-6, 1e-6) + cable(60e-6, 0.5e-6)
    found = Morphology.from_swc(swc).admittance(S, 0.01, 0.01, 1.0, 1.0)
    np.testing.assert_allclose(found, expected, rtol=0.003)


def test_the_reduced_tree_has_the_whole_trees_impedance(swc):
    cell, s = Morphology.from_swc(swc), 2j * np.pi * np.geomspace(1, 5000, 20)
    modes = reduce_tree(cell, 0.01, 1.0, 1.0)
    reduced = np.sum(modes.weights / (s[:, None] + modes.rates), axis=1)
    np.testing.assert_allclose(reduced, 1 / cell.admittance(s, 0.01, 0.01, 1.0, 1.0), rtol=1e-4)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("# Zoë's cell\r\n\r\n" + ("1 1 0 0 0 8 -1\n" + STICK).replace("\n", "\r\n"), "cp1252"),
        (("1 1 0 0 0 8 -1\n" + STICK).replace(" ", "\t"), "utf-16"),
        (
            "id,type,x,y,z,r,parent\n" + ("1 1 0 0 0 8.0 -1\n" + STICK).replace(" ", ","),
            "utf-8-sig",
        ),
        (STICK + "1 1 0 0 0 8,0 -1\n", "utf-8"),
        ("1 1 0 0 0 8 -1\n4 1 0 -8 0 8 1\n5 1 0 8 0 8 1\n" + STICK, "utf-8"),
        ("1 1 0 0 0 8 -1\n4 2 -8 0 0 1 1\n5 2 -900 0 0 1 4\n" + STICK, "utf-8"),
    ],
    ids=["windows", "utf-16", "csv", "unsorted", "three-point soma", "axon"],
)
def test_files_as_people_save_them(tmp_path, text, encoding):
    areas = {
        name: area * 1e12 / np.pi for name, area in read(tmp_path, text, encoding).areas.items()
    }
    assert areas == pytest.approx({"soma": 256, "axon": 60, "dend": 200, "apic": 0}, rel=1e-5)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1 3 0 0 0 8 -1\n" + STICK, "no soma"),
        ("1 1 0 0 0 8 -1\n2 3 8 0 0 1 3\n3 3 9 0 0 1 2\n", "own ancestor"),
        ("1 1 0 0 0 8 -1\n2 3 8 0 0 1 7\n", "Line 2: point 2 is an orphan"),
        ("1 1 0 0 0 8 -1\n2 3 8 0 0\n", "Line 2 reads"),
        ("1 1 0 0 0 8000 -1\n" + STICK, "micrometres"),
        ("", "no points"),
    ],
)
def test_faults_are_named(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)


NEUROLUCIDA = """; Zoë's cell
("CellBody" (Color Red) (CellBody)
  (8 0 0 0.1) (0 8 0 0.1) (-8 0 0 0.1) (0 -8 0 0.1))
((Color Blue) (Axon) (-8 0 0 1) (-900 0 0 1))
((Color Green) (Dendrite) (8 0 0 2) (108 0 0 2) Normal)
((Apical) (0 8 0 4) (0 58 0 4)
  ((30 98 0 2) (30 198 0 2) Normal | (-30 98 0 1) (-30 148 0 1) Incomplete))
"""
SAME_AS_SWC = (
    f"1 1 0 0 0 8 -1\n{STICK}4 4 0 8 0 2 1\n5 4 0 58 0 2 4\n"
    "6 4 30 98 0 1 5\n7 4 30 198 0 1 6\n8 4 -30 98 0 0.5 5\n9 4 -30 148 0 0.5 8\n"
)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16"])
def test_a_neurolucida_file_is_the_same_cell_as_its_swc(tmp_path, encoding):
    pytest.importorskip("morphio")
    (path := tmp_path / "a.ASC").write_bytes(NEUROLUCIDA.replace("\n", "\r\n").encode(encoding))
    assert as_morphology(path) == Morphology.from_neurolucida(path) == read(tmp_path, SAME_AS_SWC)


def test_spines_markers_and_other_contours_are_no_part_of_the_cell(tmp_path):
    pytest.importorskip("morphio")
    extras = '<(9 1 0 0.5)> (108 0 0 2) (Dot (Color Red) (Name "Marker 1") (50 1 0 1))'
    pia = '("Pia" (Closed) (0 500 0 1) (100 500 0 1) (100 600 0 1))'
    (path := tmp_path / "a.asc").write_text(
        NEUROLUCIDA.replace("(108 0 0 2)", extras) + pia, "utf-8"
    )
    assert as_morphology(path) == read(tmp_path, SAME_AS_SWC)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"CellBody" (Color Red) (CellBody)', '"Pia" (Closed)', "soma has no outline"),
        ("; Zoë's cell", "((CellBody) (6 0 2 1) (0 6 2 1) (-6 0 2 1))", "several outlines"),
        ("(108 0 0 2)", "(108 0 0 0)", r"point at \(108.00, 0.00, 0.00\).* radius 0"),
        ("(108 0 0 2)", "(108 0 x 2)", r"MorphIO cannot read the file \(line .*x"),
        ("Incomplete))", "", "MorphIO cannot read"),
    ],
)
def test_faults_of_a_neurolucida_file_are_named(tmp_path, old, new, cause):
    pytest.importorskip("morphio")
    (path := tmp_path / "a.asc").write_text(NEUROLUCIDA.replace(old, new), "utf-8")
    with pytest.raises(InputError, match=f"a.asc: .*{cause}"):
        Morphology.from_neurolucida(path)
