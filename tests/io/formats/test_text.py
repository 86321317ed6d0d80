import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nwbcomp import FileError, InputError
from nwbcomp.io.formats.text_numbers import number

COUNT = 120
RNG = np.random.default_rng(0)
MILLIVOLTS = np.round(-70 + 3 * RNG.normal(size=COUNT), 3)
PICOAMPERES = np.round(900 * RNG.normal(size=COUNT), 2)
TRUTH = [(MILLIVOLTS / 1e3, PICOAMPERES / 1e12)]
HEADER = "Time (s),Vm (mV),Current (pA)"
COLUMNS = list(zip(np.arange(COUNT) / 1e4, MILLIVOLTS, PICOAMPERES, strict=True))
ROWS = [f"{t:.4f},{v:.3f},{i:.2f}" for t, v, i in COLUMNS]
PLAIN = "\n".join([HEADER, *ROWS]) + "\n"
EUROPEAN = PLAIN.replace(",", ";").replace(".", ",")
BARE = "\n".join(row.partition(",")[2] for row in ROWS)


def headed(header, rows=ROWS):
    return "\n".join([header, *rows])


@pytest.fixture
def text(tmp_path, read):
    def write_and_read(content, name="cell.csv", **options):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read(path, **options)

    return write_and_read


SAVED = {
    "plain": PLAIN,
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "Excel's Unicode text": PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": PLAIN.encode("utf-16-be"),
    "UTF-32": PLAIN.encode("utf-32"),
    "old Mac line ends": PLAIN.replace("\n", "\r"),
    "decimal comma": EUROPEAN,
    "decimal comma and spaces": EUROPEAN.replace(";", "  "),
    "quoted decimal comma": "\n".join(
        '"' + line.replace(";", '","') + '"' for line in EUROPEAN.splitlines()
    ),
    "thousands": headed(
        HEADER.replace(",", "\t"), [f"{t:.4f}\t{v}\t{i:,.2f}" for t, v, i in COLUMNS]
    ),
    "spaces": PLAIN.replace(",", " "),
    "titles": "sep=,\nCell 3, 12 March 2024\nTemperature,34\n\n" + PLAIN,
    "Cyrillic title": ("\u041a\u043b\u0435\u0442\u043a\u0430\n" + PLAIN).encode("cp1251"),
    "blank rows": headed(HEADER, ["", *ROWS[:9], ",,", " ", *ROWS[9:], "", ""]),
    "comments": headed(f"# made by a script\n# {HEADER}", [*ROWS[:9], "# note", *ROWS[9:]]),
    "footer": PLAIN + "\nMean,-70.1,3.2\n",
    "trailing separator": PLAIN.replace("\n", ",\n"),
    "true minus": PLAIN.replace("-", "\N{MINUS SIGN}"),
    "row of units": headed("t,V,I\ns,mV,pA"),
    "units alone": headed("s,mV,pA"),
    "unit suffixes": headed("time_s,voltage_mV,current_pA"),
    "square brackets": headed("t [s],U [mV],J [pA]"),
    "upper case": headed(HEADER.upper()),
    "units as words": headed("Time S,Voltage M V,Current P A"),
    "lying names": headed("Time (s),Im (mV),Vm (pA)"),
    "pandas index": headed("," + HEADER, [f"{k},{row}" for k, row in enumerate(ROWS)]),
    "R row names": headed(HEADER, [f'"{k + 1}",{row}' for k, row in enumerate(ROWS)]),
    "column of words": headed("cell," + HEADER, [f"left,{row}" for row in ROWS]),
    "other order": headed("I (pA),V (mV),t (s)", [",".join(r.split(",")[::-1]) for r in ROWS]),
    "microseconds in cp1252": headed(
        "t (\xb5s),V (mV),I (pA)", [f"{t * 1e6:.0f},{v},{i}" for t, v, i in COLUMNS]
    ).encode("cp1252"),
    "rate in a title": "Sampling rate: 10 kHz\nVm (mV),Im (pA)\n" + BARE,
}


@pytest.mark.parametrize("way", SAVED)
def test_however_it_was_saved(text, same, way):
    found = text(SAVED[way])
    same(found, TRUTH)
    assert (found.sweeps[0].rate, found.sweeps[0].start) == (1e4, 0)


def test_what_a_bare_table_lacks_is_asked_for_in_turn(text, same):
    options = {}
    for flag, value in (("voltage_unit", "mV"), ("current_unit", "pA"), ("rate", "10kHz")):
        with pytest.raises(InputError, match=f"`{flag}=`"):
            text(BARE, **options)
        options[flag] = value
    found = text(BARE, **options)
    same(found, TRUTH)
    assert "'column 0' was taken as the voltage" in found.warnings
    same(text("0,1\n" + BARE, **options), TRUTH)


@pytest.mark.parametrize("header", ["time,voltage,current", ""])
@pytest.mark.parametrize(("factor", "word"), [(1, "seconds"), (1e3, "milliseconds")])
def test_times_without_a_unit_take_the_only_plausible_one(text, same, header, factor, word):
    rows = [f"{t * factor:.4f},{v},{i}" for t, v, i in COLUMNS]
    found = text(headed(header, rows), voltage_unit="mV", current_unit="pA")
    same(found, TRUTH)
    assert found.sweeps[0].rate == 1e4
    assert f"taken as {word}" in found.warnings


def test_sample_numbers_are_not_taken_for_milliseconds(text):
    with pytest.raises(InputError, match="`time_unit=`"):
        text(headed("t,V (mV),I (pA)", [f"{k},{v},{i}" for k, (_, v, i) in enumerate(COLUMNS)]))


@pytest.mark.parametrize("label", ["{}", "trial {}", None])
def test_sweeps_one_below_another(text, same, label):
    rows = [f"{label.format(k)},{row}" if label else row for k in (1, 2) for row in ROWS]
    same(text(headed(("Sweep," if label else "") + HEADER, rows)), TRUTH * 2)


def test_files_joined_with_their_headers(text, same):
    same(text(PLAIN * 3), TRUTH * 3)


def test_an_axon_text_file(text, same):
    header = (
        'ATF\t1.0\n3\t5\n"AcquisitionMode=Episodic Stimulation"\n"SweepStartTimesMS=0.0,2000.0"\n'
        '"Signals="\t"IN 0"\t"IN 1"\t"IN 0"\t"IN 1"\n"Time (s)"\t"Trace #1 (mV)"\t'
        '"Trace #1 (pA)"\t"Trace #2 (mV)"\t"Trace #2 (pA)"'
    )
    found = text(headed(header, [f"{t}\t{v}\t{i}\t{v + 1}\t{-i}" for t, v, i in COLUMNS]), "a.atf")
    same(found, [*TRUTH, (TRUTH[0][0] + 1e-3, -TRUTH[0][1])])
    assert [sweep.start for sweep in found.sweeps] == [0, 2]


def test_two_voltages_that_are_not_sweeps_need_a_choice(text, same):
    content = headed(HEADER + ",Bath (mV)", [row + ",0.1" for row in ROWS])
    with pytest.raises(InputError, match=r"'Vm \(mV\)', 'Bath \(mV\)'.*`voltage_channel=`"):
        text(content)
    for choice in ("Vm", "Vm (mV)", 1):
        same(text(content, voltage_channel=choice), TRUTH)


def test_two_files_of_one_column(text, same, tmp_path):
    second = tmp_path / "current.txt"
    second.write_text("I (pA)\n" + "\n".join(map(str, PICOAMPERES)).replace(".", ","))
    voltage = "\n".join(map(str, MILLIVOLTS))
    options = {"current_file": second, "rate": "10kHz", "voltage_unit": "mV"}
    same(text(voltage, **options), TRUTH)
    with pytest.raises(InputError, match="`decimal=','`"):
        text(voltage.replace(".", ","), **options)
    same(text(voltage.replace(".", ","), decimal=",", **options), TRUTH)


@pytest.mark.parametrize("cell", ["", "NaN", "n/a", "#DIV/0!"])
@pytest.mark.parametrize("row", [0, 50])
def test_a_missing_value_keeps_its_place(text, same, cell, row):
    expected = TRUTH[0][0].copy()
    expected[row] = np.nan
    same(text(PLAIN.replace(f",{MILLIVOLTS[row]:.3f},", f",{cell},")), [(expected, TRUTH[0][1])])


@pytest.mark.parametrize("row", [0, 50])
def test_a_spoilt_cell_is_named_with_its_line(text, row):
    with pytest.raises(InputError, match=f"Line {row + 2}: 'about 70'"):
        text(PLAIN.replace(f",{MILLIVOLTS[row]:.3f},", ",about 70,"))


@pytest.mark.parametrize("dialect", [{}, {",": ";", ".": ","}, {",": " "}])
def test_odd_rows_far_down_a_long_table(text, same, dialect):
    sweeps, table = 200, str.maketrans(dialect)
    rows = [f'"trial.{k}",{row}' for k in range(sweeps) for row in ROWS]
    rows.insert(12_345, "#a,1,2,3")
    same(text(headed("Sweep," + HEADER, rows).translate(table)), TRUTH * sweeps)
    rows[20_000] += "x"
    with pytest.raises(InputError, match="Line 20002: "):
        text(headed("Sweep," + HEADER, rows).translate(table))


def test_a_lost_row_is_not_papered_over(text):
    found = text(headed(HEADER, ROWS[:60] + ROWS[61:]))
    assert [sweep.count for sweep in found.sweeps] == [60, 59]
    assert "time jumps" in found.warnings


def test_a_comma_that_may_mark_thousands(text):
    content = headed("V (mV);I (pA)", [f"-70,{k + 100};1,{k + 200}" for k in range(COUNT)])
    with pytest.raises(InputError, match="decimals or thousands"):
        text(content, rate="10kHz")
    assert text(content, rate="10kHz", decimal=",").samples[0][0][0] == pytest.approx(-0.0701)


@pytest.mark.parametrize(
    "content",
    [HEADER, "Dear colleague,\nthe cell died at 3.\n", "1," * 10**6],
    ids=["header", "prose", "one line"],
)
def test_text_that_is_no_table(text, content):
    with pytest.raises(FileError, match=r"no columns of numbers|longer than the limit"):
        text(content)


def test_a_unit_is_never_evaluated(text, tmp_path):
    marker = tmp_path / "marker"
    with pytest.raises(InputError, match="no unit"):
        text(headed(f"t (s),Vm [open({str(marker)!r}+'').V],I (pA)"))
    assert not marker.exists()


@given(st.floats(-1e9, 1e9), st.sampled_from([",.3f", ".6e", "+.4f"]))
def test_numbers_under_either_mark(value, form):
    written, expected = format(value, form), float(format(value, form.lstrip(",")))
    assert number(written, ".") == expected
    assert number(written.translate(str.maketrans(",.", ".,")), ",") == expected


@pytest.mark.parametrize(
    "header",
    [
        f"{HEADER}\n-,-,-",
        f"{HEADER}\n--,--,--",
        f"{HEADER}\n[-],\N{EN DASH},------",
        "Time (s),Vm,Current (pA)\n-,mV,-",
        "Time,Vm,Current\n----,--,-------\ns,mV,pA",
    ],
)
def test_a_row_of_dashes_overrides_nothing(text, same, header):
    same(found := text(headed(header)), TRUTH)
    assert (found.sweeps[0].electrode, found.sweeps[0].rate) == ("electrode_0", 1e4)
    assert found.sweeps[0].voltage.name == "Vm"


@pytest.mark.parametrize("cell", ["", "NaN", "#N/A"])
@pytest.mark.parametrize("row", [0, 50, COUNT - 1, COUNT, 2 * COUNT - 1])
def test_a_missing_time_costs_neither_the_rate_nor_a_sample(text, same, cell, row):
    rows = 2 * ROWS
    rows[row] = f"{cell},{rows[row].partition(',')[2]}"
    same(found := text(headed(HEADER, rows)), 2 * TRUTH)
    assert [(sweep.rate, sweep.start) for sweep in found.sweeps] == [(1e4, pytest.approx(0))] * 2
    assert "time is missing in 1 of" in found.warnings


@pytest.mark.parametrize(
    "header",
    [
        "Time (s),Vm (mV),Stim (dB)",
        "Time (s),Vm (mV),Bath [\N{DEGREE SIGN}C]",
        "time_s,Vm_mV,temp_degC",
        "Time,Vm,Bath\ns,mV,\N{DEGREE SIGN}C",
    ],
)
def test_sound_and_temperature_are_never_the_current(text, header):
    for options in ({}, {"current_unit": "pA"}):
        assert text(headed(header), **options).reasons[0].startswith("No current was recorded")
