"""The names, signatures, flags and JSON keys that the manual shows are those in interface.txt.

A failure lists the lines that differ. Copy them to the file; if a program that follows the manual
would break, give the upgrade step in CHANGELOG.md too.
"""

import dataclasses
import gzip
import importlib
import inspect
import json
import re
from pathlib import Path

import pytest

from nwbcomp.cli.app import COMMANDS, _imported

HERE = Path(__file__).parent
MODULES = re.findall(r"^::: (\S+)", (HERE.parent / "docs/reference.md").read_text("utf-8"), re.M)
MANUAL = "\n".join(
    page.read_text("utf-8") for page in [HERE.parent / "README.md", *HERE.parent.glob("docs/*.md")]
)
CODE = " ".join(re.findall(r"(?s:^```.*?^```)|`[^`]+`", MANUAL, re.M))
#: The words and the flags in the manual's code, whether in a block or in a sentence.
SHOWN = set(re.findall(r"\w+", CODE)) | set(re.findall(r"(?<![\w-])--?[a-z][\w-]*", CODE))


def signature(function):
    bare = inspect.signature(function)
    parts = [
        p.replace(annotation=p.empty, default=p.empty if p.default is p.empty else ...)
        for p in bare.parameters.values()
        if p.name != "self"
    ]
    return str(inspect.Signature(parts)).replace("=Ellipsis", "=")


def members(cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("nwbcomp")]
    names = {name for base in ours for name in vars(base)}
    names |= {f.name for f in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    public = (name for name in names & SHOWN if not name.startswith("_"))
    for name in sorted(name for name in public if f".{name}" in CODE or f"`{name}" in CODE):
        member = getattr(cls, name, None)
        yield name + (signature(member) if callable(member) else "")


def python_lines():
    seen = set()
    for module in map(importlib.import_module, MODULES):
        for name in filter(SHOWN.__contains__, module.__all__):
            value, line = getattr(module, name), f"python {module.__name__}.{name}"
            if not callable(value) or value in seen or name.endswith(("Error", "Warning")):
                yield line
                continue
            seen.add(value)
            attributes = members(value) if inspect.isclass(value) else ()
            is_called = not inspect.isclass(value) or re.search(rf"\b{name}\(", CODE)
            yield " ".join([line + (signature(value) if is_called else ""), *attributes])


def flag_lines(commands):
    for name, command in commands.items():
        inner = getattr(command, "commands", {})
        yield from flag_lines({f"{name} {key}": value for key, value in inner.items()})
        flags = (flag for p in command.params for flag in (*p.opts, *p.secondary_opts))
        yield " ".join(
            [f"flags {name}:", *sorted(flag for flag in flags if flag[0] == "-" and flag in SHOWN)]
        )


def keys(value, path=""):
    if isinstance(value, list):
        return set().union(*(keys(item, path) for item in value))
    if not isinstance(value, dict):
        return set()
    shown = SHOWN.intersection(value)
    found = {f"{path}.{key}" for key in shown}
    free = ("settings", "software", "parameters")  # Their keys depend on the method or the model.
    return found.union(*(keys(value[key], f"{path}.{key}") for key in shown if key not in free))


def pinned(kind):
    lines = (HERE / "interface.txt").read_text().splitlines()
    return {line for line in lines if line.startswith(kind)}


def test_python():
    assert set(python_lines()) == pinned("python")


def test_flags():
    assert set(flag_lines({name: _imported(name) for name in COMMANDS})) == pinned("flags")


def json_line(cli, folder, command):
    needs_step = command in ("analyze", "analyze --one-cell", "fit perisomatic")
    name = "2_eif_1_gif" if command == "fit gif" else "1_perisomatic" if needs_step else "1_runs"
    packed = HERE / f"formats/{name}.nwb.gz"
    (folder / "a.nwb").write_bytes(gzip.decompress(packed.read_bytes()))
    flags = {
        "impedance": ["--sweeps", "weak"],
        "fit eif": ["--stored"],
        "fit gif": ["--stored"],
        "analyze --one-cell": ["--no-reports"],
        "fit perisomatic": [
            "--morphology",
            folder / "cell.swc",
            "--budget",
            "quick",
            "--junction-potential",
            "14mV",
        ],
    }.get(command, [])
    subject = ["step", "-o", folder / "a.atf"] if command == "stimulus" else [folder / "a.nwb"]
    printed = json.loads(cli(*command.split(), *subject, *flags, "--json").stdout)
    return " ".join([f"json {command}:", *sorted(keys(printed))])


@pytest.mark.parametrize("line", sorted(pinned("json")), ids=lambda line: line.partition(":")[0])
def test_json_keys(cli, line, swc, tmp_path, monkeypatch):
    from nwbcomp.models.perisomatic import budget

    monkeypatch.setitem(budget.PRESETS, "quick", budget.Budget(24, (5, 3), 1))
    (tmp_path / "cell.swc").write_text(swc.read_text())
    assert json_line(cli, tmp_path, line.partition(":")[0].removeprefix("json ")) == line
