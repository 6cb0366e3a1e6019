"""What an agent sees, and what its action means. Every number lies from −1 to 1, whatever the market's scale.

A relay's view follows from the reports and the last round alone. So a policy sees the same between real processes, and
an audit can replay it.
"""

from collections.abc import Callable, Sequence
from math import log, tanh
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from protocol.errors import BadInput
from protocol.limits import LARGEST, SMALLEST
from relay_game import Outcome
from relay_game.book import ShownBook
from relay_game.market import Floats
from relay_game.valuation import Valuation
from user_node.channel import Channel

Observation = NDArray[np.float32]

WIDEST = 1e5  # The highest price of a range is at most this many times the lowest.
SAMPLES = np.arange(8)[:, None] / 8  # The demand is seen at these places in the range.
RELAY_SEES = len(SAMPLES) + 4
USER_SEES = 5  # of each relay
LONGEST_LIE = 8  # A user reports at most this many times too much or too little.


class PriceRange(NamedTuple):
    """The actions −1 and 1 ask these prices, and those between are spread on a logarithmic scale."""

    lowest: float
    highest: float

    def price_at(self, action: ArrayLike) -> float:
        [place] = read_action(action, size=1)
        return float(self.lowest * self.ratio ** ((place + 1) / 2))

    def action_for(self, price: float) -> float:
        if price <= self.lowest:
            return -1.0
        return 1.0 if price >= self.highest else 2 * log(price / self.lowest) / log(self.ratio) - 1

    @property
    def ratio(self) -> float:
        return self.highest / self.lowest if self.lowest else 1.0


def read_action(action: ArrayLike, size: int) -> list[float]:
    """An action beyond −1 or 1 counts as that bound, since many learners draw from a normal distribution."""
    numbers = np.asarray(action, dtype=np.float64).ravel().tolist()
    if len(numbers) != size or any(number != number for number in numbers):
        raise BadInput(f"the action is {action!r:.60}. Give an array of shape ({size},), with numbers from -1 to 1.")
    return [min(max(number, -1.0), 1.0) for number in numbers]


def relay_view(
    valuations: Sequence[Valuation], budget: float, cost: float, last: Outcome[Any] | None
) -> tuple[Observation, PriceRange]:
    """The valuations are of the users who reported, with one for each utility."""
    # Nobody buys above the highest price, and one user alone would take the whole budget at twice the lowest.
    highest, takes_all = cost, 0.0
    for users in valuations:
        highest = max(highest, float(users.entry.max()))
        takes_all = max(takes_all, float(users.slopes(np.float64(budget))[0].max()))
    prices = PriceRange(min(max(takes_all / 2, highest / WIDEST, cost), highest), highest)

    curve = [0.0] * (len(SAMPLES) + 2)
    if highest > cost:
        sampled = prices.lowest * prices.ratio**SAMPLES
        demands = zip(*(users.ideal(sampled).sum(axis=1).tolist() for users in valuations), strict=True)
        sold = [min(sum(demand), budget) for demand in demands]
        most = max(sold) or 1.0
        curve = [*(power / most for power in sold), log(prices.ratio, WIDEST), cost / prices.lowest]
    before = (0.0, 0.0) if last is None else (prices.action_for(last.price), last.sold / budget)
    return np.array([*curve, *before], dtype=np.float32), prices


def as_price_rule(policy: Callable[[Observation], ArrayLike]) -> Callable[..., float]:
    """The price rule of a policy, which is a function from a relay's observation to its action.

    >>> from relaymarket import solve
    >>> solve(a=[4], b=[1], budget=10, price=as_price_rule(lambda observation: [1.0])).price
    1.0
    """
    if not callable(policy):
        raise BadInput(f"the policy is a {type(policy).__name__}. Give a function from an observation to an action.")

    def learned_price(a: Floats, b: Floats, budget: float, market: ShownBook) -> float:
        seen, prices = relay_view([market.valuation], budget, market.cost, market.last)
        return prices.price_at(policy(seen))

    return learned_price


def user_view(a: float, b: float, d: float, budget: float, grant: float, payment: float, worth: float) -> list[float]:
    """Of one relay: three SNRs, and the last round's grant as a share of the budget and payment as one of its worth."""
    snrs = [tanh(log(snr + SMALLEST, 1000)) for snr in (a, b * budget, d)]
    return [*snrs, grant / budget, min(payment / worth, 1.0) if worth > 0 else 0.0]


def report_for(true: Channel, action: Sequence[float]) -> Channel:
    """The action (0, 0) is the truth."""
    a, b = (value * LONGEST_LIE**step for value, step in zip((true.a, true.b), action, strict=True))
    return Channel(a and min(max(a, SMALLEST), LARGEST), b and min(max(b, SMALLEST), LARGEST), true.d)
