"""Step 1 of Algorithm 1: users in order of falling b, with the two sums that every later step needs."""

from typing import Any, NamedTuple

import numpy as np

from relay_game.market import EPSILON, Floats, PerMarket, Users, largest

ROUNDING = 1e-12  # relative; more than the sums can be wrong by
LONG = 500  # users; from here on it pays to drop those who cannot buy before sorting
BIN_BITS = 50  # of a double's 52; the other two make four bins for each doubling of √b
ROW = 64  # terms


class Ranking(NamedTuple):
    """At a price λ the first i users together want s1[i]/√λ − s2[i], if each of them buys."""

    b: Floats
    s1: Floats  # running sum of a/√b
    s2: Floats  # running sum of a/b


def rank(users: Users, budget: PerMarket) -> Ranking:
    """At least those users who buy at the clearing price, best first."""
    b, _, width = users
    if b.ndim == 1 and len(b) > LONG:
        (contenders,) = (b >= _price_floor(users, budget)).nonzero()
        b, width = b[contenders], width[contenders]
    order: Any = b.argsort(axis=0)[::-1]
    if b.ndim > 1:
        order = order, np.arange(b.shape[1])
    b, width = b[order], width[order]
    return Ranking(b, *running_sums(np.array([width * np.sqrt(b), width])))


def _price_floor(users: Users, budget: PerMarket) -> PerMarket:
    """A little under the clearing price, found without a sort.

    Each group's (s1/(budget + s2))² is a lower bound. A double's leading bits put users in bins by the size of b, and
    the groups tried are the best bin, the best two, and so on.
    """
    bins = users.root.view(np.int64) >> BIN_BITS
    bins = largest(bins) - bins
    s1 = np.bincount(bins, users.width * users.root).cumsum()
    s2 = np.bincount(bins, users.width).cumsum()
    return largest(s1 / (budget + s2)) ** 2 * (1 - len(bins) * 8 * EPSILON)


def running_sums(terms: Floats) -> Floats:
    """`np.cumsum` along the second axis, but a long one in short rows, because its error grows with its length."""
    length = terms.shape[1]
    if terms.ndim > 2 or length <= 4 * ROW:
        return np.add.accumulate(terms, axis=1)
    sums = np.zeros((len(terms), length + -length % ROW))
    sums[:, :length] = terms
    rows = sums.reshape(len(terms), -1, ROW)
    np.add.accumulate(rows, axis=2, out=rows)
    rows[:, 1:] += running_sums(rows[:, :-1, -1])[..., None]
    return sums[:, :length]
