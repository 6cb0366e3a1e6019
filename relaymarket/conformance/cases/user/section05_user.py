from functools import partial
from itertools import pairwise
from secrets import token_hex
from time import monotonic

from relaymarket.conformance.cases.catalogue import Section
from relaymarket.conformance.harness.base import require
from relaymarket.conformance.harness.user import UserHarness
from relaymarket.conformance.samples.rounds import DISHONEST, HONEST
from relaymarket.conformance.spec.messages import Stamp, message

section = Section(5, "A user", keys="either")

OVERCHARGE = DISHONEST["payment"]["over"]
BRIEF_PING = 0.4

# Joining


@section.must("U-hello", keys="both")
def first_message(kit: UserHarness) -> None:
    """The first message is HELLO with the user's name, in any script."""
    kit.start(name=(name := "Zoë-用户-🛰"))
    require(kit.heard[0].fields.get("name") == name, f"HELLO with name={name!r}", kit.heard[0])
    kit.play()


@section.must("U-hello", keys="both")
def relay_comes_later(kit: UserHarness) -> None:
    """A user that starts before its relay waits for it."""
    start_up = kit.start()
    kit.crash()
    kit.unbind()
    kit.launch(kit.settings)
    kit.pause(start_up + kit.timer(1))
    kit.bind(kit.keys)
    kit.joins_again(within=kit.start_limit)
    kit.play()


@section.must("U-hello")
def patience_starts_anew(kit: UserHarness) -> None:
    """A user's patience counts from when it starts joining, each time."""
    patience = kit.timer(5)
    kit.start(patience=patience)
    kit.depends_on_timing()
    for _ in range(3):
        kit.open()
        kit.unbind()
        kit.pause(0.4 * patience)
        kit.bind(kit.keys)
        kit.joins_again()
    kit.play()


@section.should("U-hello-again", keys="both")
def unanswered(kit: UserHarness) -> None:
    """An unanswered HELLO is repeated."""
    kit.answering.remove("hello")
    kit.start()
    kit.answering.add("hello")
    kit.depends_on_timing()
    kit.joins_again(within=3 * kit.node.time_scale + kit.slack)
    kit.play()


# Reporting


@section.must("U-report")
def every_round(kit: UserHarness) -> None:
    """Each of 20 rounds gets a REPORT with its stamp and the user's name, a and b."""
    kit.start()
    for _ in range(20):
        kit.play()


@section.must("U-report")
def mid_run(kit: UserHarness) -> None:
    """A user that joins in round 41 reports in round 42, although the fixed price is above its b."""
    kit.restart, kit.round = 3, 41
    kit.start()
    kit.open(sample=DISHONEST["grant-range"]["no-buyer"])


@section.must("U-salt")
def each_round(kit: UserHarness) -> None:
    """No salt comes twice, even after the user starts again."""
    kit.start()
    for _ in range(3):
        kit.play()
    kit.crash()
    kit.launch(kit.settings)
    kit.joins_again("U-hello", kit.start_limit)
    kit.play()
    salts = {report["round"]: report["salt"].hex() for report in kit.got("report")}
    require(len(set(salts.values())) == 4, "four different salts", ", ".join(salts.values()))


@section.must("U-salt")
def side_by_side(kit: UserHarness) -> None:
    """Three users that start at the same moment draw different salts."""
    kit.start()
    kit.crash()
    earlier = len(kit.connections)
    for _ in range(3):
        kit.launch(kit.settings)
    kit.until(lambda: len(kit.connections) >= earlier + 3, "HELLO from each", "U-hello", kit.start_limit)
    kit.depends_on_timing()
    salts = []
    for connection in kit.connections[-3:]:
        kit.turn_to(connection)
        salts.append(kit.open(1)["salt"].hex())
    require(len(set(salts)) == 3, "three different salts", ", ".join(salts))


@section.must("U-one-report", keys="both")
def repeated_open(kit: UserHarness) -> None:
    """An OPEN that is repeated, also on other terms, gets no second, different REPORT."""
    kit.start()
    kit.open()
    kit.send_open(1)
    kit.send_open(1, HONEST["free"])
    kit.play()


@section.must("U-one-report", keys="both")
def after_joining_again(kit: UserHarness) -> None:
    """An OPEN that is repeated on a new connection gets the same REPORT."""
    kit.start()
    kit.open()
    kit.error("not-joined")
    kit.joins_again("U-rejoin")
    kit.send_open(1)
    kit.until(lambda: len(kit.got("report")) > 1, "the REPORT of round 1 again", "U-report")
    kit.finish()


# Judging


@section.must("U-verdict")
def either_order(kit: UserHarness) -> None:
    """GRANT may come after PRICE or before it, with a PONG in between."""
    kit.start()
    kit.play()
    kit.open()
    price, grant = kit.offer()
    kit.send(grant, message("pong", kit.stamp), price)
    kit.verdict()


@section.must("U-one-verdict")
def second_offer(kit: UserHarness) -> None:
    """A verdict stands when a worse or a better offer follows."""
    kit.start()
    for first, second in (HONEST["optimal"], OVERCHARGE), (OVERCHARGE, HONEST["optimal"]):
        kit.open()
        kit.send(*kit.offer(first))
        kit.answer("verdict", rule="U-verdict")
        kit.send(*kit.offer(second))
    kit.open()


@section.must("U-one-verdict")
def first_stands(kit: UserHarness) -> None:
    """Of two PRICEs before the GRANT, or two GRANTs before the PRICE, the first is judged."""
    kit.start()
    for twice, once in (0, 1), (1, 0):
        kit.open()
        kit.send(kit.offer()[twice], kit.offer(OVERCHARGE)[twice], kit.offer()[once])
        kit.verdict()
        kit.settle()


def _foreign(kit: UserHarness, round: int) -> list[Stamp]:
    return [(token_hex(16), kit.restart, round), *((kit.run, kit.restart + step, round) for step in (-1, 1))]


@section.must("U-stale")
def foreign_open(kit: UserHarness) -> None:
    """An OPEN or END of another run or restart is ignored."""
    kit.restart = 1
    kit.start()
    for stamp in _foreign(kit, 9):
        kit.send(kit.opening(stamp), message("end", stamp))
    kit.play()
    kit.play()


@section.must("U-stale")
def earlier_open(kit: UserHarness) -> None:
    """An OPEN of an earlier round is ignored, and the round in play goes on."""
    kit.start()
    kit.open(5)
    kit.send(kit.opening((kit.run, 0, 4)))
    kit.finish()


@section.must("U-stale", keys="both")
def other_offers(kit: UserHarness) -> None:
    """A PRICE or GRANT of an abandoned round, a later one, or another run or restart is ignored."""
    kit.restart = 1
    kit.start()
    kit.open()
    abandoned = kit.offer()
    kit.open()
    kit.send(*abandoned)
    for stamp in *_foreign(kit, 2), (kit.run, 1, 3):
        kit.send(*kit.offer(OVERCHARGE, stamp))
    kit.send(*kit.offer())
    kit.verdict()


@section.must("U-next-round")
def unfinished_rounds(kit: UserHarness) -> None:
    """Rounds that stop after OPEN, PRICE, GRANT or VERDICT, and a gap in their numbers, do not stop the user."""
    kit.start()
    kit.open()
    for half in 0, 1:
        kit.open()
        kit.send(kit.offer()[half])
    kit.open()
    kit.send(*kit.offer())
    kit.verdict(rule="U-accept")
    kit.play(50)


@section.must("U-next-round")
def after_rejecting(kit: UserHarness) -> None:
    """A user that rejected a grant, or was settled as silent, takes part in the next round."""
    kit.start()
    kit.open()
    kit.send(*kit.offer(OVERCHARGE))
    kit.settle("accepted" if kit.answer("verdict", rule="U-verdict")["accepted"] else "rejected", OVERCHARGE)
    kit.open()
    kit.settle("silent")
    kit.play()


@section.must("U-next-round")
def never_settled(kit: UserHarness) -> None:
    """A user goes on reporting although 300 rounds stay unsettled."""
    kit.answering.remove("recall")
    kit.start()
    for _ in range(300):
        kit.open()
    kit.finish()


@section.must("U-settled")
def reopened(kit: UserHarness) -> None:
    """A relay that starts again and reopens settled rounds gets PASS."""
    kit.start()
    kit.play(2)
    kit.open(3)
    kit.settle("silent")
    kit.start_over()
    for round in 1, 2, 3:
        kit.send_open(round)
        kit.answer("pass", "report")
    kit.play()


# Staying in touch


def _keeps_sending(kit: UserHarness) -> None:
    kit.play()
    since = len(kit.heard) - 1
    for _ in range(10):
        kit.send(message("pong", kit.stamp))
        kit.pause(kit.ping / 2)
    gap = max(later - earlier for earlier, later in pairwise([*kit.heard_at[since:], monotonic()]))
    limit = 2.1 * kit.ping  # a user may aim at two intervals exactly
    require(gap <= limit, f"a message every {2 * kit.ping:g} s", f"none for {gap:.2f} s")


@section.must("U-ping")
def idle(kit: UserHarness) -> None:
    """A user with nothing to answer keeps sending, although it keeps hearing from the relay."""
    kit.start(ping=BRIEF_PING)
    _keeps_sending(kit)


@section.must("U-ping")
def shorter_interval(kit: UserHarness) -> None:
    """The ping interval is that of the latest WELCOME."""
    kit.start()
    kit.play()
    kit.depends_on_timing()
    kit.ping = kit.timer(BRIEF_PING)
    kit.start_over(new_run=True)
    _keeps_sending(kit)


@section.must("U-silence", keys="both")
def relay_goes_quiet(kit: UserHarness) -> None:
    """A user whose relay falls silent, and closes nothing, joins again."""
    kit.start(ping=BRIEF_PING)
    kit.play()
    kit.answering = {"hello"}
    kit.joins_again(within=6.1 * kit.ping)
    kit.answering |= {"ping", "recall"}
    kit.play()


@section.must("U-rejoin", keys="both")
def not_joined(kit: UserHarness) -> None:
    """After ERROR `not-joined` the user joins again, and reports afresh in the round that the relay lost."""
    kit.start()
    kit.play()
    kit.open()
    kit.start_over()
    kit.play(2)


@section.must("U-rejoin")
def new_run(kit: UserHarness) -> None:
    """A user that is welcomed to another run starts from round 1."""
    kit.start()
    kit.play(7)
    kit.start_over(new_run=True)
    kit.play(1)


@section.must("U-rejoin", keys="both")
def relay_returns(kit: UserHarness) -> None:
    """A user is back within three seconds of a relay that closed its socket for a while."""
    kit.start()
    kit.play()
    kit.unbind()
    kit.pause(0.7)
    kit.restart += 1
    kit.bind(kit.keys)
    kit.depends_on_timing()
    kit.joins_again(within=3 * kit.node.time_scale + kit.slack)
    kit.play()


def _unsettled(kit: UserHarness) -> Stamp:
    kit.open()
    kit.send(*kit.offer())
    kit.verdict(rule="U-accept")
    return kit.stamp


def _recalled(kit: UserHarness, stamp: Stamp) -> bool:
    return any(recall.stamp == stamp for recall in kit.got("recall"))


@section.should("U-recall")
def on_joining_again(kit: UserHarness) -> None:
    """A SETTLE that was lost with the relay is recalled, under its old stamp."""
    kit.start()
    stamp = _unsettled(kit)
    kit.start_over()
    kit.until(partial(_recalled, kit, stamp), "RECALL of round 1")


@section.should("U-recall")
def while_joined(kit: UserHarness) -> None:
    """A SETTLE that never came is recalled within 20 ping intervals."""
    kit.start(ping=BRIEF_PING)
    stamp = _unsettled(kit)
    kit.play()
    kit.until(partial(_recalled, kit, stamp), "RECALL of round 1", within=20 * kit.ping)


@section.should("U-recall")
def a_hundred(kit: UserHarness) -> None:
    """Each of 100 unsettled reports is recalled."""
    kit.answering.remove("recall")
    kit.start(ping=1)
    stamps = {kit.open().stamp for _ in range(100)}
    kit.answering.add("recall")
    kit.start_over()
    kit.until(lambda: stamps <= {found.stamp for found in kit.got("recall")}, "each RECALL", within=20 * kit.ping)


# Leaving


def _ends(kit: UserHarness, within: float = 0) -> None:
    kit.send(message("end", kit.stamp))
    kit.until(lambda: kit.exited, "that the program exits", "U-end", within + kit.patience)


@section.must("U-end")
def all_settled(kit: UserHarness) -> None:
    """The user exits after END."""
    kit.start(ping=2)
    kit.play()
    _ends(kit, kit.ping)


@section.must("U-end")
def one_unsettled(kit: UserHarness) -> None:
    """The user exits after END although a RECALL goes unanswered."""
    kit.answering.remove("recall")
    kit.start(ping=BRIEF_PING)
    _unsettled(kit)
    _ends(kit, kit.ping)


@section.should("U-bye", keys="both")
def before_stopping(kit: UserHarness) -> None:
    """The user says BYE after END."""
    kit.start(ping=2)
    kit.play()
    kit.send(message("end", kit.stamp))
    kit.until(lambda: kit.got("bye"), "BYE", within=kit.ping + kit.patience)


@section.should("U-bye")
def with_one_unsettled(kit: UserHarness) -> None:
    """The user says BYE after END although a RECALL goes unanswered."""
    kit.answering.remove("recall")
    kit.start(ping=BRIEF_PING)
    _unsettled(kit)
    kit.send(message("end", kit.stamp))
    kit.until(lambda: kit.got("bye"), "BYE", within=kit.ping + kit.patience)
