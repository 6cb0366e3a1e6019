"""A solved market."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

from numpy.typing import ArrayLike

from relay_game.arguments import checked
from relay_game.market import FINITE, Floats
from relay_game.model import PAPER, Model

PER_MARKET = ("price", "clearing_price", "k", "sold", "revenue")
PER_USER = ("ideal", "grants", "payments")


class Origin(NamedTuple):
    """What an outcome remembers of the call that made it."""

    model: Model = PAPER
    weights: Floats | float = 1.0
    names: Sequence[str] | None = None
    steps: Any = None


@dataclass(frozen=True, eq=False)
class Outcome[Number = Any]:
    """A solved market. All but `ideal`, `grants` and `payments` are floats for one market, and arrays for a batch."""

    price: Number
    clearing_price: Number
    k: Number
    ideal: Floats
    grants: Floats
    sold: Number
    revenue: Number
    payments: Floats

    _origin = Origin()  # It is no field, so that the fields stay plain numbers.

    @classmethod
    def of(cls, fields: dict[str, Any], origin: Origin) -> Outcome[Any]:
        outcome = cls(**fields)
        if origin.model is not PAPER or origin.names is not None or not isinstance(origin.weights, float):
            vars(outcome)["_origin"] = origin
        return outcome

    @property
    def profit(self) -> Number:
        """The revenue, less the cost of the power sold."""
        return cast(Number, self.revenue - self._origin.model.cost * cast(Any, self.sold))

    @property
    def names(self) -> tuple[str, ...] | None:
        """The users in the order of the arrays, if the market had names."""
        return None if self._origin.names is None else tuple(self._origin.names)

    @property
    def steps(self) -> Any:
        """Of a negotiation: a list of (price, k, demand), or for a batch an array of such lists. Otherwise None."""
        return self._origin.steps

    def rates(self, a: ArrayLike, b: ArrayLike, d: ArrayLike = 0.0) -> Floats:
        """Each user's rate in bit/s/Hz. Pass the true channels, which need not be those that were reported."""
        return self._origin.model.rate(*true_channels(a, b, d), self.grants)

    def utilities(self, a: ArrayLike, b: ArrayLike, d: ArrayLike = 0.0) -> Floats:
        """Each user's weight times the utility of its SNR on those channels, less its payment.

        >>> from relay_game import solve
        >>> solve(a=[4], b=[1], budget=10, price=0.25).utilities(a=[4], b=[1], d=[3]).tolist()
        [4.0]
        """
        model, weights = self._origin.model, self._origin.weights
        return weights * model.worth(model.snr(*true_channels(a, b, d), self.grants)) - self.payments


def true_channels(a: ArrayLike, b: ArrayLike, d: ArrayLike) -> tuple[Floats, Floats, Floats]:
    return checked("a", a, most=FINITE), checked("b", b, most=FINITE), checked("d", d, most=FINITE)
