"""The relay's side of a negotiation. It does no I/O, so the solver and the relay run the same search."""

import inspect
import reprlib
from collections.abc import Generator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from protocol.step_limits import MAX_OWN_STEPS, MAX_STEPS
from relay_game.arguments import as_numbers
from relay_game.arrays import within_budget
from relay_game.market import EPSILON, HIGHEST_PRICE, Floats
from relay_game.negotiation.answers import Answers, Quote
from relay_game.negotiation.narrowing import FULL, UNSOLD, first_fit, towards_clearing, towards_peak, towards_root
from relay_game.own_rules import OwnRule
from relay_game.policy import Policy

MAX_PRICE_STEPS = 15  # The rest are kept for finding k.

_COLD_PRICES = 10 ** np.sinh(np.linspace(-4.2, 4.2, 41))  # These are closest around 1, and reach 1e±33.
_WARM_FACTORS = np.exp([-6, -2, -1, -0.5, -0.25, -0.1, -0.03, 0, 0.03, 0.1, 0.25, 0.5, 1, 1.5, 2, 3, 6])
_FIRST_KS = [1 - (w / 16) ** 2 for w in range(17)]


class Step(NamedTuple):
    """What the relay favoured once a step's answers were in, and the power that the users would then take."""

    price: float
    k: float
    demand: float


class Agreement(NamedTuple):
    """The end of a negotiation. `ideal` holds the answers to the price at k = 1."""

    price: float
    clearing_price: float
    k: float
    ideal: Floats
    grants: Floats
    steps: list[Step]
    dropped: dict[int, str]  # Why, by the user's index. These are granted nothing, and have no place in the book.


type Negotiation = Generator[list[Quote], ArrayLike, Agreement]


def negotiate(
    users: int,
    budget: float,
    policy: Policy,
    scheme: str = "ksbs",
    cost: float = 0.0,
    last: tuple[float, float] | None = None,
) -> Negotiation:
    """Yields each step's quotes, is sent the answers as users × quotes, and returns the agreement.

    A quote is (price, k), with a price from 0 to HIGHEST_PRICE and k from 0 to 1. Its answer is the least power that
    gives the user k times its ideal surplus at that price. A step has at most MAX_QUOTES, and none is asked twice.

    A user that has gone is sent as a row of NaN. It stays out, as does one whose answers no utility could give, and
    the others get what they would have got without it. A grant is the user's answer to the final price and k. It is
    less only where the budget runs out between that k and one within 2⁻⁵² of it, which changes no surplus beyond
    rounding. Under "even" a grant is the answer at k = 1, up to an even share among those who are left.

    Args:
        users: The number of rows in every step's answers.
        budget: The relay's power.
        policy: A held price is a fixed one. A rule is a researcher's search.
        scheme: "ksbs" or "even".
        cost: What a unit of power costs the relay.
        last: The previous round's price and clearing price, to start from.

    Raises:
        ValueError: With its file and line, if a researcher's search fails or does not end.
    """
    search = _Search(Answers(users, budget), scheme, cost, last)
    if policy.rule:
        policy = Policy("fixed", (yield from search.follow(policy.rule)))
    return (yield from search.run(policy))


class _Search:
    def __init__(self, answers: Answers, scheme: str, cost: float, last: tuple[float, float] | None) -> None:
        self.answers = answers
        self.budget = answers.budget
        self.is_even = scheme == "even"
        self.cost = cost
        self.steps: list[Step] = []
        self.price = self.clearing_price = 0.0  # The price that is favoured so far, and the lowest known to clear.
        self._chosen = 0.0  # This becomes the favoured price once it has been quoted.
        starts = [start * _WARM_FACTORS for start in last or () if 0 < start < HIGHEST_PRICE / _WARM_FACTORS[-1]]
        self.first_prices = [0.0, cost, HIGHEST_PRICE, *np.concatenate(starts or [_COLD_PRICES]).tolist()]

    def run(self, policy: Policy) -> Negotiation:
        """Each step asks for whatever is still unknown of the clearing price, the best price and k."""
        given = [policy.value] if policy.kind == "fixed" else []
        quotes = self._new([(price, 1.0) for price in self.first_prices + given]) or self._plan(policy, taken=0)
        taken = 0
        while quotes and taken < MAX_STEPS:
            self.answers.add(quotes, (yield quotes))
            taken += 1
            quotes = self._plan(policy, taken)
            k, grants = self._share()
            self.steps.append(Step(self.price, k, float(grants.sum())))
        k, grants = self._share()
        ideal = self.answers.to((self.price, 1.0))
        return Agreement(self.price, self.clearing_price, k, ideal, grants, self.steps, self.answers.dropped)

    def follow(self, rule: OwnRule) -> Generator[list[Quote], ArrayLike, float]:
        """Runs a researcher's search. The quotes that find the clearing price go along with its steps."""
        search = rule(self.budget)
        if not inspect.isgenerator(search):
            raise rule.error(f"returned {reprlib.repr(search)} at once. A search yields prices before it returns one.")
        demands = None
        while True:
            has_ended, value = rule.run(_resume, search, demands)
            price = _checked_price(rule, "returned" if has_ended else "yielded", value)
            if has_ended:
                return price
            if len(self.steps) == MAX_OWN_STEPS:
                raise rule.error(f"did not end within {MAX_OWN_STEPS} steps. Return a price sooner.")
            others = towards_clearing(*self._loads_by_price()) if self.steps else self.first_prices
            if quotes := self._new([(asked, 1.0) for asked in (price, *others)]):
                self.answers.add(quotes, (yield quotes))
            demands = self.answers.to((price, 1.0))
            self.steps.append(Step(price, 1.0, float(demands.sum())))

    def _plan(self, policy: Policy, taken: int) -> list[Quote]:
        """The next step's quotes, or none at the end. It favours only a price that has been quoted."""
        quotes = []
        if taken <= MAX_PRICE_STEPS:
            self.price, self.clearing_price, prices = self._choose_price(policy)
            if taken < MAX_PRICE_STEPS:
                quotes = self._new([(price, 1.0) for price in prices])
            if quotes and policy.kind != "fixed":
                return quotes
            self._chosen = min(self.price * policy.value, HIGHEST_PRICE) if policy.kind == "multiple" else self.price
        if (self._chosen, 1.0) not in self.answers.asked:
            return [(self._chosen, 1.0)]
        self.price = self._chosen
        return quotes + self._new([(self.price, k) for k in self._towards_k()])

    def _new(self, quotes: list[Quote]) -> list[Quote]:
        return [quote for quote in dict.fromkeys(quotes) if quote not in self.answers.asked]

    def _loads_by_price(self) -> tuple[Floats, Floats]:
        prices, powers = self.answers.by_price()
        return prices, powers.sum(axis=1) / self.budget

    def _choose_price(self, policy: Policy) -> tuple[float, float, list[float]]:
        """The best price so far, before any multiple; the clearing price; and the prices that would improve them."""
        prices, loads = self._loads_by_price()
        fit = first_fit(loads)
        if fit and loads[fit - 1] == 1 and prices[fit - 1] == np.nextafter(prices[fit], 0):
            fit -= 1  # A lone buyer takes the whole budget at this price, and perhaps nothing at the next double.
        clearing = float(prices[fit])
        wanted = towards_clearing(prices, loads)
        if policy.kind == "fixed":
            return policy.value, clearing, wanted
        if policy.kind == "clearing":
            return max(clearing, self.cost), clearing, wanted
        allowed = prices >= max(clearing, self.cost)
        margins, loads = prices[allowed] - self.cost, loads[allowed]
        best = float(prices[allowed][np.argmax(margins * loads)])
        return best, clearing, wanted + [self.cost + margin for margin in towards_peak(margins, loads)]

    def _loads_by_k(self) -> tuple[Floats, Floats]:
        """From k = 1 down. An even split is short of power as soon as one user wants more than its share."""
        ks, powers = self.answers.by_k(self.price)
        most = powers.max(axis=1, initial=0.0)
        wanted = most * self.answers.users_left if self.is_even else powers.sum(axis=1)
        # A lone buyer may have the whole budget, as no rounding of a sum can then exceed it.
        loads = np.where(wanted == most, np.minimum(wanted / self.budget, FULL), wanted / self.budget)
        return ks[::-1], loads[::-1]

    def _towards_k(self) -> list[float]:
        ks, loads = self._loads_by_k()
        if loads[-1] > FULL:
            return _FIRST_KS
        # Near k = 1 the answers move as w = √(1 − k), so the search is for w.
        return [1 - w * w for w in towards_root(np.sqrt(1 - ks), loads)]

    def _share(self) -> tuple[float, Floats]:
        """The largest k that is known to fit, and its grants. Until one is known, k is 1."""
        ks, loads = self._loads_by_k()
        fit = first_fit(loads) if loads[-1] <= FULL else 0
        k = float(ks[fit])
        if self.is_even:
            even_share = self.budget / max(self.answers.users_left, 1)
            return k, within_budget(np.minimum(self.answers.to((self.price, 1.0)), even_share), self.budget)
        grants = self.answers.to((self.price, k))
        if fit and loads[fit] < 1 - UNSOLD and ks[fit - 1] - k <= EPSILON:
            # The k that fits and the k that does not differ only by rounding, so the grants lie between their answers.
            k = float(ks[fit - 1])
            part = (1 - UNSOLD / 2 - loads[fit]) / (loads[fit - 1] - loads[fit])
            most = self.answers.to((self.price, k))
            grants = np.minimum(grants + part * (most - grants), most)
        return k, grants


def _resume(search: Generator[Any, Any, Any], demands: Floats | None) -> tuple[bool, Any]:
    """Whether the search has ended, and what it returned or yielded."""
    try:
        return False, search.send(demands)
    except StopIteration as end:
        return True, end.value


def _checked_price(rule: OwnRule, verb: str, value: Any) -> float:
    try:
        price = as_numbers("price", value)
    except ValueError:
        price = np.array(np.nan)
    if price.ndim or not 0 <= price <= HIGHEST_PRICE:
        shown = float(value) if isinstance(value, float) else value  # NumPy's own text for a number is too long.
        raise rule.error(f"{verb} {reprlib.repr(shown)}. A price is one number from 0 to {HIGHEST_PRICE:g}.")
    return float(price) + 0.0
