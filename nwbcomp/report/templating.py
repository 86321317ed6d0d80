"""The templates of the HTML pages, and the filters that they share."""

import json
from functools import cache
from typing import Any

import jinja2

from nwbcomp.analysis.quality import VERDICTS
from nwbcomp.core.messages import show_flags
from nwbcomp.core.version import __version__
from nwbcomp.report.sections import Picture, Table, as_sentence, counted, megaohms, number, prose


@cache
def load_template(name: str, in_notebook: bool = False) -> jinja2.Template:
    """Load a template from `templates/`. It escapes all the values that it is given.

    A page's messages name flags, as its commands do. In a notebook they name keywords.
    """
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("nwbcomp.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.tests |= {
        "picture": lambda part: isinstance(part, Picture),
        "table": lambda part: isinstance(part, Table),
    }
    filters = number, megaohms, counted, prose, as_sentence
    environment.filters |= {one.__name__: one for one in filters}
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    if not in_notebook:
        environment.finalize = _with_flags
        environment.policies["json.dumps_function"] = _dump_with_flags
    environment.globals |= {"version": __version__, "verdicts": VERDICTS}
    return environment.get_template(name)


def _with_flags(value: Any) -> Any:
    is_text = isinstance(value, str) and not hasattr(value, "__html__")  # Scripts stay as they are.
    return show_flags(value) if is_text else value


def _dump_with_flags(value: Any, **options: Any) -> str:
    return show_flags(json.dumps(value, **options))
