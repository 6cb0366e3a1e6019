from functools import partial
from math import fsum

from relaymarket.conformance.cases.catalogue import SpecSection
from relaymarket.conformance.harness.base import require
from relaymarket.conformance.harness.extensions import needs
from relaymarket.conformance.harness.user import UserHarness
from relaymarket.conformance.samples import channels
from relaymarket.conformance.spec import schemes, solver
from relaymarket.conformance.spec.messages import Fields, message
from relaymarket.conformance.spec.offers import commit, failed_checks, message_of, policy_price, terms

section = SpecSection(16, "Rules", keys="either")

BOOK = channels.PLAIN
OWN_SCHEME = "rules.py:mine"

# Each multiplies some of an honest offer's numbers. The checks of the scheme say which of these it allows.
BENDS: list[dict[str, float]] = [
    {},
    {"grant": 1 + 1e-7, "payment": 1 + 1e-7},
    {"grant": 1 - 1e-7, "payment": 1 - 1e-7},
    {"grant": 0, "payment": 0},
    {"payment": 1 + 1e-7},
    {"payment": 0.5},
    {"payment": 50},
    {"allocated": 1 + 1e-7},
    {"allocated": 0.9},
    {"allocated": 0.01},
    {"clearing_price": 3},
    {"clearing_price": 0.3},
    {"k": 0.5},
]


def _honest(scheme: str, market: Fields) -> Fields:
    clearing = solver.round_up(solver.clearing_price(BOOK, market["budget"]))
    price = clearing * 1.5 if market["policy"] == "rule" else policy_price(market, BOOK)
    if scheme == "vcg" and market["policy"] != "rule":
        price = max(schemes.reserve(market), clearing)
    grants, payments = schemes.allocation("even" if scheme == OWN_SCHEME else scheme, BOOK, market, price)
    totals = {"held": False, "price": price, "clearing_price": clearing, "k": 1.0, "allocated": fsum(grants)}
    return market | totals | {"grant": grants[0], "payment": payments[0]}


def _judges(kit: UserHarness, scheme: str) -> None:
    needs(kit, "rules")
    own_price = terms("rule") | {"price_rule": "rules.py:price"}
    markets = [
        market | {"scheme": scheme} for market in (terms(), terms("fixed", 0.05), terms("fixed", 1.0), own_price)
    ]
    offers = []
    for market in markets:
        honest = _honest(scheme, market)
        offers += [(market, honest | {name: honest[name] * by for name, by in bend.items()}) for bend in BENDS]
        offers += [
            (market, honest | {"held": True}),
            (market, honest | {"scheme": "ksbs" if scheme != "ksbs" else "even"}),
        ]
    kit.extensions = ["rules"]
    kit.start(BOOK[0], scheme="any" if scheme == OWN_SCHEME else scheme)
    for market, numbers in offers:
        kit.round += 1
        kit.allow("report", "pass")
        kit.send(opened := message("open", kit.stamp, **market, deadline=kit.patience))
        offer = commit(numbers, kit.report().body, 0, len(BOOK))
        failed = failed_checks(opened, kit.reported, offer)
        kit.send(message_of("price", kit.stamp, offer), message_of("grant", kit.stamp, offer))
        verdict = kit.answer("verdict", rule="U-verdict")
        expected = f"a rejection, since the offer fails {', '.join(failed)}" if failed else "an acceptance"
        require(verdict["accepted"] == (not failed), expected, verdict)
        kit.send(message_of("settle", kit.stamp, offer | {"verdict": "rejected" if failed else "accepted"}))


for name, scheme, title in [
    ("ksbs", "ksbs", "the KSBS, also with a price rule of someone's own"),
    ("nash", "nash", "the Nash bargain"),
    ("even", "even", "the even split"),
    ("vcg", "vcg", "the VCG auction"),
    ("own", OWN_SCHEME, "a scheme of someone's own"),
]:
    section.add("U-check-scheme", name, f"Honest and bent offers under {title}", partial(_judges, scheme=scheme))
