"""The steps of a round that is negotiated: docs/extensions.md, section 21.

The search is `relay_game.negotiate`. This turns its quotes into messages, and the users' messages into its answers.
"""

import numpy as np

from protocol import messages as m
from relay_game import Policy
from relay_game.negotiation import Agreement, Quote, negotiate
from relay_node.connections import Refused


class Negotiation:
    """Each step is `quote`, then `take_demand` for each answer, then `end_step`, until there is an `agreement`."""

    def __init__(self, opened: m.Open, names: list[str], price: Policy | float, previous: m.Price | None) -> None:
        """`price` is the policy, or the price that this round holds. The search starts from the `previous` round's."""
        self.held = not isinstance(price, Policy)
        self.agreement: Agreement | None = None
        self._opened = opened
        self._policy = price if isinstance(price, Policy) else Policy("fixed", price)
        self._last = (previous.price, previous.clearing_price) if previous else None
        self._step = 0
        self._start(names)

    def _start(self, names: list[str]) -> None:
        # Sorting makes the result independent of who answered first.
        self.names = sorted(names)
        self.answering = {name: row for row, name in enumerate(self.names)}  # These have answered every step so far.
        opened = self._opened
        # A researcher's search is not asked to price a market of nobody, in which it might never end.
        policy = Policy("clearing") if self._policy.rule and not names else self._policy
        self._search = negotiate(len(names), opened.budget, policy, opened.scheme, opened.cost, self._last)
        self._begin_step(next(self._search))
        while not names and self.agreement is None:
            self._search_on()

    def _begin_step(self, quotes: list[Quote]) -> None:
        self._step += 1
        self.quote = m.Quote(**self._opened.stamp.header, step=self._step, quotes=tuple(quotes))
        # The search leaves out a user whose row stays NaN.
        self._answers = np.full((len(self.names), len(quotes)), np.nan)

    def take_demand(self, name: str, demand: m.Demand) -> None:
        asked, answered = len(self.quote.quotes), len(demand.powers)
        if answered != asked:
            raise Refused("demand", f"step {self._step} has {asked} quotes, not {answered} - at `$.powers`")
        self._answers[self.answering[name]] = demand.powers

    def end_step(self) -> None:
        is_silent = np.isnan(self._answers[:, 0]).tolist()
        self.answering = {name: row for name, row in self.answering.items() if not is_silent[row]}
        if self.answering:
            self._search_on()
        else:
            self._start([])

    def _search_on(self) -> None:
        try:
            # Adding 0.0 turns -0.0, which SQLite would not give back, into 0.0.
            self._begin_step(self._search.send(self._answers + 0.0))
        except StopIteration as end:
            self.agreement = end.value if self.names else end.value._replace(steps=[])

    def disbelieved(self) -> dict[str, str]:
        """Why each user that answered to the end is still left out."""
        assert self.agreement
        dropped = self.agreement.dropped
        return {name: dropped[row] for name, row in self.answering.items() if row in dropped}
