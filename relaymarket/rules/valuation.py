"""Gives a researcher's utility and relaying, which work on arrays, to the scalar arithmetic of users and the audit."""

from dataclasses import dataclass
from math import isfinite
from typing import Any

from protocol.rule_names import is_own_rule
from relaymarket.rules.rule import Rule
from user_node.checks.valuation import Valuation


@dataclass(frozen=True)
class OnScalars:
    rule: Rule

    def __call__(self, *numbers: float) -> float:
        import numpy as np

        with np.errstate(all="ignore"):
            answer = self.rule(*np.array(numbers, dtype=float)[:, None])
        try:
            number = float(np.asarray(answer).item())
        except TypeError, ValueError:
            raise self.rule.error(f"returned {answer!r:.60}. Return an array of the shape that it is given.") from None
        if not isfinite(number):
            place = ", ".join(f"{given:.6g}" for given in numbers)
            raise self.rule.error(f"returned {number} for ({place}). Return finite numbers.")
        return number


def valuation_of(utility: Any, relaying: Any) -> Valuation:
    """Each is a built-in name, a function or FILE.py:NAME. Pass only what a person gave, since a file is run."""
    return Valuation(*(OnScalars(Rule.of(given)) if is_own_rule(given) else given for given in (utility, relaying)))


def for_solver(valuation: Valuation) -> dict[str, Any]:
    """The same two, as arguments of `relay_game.solve`."""
    return {name: part.rule if isinstance(part, OnScalars) else part for name, part in valuation._asdict().items()}
