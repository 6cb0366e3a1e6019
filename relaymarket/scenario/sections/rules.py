"""The market's terms, and the keys that may name a researcher's rule. A rule stays text, so reading runs no code."""

import os
from collections.abc import Collection
from pathlib import Path

from protocol.errors import BadInput
from protocol.limits import LARGEST, LEAST_WEIGHT, MAX_COUNT, MOST_WEIGHT
from protocol.rule_names import names_rule
from protocol.terms import RELAYINGS, UTILITIES, Terms, check_valuation
from protocol.values import read_count, read_number, read_switch
from relay_game import SCHEMES, parse_policy
from relaymarket.readers.section import Section
from relaymarket.scenario.sections.document import Document
from user_node.choice import CHOICES

RULE_KEYS = ("price", "scheme", "utility", "relaying", "strategy", "buy_from")

_AS_RULE = "Name a rule of your own as FILE.py:NAME or module:NAME."


def rule_file(value: object) -> str | None:
    """The FILE.py of FILE.py:NAME, and None for any other value."""
    home = str(value).rpartition(":")[0]
    return home if isinstance(value, str) and names_rule(value) and home.endswith(".py") else None


def from_folder(rule: str, folder: Path) -> str:
    """The rule, with the whole path of its file if it names one."""
    if (file := rule_file(rule)) is None:
        return rule
    path = folder / os.path.expanduser(file.replace("\\", "/"))  # noqa: PTH111, as pathlib raises on an unknown user
    return f"{path.absolute()}{rule.removeprefix(file)}"


def read_terms(document: Document, relay: Section, budget: float) -> Terms:
    utility = _read_choice(document.top, "utility", UTILITIES, document.folder)
    relaying = _read_choice(document.top, "relaying", RELAYINGS, document.folder)
    try:
        check_valuation(utility, relaying)
    except BadInput as error:
        raise document.top.error("relaying", str(error)) from None
    with relay.reading() as keys:
        return Terms(
            budget=budget,
            price=_read_price(relay, document.folder),
            scheme=_read_choice(relay, "scheme", SCHEMES, document.folder),
            open_book=read_switch("open_book", keys.get("open_book", False)),
            reprice_every=read_count("reprice_every", keys.get("reprice_every", 1), 1, MAX_COUNT),
            utility=utility,
            relaying=relaying,
            cost=read_number("cost", keys.get("cost", 0), 0, LARGEST),
            negotiate=read_switch("negotiate", keys.get("negotiate", False)),
            radio="radio" in document.tables,
        )


def _read_price(relay: Section, folder: Path) -> str:
    written = str(relay.values.get("price", "optimal"))
    if names_rule(written):
        return from_folder(written, folder)
    try:
        return str(parse_policy(written))
    except ValueError as error:
        raise relay.error("price", str(error)) from None


def _read_choice(section: Section, key: str, built_in: Collection[str], folder: Path) -> str:
    """A researcher's rule, or one of the built-in choices, of which the first is the default."""
    written = section.text(key) or next(iter(built_in))
    if names_rule(written):
        return from_folder(written, folder)
    if (name := written.strip().lower()) not in built_in:
        raise section.error(key, f"{written!r:.40} is no {key}. Choose one of {', '.join(built_in)}. {_AS_RULE}")
    return name


def read_buy_from(document: Document) -> str:
    return _read_choice(document.top, "buy_from", CHOICES, document.folder)


def read_weight(user: Section) -> float:
    with user.reading() as keys:
        return read_number("weight", keys.get("weight", 1), LEAST_WEIGHT, MOST_WEIGHT)


def read_utility(user: Section, terms: Terms, folder: Path) -> str | None:
    """None for a user that has the market's utility."""
    if user.text("utility") is None:
        return None
    utility = _read_choice(user, "utility", UTILITIES, folder)
    try:
        check_valuation(utility, terms.relaying)
    except BadInput as error:
        raise user.error("utility", str(error)) from None
    return utility


def read_strategy(user: Section, folder: Path) -> str | None:
    """None for a user that reports its true channel."""
    written = user.text("strategy")
    if written is None or written.lower() == "truth":
        return None
    if not names_rule(written):
        raise user.error("strategy", f'{written!r:.40} names no rule. {_AS_RULE} An honest user has "truth".')
    return from_folder(written, folder)
