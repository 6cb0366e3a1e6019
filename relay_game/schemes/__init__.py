"""The table of schemes that `solve`, `study`, the nodes, the plots and the help all read.

Each file in this folder defines one `SCHEME`. A new file is all that a new scheme needs; `even.py` is the shortest.
"""

from collections.abc import Callable
from importlib import import_module
from pkgutil import iter_modules
from typing import Any, cast

from protocol.errors import BadInput
from relay_game.own_rules import OwnRule, OwnScheme
from relay_game.scheme import Scheme

PAPER_SCHEMES = ("ksbs", "even", "sum-rate")

_found: list[Scheme] = [import_module(f"{__name__}.{file.name}").SCHEME for file in iter_modules(__path__)]
_by_name = {scheme.name: scheme for scheme in _found}
SCHEMES = {name: _by_name[name] for name in (*PAPER_SCHEMES, *_by_name)}


def parse_scheme(scheme: str | Scheme | Callable[..., Any]) -> Scheme:
    """A scheme from the table, or a researcher's own.

    >>> parse_scheme("even").title
    'Even split'
    """
    if isinstance(scheme, Scheme):
        return scheme
    if isinstance(scheme, str) and scheme in SCHEMES:
        return SCHEMES[scheme]
    if callable(scheme):
        rule = cast(OwnRule, scheme)
        return Scheme(name=rule.name, title=rule.name, allocate=OwnScheme(rule))
    raise BadInput(f"scheme {scheme!r:.80} is not known. Use one of {', '.join(SCHEMES)}, or your own as FILE.py:NAME.")
