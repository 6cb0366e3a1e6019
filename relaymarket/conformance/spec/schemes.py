"""The schemes of section 16, from their definitions and in 150-digit arithmetic, and a user's checks under them."""

from decimal import Decimal
from functools import partial
from math import fsum

from relaymarket.conformance.spec import solver
from relaymarket.conformance.spec.messages import Fields
from relaymarket.conformance.spec.solver import ZERO, Book, Channel, precise
from relaymarket.conformance.spec.utilities import AnyValuer


def allocation(scheme: str, book: Book, terms: Fields, price: float) -> tuple[list[float], list[float]]:
    """The grants and the payments at the announced price."""
    budget = terms["budget"]
    ideals = [float(solver.ideal(channel, budget, price)) for channel in book]
    if scheme == "vcg":
        return ideals, vcg_payments(book, budget, reserve(terms))
    if scheme == "even":
        grants = [min(ideal, budget / len(book)) for ideal in ideals]
    elif scheme == "nash":
        grants = ideals if fsum(ideals) <= budget else nash_grants(book, budget, price)
    else:
        grants = solver.bargain(book, budget, price)[1]
    return grants, [price * grant for grant in grants]


def reserve(terms: Fields) -> float:
    return float(max(terms["policy_value"] if terms["policy"] == "fixed" else 0.0, terms.get("cost", 0.0)))


@precise
def nash_grants(book: Book, budget: float, price: float) -> list[float]:
    """The product of the surpluses is largest where one more unit of power adds the same share to each of them."""

    def grant(channel: Channel, share: Decimal) -> Decimal:
        a, b = map(Decimal, channel)

        def excess(power: Decimal) -> Decimal:
            slope = b / (1 + b * power / a) ** 2 - Decimal(price)
            return slope / (share * solver.surplus(channel, price, power)) - 1

        ideal = solver.ideal(channel, budget, price)
        return ideal if not ideal or excess(ideal) >= 0 else solver.falling_root(excess, ideal / 10**30, ideal)

    def oversold(share: Decimal) -> Decimal:
        """Rounded, since the grants are themselves the roots of a search."""
        return round(sum((grant(channel, share) for channel in book), ZERO) / Decimal(budget) - 1, 14)

    share = solver.falling_root(oversold, Decimal("1e-100") / Decimal(budget), len(book) / Decimal(budget))
    return [float(grant(channel, share)) for channel in book]


@precise
def welfare(book: Book, budget: float, reserve: float) -> tuple[Decimal, list[Decimal]]:
    """The most that the SNR added and the power left unsold can be worth together, and the SNR of each user in that."""
    price = max(Decimal(reserve), solver.clearing_price(book, budget))
    powers = [solver.ideal(channel, budget, price) for channel in book]
    gains = [solver.surplus(channel, 0, power) for channel, power in zip(book, powers, strict=True)]
    return sum(gains, ZERO) + Decimal(reserve) * (Decimal(budget) - sum(powers, ZERO)), gains


@precise
def vcg_payments(book: Book, budget: float, reserve: float) -> list[float]:
    """Each user pays what its being there costs everyone else."""
    total, gains = welfare(book, budget, reserve)
    without = [welfare([*book[:place], *book[place + 1 :]], budget, reserve)[0] for place in range(len(book))]
    return [float(best - (total - gain)) if gain else 0.0 for best, gain in zip(without, gains, strict=True)]


def passed_checks(user: AnyValuer, offer: Fields, follows_policy: bool, tolerance: float) -> dict[str, bool]:
    """The checks after `commitment` under any scheme but the KSBS, in order. `follows_policy` is that of section 7."""
    close, at_most = partial(solver.close, tolerance=tolerance), partial(solver.at_most, tolerance=tolerance)
    price, clearing, budget = offer["price"], offer["clearing_price"], offer["budget"]
    grant, payment, allocated = offer["grant"], offer["payment"], offer["allocated"]
    ideal = user.ideal(budget, price)
    if offer["scheme"] in ("nash", "even"):
        if offer["scheme"] == "even":
            is_fair = close(grant, min(ideal, budget / max(offer["size"], 1)))
        else:
            is_fair = close(grant, ideal) or (price < clearing and close(allocated, budget))
        passed = {
            "price-policy": follows_policy,
            "grant-range": at_most(grant, ideal),
            "share": is_fair,
            "payment": close(payment, price * grant),
        }
    elif offer["scheme"] == "vcg":
        floor = max(reserve(offer), clearing)
        is_priced = at_most(floor, price) if offer["policy"] == "rule" else close(price, floor)
        passed = {
            "price-policy": is_priced and not offer["held"],
            "grant-range": close(grant, ideal),
            "payment": at_most(payment, price * grant),
        }
    else:
        passed = {
            "price-policy": follows_policy,
            "worse-off": at_most(payment, user.surplus(0, grant)),
        }
    return passed | {"totals": at_most(grant, allocated) and at_most(allocated, budget)}
