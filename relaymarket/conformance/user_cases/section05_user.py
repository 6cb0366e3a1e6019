from functools import partial
from itertools import pairwise
from secrets import token_hex
from time import monotonic

from relaymarket.conformance.bench import require
from relaymarket.conformance.case import Section
from relaymarket.conformance.deals import DISHONEST, HONEST
from relaymarket.conformance.user_bench import UserBench
from relaymarket.conformance.wire import Stamp, message

section = Section(5, "A user", keys="either")

OVERCHARGE = DISHONEST["payment"]["over"]
BRIEF_PING = 0.4

# Joining


@section.must("U-hello", keys="both")
def first_message(bench: UserBench) -> None:
    """The first message is HELLO with the user's name, in any script."""
    bench.start(name=(name := "Zoë-用户-🛰"))
    require(bench.heard[0].fields.get("name") == name, f"HELLO with name={name!r}", bench.heard[0])
    bench.play()


@section.must("U-hello", keys="both")
def relay_comes_later(bench: UserBench) -> None:
    """A user that starts before its relay waits for it."""
    start_up = bench.start()
    bench.crash()
    bench.unbind()
    bench.launch(bench.settings)
    bench.pause(start_up + bench.timer(1))
    bench.bind(bench.keys)
    bench.joins_again(within=bench.start_limit)
    bench.play()


@section.should("U-hello-again", keys="both")
def unanswered(bench: UserBench) -> None:
    """An unanswered HELLO is repeated."""
    bench.answering.remove("hello")
    bench.start()
    bench.answering.add("hello")
    bench.race()
    bench.joins_again(within=3 * bench.subject.time_scale + bench.slack)
    bench.play()


# Reporting


@section.must("U-report")
def every_round(bench: UserBench) -> None:
    """Each of 20 rounds gets a REPORT with its stamp and the user's name, a and b."""
    bench.start()
    for _ in range(20):
        bench.play()


@section.must("U-report")
def mid_run(bench: UserBench) -> None:
    """A user that joins in round 41 reports in round 42, although the fixed price is above its b."""
    bench.restart, bench.round = 3, 41
    bench.start()
    bench.open(deal=DISHONEST["grant-range"]["no-buyer"])


@section.must("U-salt")
def each_round(bench: UserBench) -> None:
    """No salt comes twice, even after the user starts again."""
    bench.start()
    for _ in range(3):
        bench.play()
    bench.crash()
    bench.launch(bench.settings)
    bench.joins_again("U-hello", bench.start_limit)
    bench.play()
    salts = {report["round"]: report["salt"].hex() for report in bench.got("report")}
    require(len(set(salts.values())) == 4, "four different salts", ", ".join(salts.values()))


@section.must("U-one-report", keys="both")
def repeated_open(bench: UserBench) -> None:
    """An OPEN that is repeated, also on other terms, gets no second, different REPORT."""
    bench.start()
    bench.open()
    bench.invite(1)
    bench.invite(1, HONEST["free"])
    bench.play()


@section.must("U-one-report")
def after_joining_again(bench: UserBench) -> None:
    """An OPEN that is repeated on a new connection gets the same REPORT."""
    bench.start()
    bench.open()
    bench.error("not-joined")
    bench.joins_again("U-rejoin")
    bench.invite(1)
    bench.until(lambda: len(bench.got("report")) > 1, "the REPORT of round 1 again", "U-report")
    bench.finish()


# Judging


@section.must("U-verdict")
def either_order(bench: UserBench) -> None:
    """GRANT may come after PRICE or before it, with a PONG in between."""
    bench.start()
    bench.play()
    bench.open()
    price, grant = bench.offer()
    bench.send(grant, message("pong", bench.stamp), price)
    bench.verdict()


@section.must("U-one-verdict")
def second_offer(bench: UserBench) -> None:
    """A verdict stands when a worse or a better offer follows."""
    bench.start()
    for first, second in (HONEST["optimal"], OVERCHARGE), (OVERCHARGE, HONEST["optimal"]):
        bench.open()
        bench.send(*bench.offer(first))
        bench.answer("verdict", rule="U-verdict")
        bench.send(*bench.offer(second))
    bench.open()


@section.must("U-one-verdict")
def first_stands(bench: UserBench) -> None:
    """Of two PRICEs before the GRANT, or two GRANTs before the PRICE, the first is judged."""
    bench.start()
    for twice, once in (0, 1), (1, 0):
        bench.open()
        bench.send(bench.offer()[twice], bench.offer(OVERCHARGE)[twice], bench.offer()[once])
        bench.verdict()
        bench.settle()


def _foreign(bench: UserBench, round: int) -> list[Stamp]:
    return [(token_hex(16), bench.restart, round), *((bench.run, bench.restart + step, round) for step in (-1, 1))]


@section.must("U-stale")
def foreign_open(bench: UserBench) -> None:
    """An OPEN or END of another run or restart is ignored."""
    bench.restart = 1
    bench.start()
    for stamp in _foreign(bench, 9):
        bench.send(bench.opening(stamp), message("end", stamp))
    bench.play()
    bench.play()


@section.must("U-stale")
def earlier_open(bench: UserBench) -> None:
    """An OPEN of an earlier round is ignored, and the round in play goes on."""
    bench.start()
    bench.open(5)
    bench.send(bench.opening((bench.run, 0, 4)))
    bench.finish()


@section.must("U-stale", keys="both")
def other_offers(bench: UserBench) -> None:
    """A PRICE or GRANT of an abandoned round, a later one, or another run or restart is ignored."""
    bench.restart = 1
    bench.start()
    bench.open()
    abandoned = bench.offer()
    bench.open()
    bench.send(*abandoned)
    for stamp in *_foreign(bench, 2), (bench.run, 1, 3):
        bench.send(*bench.offer(OVERCHARGE, stamp))
    bench.send(*bench.offer())
    bench.verdict()


@section.must("U-next-round")
def unfinished_rounds(bench: UserBench) -> None:
    """Rounds that stop after OPEN, PRICE, GRANT or VERDICT, and a gap in their numbers, do not stop the user."""
    bench.start()
    bench.open()
    for half in 0, 1:
        bench.open()
        bench.send(bench.offer()[half])
    bench.open()
    bench.send(*bench.offer())
    bench.verdict(rule="U-accept")
    bench.play(50)


@section.must("U-next-round")
def after_rejecting(bench: UserBench) -> None:
    """A user that rejected a grant, or was settled as silent, takes part in the next round."""
    bench.start()
    bench.open()
    bench.send(*bench.offer(OVERCHARGE))
    bench.settle("accepted" if bench.answer("verdict", rule="U-verdict")["accepted"] else "rejected", OVERCHARGE)
    bench.open()
    bench.settle("silent")
    bench.play()


@section.must("U-settled")
def reopened(bench: UserBench) -> None:
    """A relay that starts again and reopens settled rounds gets PASS."""
    bench.start()
    bench.play(2)
    bench.open(3)
    bench.settle("silent")
    bench.start_over()
    for round in 1, 2, 3:
        bench.invite(round)
        bench.answer("pass", "report")
    bench.play()


# Staying in touch


@section.must("U-ping")
def idle(bench: UserBench) -> None:
    """A user with nothing to answer keeps sending, although it keeps hearing from the relay."""
    bench.start(ping=BRIEF_PING)
    bench.play()
    since = len(bench.heard) - 1
    for _ in range(10):
        bench.send(message("pong", bench.stamp))
        bench.pause(bench.ping / 2)
    gap = max(later - earlier for earlier, later in pairwise([*bench.heard_at[since:], monotonic()]))
    limit = 2.1 * bench.ping  # a user may aim at two intervals exactly
    require(gap <= limit, f"a message every {2 * bench.ping:g} s", f"none for {gap:.2f} s")


@section.must("U-silence", keys="both")
def relay_goes_quiet(bench: UserBench) -> None:
    """A user whose relay falls silent, and closes nothing, joins again."""
    bench.start(ping=BRIEF_PING)
    bench.play()
    bench.answering = {"hello"}
    bench.joins_again(within=6.1 * bench.ping)
    bench.answering |= {"ping", "recall"}
    bench.play()


@section.must("U-rejoin", keys="both")
def not_joined(bench: UserBench) -> None:
    """After ERROR `not-joined` the user joins again, and reports afresh in the round that the relay lost."""
    bench.start()
    bench.play()
    bench.open()
    bench.start_over()
    bench.play(2)


@section.must("U-rejoin")
def new_run(bench: UserBench) -> None:
    """A user that is welcomed to another run starts from round 1."""
    bench.start()
    bench.play(7)
    bench.start_over(new_run=True)
    bench.play(1)


@section.must("U-rejoin", keys="both")
def relay_returns(bench: UserBench) -> None:
    """A user is back within three seconds of a relay that closed its socket for a while."""
    bench.start()
    bench.play()
    bench.unbind()
    bench.pause(0.7)
    bench.restart += 1
    bench.bind(bench.keys)
    bench.race()
    bench.joins_again(within=3 * bench.subject.time_scale + bench.slack)
    bench.play()


def _unsettled(bench: UserBench) -> Stamp:
    bench.open()
    bench.send(*bench.offer())
    bench.verdict(rule="U-accept")
    return bench.stamp


def _recalled(bench: UserBench, stamp: Stamp) -> bool:
    return any(recall.stamp == stamp for recall in bench.got("recall"))


@section.should("U-recall")
def on_joining_again(bench: UserBench) -> None:
    """A SETTLE that was lost with the relay is recalled, under its old stamp."""
    bench.start()
    stamp = _unsettled(bench)
    bench.start_over()
    bench.until(partial(_recalled, bench, stamp), "RECALL of round 1")


@section.should("U-recall")
def while_joined(bench: UserBench) -> None:
    """A SETTLE that never came is recalled within 20 ping intervals."""
    bench.start(ping=BRIEF_PING)
    stamp = _unsettled(bench)
    bench.play()
    bench.until(partial(_recalled, bench, stamp), "RECALL of round 1", within=20 * bench.ping)


# Leaving


def _ends(bench: UserBench, within: float = 0) -> None:
    bench.send(message("end", bench.stamp))
    bench.until(lambda: bench.exited, "that the program exits", "U-end", within + bench.patience)


@section.must("U-end")
def all_settled(bench: UserBench) -> None:
    """The user exits after END."""
    bench.start(ping=2)
    bench.play()
    _ends(bench, bench.ping)


@section.must("U-end")
def one_unsettled(bench: UserBench) -> None:
    """The user exits after END although a RECALL goes unanswered."""
    bench.answering.remove("recall")
    bench.start(ping=BRIEF_PING)
    _unsettled(bench)
    _ends(bench, bench.ping)


@section.should("U-bye", keys="both")
def before_stopping(bench: UserBench) -> None:
    """The user says BYE after END."""
    bench.start(ping=2)
    bench.play()
    bench.send(message("end", bench.stamp))
    bench.until(lambda: bench.got("bye"), "BYE", within=bench.ping + bench.patience)
