"""Array tricks for speed and accuracy, behind plain names. Users lie on the first axis, and markets on the second."""

from collections.abc import Callable
from typing import Any

import numpy as np

from relay_game.market import EPSILON, Floats, Indices, PerMarket, Users

BLOCK = 8192  # users, over all markets, that are worked on at a time, so that their arrays stay in the cache
PAIRWISE_FROM = 8  # NumPy adds fewer terms than this in order, and more in pairs
PRUNE_FROM = 2000  # users; in a longer market it pays to drop those who cannot buy before sorting
BIN_BITS = 50  # of a double's 52; the other two make four bins for each doubling of √b
ROW = 64  # terms of a long running sum that are added in order


def total(powers: Floats) -> PerMarket:
    """Each market's sum, to the last bit what `np.sum` gives for that market alone."""
    if powers.ndim == 1 or len(powers) < PAIRWISE_FROM:
        return np.add.reduce(powers)
    return np.add.reduce(np.ascontiguousarray(powers.T), axis=1)


def total_product(left: Floats, right: Floats) -> PerMarket:
    """Each market's sum of left × right. One user may be given as plain floats."""
    if isinstance(left, float):
        return left * right
    return left.dot(right) if left.ndim == 1 else np.einsum("um,um->m", left, right)


def largest(values: Floats) -> PerMarket:
    """Each market's largest value. For one market `argmax` is several times faster than `max`."""
    return values[values.argmax()] if values.ndim == 1 else np.maximum.reduce(values)


def smallest_where(values: Floats, chosen: Any) -> PerMarket:
    """Each market's smallest value among the chosen ones."""
    return np.minimum.reduce(values, where=chosen, initial=np.inf)


def anywhere(holds: PerMarket) -> bool:
    """Whether something holds in any market. For one market this is many times faster than `np.any`."""
    return bool(holds.any() if isinstance(holds, np.ndarray) else holds)


def within_budget(grants: Floats, budget: PerMarket) -> Floats:
    """The grants, less whatever rounding has put their sum over the budget."""
    while anywhere((sold := total(grants)) > budget):
        grants = grants * (budget / np.maximum(sold, budget) - EPSILON * (sold > budget))
    return grants


def running_sum(terms: Floats) -> Floats:
    """`np.cumsum` over the users. A long one is added up in short rows, because its error grows with its length."""
    if terms.ndim > 1 and len(terms) < terms.shape[1]:
        # NumPy would take the markets one by one, which is several times slower where they outnumber the users.
        sums = terms.copy()
        for user in range(1, len(sums)):
            sums[user] += sums[user - 1]
        return sums
    if terms.ndim > 1 or len(terms) <= ROW * 16:
        return np.add.accumulate(terms)
    rows = np.append(terms, np.zeros(-len(terms) % ROW)).reshape(-1, ROW)
    np.add.accumulate(rows, axis=1, out=rows)
    rows[1:] += running_sum(rows[:-1, -1])[:, None]
    return rows.ravel()[: len(terms)]


def sum_of_others(terms: Floats) -> Floats:
    """For each user, the sum over all the others. The total less its own term would cancel where it dominates."""
    sums = np.zeros_like(terms)
    sums[1:] = running_sum(terms[:-1])
    sums[:-1] += running_sum(terms[:0:-1])[::-1]
    return sums


def last_true(holds: Callable[[Indices], Any], count: int, shape: tuple[int, ...]) -> Indices:
    """Many bisections at once. Each finds the last of `count` indices that passes a test which 0 passes."""
    found = np.zeros(shape, dtype=np.intp)
    for bit in reversed(range((count - 1).bit_length())):
        tried = np.minimum(found + 2**bit, count - 1)
        found = np.where(holds(tried), tried, found)
    return found


def falling_order(values: Floats) -> Any:
    """An index that sorts each market's users from the largest value down."""
    order = values.argsort(axis=0)[::-1]
    return order if values.ndim == 1 else (order, np.arange(values.shape[1]))


def possible_buyers(users: Users, budget: PerMarket) -> tuple[Floats, Floats]:
    """b and width of at least those users who buy at the clearing price, found without a sort.

    A double's leading bits put the users in bins by the size of b. The price that would clear the best bin alone, or
    the best two, and so on, is never above the true clearing price, so a user whose b is below it cannot buy.
    """
    if users.b.ndim > 1 or len(users.b) < PRUNE_FROM:
        return users.b, users.width
    bins = users.root_b.view(np.int64) >> BIN_BITS
    bins = bins.max() - bins
    s1 = np.bincount(bins, users.width * users.root_b).cumsum()
    s2 = np.bincount(bins, users.width).cumsum()
    floor = largest(s1 / (budget + s2)) ** 2 * (1 - len(bins) * 8 * EPSILON)
    (kept,) = (users.b >= floor).nonzero()
    return users.b[kept], users.width[kept]
