"""The paper's formulas as printed, in as many digits as it takes. Shares no code or rearrangement with the solver."""

import mpmath

mp = mpmath.mp.clone()
mp.dps = 250  # values in range span 10^180, and the printed formulas cancel


def ideal(a, b, budget, price):
    a, b, price = mp.mpf(a), mp.mpf(b), mp.mpf(price)
    if a == 0 or b <= price:
        return mp.mpf(0)
    if price <= b / (b * budget / a + 1) ** 2:
        return mp.mpf(budget)
    return a / mp.sqrt(b) * (1 / mp.sqrt(price) - 1 / mp.sqrt(b))


def surplus(a, b, price, power):
    power = mp.mpf(power)
    return (b * power / (b * power / a + 1) if a else 0) - price * power


def prices(a, b, budget):
    """The clearing price and the optimal price, by Algorithm 1 with its intervals."""
    users = sorted(((mp.mpf(b), mp.mpf(a)) for a, b in zip(a, b, strict=True) if a and b), reverse=True)
    if not users:
        return 0, 0
    s1, s2, sums = 0, 0, []
    for b, a in users:
        if s1 / mp.sqrt(b) - s2 >= budget:
            break
        s1, s2 = s1 + a / mp.sqrt(b), s2 + a / b
        sums.append((s1, s2))
    clearing = (s1 / (budget + s2)) ** 2
    ends = [b for b, _ in users[: len(sums)]] + [clearing]
    peaks = []
    for (s1, s2), high, low in zip(sums, ends, ends[1:], strict=False):
        price = min(max((s1 / (2 * s2)) ** 2, low), high)
        peaks.append((s1 * mp.sqrt(price) - s2 * price, price))
    return clearing, max(peaks)[1]


def bargain(a, b, budget, price):
    """k and the grants, by bisection on log(1 − k)."""
    price = mp.mpf(price)
    ideals = [ideal(*user, budget, price) for user in zip(a, b, strict=True)]
    if sum(ideals) <= budget * (1 + mp.mpf(10) ** -100):
        return 1, ideals
    users = [(a, b, surplus(a, b, price, power)) for a, b, power in zip(a, b, ideals, strict=True)]

    def grant(a, b, gain):
        if not gain:
            return 0
        linear = b - price - gain * b / a
        return 2 * gain / (linear + mp.sqrt(linear**2 - 4 * price * b / a * gain))

    low, high = mp.mpf(-400), mp.mpf(0)
    for _ in range(64):
        middle = (low + high) / 2
        k = 1 - mp.exp(middle)
        grants = [grant(a, b, k * best) for a, b, best in users]
        low, high = (middle, high) if sum(grants) > budget else (low, middle)
    return k, grants


def nash(a, b, budget, price):
    """The grants at which the slope of log(surplus) is the same for all buyers, by two nested searches."""
    price = mp.mpf(price)
    ideals = [ideal(*user, budget, price) for user in zip(a, b, strict=True)]
    if sum(ideals) <= budget:
        return ideals

    def grant(a, b, most, slope):
        def too_small(power):
            return b / (1 + b * power / a) ** 2 - price > slope * surplus(a, b, price, power)

        return _bisect(too_small, most * mp.exp(-300), most) if most else 0

    def grants(slope):
        return [grant(*user, slope) for user in zip(a, b, ideals, strict=True)]

    return grants(_bisect(lambda slope: sum(grants(slope)) > budget, mp.exp(-400), mp.mpf(len(a)) / budget))


def _bisect(too_small, low, high):
    for _ in range(52):
        middle = mp.sqrt(low * high)
        low, high = (middle, high) if too_small(middle) else (low, middle)
    return high


def vcg(a, b, budget, reserve):
    """Grants and payments by the definition, with the market solved again without each user."""

    reserve = mp.mpf(reserve)

    def best(a, b):
        price = max(reserve, prices(a, b, budget)[0])
        grants = [ideal(*user, budget, price) for user in zip(a, b, strict=True)]
        values = [surplus(a, b, 0, grant) for a, b, grant in zip(a, b, grants, strict=True)]
        return grants, values, sum(values) + reserve * (budget - sum(grants))

    grants, values, welfare = best(a, b)
    without = [best([*a[:user], *a[user + 1 :]], [*b[:user], *b[user + 1 :]])[2] for user in range(len(a))]
    return grants, [others - (welfare - value) for others, value in zip(without, values, strict=True)]
