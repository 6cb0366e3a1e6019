from functools import partial
from random import Random

from relaymarket.conformance.cases.catalogue import Keys, SpecSection
from relaymarket.conformance.exchanges.script import Script
from relaymarket.conformance.exchanges.user.player import Stage, UserPlayer
from relaymarket.conformance.exchanges.user.recipes import usual_settings
from relaymarket.conformance.exchanges.user.steps.joining import start_again
from relaymarket.conformance.harness.extensions import needs
from relaymarket.conformance.harness.user import UserHarness
from relaymarket.conformance.samples.open_books import FAULTS
from relaymarket.conformance.samples.texts import TWINS
from relaymarket.conformance.spec.messages import MAX_OPEN_BOOK, REMEMBERED_PRICES
from relaymarket.conformance.spec.offers import terms

section = SpecSection(17, "The open book", keys="either")


def _start(kit: UserHarness, others: int = 8) -> UserPlayer:
    """The player of the random exchanges makes the books, and judges each REPORT and VERDICT."""
    needs(kit, "open-book")
    settings = {"market": {"open_book": True}, "others": others, "name": TWINS[0][0], "is_honest": True}
    player = UserPlayer(kit, Script(seed=17, steps=(), settings=usual_settings(Random(17)) | settings))
    player.terms = terms("multiple", 0.5)
    player.begin()
    return player


@section.must("U-last-price", keys="both")
def names_the_latest(kit: UserHarness) -> None:
    """A REPORT names the latest PRICE of this run and restart, also a rejected one, and none before there is one."""
    player = _start(kit)
    for cheat in None, "markup", "terms", None:
        player.play_round(cheat)
    start_again(player, outage=None)
    player.play_round()


@section.must("U-check-book", keys="both")
def honest(kit: UserHarness) -> None:
    """Honest books of 1 to 200 users are accepted, in any number of messages and with names that only look alike."""
    player = _start(kit, others=MAX_OPEN_BOOK - 1)
    for size in 1, 2, 3, 26, 129, MAX_OPEN_BOOK:
        player.open_round(size=size)
        player.enter(Stage.BETWEEN)


def _rejects(kit: UserHarness, check: str) -> None:
    player = _start(kit)
    for _ in range(REMEMBERED_PRICES + 2 if check == "split-view" else 1):
        player.play_round()
    for fault in [fault for fault in FAULTS if FAULTS[fault] == check] * 4:
        player.open_round(fault, size=player.random.randint(3, 9))
        player.enter(Stage.BETWEEN)
        player.play_round()


TITLES = {
    "book": "An entry is not the committed one, is of another round, is malformed, or has a name twice",
    "phantom-user": "A report bears another key's signature, or none, or is of a user that is not listed",
    "split-view": "Another user saw another PRICE, in the last round or 16 rounds ago",
    "clearing-price": "The clearing price is not the book's",
    "price-policy": "The price is above the policy's, which only the whole book shows",
    "allocation": "Another user's grant or payment is wrong",
}
for check, title in TITLES.items():
    keys: Keys = "with" if check == "phantom-user" else "either"
    section.add("U-check-book", check, title, partial(_rejects, check=check), keys=keys)
