from hashlib import sha256

from relaymarket.conformance.cases.catalogue import SpecSection
from relaymarket.conformance.harness.base import require
from relaymarket.conformance.harness.extensions import needs
from relaymarket.conformance.harness.played_user import PlayedUser
from relaymarket.conformance.harness.relay import RelayHarness
from relaymarket.conformance.spec.encodings import pack, padded

section = SpecSection(17, "The open book", keys="either")

MOST_USERS = 200
LONGEST_REPORT = 2048  # bytes


def _users(kit: RelayHarness, count: int) -> list[PlayedUser]:
    needs(kit, "open-book")
    users = [kit.user() for _ in range(count)]
    for user in users:
        user.greeting = {"extensions": ["open-book"]}
    return users


def _check_books(kit: RelayHarness, users: list[PlayedUser]) -> None:
    """Each user has had every entry, at the index that its GRANT gave it."""
    right = {}
    for user in users:
        offer, body = kit.offers[user], user.reported.body
        require(offer.get("open_book"), "PRICE with open_book=True", "one without")
        signature = user.keys.sign(body) if user.keys else b""
        right[offer["index"]] = body, signature, offer["grant"], offer["payment"]
    for user in users:
        of_round = [found for found in user.heard if found.stamp == user.stamp]
        before_price = of_round[: [found.type for found in of_round].index("price")]
        entries = {
            index: (entry["report"], entry.get("signature", b""), entry["grant"], entry["payment"])
            for found in before_price
            if found.type == "book"
            for index, entry in enumerate(found["entries"], found["first"])
        }
        wrong = [index for index in right.keys() | entries.keys() if entries.get(index) != right.get(index)]
        expected = f"all {len(users)} entries of the book for {user.label}, before PRICE"
        require(not wrong, expected, f"missing or wrong entries at the indices {sorted(wrong)}")


@section.must("R-open-book", keys="both")
def every_entry(kit: RelayHarness) -> None:
    """Each user gets every entry, also of a book that takes several messages."""
    users = kit.start(_users(kit, 20), open_book=1)
    kit.round(*users[:3], passing=users[3:])
    require(kit.opened.fields.get("open_book"), "OPEN with open_book=True", kit.opened)
    _check_books(kit, users[:3])
    kit.open(*users)
    for user in users:
        user.report(padded(user.draft(), LONGEST_REPORT))
    kit.finish(*users)
    _check_books(kit, users)


@section.must("R-book-size")
def long_report(kit: RelayHarness) -> None:
    """A REPORT of 2,049 bytes is left out."""
    ann, ben = kit.start(_users(kit, 2), open_book=1)
    kit.open(ann, ben)
    ben.send_body(padded(ben.draft(), LONGEST_REPORT + 1))
    ben.send("pass")
    ann.report()
    kit.finish(ann)


@section.must("R-book-size")
def too_many_users(kit: RelayHarness) -> None:
    """The 201st user gets ERROR `full`."""
    *users, one_more = _users(kit, MOST_USERS + 1)
    kit.start(users, open_book=1, deadline=kit.timer(60))
    kit.connect(one_more).hello()
    answer = one_more.take(lambda found: found.type in ("welcome", "error"), "ERROR `full`", None)
    require(answer.fields.get("code") == "full", "ERROR `full`", answer)


@section.must("R-last-price", keys="both")
def false_witness(kit: RelayHarness) -> None:
    """A report is left out if it names a PRICE that the relay never sent, or one of the open round."""
    users = ann, ben, liar, prophet = kit.start(_users(kit, 4), open_book=1)
    kit.round(*users)
    kit.round(*users)
    first, second = (sha256(price.body).digest() for price in ann.got("price"))
    kit.open(*users)
    for sender, last_round in (liar, 2), (prophet, 3):
        sender.send_body(pack(sender.draft(last_round=last_round, last_price=first)))
        sender.send("pass")
    ann.report(pack(ann.draft(last_round=2, last_price=second)))
    ben.report(pack(ben.draft(last_round=1, last_price=first)))
    kit.finish(ann, ben)
