"""Deadlines, and users that miss them."""

from functools import partial
from itertools import pairwise
from math import inf
from time import monotonic

from relaymarket.conformance.cases.catalogue import SpecSection
from relaymarket.conformance.harness.base import Skip, require
from relaymarket.conformance.harness.played_user import PlayedUser
from relaymarket.conformance.harness.relay import RelayHarness
from relaymarket.conformance.samples.limits import LONG_TIMES
from relaymarket.conformance.spec.encodings import pack

section = SpecSection(4, "The relay", keys="either")


@section.must("R-wait")
def slow_answers(kit: RelayHarness) -> None:
    """A REPORT and a VERDICT that each take over half the deadline still count."""
    ann, ben = kit.start(brief=True)
    kit.open(ann, ben)
    ann.report()
    kit.pause(0.6 * kit.deadline)
    ben.report()
    kit.book(ann, ben)
    ann.send("verdict", accepted=True)
    kit.pause(0.6 * kit.deadline)
    ben.send("verdict", accepted=True)
    kit.settled(ben)


@section.should("R-prompt")
def all_answered(kit: RelayHarness) -> None:
    """A long deadline is not sat out once all have sent REPORT, PASS, BYE or VERDICT."""
    ann, ben, cas = kit.start(3, deadline=kit.timer(3600))
    kit.open(ann, ben, cas)
    ann.report()
    ben.send("pass")
    cas.send("bye")
    kit.until(lambda: ann.got("price"), "PRICE before the deadline")
    kit.book(ann)
    ann.send("verdict", accepted=True)
    kit.until(lambda: ann.got("settle"), "SETTLE before the deadline")


@section.must("R-deadline")
def silent_users(kit: RelayHarness) -> None:
    """A missing REPORT and a missing VERDICT each cost one deadline."""
    ann, ben, cas = kit.start(3, brief=True)
    kit.open(ann, ben, cas)
    limit = kit.deadline + kit.slack
    ann.report()
    ben.report()
    kit.until(lambda: ann.got("price", round=ann.stamp[2]), "PRICE at the deadline", within=limit)
    kit.book(ann, ben)
    ann.send("verdict", accepted=True)
    kit.until(lambda: ann.got("settle", round=ann.stamp[2]), "SETTLE at the deadline", within=limit)
    kit.settled(ann)
    kit.settled(ben, "silent")


@section.must("R-deadline")
def all_die(kit: RelayHarness) -> None:
    """A round ends although every user in it vanishes before its verdict."""
    newcomer = kit.user()
    users = kit.start(brief=True)
    kit.offered(*users)
    for user in users:
        user.disconnect()
    kit.join(newcomer)
    kit.until(lambda: newcomer.pending_open, "the next OPEN", within=2 * kit.deadline + kit.patience)
    kit.round(newcomer)


@section.must("R-away")
def stopped_user(kit: RelayHarness) -> None:
    """A user that keeps its connection and sends nothing holds up at most two rounds."""
    ann, ben = kit.start(brief=True)

    def is_held_up(*answering: PlayedUser) -> bool:
        kit.open(*answering)
        began = monotonic()
        for user in answering:
            user.report()
        kit.finish(*answering)
        return monotonic() - began > 0.7 * kit.deadline

    if is_held_up(ann, ben) and is_held_up(ann, ben):
        raise Skip("the relay sits out its deadlines even when all have answered, so no delay is one user's doing")
    ben.ping = inf
    held_up = sum(is_held_up(ann) for _ in range(4))
    require(held_up <= 2, "at most two rounds that take a deadline", f"{held_up} of 4")


def _wakes(kit: RelayHarness, word: str) -> None:
    ann, ben = kit.start(brief=True)
    kit.round(ann, ben)
    settled = ben.stamp
    kit.open(ann, ben)
    ann.report()
    ben.ping = inf
    kit.book(ann)
    if word == "PING":
        ben.barrier()
    elif word == "RECALL":
        ben.recall(settled)
    elif word == "HELLO":
        ben.hello()
        ben.take(lambda found: found.type == "welcome", "a second WELCOME", "R-welcome")
    else:
        ben.send_body(pack(ben.draft()))
        # Nothing answers a late report, and a PING would wake the user by itself.
        kit.pause(0.3 * kit.deadline)
    kit.accept(ann)
    kit.open(ann)
    kit.until(lambda: ben.pending_open, f"OPEN for {ben.label}")


for name, word in [
    ("after-one-miss", "PING"),
    ("by-recall", "RECALL"),
    ("by-hello", "HELLO"),
    ("by-late-answer", "late REPORT"),
]:
    title = f"A user that missed a deadline is served again after a {word}"
    section.add("R-wake", name, title, partial(_wakes, word=word))


def _amid_noise(kit: RelayHarness, missing: str, rejoins: bool) -> None:
    """Each kind of event keeps coming, so that one which starts the deadline afresh puts it off for ever."""
    kit.needs_control("its list of keys and its deadline")
    visitors = [kit.user() for _ in range(40)]
    ann, silent, other = kit.start(3, brief=True)
    kit.round(ann, silent, other)
    settled = ann.stamp
    if missing == "REPORT":
        kit.open(ann, silent, other)
        ann.report()
        other.send("pass")
    else:
        kit.offered(ann, silent, passing=[other])
        ann.send("verdict", accepted=True)
    ending = "price" if missing == "REPORT" else "settle"
    give_up = monotonic() + kit.deadline + kit.slack
    for visitor in visitors:
        kit.join(visitor)
        visitor.send("bye")
        visitor.ping = inf
        other.disconnect()
        kit.join(other := kit.user(same_as=other))
        other.send("pass", ann.stamp)
        ann.send("recall", settled)
        if rejoins:
            silent.ping = inf
            kit.join(silent := kit.user(same_as=silent))
        silent.send("pass", settled)
        silent.barrier()
        if kit.wait(lambda: ann.got(ending, round=ann.stamp[2]), kit.deadline / 3):
            return
        if monotonic() > give_up:
            break
    require(False, f"{ending.upper()} at the deadline of {kit.deadline:g} s", "none")


for missing in "REPORT", "VERDICT":
    title = f"Joins, rejoins, BYE, RECALL and stale answers do not put off the deadline for a {missing}"
    play = partial(_amid_noise, missing=missing)
    section.add("R-deadline", f"noise-for-{missing.lower()}", title, partial(play, rejoins=False))
    title = f"Nor do new connections of the user whose {missing} is missing"
    section.add("R-deadline", f"rejoins-for-{missing.lower()}", title, partial(play, rejoins=True))


@section.must("R-deadline")
def fraction_of_a_second(kit: RelayHarness) -> None:
    """A deadline of a fifth of a second is not rounded up."""
    # A longer deadline would hide the fault. So no attempt stretches it, and the shortest of several rounds counts.
    kit.needs_control("its deadline")
    first, *others = (kit.user() for _ in range(12))
    kit.start([first], deadline=(deadline := 0.2 * kit.node.time_scale))
    opened_at = []
    for user in others:  # a newcomer is owed the next round, and leaves it to the deadline
        kit.join(user)
        kit.until(partial(user.got, "open"), f"OPEN for {user.label}", "R-open")
        opened_at.append(monotonic())
        shortest = min((later - earlier for earlier, later in pairwise(opened_at)), default=inf)
        if shortest <= 4 * deadline:
            return
    kit.lateness.discount()
    require(False, f"rounds of two deadlines of {deadline:g} s at most", f"none shorter than {shortest:.2f} s")


def _long_deadline(kit: RelayHarness, deadline: float) -> None:
    ann, ben = kit.start(deadline=deadline)
    require(kit.open(ann, ben)["deadline"] == deadline, f"OPEN with the deadline {deadline}", kit.opened, "R-open")
    ann.report()
    kit.pause(0.5)
    ann.barrier()
    require(not ann.got("price"), f"a wait for the answer of {ben.label}", "PRICE")


for deadline in LONG_TIMES:
    title = f"A deadline of {deadline:,} s does not run out at once"
    section.add("R-wait", f"{deadline:.0f}-seconds", title, partial(_long_deadline, deadline=deadline))
