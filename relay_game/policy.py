"""How the relay chooses its price, and when."""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

from protocol.messages import PolicyKind
from protocol.terms import read_price
from relay_game.market import PerMarket
from relay_game.own_rules import OwnRule
from relay_game.scheme import Scheme


class Policy(NamedTuple):
    """A way to set the price. `value` is the fixed price or the multiple of the optimal one, and otherwise 0."""

    kind: PolicyKind
    value: float = 0.0
    rule: OwnRule | None = None  # of the kind "rule"

    def __str__(self) -> str:
        """The text for `--price`."""
        if self.rule:
            return self.rule.location
        if self.kind in ("optimal", "clearing", "rule"):
            return self.kind
        return repr(float(self.value)).removesuffix(".0") + ("x" if self.kind == "multiple" else "")

    def fresh(self) -> Policy:
        """The same policy, for a run of its own."""
        return self._replace(rule=self.rule.fresh()) if self.rule else self

    def frozen(self) -> Policy:
        """The same policy, which learns nothing from being asked."""
        return self._replace(rule=self.rule.frozen()) if self.rule else self


def parse_policy(policy: str | float | Policy | Callable[..., Any]) -> Policy:
    """The policy that a text, a number or a loaded rule names.

    >>> parse_policy("0.5x") == Policy("multiple", 0.5), parse_policy("2e-3") == Policy("fixed", 0.002)
    (True, True)
    """
    if isinstance(policy, Policy) and policy.rule:
        return policy
    if callable(policy):
        return Policy("rule", rule=cast(OwnRule, policy))
    return Policy(*read_price(policy))


def price_for_round(
    policy: Policy, scheme: Scheme, round: int, reprice_every: int, last_price: float | None
) -> Policy | float:
    """The last round's price if this round holds it, and otherwise the policy. Rounds count from 1.

    >>> from relay_game import SCHEMES
    >>> [str(price_for_round(Policy("optimal"), SCHEMES["ksbs"], round, 2, last_price=0.3)) for round in (1, 2, 3)]
    ['optimal', '0.3', 'optimal']
    """
    if last_price is None or scheme.auction or price_age(round, reprice_every) == 0:
        return policy
    return last_price


def price_age(round: PerMarket, reprice_every: int) -> PerMarket:
    """How many rounds ago a round's price was set."""
    return (round - 1) % reprice_every
