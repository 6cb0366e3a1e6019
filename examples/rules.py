"""A price rule, a scheme and a user's strategy to start from. docs/rules.md says how to write your own.

    relaymarket solve fading --price examples/rules.py:LearningPrice
    relaymarket study fading --vary relay.power_db=10:30:5 --price 0.5x --scheme ksbs,examples/rules.py:proportional

Where this file is not at hand, write relaymarket.examples.rules:NAME.
"""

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


def proportional(a, b, budget, price):
    """Cuts every user's ideal power by the same factor, until they fit the budget."""
    ideal = relaymarket.solve(a, b, budget, price).ideal
    wanted = ideal.sum()
    return ideal if wanted <= budget else ideal * budget / wanted


def shade(channel, last):
    """Reports half of the true b, so that the relay asks less."""
    return relaymarket.Channel(channel.a, channel.b / 2, channel.d)
