"""The table of extensions, and how each side finds that the other runs another market: docs/extensions.md, section 14.

A user takes part only in the market that it was started for, and nothing falls back silently.
"""

from collections.abc import Callable, Collection
from typing import NamedTuple

from protocol.messages import VERSION, AnnouncedTerms, Hello, Open, Welcome
from protocol.terms import ANY_SCHEME, Terms

PROVABLE_CHARGES = "provable-charges"
RULES = "rules"


class Extension(NamedTuple):
    """One that changes the market has `is_used_by`, and then both sides must have been started with it, or neither."""

    name: str
    is_used_by: Callable[[AnnouncedTerms], bool] | None = None
    what: str = ""
    flag: str = ""


EXTENSIONS = (
    Extension(PROVABLE_CHARGES),
    Extension(RULES),
    Extension("open-book", lambda terms: terms["open_book"], "an open book", "--open-book"),
    Extension("radio", lambda terms: terms["radio"], "a radio", "--air"),
)


def extensions_for(terms: AnnouncedTerms) -> tuple[str, ...]:
    """Those that a node of ours speaks in this market."""
    return tuple(known.name for known in EXTENSIONS if known.is_used_by is None or known.is_used_by(terms))


# This is the relay's side.


def differs_at_hello(ours: AnnouncedTerms, hello: Hello) -> str | None:
    """Why this user cannot join the relay's market (R-same-market)."""
    speaks_rules = RULES in hello.extensions
    wanted = hello.scheme if speaks_rules else "ksbs"
    if wanted not in (ours["scheme"], ANY_SCHEME):
        return (
            f"the relay's scheme is {ours['scheme']}, and this user was started for {wanted}. "
            f"Start it with --scheme {ours['scheme']} or --scheme any, on a release that has that flag"
        )
    if ours["price_rule"] and not speaks_rules:
        return (
            f"the relay's price follows its own rule, {ours['price_rule']}, which needs the extension 'rules'. "
            "Upgrade this user"
        )
    return _one_sided(of_relay=extensions_for(ours), of_user=hello.extensions)


def agreed_extensions(ours: AnnouncedTerms, hello: Hello) -> tuple[str, ...]:
    return tuple(name for name in extensions_for(ours) if name in hello.extensions)


# This is the user's side.


def hello_for(name: str, ours: Terms) -> Hello:
    terms = ours.announced
    return Hello(version=VERSION, name=name, extensions=extensions_for(terms), scheme=terms["scheme"])


def differs_at_welcome(ours: Terms, welcome: Welcome) -> str | None:
    """How the relay's market differs from the user's, as far as its WELCOME shows."""
    scheme = ours.announced["scheme"]
    if RULES not in welcome.extensions and scheme not in ("ksbs", ANY_SCHEME):
        return f"it knows only the scheme ksbs, and this user was started for {scheme}"
    return _one_sided(of_relay=welcome.extensions, of_user=extensions_for(ours.announced))


def differs_at_open(ours: Terms, opened: Open) -> str | None:
    """How the relay's market differs from the user's."""
    wanted, theirs = ours.announced, opened.terms
    if wanted["scheme"] not in (theirs["scheme"], ANY_SCHEME):
        return (
            f"its scheme is {theirs['scheme']}, and this user was started for {wanted['scheme']}. "
            "Give both the same --scheme, or give this user --scheme any"
        )
    if ours.price is not None and _policy(wanted) != _policy(theirs):
        return (
            f"its price is {_in_words(theirs)}, and this user was started for {_in_words(wanted)}. "
            "Give both the same --price"
        )
    return _one_sided(of_relay=extensions_for(theirs), of_user=extensions_for(wanted))


def _policy(terms: AnnouncedTerms) -> tuple[str, float, str]:
    return terms["policy"], terms["policy_value"], terms["price_rule"]


def _in_words(terms: AnnouncedTerms) -> str:
    policy, value, rule = _policy(terms)
    return {"rule": rule, "fixed": f"{value:g}", "multiple": f"{value:g}x"}.get(policy, policy)


def _one_sided(of_relay: Collection[str], of_user: Collection[str]) -> str | None:
    for known in EXTENSIONS:
        if known.is_used_by and (known.name in of_relay) != (known.name in of_user):
            has, lacks = ("the relay", "this user") if known.name in of_relay else ("this user", "the relay")
            return f"{has} was started with {known.what}, and {lacks} without. Give both {known.flag}, or neither"
    return None
