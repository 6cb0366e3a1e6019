"""The table of schemes that `solve`, `study`, the nodes, the plots and the help all read.

Each file in this folder defines one `SCHEME`. A new file is all that a new scheme needs; `even.py` is the shortest.
"""

from importlib import import_module
from pkgutil import iter_modules

from protocol.errors import BadInput
from relay_game.scheme import Scheme

PAPER_SCHEMES = ("ksbs", "even", "sum-rate")

_found: list[Scheme] = [import_module(f"{__name__}.{file.name}").SCHEME for file in iter_modules(__path__)]
_by_name = {scheme.name: scheme for scheme in _found}
SCHEMES = {name: _by_name[name] for name in (*PAPER_SCHEMES, *_by_name)}


def parse_scheme(scheme: str | Scheme) -> Scheme:
    """The scheme of that name.

    >>> parse_scheme("even").title
    'Even split'
    """
    if isinstance(scheme, Scheme):
        return scheme
    if scheme not in SCHEMES:
        raise BadInput(f"scheme {scheme!r} is not known. Use one of {', '.join(SCHEMES)}.")
    return SCHEMES[scheme]
