"""A price rule, a search, a scheme, a strategy and a utility to start from. docs/rules.md says how to write your own.

    relaymarket solve fading --price examples/rules.py:LearningPrice
    relaymarket study fading --vary relay.power_db=10:30:5 --price 0.5x --scheme ksbs,examples/rules.py:proportional
    relaymarket solve fading --negotiate --price examples/rules.py:excess_demand
    relaymarket solve fading --utility examples/rules.py:delivery

Where this file is not at hand, write relaymarket.examples.rules:NAME.
"""

import numpy as np

import relaymarket


class LearningPrice:
    """Asks a running mean of the prices that would have been best in earlier rounds.

    After the first round the price is thus set before the users report, and a lie cannot move it until later.
    """

    step = 0.1

    def __init__(self):
        self.price = None

    def __call__(self, a, b, budget):
        best = relaymarket.solve(a, b, budget).price
        asked = best if self.price is None else self.price
        self.price = asked + self.step * (best - asked)
        return asked


def excess_demand(budget):
    """The textbook search: raise the price while demand exceeds the budget, and lower it while power is left over."""
    price, gain, last_excess = 0.05, 1.0, 0.0
    for _ in range(200):
        demands = yield price
        excess = demands.sum() / budget - 1
        if abs(excess) < 1e-6:
            break
        gain *= 0.5 if excess * last_excess < 0 else 1.2  # It takes smaller steps once it has overshot.
        price *= 2 ** (gain * min(excess, 1))
        last_excess = excess
    return price


def proportional(a, b, budget, price, market=None):
    """Cuts every user's ideal power by the same factor, until they fit the budget."""
    ideal = market.ideal(price) if market else relaymarket.solve(a, b, budget, price).ideal
    wanted = ideal.sum()
    return ideal if wanted <= budget else ideal * budget / wanted


def shade(channel, last):
    """Reports half of the true b, so that the relay asks less."""
    return relaymarket.Channel(channel.a, channel.b / 2, channel.d)


def delivery(snr):
    """The chance that a bit of DPSK arrives whole, which gains little from an SNR above 10."""
    return 1 - np.exp(-snr) / 2
