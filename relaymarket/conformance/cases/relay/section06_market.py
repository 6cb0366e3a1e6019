from collections.abc import Sequence
from functools import partial

from relaymarket.conformance.cases.catalogue import SpecSection
from relaymarket.conformance.harness.base import require
from relaymarket.conformance.harness.market_checks import check_market
from relaymarket.conformance.harness.relay import RelayHarness, Users
from relaymarket.conformance.samples import channels
from relaymarket.conformance.spec.messages import Fields
from relaymarket.conformance.spec.offers import failed_checks
from relaymarket.conformance.spec.solver import Book

section = SpecSection(6, "The market", keys="either")


def _sell(kit: RelayHarness, users: Users, book: Book, first: str = "R-price") -> Fields:
    """One round on this book, held against every rule of the market, the case's own first."""
    reporting = users[: len(book)]
    for user, channel in zip(reporting, book, strict=True):
        user.channel = channel
    offers = kit.round(*reporting, passing=users[len(book) :])
    check_market(book, offers[0], dict(enumerate(offers)), first)
    for user, offer in zip(reporting, offers, strict=True):
        failed = ", ".join(failed_checks(kit.opened.fields, user.reported, offer))
        require(not failed, f"an offer that {user.label} accepts", f"one that fails {failed}", "R-ksbs")
    return offers[0]


def _sell_each(kit: RelayHarness, rule: str, markets: Sequence[Book], settings: Fields) -> None:
    users = kit.start(max(map(len, markets)), **settings)
    for book in markets:
        _sell(kit, users, book, rule)


def _add(rule: str, name: str, title: str, markets: Sequence[Book], **settings: object) -> None:
    section.add(rule, name, title, partial(_sell_each, rule=rule, markets=markets, settings=settings))


CROWD: Book = [(1 + (user * 7 % 11) / 3, 0.2 + (user * 5 % 13) / 4) for user in range(24)]

_add("R-clearing", "ordinary", "Books with a lone buyer, twins, and users that are priced out", channels.ORDINARY)
_add("R-clearing", "extreme", "Books with a and b from 1e-30 to 1e30", channels.EXTREME)
_add("R-price", "several-peaks", "Books whose revenue has two or three peaks", channels.PEAKS)
_add("R-price", "no-buyer", "A book in which nobody can buy", [channels.NOBODY])
_add(
    "R-price", "clearing", "The policy `clearing`", [channels.SATED, channels.PLAIN, channels.THIRSTY], price="clearing"
)
_add("R-price", "fixed", "A fixed price, above some b and equal to one", [channels.PLAIN, channels.PAPER], price=1.3)
_add("R-price", "multiple", "1.5 times the optimal price", [channels.SATED, channels.HIGH_PEAK_WINS], price="1.5x")
_add("R-ksbs", "bargain", "Half the optimal price, where users bargain", channels.ORDINARY, price="0.5x")
_add("R-ksbs", "free", "A price of 0", [channels.PLAIN, channels.UNLINKED, channels.LONE, channels.MIXED], price=0)
_add(
    "R-ksbs",
    "near-clearing",
    "A price 1e-8 below the clearing price",
    [channels.PLAIN, channels.PAPER],
    price="0.99999999x",
)
_add(
    "R-ksbs", "saturated", "Free power that the users hardly need, so that k is all but 1", channels.SATURATED, price=0
)
_add("R-ksbs", "extreme", "Bargains with a and b from 1e-30 to 1e30", channels.EXTREME, price="0.3x")
_add("R-budget", "crowd", "24 users that all want more than there is", [CROWD], price=0.001)
_add("R-budget", "tiny", "A budget of 1e-12", [channels.PLAIN, channels.TWINS], power=1e-12, price="0.5x")
_add("R-payment", "each-scale", "Payments from 1e-9 to 1e8", [channels.PLAIN, channels.FAINT, channels.STRONG])


@section.must("R-held", keys="both")
def every_third_round(kit: RelayHarness) -> None:
    """A price is held for three rounds while the book changes, and then set afresh."""
    users = kit.start(3, reprice_every=3)
    offers = [
        _sell(kit, users, book)
        for book in (channels.SATED, channels.PLAIN, channels.PAPER, channels.TWINS, channels.LONE)
    ]
    held, prices = [offer["held"] for offer in offers], [offer["price"] for offer in offers]
    require(held == [False, True, True, False, True], "a price that is held in rounds 2, 3 and 5 only", held)
    require(prices == [prices[0]] * 3 + [prices[3]] * 2, "one price in rounds 1 to 3, and one in 4 and 5", prices)
