"""What to ask next. Each function looks only at the answers so far, so a user that drops out needs no special case.

A load is the power that is asked for, as a share of what there is. It falls as the price rises, and as k falls.
"""

import numpy as np

from relay_game.market import Floats

FULL = 1 - 1e-12  # The highest load that fits, so that the grants are within the budget in any order of adding them.
UNSOLD = 1e-10  # of the budget; a root is found once no more than this is left
PROFIT_GAP = 1e-3  # The best price is found once no other can earn this much more.
PEAK_WIDTH = 1e-5  # relative; how closely the best price is then pinned down
BLIND_QUOTES = 48  # in a step, where the answers say nothing of where a root lies
PEAK_QUOTES = 64  # in a step, to look for a higher peak

_LOWEST = 1e-160  # Stands in for 0 on a logarithmic scale. No market in range clears below it.
_AROUND = np.array([-1e-1, -1e-2, -1e-3, -1e-5, 0, 1e-5, 1e-3, 1e-2, 1e-1])  # of a bracket's width
_ACROSS = np.array([0.2, 0.4, 0.6, 0.8])


def first_fit(loads: Floats) -> int:
    """The index from which on every load fits."""
    (over,) = (loads > FULL).nonzero()
    return int(over[-1]) + 1 if len(over) else 0


def towards_root(points: Floats, loads: Floats) -> list[float]:
    """Where to ask next, to find where a falling load comes to fit. The last load fits. Empty once it is found."""
    fit = first_fit(loads)
    if fit == 0 or loads[fit] >= 1 - UNSOLD:
        return []
    low, high = points[fit - 1 : fit + 1].tolist()

    # One guess draws a line across the bracket. Answers are capped at the budget, which bends the side that is over
    # it, so a second guess extends the side that fits. The error of either is unknown, so ask at several distances.
    width = high - low
    wanted = [low + width * _ACROSS]
    for other in fit - 1, fit + 1:
        if other < len(points) and loads[other] != loads[fit]:
            slope = (points[other] - high) / (loads[other] - loads[fit])
            guess = high + slope * (1 - UNSOLD / 2 - loads[fit])
            wanted.append(guess + width * _AROUND)
    return [point for point in np.concatenate(wanted).tolist() if low < point < high]


def towards_clearing(prices: Floats, loads: Floats) -> list[float]:
    """The same for the clearing price, whose scale is unknown, and near which demand can be as steep as a wall."""
    fit = first_fit(loads)
    if fit == 0 or loads[fit] >= 1 - UNSOLD:
        return []
    if prices[fit] > 4 * prices[fit - 1] or loads[fit - 1] - loads[fit] > 0.5:
        return _between(prices[fit - 1], prices[fit], BLIND_QUOTES)
    return towards_root(prices, loads)


def towards_peak(margins: Floats, loads: Floats) -> list[float]:
    """The margins over the cost at which to ask next, to find the highest profit. Empty once it is found."""
    profits = margins * loads
    best = int(profits.argmax())
    wanted = []
    for low, high in zip(margins[max(best - 1, 0) : best + 1], margins[max(best, 1) : best + 2], strict=False):
        if profits[best] > 0 and high - low > PEAK_WIDTH * high:
            wanted += _between(max(low, high * PEAK_WIDTH), high, 7)

    # Demand only falls, so no price in a stretch earns more than the margin at its top times the load at its bottom.
    to_beat = profits[best] * (1 + PROFIT_GAP)
    bounds = margins[1:] * loads[:-1]
    (stretches,) = (bounds > to_beat).nonzero()
    stretches = stretches[np.argsort(-bounds[stretches])][: PEAK_QUOTES // 2]
    for stretch in stretches.tolist():
        low, high = margins[stretch : stretch + 2]
        if (ruled_out := FULL * to_beat / loads[stretch]) > low:
            # A quote here is sure to rule out all of the stretch below it.
            low = ruled_out
            wanted.append(float(low))
        count = PEAK_QUOTES // len(stretches) - 1
        if nearby := max(profits[stretch], profits[stretch + 1]):
            # If the profit within is like that at the ends, this many quotes rule out the rest.
            count = min(count, int(np.log(high / low) / np.log(to_beat / nearby)))
        wanted += _between(low, high, count)
    return wanted


def _between(low: float, high: float, count: int) -> list[float]:
    """Points in equal ratios, written so that they can reach every double between two close ends."""
    low = max(low, high * _LOWEST)
    shares = np.arange(1, count + 1) / (count + 1)
    points: list[float] = (low + low * np.expm1(shares * np.log1p((high - low) / low))).tolist()
    return points
