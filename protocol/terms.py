"""The terms of a market: what a relay promises, and what a user is started for.

They travel whole, from a flag, a scenario or an argument to the nodes. A new field here is a new flag of the commands.
A scenario reads it in `read_terms`. To reach the other side, it also needs a field in OPEN and a row in `extensions`.
"""

import reprlib
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, Literal, NamedTuple

from protocol.errors import BadInput
from protocol.limits import LARGEST, MAX_COUNT, SMALLEST
from protocol.messages import ZERO, AnnouncedTerms, PolicyKind
from protocol.rule_names import is_own_rule, public_name
from protocol.values import count_setting, number_setting

ANY_SCHEME = "any"
UTILITIES = ("snr", "rate")  # The first of each is the paper's.
RELAYINGS = ("af", "df")
_BY_RULE: tuple[PolicyKind, float] = "rule", 0.0


class Flag(NamedTuple):
    """How people give a setting."""

    metavar: str
    kind: type
    help: str
    user_help: str | None = None  # Of a term that a user is given too.
    table: Literal["relay", ""] = "relay"  # Where a scenario states a term. The empty name is the scenario's top.


def flag(default: Any, *how: Any, **more: Any) -> Any:
    return field(default=default, metadata={"flag": Flag(*how, **more)})


def flags_of(settings: Any) -> dict[str, Flag]:
    """Of a dataclass, by the name of each field that has one."""
    return {setting.name: setting.metadata["flag"] for setting in fields(settings) if setting.metadata}


@dataclass(frozen=True, kw_only=True)
class Terms:
    """A researcher's rule is held as its text, or as the loaded rule. A bad value raises BadInput.

    A user accepts any budget. Its price may be None and its scheme "any", to accept whatever is announced.
    """

    budget: float = 1.0
    price: Any = flag(
        "optimal",
        "POLICY",
        str,
        "optimal, clearing, a number, a multiple of the optimal such as 0.5x, or FILE.py:NAME.",
        user_help="The price policy to accept. [default: any]",
    )
    scheme: Any = flag(
        "ksbs",
        "SCHEME",
        str,
        "How the power is shared: {schemes}, or FILE.py:NAME.",
        user_help="The scheme to accept: its name, FILE.py:NAME, or any. [default: ksbs]",
    )
    open_book: bool = flag(
        False,
        "",
        bool,
        "Send every report to every user, to check the whole round.",
        user_help="Get every report, and work the whole round out.",
    )
    reprice_every: int = flag(1, "N", int, "Hold each price for N rounds while the channels move.")
    utility: Any = flag(
        "snr",
        "UTILITY",
        str,
        "What users value: snr, rate, or FILE.py:NAME.",
        user_help="What this user values: snr, rate, or FILE.py:NAME. [default: snr]",
        table="",
    )
    relaying: Any = flag(
        "af",
        "RELAYING",
        str,
        "How the relay forwards: af (amplify), df (decode), or FILE.py:NAME.",
        user_help="The way of relaying to accept: af, df, or FILE.py:NAME. [default: af]",
        table="",
    )
    cost: float = flag(0.0, "C", float, "What a unit of power costs the relay.")
    negotiate: bool = flag(
        False,
        "",
        bool,
        "Find the price and k from users' answers to quotes, with no reports.",
        user_help="Answer the relay's quotes, and report no channel.",
    )
    radio: bool = False  # A node has a radio when it is given the address of the air.

    def __post_init__(self) -> None:
        """Check each value, and make it a plain one. A caller may pass NumPy's scalars."""
        plain = {
            "budget": number_setting("power", self.budget, SMALLEST, LARGEST),
            "reprice_every": count_setting("reprice_every", self.reprice_every, 1, MAX_COUNT),
            "open_book": bool(self.open_book),
            "negotiate": bool(self.negotiate),
            "cost": number_setting("cost", self.cost, 0, LARGEST),
        }
        vars(self).update(plain)
        if self.price is not None and not is_own_rule(self.price):
            read_price(self.price)
        check_valuation(self.utility, self.relaying)

    @classmethod
    def pick(cls, settings: Mapping[str, Any]) -> Terms:
        """The terms among a node's settings, which are named as its flags are."""
        stated = {name: settings[name] for name in TERM_FLAGS if name in settings}
        return cls(budget=settings.get("power", cls.budget), radio=settings.get("air") is not None, **stated)

    def for_relay(self) -> dict[str, Any]:
        """These terms as a relay's settings."""
        return {"power": self.budget} | {name: getattr(self, name) for name in TERM_FLAGS}

    def for_user(self) -> dict[str, Any]:
        """These terms as a user's settings. It is given the price only where it runs the price's rule itself."""
        settings = {name: getattr(self, name) for name, how in TERM_FLAGS.items() if how.user_help}
        runs_price_rule = self.open_book and is_own_rule(self.price)
        return settings | {"price": self.price if runs_price_rule else None}

    @cached_property
    def own_rules(self) -> dict[str, Any]:
        """The terms that are a researcher's rules, by name."""
        return {name: getattr(self, name) for name in TERM_FLAGS if is_own_rule(getattr(self, name))}

    @cached_property
    def announced(self) -> AnnouncedTerms:
        """These terms as the fields of OPEN and PRICE."""
        price_rule = public_name(self.price) if is_own_rule(self.price) else ""
        is_built_in = self.price is not None and not price_rule
        policy, value = read_price(self.price) if is_built_in else _BY_RULE
        return AnnouncedTerms(
            budget=self.budget,
            policy=policy,
            policy_value=value,
            reprice_every=self.reprice_every,
            scheme=public_name(self.scheme),
            price_rule=price_rule,
            open_book=self.open_book,
            radio=self.radio,
            # In a negotiation a user's utility is its own affair, so the field keeps its default and is not sent.
            utility=UTILITIES[0] if self.negotiate else public_name(self.utility),
            relaying=public_name(self.relaying),
            cost=self.cost or ZERO,
            negotiate=self.negotiate,
        )


TERM_FLAGS = flags_of(Terms)


def check_valuation(utility: Any, relaying: Any) -> None:
    """Each must be built in or a researcher's own, and the two must go together."""
    for name, value, known in ("utility", utility, UTILITIES), ("relaying", relaying, RELAYINGS):
        if not (isinstance(value, str) and value in known) and not is_own_rule(value):
            raise BadInput(
                f"{name} {reprlib.repr(value)} is not known. Use {', '.join(known)}, or your own as FILE.py:NAME."
            )
    if utility == "snr" and relaying == "df":
        raise BadInput(
            "the utility snr does not go with the relaying df: demand then jumps, and at the best price a buyer "
            "gains nothing. Use the utility rate."
        )


def read_price(price: Any) -> tuple[PolicyKind, float]:
    """The kind of a built-in price policy, with its fixed price or its multiple of the optimal one.

    >>> read_price("0.5x"), read_price("2e-3"), read_price("clearing")
    (('multiple', 0.5), ('fixed', 0.002), ('clearing', 0.0))
    """
    text = str(price).strip().lower()
    if text == "optimal":
        return "optimal", 0.0
    if text == "clearing":
        return "clearing", 0.0
    is_multiple = text.endswith(("x", "×"))
    try:
        value = float(text[:-1] if is_multiple else text)
    except ValueError:
        raise BadInput(
            f"price {reprlib.repr(price)} is not a policy. "
            "Use optimal, clearing, a number such as 0.002, a multiple of the optimal price such as 0.5x, "
            "or your own rule as FILE.py:NAME."
        ) from None
    if not 0 <= value <= LARGEST:
        raise BadInput(f"price {reprlib.repr(text)} is out of range. Use a number from 0 to {LARGEST:g}.")
    if is_multiple:
        return "multiple", abs(value)
    # A NumPy float of 32 bits prints fewer digits than it has.
    return "fixed", abs(float(price) if hasattr(price, "dtype") else value)
