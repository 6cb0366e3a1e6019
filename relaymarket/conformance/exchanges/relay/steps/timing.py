"""Answers that come late, or never."""

from collections.abc import Callable
from time import monotonic

from relaymarket.conformance.exchanges.relay.player import EARLIEST, RelayPlayer
from relaymarket.conformance.exchanges.relay.steps.honest import any_phase, anyone
from relaymarket.conformance.exchanges.relay.steps.presence import join
from relaymarket.conformance.exchanges.relay.steps.recalls import recall
from relaymarket.conformance.exchanges.relay.steps.stray import other_stamp, send_uncounted
from relaymarket.conformance.exchanges.relay.traders import Trader
from relaymarket.conformance.exchanges.relay.watcher import Phase
from relaymarket.conformance.harness.base import require

LATEST = 1.4  # of a deadline, by which a phase has to have ended


def silence(player: RelayPlayer, count: int) -> None:
    """A user gives no answer, and the deadline passes."""
    _sit_out(player, player.pick(any_phase(player)), noise=None)


def noisy_silence(player: RelayPlayer, count: int) -> None:
    """A user gives no answer, while other messages keep coming."""
    silent = player.pick(any_phase(player))
    sender = player.random.choice([silent, player.ann])
    noises: list[Callable[[], object]] = [
        sender.line.barrier,
        sender.line.barrier,
        lambda: player.greet(sender.line),
        lambda: send_uncounted(player, sender, "pass", other_stamp(player)),
    ]
    _sit_out(player, silent, player.random.choice(noises))


def _sit_out(player: RelayPlayer, silent: Trader, noise: Callable[[], object] | None) -> None:
    """The holder may answer late in the phase, which has to count and must not put the deadline off."""
    kit, deadline = player.kit, player.deadline

    def wait_until(time: float) -> None:
        while not player.watcher.is_phase_over() and monotonic() < time:
            if noise:
                noise()
            kit.wait(player.watcher.is_phase_over, min(deadline / 10, time - monotonic()))

    others = [trader for trader in player.waiting if trader not in (silent, player.holder)]
    player.answer(others)
    if player.random.random() < 0.5:
        wait_until(player.earliest_start + 0.6 * deadline)
    player.answer([player.holder], passing=0)
    for trader in *others, player.holder:
        trader.line.barrier()
    if player.watcher.is_phase_over():
        kit.depends_on_timing()
        require(False, "a PONG within the deadline", "the end of the phase before it", "R-pong")
    kit.timer_was_met()

    wait_until(player.seen_start + LATEST * deadline)
    for _ in range(3 if noise and not player.watcher.is_phase_over() else 0):
        player.ann.line.barrier()  # a relay that has time for these has had time to end the phase
    if not kit.wait(player.watcher.is_phase_over, deadline / 20):
        kit.depends_on_timing()
        came = f"no end after {monotonic() - player.seen_start:.2f} s"
        require(False, f"the end of the phase at its deadline of {deadline:g} s", came, "R-deadline")
    player.earliest_end = player.earliest_start + EARLIEST * deadline
    phase, stamp = player.phase, player.stamp
    player.leave_phase()
    if player.random.random() < 0.5:
        send_uncounted(player, silent, "report" if phase is Phase.REPORTING else "verdict", stamp, accepted=True)
        silent.line.barrier()


def vanish(player: RelayPlayer, count: int) -> None:
    """A user stops without a BYE, while others go on joining and sending."""
    trader = anyone(player)
    trader.line.stop_pinging()
    connection = player.remove(trader)
    if player.random.random() < 0.5:
        connection.disconnect()
    else:
        player.kit.note("hangs", by=connection.label)
        player.kit.listen(connection.socket, None)
    trader.is_lost = True
    trader.has_slipped = True
    player.spare_deadlines = 2
    for _ in range(5):
        player.play_round()
        player.random.choice([join, recall, lambda *_: player.greet(player.ann.line)])(player, 1)
    player.spare_deadlines = None


def slow_answer(player: RelayPlayer, count: int) -> None:
    """A user takes {count} s over its answer, which the deadline allows."""
    player.enter(any_phase(player))
    player.kit.pause(count)
    player.end_phase(passing=0)
