"""The templates of the HTML pages, and the filters that they share."""

from functools import cache

import jinja2

from nwbcomp.analysis.quality import VERDICTS
from nwbcomp.core.version import __version__
from nwbcomp.report.sections import Picture, Table, counted, megaohms, number, prose


@cache
def load_template(name: str) -> jinja2.Template:
    """A template of `templates/`, which escapes whatever it is given."""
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
    environment.filters |= {one.__name__: one for one in (number, megaohms, counted, prose)}
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.globals |= {"version": __version__, "verdicts": VERDICTS}
    return environment.get_template(name)
