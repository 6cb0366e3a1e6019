"""The table of extensions, and how each side finds that the other runs another market: docs/extensions.md, section 14.

A user takes part only in the market that it was started for, and nothing falls back silently.
"""

from collections.abc import Callable, Collection
from typing import NamedTuple

from protocol.messages import VERSION, AnnouncedTerms, Hello, Open, Welcome
from protocol.terms import ANY_SCHEME, Terms

PROVABLE_CHARGES = "provable-charges"
RULES = "rules"
UTILITIES = "utilities"
PAPERS_VALUES = "snr", "af"  # The utility and the relaying of a node that does not speak that extension.


class Extension(NamedTuple):
    """One that changes the market has `is_used_by`, and then both sides must have been started with it, or neither."""

    name: str
    is_used_by: Callable[[AnnouncedTerms], bool] | None = None
    what: str = ""
    flag: str = ""


EXTENSIONS = (
    Extension(PROVABLE_CHARGES),
    Extension(RULES),
    Extension(UTILITIES),
    Extension("open-book", lambda terms: terms["open_book"], "an open book", "--open-book"),
    Extension("radio", lambda terms: terms["radio"], "a radio", "--air"),
    Extension("negotiation", lambda terms: terms["negotiate"], "negotiation", "--negotiate"),
)


def extensions_for(terms: AnnouncedTerms) -> tuple[str, ...]:
    """Those that a node of ours speaks in this market."""
    return tuple(known.name for known in EXTENSIONS if known.is_used_by is None or known.is_used_by(terms))


def needs_d(terms: AnnouncedTerms) -> bool:
    """Whether a REPORT tells the direct SNR. Of the paper's market, only a researcher's rule has a use for it."""
    return _values(terms) != PAPERS_VALUES or terms["policy"] == "rule" or ":" in terms["scheme"]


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
    if UTILITIES not in hello.extensions and (_values(ours) != PAPERS_VALUES or ours["cost"]):
        return (
            f"the relay runs with {_as_flags(_values(ours))} --cost {ours['cost']:g}, "
            "which needs the extension 'utilities'. Upgrade this user"
        )
    of_user = (hello.utility, hello.relaying) if UTILITIES in hello.extensions else PAPERS_VALUES
    return _one_sided(extensions_for(ours), of_user=hello.extensions) or _other_values(_values(ours), of_user)


def agreed_extensions(ours: AnnouncedTerms, hello: Hello) -> tuple[str, ...]:
    return tuple(name for name in extensions_for(ours) if name in hello.extensions)


# This is the user's side.


def hello_for(name: str, ours: Terms) -> Hello:
    terms = ours.announced
    return Hello(
        version=VERSION,
        name=name,
        extensions=extensions_for(terms),
        scheme=terms["scheme"],
        utility=terms["utility"],
        relaying=terms["relaying"],
    )


def differs_at_welcome(ours: Terms, welcome: Welcome, weight: float = 1.0) -> str | None:
    """How the relay's market differs from the user's, as far as its WELCOME shows."""
    scheme = ours.announced["scheme"]
    if RULES not in welcome.extensions and scheme not in ("ksbs", ANY_SCHEME):
        return f"it knows only the scheme ksbs, and this user was started for {scheme}"
    if UTILITIES not in welcome.extensions:
        if weight != 1 and not ours.negotiate:
            return f"it lacks the extension 'utilities', and would ignore the weight {weight:g}. Upgrade the relay"
        if difference := _other_values(of_relay=PAPERS_VALUES, of_user=_values(ours.announced)):
            return difference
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
    other_values = _other_values(of_relay=_values(theirs), of_user=_values(wanted))
    return other_values or _one_sided(of_relay=extensions_for(theirs), of_user=extensions_for(wanted))


def _values(terms: AnnouncedTerms) -> tuple[str, str]:
    return terms["utility"], terms["relaying"]


def _as_flags(values: tuple[str, str]) -> str:
    return "--utility {} --relaying {}".format(*values)


def _other_values(of_relay: tuple[str, str], of_user: tuple[str, str]) -> str | None:
    if of_relay == of_user:
        return None
    return f"the relay runs with {_as_flags(of_relay)}, and this user with {_as_flags(of_user)}. Give both the same"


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
