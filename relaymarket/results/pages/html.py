"""Self-contained HTML pages. Whatever a template is given is escaped."""

from functools import partial
from math import isnan

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined

from protocol.text import counted, plain
from relaymarket import __version__


def render(package: str, template: str, /, **values: object) -> str:
    """A template from the package's `templates` folder, filled in.

    It extends "base.html", with the blocks `title`, `content` and optionally `style`, and may import the macro
    `figure(image, caption)` from "parts.html". The page may load nothing and run no script.
    """
    environment = Environment(
        loader=ChoiceLoader([PackageLoader(package), PackageLoader("relaymarket.results.pages")]),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(version=__version__, plain=plain, count=partial(counted, thousands=","))
    environment.filters["percent"] = lambda share, digits=1: f"{share:.{digits}%}"
    environment.filters["digits"] = lambda number, digits=4: "–" if isnan(number) else f"{number:.{digits}g}"
    return environment.get_template(template).render(values)
