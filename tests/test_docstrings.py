"""Every public function and class documents its parameters and its result, and has an example."""

import importlib
import inspect
import re
import warnings
from collections import Counter
from pathlib import Path

import pytest
from numpydoc.docscrape import NumpyDocString
from numpydoc.validate import validate

from tests.test_interface import MODULES

# numpydoc's codes: a docstring with a summary and known sections in order, and every parameter in
# it with a type and a description.
BASIC = {"GL06", "GL07", "GL08", "SS01", "PR01", "PR02", "PR03", "PR04", "PR07", "PR10"}
# What is returned or yielded, and an example.
FULL = BASIC | {"RT01", "RT03", "YD01", "EX01"}


def public_objects():
    found = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            value = getattr(module, name)
            if callable(value) and not name.endswith(("Error", "Warning")):
                found.setdefault(value, f"{module.__name__}.{name}")
    return found


def own_methods(cls):
    """Without overrides, which inherit their docstring."""
    for name, member in vars(cls).items():
        is_method = inspect.isfunction(member) or isinstance(member, classmethod | staticmethod)
        if is_method and name[0] != "_" and not any(hasattr(b, name) for b in cls.__bases__):
            yield name


def faults(path, codes):
    with warnings.catch_warnings(action="ignore"):
        return [f"{path}: {text}" for code, text in validate(path)["errors"] if code in codes]


@pytest.mark.parametrize(("value", "path"), public_objects().items(), ids=public_objects().values())
def test_a_public_name_is_documented(value, path):
    codes = FULL
    if fields := getattr(value, "_fields", None) or getattr(value, "__members__", None):
        # The manual's builder sees no constructor in a named tuple or an enum, only attributes.
        listed = NumpyDocString(inspect.getdoc(value))["Attributes"]
        names = [name for entry in listed if entry.desc for name in entry.name.split(", ")]
        assert names == list(fields)
        codes = FULL - {"PR01"}
    found = faults(path, codes)
    for name in own_methods(value) if inspect.isclass(value) else ():
        found += faults(f"{path}.{name}", BASIC)
    assert not found


def test_the_check_notices_a_missing_parameter():
    assert any("not documented" in text for text in faults("tests.test_docstrings._vague", FULL))


def _vague(resistance):
    """Says nothing of its argument."""


def test_a_class_name_is_used_once():
    sources = (Path(__file__).parents[1] / "nwbcomp").rglob("*.py")
    texts = (path.read_text("utf-8") for path in sources)
    names = Counter(name for text in texts for name in re.findall(r"^class (\w+)", text, re.M))
    assert [name for name, count in names.items() if count > 1] == []
