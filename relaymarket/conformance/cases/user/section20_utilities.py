from functools import partial
from math import fsum

from relaymarket.conformance.cases.catalogue import SpecSection
from relaymarket.conformance.cases.user.section14_extensions import stops
from relaymarket.conformance.harness.base import require
from relaymarket.conformance.harness.extensions import needs
from relaymarket.conformance.harness.user import UserHarness
from relaymarket.conformance.spec import utilities
from relaymarket.conformance.spec.messages import Fields, message
from relaymarket.conformance.spec.offers import commit, message_of, terms

section = SpecSection(20, "Utilities", keys="either")

PLACE = 1  # of the user under test in the book


def _offers(market: Fields) -> list[tuple[Fields, Fields, bool]]:
    """The terms, the numbers, and whether to accept them: where power is scarce, and at the policy `clearing`."""
    book, budget = utilities.book_of(market), terms()["budget"]
    clearing = utilities.clearing_price(book, budget)
    offers = []
    for policy, price in (terms("fixed", 0.02), 0.02), (terms("clearing"), max(clearing, market["cost"])):
        k, grants = utilities.bargain(book, budget, price)
        totals = {"held": False, "price": price, "clearing_price": clearing, "k": k, "allocated": fsum(grants)}
        for more_power, dearer in (1, 1), (0.999, 1), (1.001, 1), (1, 1 + 1e-7):
            grant = grants[PLACE] * more_power
            numbers = totals | {"grant": grant, "payment": price * grant * dearer}
            offers.append((policy | market, numbers, more_power == dearer == 1))
    return offers


def _start(kit: UserHarness, market: Fields) -> None:
    needs(kit, "utilities")
    a, b, d, weight = utilities.REPORTS[PLACE]
    kit.extensions = ["utilities"]
    kit.start((a, b), d=d, weight=weight, utility=market["utility"], relaying=market["relaying"])


def _open(kit: UserHarness, announced: Fields) -> None:
    kit.round += 1
    kit.allow("report", "pass")
    kit.send(message("open", kit.stamp, **announced, deadline=kit.patience))
    kit.report()


def _judges(kit: UserHarness, market: Fields) -> None:
    offers = _offers(market)
    _start(kit, market)
    for announced, numbers, is_honest in offers:
        _open(kit, announced)
        offer = commit(announced | numbers, kit.reported.body, PLACE, len(utilities.REPORTS))
        kit.send(message_of("price", kit.stamp, offer), message_of("grant", kit.stamp, offer))
        kit.verdict(accepted=is_honest)
        kit.send(message_of("settle", kit.stamp, offer | {"verdict": "accepted" if is_honest else "rejected"}))


for name, market in utilities.MARKETS.items():
    title = "Honest and bent offers under {utility} with {relaying}, weights and the cost {cost:g}".format(**market)
    section.add("U-check-value", name, title, partial(_judges, market=market))


@section.must("U-values")
def d_and_weight(kit: UserHarness) -> None:
    """HELLO names the utility and the relaying, and REPORT has d and the weight."""
    market = utilities.MARKETS["df"]
    _start(kit, market)
    named = {"utility": "rate", "relaying": "df"}
    require(named.items() <= kit.heard[0].fields.items(), f"HELLO with {named}", kit.heard[0])
    _open(kit, terms() | market)
    stated = {"d": kit.settings["d"], "weight": kit.settings["weight"]}
    require(stated.items() <= kit.reported.fields.items(), f"REPORT with {stated}", kit.reported)


@section.must("U-values")
def d_for_own_rules(kit: UserHarness) -> None:
    """In the paper's market, REPORT has d where a price rule or a scheme is someone's own."""
    needs(kit, "utilities")
    needs(kit, "rules")
    kit.extensions = ["rules", "utilities"]
    kit.start(d=0.5, scheme="any")
    for announced in terms("rule") | {"price_rule": "rules.py:price"}, terms() | {"scheme": "rules.py:mine"}:
        _open(kit, announced)
        require(kit.reported.fields.get("d") == 0.5, "REPORT with d = 0.5", kit.reported)


@section.must("U-same-values")
def other_utility(kit: UserHarness) -> None:
    """A user that values SNR stops in a market that values rate."""
    needs(kit, "utilities")
    stops(kit, ["utilities"], {"utility": "rate"})


@section.must("U-same-values")
def other_utility_later(kit: UserHarness) -> None:
    """A user stops at an OPEN with another utility, also after a round with its own."""
    needs(kit, "utilities")
    stops(kit, ["utilities"], {"utility": "rate"}, after_a_round=True)


@section.must("U-same-values")
def other_relaying(kit: UserHarness) -> None:
    """A user that counts on amplify-and-forward stops at a relay that decodes."""
    needs(kit, "utilities")
    stops(kit, ["utilities"], {"utility": "rate", "relaying": "df"}, utility="rate")


@section.must("U-same-values")
def weight_ignored(kit: UserHarness) -> None:
    """A user with a weight stops at a relay that would ignore it."""
    needs(kit, "utilities")
    stops(kit, [], {}, weight=2)
