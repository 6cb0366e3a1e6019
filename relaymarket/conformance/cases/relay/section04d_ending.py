"""The end of a run, and starting again."""

from math import inf

from relaymarket.conformance.cases.catalogue import SpecSection
from relaymarket.conformance.harness.base import require
from relaymarket.conformance.harness.played_user import PlayedUser
from relaymarket.conformance.harness.relay import RelayHarness

section = SpecSection(4, "The relay", keys="either")


@section.must("R-end")
def last_round(kit: RelayHarness) -> None:
    """END follows the last round's SETTLE."""
    users = kit.start(rounds=2)
    kit.round(*users)
    kit.round(*users)
    for user in users:
        user.take(lambda found: found.type == "end", "END", None)
        last = [found.type.upper() for found in user.heard if found.type in ("open", "settle", "end")][-3:]
        require(last == ["OPEN", "SETTLE", "END"], "OPEN, SETTLE, END", ", ".join(last))


@section.must("R-end")
def after_a_miss(kit: RelayHarness) -> None:
    """A user that missed the last deadline gets END too, if the relay still counts it as joined."""
    ann, ben = kit.start(brief=True, rounds=2)
    kit.round(ann, ben)
    kit.open(ann, ben)
    ben.ping = inf
    ann.report()
    kit.finish(ann)
    ann.take(lambda found: found.type == "end", "END", None)
    ben.send("ping")
    if kit.wait(lambda: ben.unanswered_pings <= 0, kit.deadline):
        kit.wait(lambda: ben.got("end") or kit.exited, kit.slack)
        require(ben.got("end"), f"END for {ben.label}", "PONG, and no END")


def _crash_in_round_3(kit: RelayHarness, ledger: bool) -> tuple[PlayedUser, PlayedUser]:
    """A user as it was when the relay died, and as it is in the first round afterwards."""
    kit.needs_control("its process")
    [before] = kit.start(1, ledger=kit.folder / "ledger" if ledger else None)
    kit.round(before)
    kit.round(before)
    kit.offered(before)
    [after] = kit.restart([before])
    kit.open(after)
    (run, restart, _), now = before.stamp, after.stamp
    fresh = now[0] != run or (now[1] > restart and now[2] > 2)
    require(fresh, f"a new run, or a restart above {restart} and a round above 2", kit.opened, "R-restart")
    return before, after


@section.must("R-restart")
def without_ledger(kit: RelayHarness) -> None:
    """A relay that is killed and has no storage reuses no stamp."""
    _crash_in_round_3(kit, ledger=False)


@section.must("R-restart")
def with_ledger(kit: RelayHarness) -> None:
    """A relay that is killed and was given storage reuses no stamp and no settled round."""
    _crash_in_round_3(kit, ledger=True)


@section.must("R-restart")
def twice_in_one_round(kit: RelayHarness) -> None:
    """A relay that is killed again before it has committed a round reuses no stamp."""
    before, after = _crash_in_round_3(kit, ledger=True)
    [third] = kit.restart([after])
    kit.open(third)
    run, restart, _ = third.stamp
    earlier = [user.stamp[1] for user in (before, after) if user.stamp[0] == run]
    require(restart > max(earlier, default=-1), "a new run, or a restart above both earlier ones", kit.opened)


@section.should("R-ledger", keys="both")
def carries_on(kit: RelayHarness) -> None:
    """A relay that is killed carries on with its run, and remembers what it settled."""
    before, after = _crash_in_round_3(kit, ledger=True)
    require(after.stamp[0] == before.stamp[0], "the same run as before", kit.opened)
    settled = before.got("settle", round=2)[0]
    recalled = after.recall((*before.stamp[:2], 2))
    require(recalled.fields == settled.fields, f"the same SETTLE as before: {settled.fields}", recalled)
