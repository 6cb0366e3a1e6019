from functools import partial

from relaymarket.conformance.cases.catalogue import SpecSection
from relaymarket.conformance.harness.base import require
from relaymarket.conformance.harness.extensions import needs
from relaymarket.conformance.harness.market_checks import check_valued_prices
from relaymarket.conformance.harness.relay import RelayHarness
from relaymarket.conformance.spec import utilities
from relaymarket.conformance.spec.messages import MORE_FIELDS, Fields
from relaymarket.conformance.spec.solver import close

section = SpecSection(20, "Utilities", keys="either")

RIVAL_PRICES = [*(1.02**step for step in range(-200, 200)), 1 - 1e-4, 1 + 1e-4]  # as multiples of the relay's


def _sells(kit: RelayHarness, market: Fields, policy: str | float) -> None:
    needs(kit, "utilities")
    book = utilities.book_of(market)
    users = [kit.user() for _ in book]
    for user in users:
        user.greeting = {"extensions": ["utilities"], "utility": market["utility"], "relaying": market["relaying"]}
    kit.start(users, price=policy, **market)
    kit.open(*users)
    for user, (a, b, d, weight, *_) in zip(users, book, strict=True):
        user.report(user.encode(user.draft(a=a, b=b, d=d, weight=weight)))
    offers = kit.finish(*users)

    offer = utilities.MARKETS["weights"] | offers[0]
    require(market.items() <= offer.items(), f"PRICE with {market}", offers[0])
    budget, price = offer["budget"], offer["price"]
    check_valued_prices(book, offer, RIVAL_PRICES)
    if policy != "optimal":
        due = max(offer["clearing_price"], market["cost"]) if policy == "clearing" else float(policy)
        require(close(price, due), f"price ≈ {due!r}", price)
    k, grants = utilities.bargain(book, budget, price)
    require(abs(offer["k"] - k) <= 1e-9, f"k = {k!r}", offer["k"])
    for own, grant in zip(offers, grants, strict=True):
        require(abs(own["grant"] - grant) <= 1e-9 * budget, f"the grant {grant!r}", own["grant"])
        require(close(own["payment"], price * own["grant"]), f"payment ≈ {price * own['grant']!r}", own["payment"])


for name, market in utilities.MARKETS.items():
    for policy in "optimal", "clearing" if market["cost"] else 0.02:
        title = "{utility} with {relaying}, weights and the cost {cost:g}".format(**market) + f", at the price {policy}"
        kind = policy if isinstance(policy, str) else "fixed"
        section.add("R-values", f"{name}-{kind}", title, partial(_sells, market=market, policy=policy))


@section.must("R-same-values")
def other_utility(kit: RelayHarness) -> None:
    """A market that values rate refuses users that value SNR, or count on another relaying."""
    needs(kit, "utilities")
    member, plain, other, decoding = (kit.user() for _ in range(4))
    decoding.greeting = {"extensions": ["utilities"], "utility": "rate", "relaying": "df"}
    member.greeting = {"extensions": ["utilities"], "utility": "rate"}
    other.greeting = {"extensions": ["utilities"]}
    kit.start([member], utility="rate")
    for user in plain, other, decoding:
        kit.connect(user).hello()
        user.error("version")


@section.must("R-weight-in-book")
def beside_a_plain_user(kit: RelayHarness) -> None:
    """An open book leaves out a weight that one of its users could not read."""
    needs(kit, "utilities")
    needs(kit, "open-book")
    plain, weighted = kit.user(), kit.user()
    plain.greeting = {"extensions": ["open-book"]}
    weighted.greeting = {"extensions": ["open-book", "utilities"]}
    kit.start([plain, weighted], open_book=1)
    kit.open(plain, weighted)
    plain.report()
    weighted.send_body(weighted.encode(weighted.draft(weight=2.0)))
    kit.finish(plain)
    weighted.error("weight")


@section.must("R-values")
def ends_of_the_ranges(kit: RelayHarness) -> None:
    """A weight and a d count at the ends of their ranges, and not one double beyond."""
    needs(kit, "utilities")
    ends: list[Fields] = [{"weight": 1e-9}, {"weight": 1e9}, {"d": 1e-30}, {"d": 1e30}, {"d": 0}]
    beyond = [{name: value} for name in ("weight", "d") for value in MORE_FIELDS["report"][name].outside]
    users = [kit.user() for _ in ends + beyond]
    for user in users:
        user.greeting = {"extensions": ["utilities"]}
    kit.open(*kit.start(users, price=0.02))
    for user, fields in zip(users[len(ends) :], beyond, strict=True):
        user.send_body(user.encode(user.draft() | fields))
        user.send("pass")
    for user, fields in zip(users, ends, strict=False):
        user.report(user.encode(user.draft() | fields))
    kit.finish(*users[: len(ends)])
