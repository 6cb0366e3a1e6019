"""The Vickrey-Clarke-Groves auction, in which no lie about a or b pays.

Users get their ideal powers at the clearing price, or at the reserve if that is higher. Each pays what its grant would
have been worth to the others, and to the relay at the reserve.

Without a buyer the price would fall, until the others had taken up its grant or the reserve was reached. On the way
down it passes the b of users who bought nothing, and each then joins in. Those steps are the same whoever is left out,
so their sums are worked out once, and each buyer only looks up the step at which its grant is used up. A payment is
thus a sum of positive terms, and keeps its digits however small it is beside the market.
"""

import numpy as np

from relay_game.arrays import falling_order, largest, last_true, running_sum, sum_of_others
from relay_game.book import Market
from relay_game.demand import level_rise
from relay_game.general import sharing
from relay_game.general.closed_form import PaperValuation
from relay_game.market import TINY, Allocation, Floats, Indices
from relay_game.scheme import Scheme


def allocate(market: Market) -> Allocation:
    if not isinstance(market.valuation, PaperValuation):
        return Allocation(market.ideal.copy(), payments=sharing.vickrey_payments(market), k=1.0)
    (b, root_b, width), grants, price, reserve = market.valuation.users, market.ideal, market.price, market.reserve
    buys = b > price
    # As 1/√price rises by 1, a buyer wants a/√b more power. As √price falls by 1, that power adds a/√b to its SNR.
    slope = width * root_b
    other_buyers = sum_of_others(slope * buys)

    # The price falls in steps, from what it is to the reserve. The newcomers are those who join on the way.
    waiting = b * ~buys
    order = falling_order(waiting)
    steps = _starting_with(price, np.maximum(waiting[order], reserve))
    newcomers = _starting_with(0.0, running_sum((slope * ~buys)[order]))
    rises = level_rise(steps[:-1], steps[1:])
    roots = np.sqrt(steps)
    newcomers_take = _starting_with(0.0, running_sum(newcomers[:-1] * rises))
    newcomers_gain = _starting_with(0.0, running_sum(newcomers[:-1] * rises * roots[:-1] * roots[1:]))
    whole_rise = level_rise(steps[0], steps)

    def at(values: Floats, step: Indices) -> Floats:
        return np.take_along_axis(values, step, axis=0)

    def taken_up(step: Indices) -> Floats:
        return other_buyers * at(whole_rise, step) + at(newcomers_take, step)

    # No grant lasts beyond the step at which the newcomers alone would take up the largest one.
    reachable = np.max(np.count_nonzero(newcomers_take <= largest(grants), axis=0))
    step = last_true(lambda step: taken_up(step) <= grants, count=int(reachable), shape=grants.shape)
    root = at(roots, step)
    gained = other_buyers * at(whole_rise, step) * roots[0] * root + at(newcomers_gain, step)

    # The rest of the grant goes between this step and the next, or stays with the relay at the reserve.
    rest = grants - taken_up(step)
    takers = other_buyers + at(newcomers, step)
    final_root = root * (takers / (takers + root * rest + TINY))
    payments = gained + rest * np.maximum(root * final_root, reserve)
    return Allocation(grants.copy(), payments=np.clip(payments, reserve * grants, price * grants), k=1.0)


def _starting_with(first: Floats | float, rest: Floats) -> Floats:
    return np.concatenate([np.full_like(rest[:1], first), rest])


SCHEME = Scheme(name="vcg", title="VCG auction", allocate=allocate, auction=True)
