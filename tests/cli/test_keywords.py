"""A message names a keyword in Python, and the flag of that keyword on the command line."""

import ast
import inspect
import json
import re
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
import quantities as pq

import nwbcomp
from nwbcomp.cli.app import COMMANDS, _imported
from nwbcomp.core.messages import show_flags
from nwbcomp.io.options import ReadOptions
from nwbcomp.pipeline.request import _OF_CLAMP, Request

#: Only functions that no command calls name these keywords.
PYTHON_ONLY = {"holding_currents"}
#: Some messages take the keyword from a variable, which holds one of these.
COMPUTED = {*_OF_CLAMP, *(field.name for field in fields(ReadOptions))}


def texts_in(path):
    """Yield a module's strings other than docstrings, with X for each value in an f-string."""
    nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
    left_out = {node.value for node in nodes if isinstance(node, ast.Expr)}
    for node in nodes:
        if isinstance(node, ast.JoinedStr):
            left_out.update(node.values)
            yield "".join(v.value if isinstance(v, ast.Constant) else "X" for v in node.values)
        elif isinstance(node, ast.Constant) and node not in left_out:
            yield str(node.value)


def flags_of(command):
    own = {flag for param in command.params for flag in (*param.opts, *param.secondary_opts)}
    return own.union(*map(flags_of, getattr(command, "commands", {}).values()))


def test_every_keyword_in_a_message_exists_and_has_a_flag():
    package = Path(nwbcomp.__file__).parent
    texts = (text for path in package.rglob("*.py") for text in texts_in(path))
    named = {f" `{name}=`" for name in COMPUTED}
    named |= {one for text in texts for one in re.findall(r".?`[a-z_]+=[^`]*`", f" {text}")}
    public = [getattr(one, name) for one in (nwbcomp, nwbcomp.models) for name in one.__all__]
    functions = [*filter(inspect.isfunction, public), nwbcomp.Robust, Request.of]
    keywords = COMPUTED.union(*(inspect.signature(one).parameters for one in functions))
    flags = set().union(*(flags_of(_imported(name)) for name in COMMANDS))
    assert len(named) > 40
    for text in named:
        if (keyword := text[2:].partition("=")[0]) not in PYTHON_ONLY:
            assert keyword in keywords
            assert show_flags(text)[1:].split()[0] in flags


@pytest.mark.parametrize(
    ("keyword", "flag"),
    [
        ("`voltage_unit='mV'`", "--voltage-unit mV"),
        ("`decimal=','`", "--decimal ,"),
        ("`metadata={'timezone': '+01:00'}`", "--metadata timezone=+01:00"),
        ("`target_sweeps=`", "--target"),
        ("`restore_spikes=True`", "--set restore_spikes=true"),
    ],
)
def test_a_flag_is_shown_as_it_is_typed(keyword, flag):
    assert show_flags(f"Pass {keyword}.") == f"Pass {flag}."


@pytest.mark.parametrize("name", ["rate=20.nwb", "cell rate=", "`rate=`", "a: day/`rate=`.nwb"])
def test_a_users_name_is_left_alone(name):
    assert show_flags(name) == name


def test_an_error_names_the_keyword_or_the_flag(cli, tmp_path):
    (folder := tmp_path / "in").mkdir()
    np.savez(path := folder / "a.npz", voltage_mV=np.full(500, -70.0), current_pA=np.zeros(500))
    with pytest.raises(nwbcomp.InputError, match="Pass `rate=` "):
        nwbcomp.read(path)
    result = cli("compensate", folder, "--json")
    (file,) = json.loads(result.stdout)["files"]
    for text in result.stderr, file["error"], (folder / "summary.csv").read_text("utf-8"):
        assert "Pass --rate " in text


def test_a_wrong_call_names_the_flag(cli, raw_file):
    result = cli("compensate", raw_file, "--junction-potential", "14pA")
    assert (result.exit_code, "of --junction-potential is in" in result.stderr) == (2, True)


@pytest.mark.filterwarnings("ignore::nwbcomp.NwbcompWarning")
def test_a_page_shows_flags_and_a_notebook_keywords(raw_file):
    done = nwbcomp.compensate_file(raw_file, tolerance=0.01 * pq.mV).output
    nwbcomp.write_report(done, page := done.with_suffix(".html"))
    html, notebook = page.read_text("utf-8"), nwbcomp.read_results(done)._repr_html_()
    assert ("(--morphology)" in html, "`morphology=`" in html) == (True, False)
    assert ("(--morphology)" in notebook, "`morphology=`" in notebook) == (False, True)


def test_in_place_is_suggested_only_where_it_exists(cli, done_file):
    adjust = "adjust", "--sweep", "s1", "--resistance", "30MOhm"
    for words, has_flag in (("compensate",), True), (adjust, False):
        refused = cli(*words, done_file, "-o", done_file).stderr
        assert ("is one of the inputs" in refused, "--in-place" in refused) == (True, has_flag)
