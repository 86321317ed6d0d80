import pytest

import nwbcomp
from nwbcomp.io.exclusions import read_exclusions


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "out.csv").write_text(text, encoding)
    return [row[1:5] for row in read_exclusions(tmp_path / "out.csv")]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("cell,sweep,reason\nc1,s2,'=1 größer\nc2,,dead\n", "utf-8-sig"),
        ("Rejected\n\nReason;Cell ID;Sweep\n=1 größer;c1;s2\n;;\ndead;c2\n", "cp1252"),
        ("file\tsweep\tcomment\nc1\ts2\t=1 größer\nc2\t\tdead\n", "utf-16"),
    ],
)
def test_however_it_was_saved(tmp_path, text, encoding):
    assert read(tmp_path, text, encoding) == [("c1", "s2", "", "=1 größer"), ("c2", "", "", "dead")]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("cell,sweep\nc1,s2\n", "No row names the columns reason"),
        ("cell,sweep,reason\nc1,s2,\n", "Line 2 gives no reason"),
        ("cell,sweep,reason\n#3\n", "Line 2 gives no reason"),
        ("cell,sweep,reason\n#N/A,s2,noisy\n", "#N/A in place of a name"),
        ("sweep,reason\n2024-03-01,noisy\n", "has the date"),
        ('cell,reason\nc1,"dead\nc2,dead\n', "on line 2 is not closed"),
        ('cell,reason\nc1,"dead\nc2,"leaky\n', "on line 2 is not closed"),
        ("name,reason\nc1,dead\n", "neither a column 'cell'"),
        ("cell,sweep no,reason\nc1,3,noisy\n", "may list sweeps"),
    ],
)
def test_what_is_unclear_is_refused(tmp_path, text, message):
    with pytest.raises(nwbcomp.InputError, match=message):
        read(tmp_path, text)


def test_a_hash_in_a_name_and_a_line_break_in_a_reason(tmp_path):
    text = 'cell,sweep,reason\n# from the notebook\n#3,s1,"bumped,\nhard"\nc2,,"big" leak\n'
    assert read(tmp_path, text) == [("#3", "s1", "", "bumped,\nhard"), ("c2", "", "", "big leak")]
