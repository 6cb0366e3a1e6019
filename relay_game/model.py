"""What users value, how the relay forwards, and what its power costs. The defaults are the paper's."""

import reprlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from protocol.terms import check_valuation
from relay_game import link
from relay_game.arguments import as_numbers, checked
from relay_game.general.closed_form import PaperValuation, rate_valuation
from relay_game.general.own_functions import OwnValuation
from relay_game.market import Floats, PerMarket
from relay_game.own_rules import OwnRule
from relay_game.valuation import Valuation


class Model(NamedTuple):
    """The utility and the relaying are each a built-in name or a loaded rule. The methods' arguments broadcast.

    In a negotiation the utility may be a tuple, with one for each user. The users then lie on the last axis.
    """

    utility: Any = "snr"
    relaying: str | OwnRule = "af"
    cost: float = 0.0
    negotiate: bool = False

    @classmethod
    def of(cls, utility: Any = "snr", relaying: Any = "af", cost: Any = 0.0, negotiate: bool = False) -> Model:
        """Raises ValueError for a bad value."""
        if isinstance(utility, list | tuple):
            utility = tuple(utility)
            if not negotiate:
                raise ValueError("a utility for each user needs negotiate=True. A relay that reads reports needs one.")
        for each in utility if isinstance(utility, tuple) else [utility]:
            check_valuation(each, relaying)
        if np.ndim(cost := checked("cost", cost)):
            raise ValueError(f"cost has shape {cost.shape}, but must be a single number.")
        return cls(utility, relaying, float(cost) + 0.0, bool(negotiate))

    @property
    def is_papers(self) -> bool:
        """Whether users value the SNR of amplify-and-forward, so that d does not matter. There may be a cost."""
        return bool(self.utility == "snr" and self.relaying == "af")

    def of_users(self, users: Sequence[int]) -> Model:
        """For these users, in this order."""
        if not isinstance(self.utility, tuple):
            return self
        return self._replace(utility=tuple(self.utility[user] for user in users))

    def by_utility(self, users: int) -> list[tuple[list[int], Model]]:
        """The users that share each utility, and a model with that utility alone."""
        utilities = self.utility if isinstance(self.utility, tuple) else (self.utility,) * users
        if len(utilities) != users:
            raise ValueError(f"utility has {len(utilities)} entries for {users} users. Give one, or one for each.")
        groups: dict[str | OwnRule, list[int]] = {}
        for user, utility in enumerate(utilities):
            groups.setdefault(utility, []).append(user)
        return [(members, self._replace(utility=utility)) for utility, members in groups.items()]

    def snr(self, a: Any, b: Any, d: Any, power: Any) -> Floats:
        """The SNR at the destination."""
        if isinstance(self.relaying, str):
            return link.snr(a, b, d, power) if self.relaying == "af" else link.decoded_snr(a, b, d, power)
        # A user without a link gets a made-up one, on which the function cannot divide by 0.
        linked = np.greater(a, 0) & np.greater(b, 0)
        a, b = np.where(linked, a, 1.0), np.where(linked, b, 1.0)
        return np.where(linked, _call(self.relaying, True, power=power, a=a, b=b, d=d), d)

    def rate(self, a: Any, b: Any, d: Any, power: Any) -> Floats:
        return link.capacity(self.snr(a, b, d, power))

    def worth(self, snr: Floats, finite: bool = True) -> Floats:
        """The utility of an SNR, before any weight or payment."""
        if isinstance(self.utility, tuple):
            worth = np.empty_like(snr)
            for members, alike in self.by_utility(snr.shape[-1]):
                worth[..., members] = alike.worth(snr[..., members], finite)
            return worth
        if isinstance(self.utility, str):
            return snr if self.utility == "snr" else link.capacity(snr)
        return _call(self.utility, finite, snr=snr)

    def value(self, a: Any, b: Any, d: Any, weights: Any, power: Any) -> Floats:
        """What the power adds to a user's weighted utility."""
        if not (isinstance(self.utility, str) and isinstance(self.relaying, str)):
            return np.asarray(weights * (self.worth(self.snr(a, b, d, power)) - self.worth(d)))
        if self.utility == "snr":
            return np.asarray(weights * link.snr(a, b, 0.0, power))
        return rate_valuation(self.relaying, a, b, d, weights, budget=np.inf).value(power)

    def valuation(self, a: Floats, b: Floats, d: Any, weights: Any, budget: PerMarket) -> Valuation:
        """Of checked arrays, with the users on the first axis. `d` may be 0, and `weights` 1, for all."""
        if self.is_papers:
            # A weight has the same effect as that many times a and b.
            is_plain = isinstance(weights, float) and weights == 1
            return PaperValuation(a, b, budget) if is_plain else PaperValuation(weights * a, weights * b, budget)
        d = d + np.zeros_like(a)
        if isinstance(self.utility, str) and isinstance(self.relaying, str):
            return rate_valuation(self.relaying, a, b, d, weights, budget)
        return OwnValuation(self, a, b, d, weights, budget)


PAPER = Model()


def valuation_of(
    a: ArrayLike,
    b: ArrayLike,
    d: ArrayLike,
    weights: ArrayLike,
    budget: PerMarket,
    utility: Any = "snr",
    relaying: Any = "af",
) -> Valuation:
    """The valuation of users whose values are known to be in range. They lie on the first axis."""
    a, b, d, weights = np.broadcast_arrays(*link.as_floats(a, b, d, weights))
    return Model.of(utility, relaying).valuation(a, b, d, weights, np.float64(budget))


def _call(rule: OwnRule, finite: bool, **arguments: Any) -> Floats:
    """A researcher's function gets flat copies of equal length, which it may change."""
    arrays = np.broadcast_arrays(*link.as_floats(*arguments.values()))
    if not arrays[0].size:
        return np.zeros(arrays[0].shape)
    with np.errstate(all="ignore"):
        answer = rule(*(array.flatten() for array in arrays))
    try:
        numbers = as_numbers("answer", answer).reshape(arrays[0].shape) + 0.0
    except ValueError:
        raise rule.error(f"returned {reprlib.repr(answer)}. Return an array as long as the one that it gets.") from None
    if finite and not (fine := np.isfinite(numbers)).all():
        first = fine.argmin()
        place = ", ".join(f"{name} = {array.flat[first]:.6g}" for name, array in zip(arguments, arrays, strict=True))
        raise rule.error(f"returned {numbers.flat[first]} at {place}. Return finite numbers.")
    return numbers
