"""Holds a relay's numbers for one round against the rules of section 6, and of the extensions that change them."""

from collections.abc import Callable, Mapping, Sequence
from math import fsum

from relaymarket.conformance.harness.base import require
from relaymarket.conformance.spec import schemes, solver, utilities
from relaymarket.conformance.spec.messages import Fields
from relaymarket.conformance.spec.solver import Book, at_most, close

# The fields of each GRANT, by the place of its channel in the book. That of a user who has left is not known.
Grants = Mapping[int, Fields]


def check_market(book: Book, price: Fields, grants: Grants, first: str = "") -> None:
    """`price` holds the fields of PRICE. The rule `first` is checked before the others."""
    scheme = price.get("scheme", "ksbs")
    waived = {"ksbs": [], "vcg": ["R-ksbs", "R-price", "R-payment"]}.get(scheme, ["R-ksbs"])
    for rule in sorted(CHECKS, key=lambda rule: rule != first):
        if rule not in waived:
            CHECKS[rule](book, price, grants)
    if scheme != "ksbs":
        _check_scheme(book, price, grants, 1e-9, "R-scheme")


def _check_scheme(book: Book, price: Fields, grants: Grants, tolerance: float, rule: str) -> None:
    scheme, budget = price.get("scheme", "ksbs"), price["budget"]
    powers, payments = schemes.allocation(scheme, book, price, price["price"])
    market = f"under {scheme} at the price {price['price']!r} for {shown(book, budget)}"
    # A payment under vcg is a difference of large sums, so its error is held against their size.
    welfare = float(schemes.welfare(book, budget, schemes.reserve(price))[0])
    for place, grant in grants.items():
        is_due = abs(grant["grant"] - powers[place]) <= tolerance * budget
        require(is_due, f"the grant {powers[place]!r} {market}", grant["grant"], rule)
        is_due = scheme != "vcg" or abs(grant["payment"] - payments[place]) <= tolerance * welfare
        require(is_due, f"the payment {payments[place]!r} {market}", grant["payment"], rule)


def check_negotiated(book: Book, price: Fields, grants: Grants) -> None:
    """`book` has the channels by which the users answered."""
    budget = price["budget"]
    if price["policy"] == "optimal" and not price["held"]:
        best = float(solver.revenue(book, budget, solver.optimal_price(book, budget)))
        earned = float(solver.revenue(book, budget, price["price"]))
        expected = f"a revenue within 0.1% of {best!r} for {shown(book, budget)}"
        require(earned >= 0.999 * best, expected, earned, "R-negotiate")
    _check_scheme(book, price, grants, 1e-6, "R-negotiate")
    check_budget(book, price, grants)
    _payment(book, price, grants)


def check_valued_prices(book: Sequence[utilities.AnyValuer], price: Fields, rivals: Sequence[float]) -> None:
    """The prices of section 20. An optimal one has to earn as much as each of these multiples of itself."""
    budget, cost, found = price["budget"], price.get("cost", 0.0), price["clearing_price"]
    clearing, market = utilities.clearing_price(book, budget), f"for the budget {budget!r} and {book[:12]}"
    require(close(found, clearing), f"clearing_price ≈ {clearing!r} {market}", found, "R-values")

    def profit(price: float) -> float:
        return float((price - cost) * min(budget, utilities.demand(book, budget, price)))

    if price["policy"] in ("optimal", "multiple") and not price["held"]:
        optimal = price["price"] / (price["policy_value"] or 1)
        rival = max((optimal * times for times in rivals), key=profit)
        expected = f"an optimal price that earns as much as {rival!r} does, {market}"
        require(at_most(profit(rival), profit(optimal)), expected, optimal, "R-values")


def check_policy(book: Book, terms: Fields, price: float, rule: str) -> None:
    """Requires that the price is the one that these terms set for this book."""
    policy, value, budget = terms["policy"], terms["policy_value"], terms["budget"]
    if policy in ("fixed", "clearing"):
        right = value if policy == "fixed" else float(solver.clearing_price(book, budget))
        require(close(price, right), f"price ≈ {right!r} for {shown(book, budget)}", price, rule)
    else:
        times = value if policy == "multiple" else 1.0
        right = times * float(solver.optimal_price(book, budget))
        follows = close(price, right) or (times and solver.is_optimal(book, budget, price / times))
        require(follows, f"price {right!r}, or one that is as good, for {shown(book, budget)}", price, rule)


def shown(book: Book, budget: float) -> str:
    channels = f"(a, b) = {list(book)}" if len(book) <= 12 else f"the {len(book)} reports"
    return f"the budget {budget!r} and {channels}"


def _clearing(book: Book, price: Fields, grants: Grants) -> None:
    right, found = float(solver.clearing_price(book, price["budget"])), price["clearing_price"]
    expected = f"clearing_price ≈ {right!r} for {shown(book, price['budget'])}"
    require(close(found, right), expected, found, "R-clearing")


def _price(book: Book, price: Fields, grants: Grants) -> None:
    if not price["held"]:
        check_policy(book, price, price["price"], "R-price")


def _shares(book: Book, price: Fields, grants: Grants) -> None:
    budget = price["budget"]
    k, right = solver.bargain(book, budget, price["price"])
    market = f"at the price {price['price']!r} for {shown(book, budget)}"
    require(abs(price["k"] - k) <= 1e-9, f"k = {k!r} {market}", price["k"], "R-ksbs")
    for place, grant in grants.items():
        expected = f"the grant {right[place]!r} for the channel {book[place]}, {market}"
        require(abs(grant["grant"] - right[place]) <= 1e-9 * budget, expected, grant["grant"], "R-ksbs")


def check_budget(book: Book, price: Fields, grants: Grants) -> None:
    total, budget, allocated = fsum(grant["grant"] for grant in grants.values()), price["budget"], price["allocated"]
    require(at_most(total, budget), f"grants that sum to at most {budget!r}", f"a sum of {total!r}", "R-budget")
    if len(grants) == len(book):
        require(close(allocated, total), f"allocated ≈ {total!r}", allocated, "R-budget")


def _payment(book: Book, price: Fields, grants: Grants) -> None:
    for grant in grants.values():
        due = price["price"] * grant["grant"]
        require(close(grant["payment"], due), f"payment ≈ {due!r}", grant["payment"], "R-payment")


CHECKS: dict[str, Callable[[Book, Fields, Grants], None]] = {
    "R-clearing": _clearing,
    "R-price": _price,
    "R-ksbs": _shares,
    "R-budget": check_budget,
    "R-payment": _payment,
}
