"""Seeded markets of many kinds: each maker takes a generator and a number of users, and returns a, b and the budget."""

import numpy as np


def decades(rng, low, high, size=None):
    return 10.0 ** rng.uniform(low, high, size)


def from_gains(a, from_relay, budget):
    return a, a * from_relay / (a + 1), budget


def whole_range(rng, users):
    """Anything that the protocol admits: ends of the range, zeros, and users who are equal or one double apart."""
    low, high = np.sort(rng.uniform(-30, 30, 2)) if rng.random() < 0.5 else (-30, 30)
    a, b = decades(rng, low, high, (2, users))
    for values in a, b:
        odd = rng.random(users) < rng.choice([0, 0.3, 1])
        values[odd] = rng.choice([0, 1e-30, 1e30, 1, values[0], np.nextafter(values[0], 1)], odd.sum())
    return a, b, float(rng.choice([1e-30, 1e30, *decades(rng, -30, 30, 6)]))


KINDS = {
    "Rayleigh": lambda rng, n: from_gains(10 * rng.exponential(size=n), rng.exponential(size=n), decades(rng, 0, 4)),
    "one destination": lambda rng, n: from_gains(10 * rng.exponential(size=n), decades(rng, -1, 1), 100.0),
    "identical": lambda rng, n: (np.full(n, decades(rng, -1, 1)), np.full(n, decades(rng, -1, 1)), 20.0),
    "indoor radios": lambda rng, n: from_gains(decades(rng, 2, 6, n), decades(rng, 1, 6, n), 1.0),
    "120 dB": lambda rng, n: (decades(rng, -6, 6, n), decades(rng, -6, 6, n), decades(rng, 3, 6)),
    "under the noise": lambda rng, n: from_gains(decades(rng, -8, -7, n), decades(rng, -3, -2, n), 10.0),
    "power to spare": lambda rng, n: (decades(rng, 0, 0.5, n), decades(rng, 7, 8, n), 1000.0),
}
