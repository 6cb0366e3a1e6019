"""How a user stays in touch, collects its settlements and leaves."""

from functools import partial
from itertools import pairwise
from statistics import median
from time import monotonic

from relaymarket.conformance.cases.catalogue import SpecSection
from relaymarket.conformance.harness.base import require
from relaymarket.conformance.harness.user import UserHarness
from relaymarket.conformance.samples.limits import LONG_TIMES
from relaymarket.conformance.spec.messages import Stamp, message

section = SpecSection(5, "A user", keys="either")

BRIEF_PING = 0.4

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


@section.must("U-ping")
def fraction_of_a_second(kit: UserHarness) -> None:
    """A ping interval of 0.3 s is not rounded up."""
    # A longer interval would hide the fault. So no attempt stretches it, and the usual gap counts, not the longest.
    kit.ping = 0.3 * kit.node.time_scale
    kit.start()
    kit.depends_on_timing()
    for _ in range(50):
        kit.send(message("pong", kit.stamp))
        kit.pause(kit.ping / 2)
    gap = median(later - earlier for earlier, later in pairwise([*kit.heard_at, monotonic()]))
    require(gap <= 2.8 * kit.ping, f"a message every {2 * kit.ping:g} s", f"one every {gap:.2f} s")


@section.must("U-silence")
def long_intervals(kit: UserHarness) -> None:
    """A ping interval of up to a day does not run out at once."""
    kit.start()
    kit.play()
    for kit.ping in LONG_TIMES:
        kit.start_over(new_run=True)
        kit.play()
        require(not kit.wait_for_hello(0.5), f"no HELLO under a ping interval of {kit.ping:g} s", "one within 0.5 s")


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
