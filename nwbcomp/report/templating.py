"""The templates of the HTML pages, and the filters that they share."""

from functools import cache

import jinja2

from nwbcomp.analysis.quality import VERDICTS
from nwbcomp.core.version import __version__
from nwbcomp.report.sections import Picture, Table, as_sentence, counted, megaohms, number, prose


@cache
def load_template(name: str) -> jinja2.Template:
    """Load a template from `templates/`. It escapes all the values that it is given."""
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
    environment.globals |= {"version": __version__, "verdicts": VERDICTS}
    return environment.get_template(name)
