from hashlib import sha256
from math import inf
from random import Random

from relaymarket.conformance.cases.catalogue import SpecSection
from relaymarket.conformance.harness.base import require
from relaymarket.conformance.harness.book_checks import check_entries, testimonies
from relaymarket.conformance.harness.extensions import needs
from relaymarket.conformance.harness.played_user import PlayedUser
from relaymarket.conformance.harness.relay import RelayHarness
from relaymarket.conformance.samples.texts import hard_names
from relaymarket.conformance.spec.encodings import pack, padded
from relaymarket.conformance.spec.messages import MAX_OPEN_BOOK, MAX_OPEN_REPORT, REMEMBERED_PRICES

section = SpecSection(17, "The open book", keys="either")


def _users(kit: RelayHarness, count: int) -> list[PlayedUser]:
    needs(kit, "open-book")
    kit.needs_control("its kind of market")
    users = [kit.user(name) for name in hard_names(Random(count), count)]
    for user in users:
        user.greeting = {"extensions": ["open-book"]}
    return users


def _check_books(users: list[PlayedUser], of: list[PlayedUser]) -> None:
    for user in of:
        of_round = [found for found in user.heard if found.stamp == user.stamp]
        place = [found.type for found in of_round].index("price")
        require(of_round[place].fields.get("open_book"), "PRICE with open_book=True", of_round[place])
        pages = [found for found in of_round[:place] if found.type == "book"]
        check_entries(pages, of_round[place], {other.reported.body: other.keys for other in users})


@section.must("R-open-book", keys="both")
def every_entry(kit: RelayHarness) -> None:
    """Each user gets every entry, also of a book that takes several messages."""
    users = kit.start(_users(kit, 20), open_book=1)
    kit.round(*users[:3], passing=users[3:])
    require(kit.opened.fields.get("open_book"), "OPEN with open_book=True", kit.opened)
    _check_books(users[:3], of=users[:3])
    kit.open(*users)
    for user in users:
        user.report(padded(user.draft(), MAX_OPEN_REPORT))
    kit.finish(*users)
    _check_books(users, of=users)


@section.must("R-book-size")
def long_report(kit: RelayHarness) -> None:
    """A REPORT of 2,049 bytes is left out."""
    ann, ben = kit.start(_users(kit, 2), open_book=1)
    kit.open(ann, ben)
    ben.send_body(padded(ben.draft(), MAX_OPEN_REPORT + 1))
    ben.send("pass")
    ann.report()
    kit.finish(ann)


@section.must("R-book-size")
def too_many_users(kit: RelayHarness) -> None:
    """The 201st user gets ERROR `full`, one of the 200 may join again, and all 200 trade."""
    *users, one_more = _users(kit, MAX_OPEN_BOOK + 1)
    kit.start(users, open_book=1, deadline=kit.timer(60))
    kit.connect(one_more).hello()
    answer = one_more.take(lambda found: found.type in ("welcome", "error"), "ERROR `full`", None)
    require(answer.fields.get("code") == "full", "ERROR `full`", answer)
    kit.open(*users)
    users[0].ping = inf
    kit.connect(again := kit.user(same_as=users[0])).greeting = users[0].greeting
    again.hello()
    answer = again.take(lambda found: found.type in ("welcome", "error"), "WELCOME", None)
    require(answer.type == "welcome", "WELCOME for a name that joins again", answer)
    users[0] = again
    for user in users:
        user.send("pass", kit.opened.stamp)
    again.barrier()
    kit.until(lambda: all(user.got("open", round=kit.opened["round"] + 1) for user in users), "OPEN", "R-open", 120)
    kit.round(*users)
    _check_books(users, of=[users[0], users[-1]])


@section.must("R-last-price", keys="both")
def false_witness(kit: RelayHarness) -> None:
    """A report is left out if it names the open round, or a PRICE that was not sent in one of the 16 before."""
    everyone = ann, *others = kit.start(_users(kit, 13), open_book=1)
    for _ in range(REMEMBERED_PRICES + 2):
        kit.round(ann, passing=others)
    hashes = {price["round"]: sha256(price.body).digest() for price in ann.got("price")}
    claims = testimonies(Random(17), kit.open(*everyone)["round"], hashes)
    taken = []
    for user, (claim, is_taken) in zip(others, claims, strict=True):
        if is_taken:
            user.report(pack(user.draft(**claim)))
            taken.append(user)
        else:
            user.send_body(pack(user.draft(**claim)))
            user.send("pass")
    ann.report()
    kit.finish(ann, *taken)
