"""The steps of a negotiation with a user: section 21."""

from random import Random

from relaymarket.conformance.harness.base import require
from relaymarket.conformance.harness.user import UserHarness
from relaymarket.conformance.samples.limits import WRAPS, other_stamps
from relaymarket.conformance.samples.random_markets import decades
from relaymarket.conformance.spec.messages import MAX_QUOTES, message
from relaymarket.conformance.spec.negotiation import MAX_STEPS
from relaymarket.conformance.spec.solver import close
from relaymarket.conformance.spec.utilities import AnyValuer


class Quoter:
    """Asks the user about one round."""

    def __init__(self, kit: UserHarness, user: AnyValuer, budget: float) -> None:
        self.kit, self.user, self.budget = kit, user, budget
        self.step = 0

    def ask(self, random: Random) -> None:
        """One more step, after a QUOTE that the user has to ignore."""
        kit = self.kit
        if self.step == MAX_STEPS:
            return
        ignored = [(stamp, self.step + 1) for stamp in other_stamps(random, kit.stamp)]
        steps = self.step, max(self.step - 1, 0), MAX_STEPS + 1, self.step + 1 + random.choice(WRAPS)
        stamp, step = random.choice(ignored + [(kit.stamp, step) for step in steps if step] * 2)
        kit.send(message("quote", stamp, step=step, quotes=[[0.0, 1.0]]))

        self.step = random.choice([self.step + 1] * 5 + [MAX_STEPS])
        count = random.choice([2] * 5 + [9] * 5 + [MAX_QUOTES])
        quotes = [self._draw(random) for _ in range(count)]
        kit.demands.clear()
        kit.send(message("quote", kit.stamp, step=self.step, quotes=quotes))
        kit.until(lambda: kit.demands, f"DEMAND of step {self.step}", "U-demand")
        demand = kit.demands[0]
        is_asked = (demand.stamp, demand["step"]) == (kit.stamp, self.step)
        require(is_asked, f"DEMAND of step {self.step} of round {kit.round}, and of no other", demand, "U-steps")
        require(len(demand["powers"]) == len(quotes), f"{len(quotes)} powers", len(demand["powers"]), "U-demand")
        for (price, k), power in zip(quotes, demand["powers"], strict=True):
            due = self.user.power_for(self.budget, price, k)
            expected = (
                f"the power {due!r} at the price {price!r} and k = {k!r}, for {self.user} and P = {self.budget!r}"
            )
            require(close(power, due), expected, power, "U-demand")

    def _draw(self, random: Random) -> list[float]:
        price = self.user.entry * random.choice([0, 1.01, 0.99, decades(random, -9, 0), decades(random, -2, 0), 1e60])
        return [price, random.choice([0.0, 1.0, 1.0, random.random(), 1e-4, 1 - decades(random, -12, -2)])]
