"""The keys that may name a researcher's own rule. They stay text, so reading them runs no code."""

import os
from pathlib import Path

from protocol.rules import names_rule
from relay_game import SCHEMES, parse_policy
from relaymarket.scenario.sections.section import Section

RULE_KEYS = ("price", "scheme", "strategy")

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


def read_price(relay: Section, folder: Path) -> str:
    written = str(relay.values.get("price", "optimal"))
    if names_rule(written):
        return from_folder(written, folder)
    try:
        return str(parse_policy(written))
    except ValueError as error:
        raise relay.error("price", str(error)) from None


def read_scheme(relay: Section, folder: Path) -> str | None:
    written = relay.text("scheme")
    if written is None or names_rule(written):
        return written and from_folder(written, folder)
    if (name := written.strip().lower()) not in SCHEMES:
        raise relay.error("scheme", f"{written!r:.40} is no scheme. Choose one of {', '.join(SCHEMES)}. {_AS_RULE}")
    return name


def read_strategy(user: Section, folder: Path) -> str | None:
    """None for a user that reports its true channel."""
    written = user.text("strategy")
    if written is None or written.lower() == "truth":
        return None
    if not names_rule(written):
        raise user.error("strategy", f'{written!r:.40} names no rule. {_AS_RULE} An honest user has "truth".')
    return from_folder(written, folder)
