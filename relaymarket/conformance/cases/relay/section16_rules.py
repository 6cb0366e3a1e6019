from functools import partial
from random import Random

from relaymarket.conformance.cases.catalogue import SpecSection
from relaymarket.conformance.harness.base import require
from relaymarket.conformance.harness.extensions import needs
from relaymarket.conformance.harness.market_checks import check_market
from relaymarket.conformance.harness.relay import RelayHarness
from relaymarket.conformance.samples import channels
from relaymarket.conformance.samples.extended_markets import ordinary_channel
from relaymarket.conformance.spec.messages import Fields
from relaymarket.conformance.spec.offers import failed_checks
from relaymarket.conformance.spec.solver import Book

section = SpecSection(16, "Rules", keys="either")


def _books() -> list[Book]:
    random = Random(16)
    drawn = [[ordinary_channel(random) for _ in range(size)] for size in (2, 4, 5)]
    return [*channels.ORDINARY, channels.NOBODY, channels.FAINT, channels.STRONG, *drawn]


def _sells(kit: RelayHarness, scheme: str, settings: Fields) -> None:
    needs(kit, "rules")
    books = _books()
    users = [kit.user() for _ in range(max(map(len, books)))]
    for user in users:
        user.greeting = {"extensions": ["rules"], "scheme": scheme}
    kit.start(users, scheme=scheme, **settings)
    played = []
    for book in books:
        reporting = users[: len(book)]
        for user, channel in zip(reporting, book, strict=True):
            user.channel = channel
        offers = kit.round(*reporting, passing=users[len(book) :])
        require(kit.opened.fields.get("scheme") == scheme, f"OPEN with scheme={scheme!r}", kit.opened)
        for user, offer in zip(reporting, offers, strict=True):
            failed = ", ".join(failed_checks(kit.opened.fields, user.reported, offer))
            require(not failed, f"an offer that {user.label} accepts", f"one that fails {failed}")
        played.append(offers)
    for book, offers in zip(books, played, strict=True):  # after the rounds, since this takes its time
        check_market(book, offers[0], dict(enumerate(offers)))


def _add(name: str, scheme: str, title: str, **settings: object) -> None:
    section.add("R-scheme", name, title, partial(_sells, scheme=scheme, settings=settings))


_add("nash", "nash", "The Nash bargain at half the optimal price", price="0.5x")
_add("even", "even", "The even split at a held price", price="0.5x", reprice_every=2)
_add("vcg", "vcg", "The VCG auction without a reserve, which holds no price", reprice_every=3)
_add("vcg-reserve", "vcg", "The VCG auction with a reserve", price=0.3)
