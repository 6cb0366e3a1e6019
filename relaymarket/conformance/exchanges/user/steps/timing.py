"""Silences, slow messages and outages."""

from itertools import pairwise
from time import monotonic

from relaymarket.conformance.exchanges.user.player import Stage, UserPlayer
from relaymarket.conformance.exchanges.user.steps.joining import drop_connection, just_answered, start_again
from relaymarket.conformance.exchanges.user.steps.offers import late_settles, play_to
from relaymarket.conformance.harness.base import require
from relaymarket.conformance.spec.encodings import pack
from relaymarket.conformance.spec.messages import message


def slow_offer(player: UserPlayer, count: int) -> None:
    """The offer comes after the deadline for reports, as it does when another user is silent."""
    player.enter(Stage.BETWEEN)
    kit = player.kit
    began, deadline = monotonic(), kit.timer(0.4)
    player.open_round(deadline=deadline)
    _check_prompt(player, began, deadline, "U-report")
    kit.pause(1.2 * deadline)
    began = monotonic()
    player.enter(Stage.JUDGED)
    _check_prompt(player, began, deadline, "U-verdict")


def _check_prompt(player: UserPlayer, began: float, deadline: float, rule: str) -> None:
    if (taken := monotonic() - began) > deadline:
        player.kit.depends_on_timing()
        require(False, f"an answer within the deadline of {deadline:g} s", f"one after {taken:.2f} s", rule)


def slow_welcome(player: UserPlayer, count: int) -> None:
    """The relay drops the connection, and passes over the next HELLOs."""
    play_to(player, Stage.BETWEEN)
    kit = player.kit
    kit.answering.remove("hello")
    drop_connection(player)
    kit.joins_again("U-rejoin")
    kit.depends_on_timing()
    for _ in range(3):
        is_repeated = kit.wait_for_hello(3 * kit.node.time_scale + kit.slack)
        kit.should(is_repeated, "another HELLO within three seconds", "none", "U-hello-again")
    kit.answering.add("hello")
    kit.welcome(kit.connection, kit.got("hello")[-1])
    player.welcomed()


def idle(player: UserPlayer, count: int) -> None:
    """For {count} s the relay only answers PINGs."""
    play_to(player)
    _idle(player, count)


def brief_idle(player: UserPlayer, count: int) -> None:
    """For five ping intervals the relay only answers PINGs."""
    play_to(player)
    _idle(player, 5 * player.kit.ping)


def _idle(player: UserPlayer, seconds: float) -> None:
    kit = player.kit
    began, since = monotonic(), len(kit.heard_at)
    kit.wait(lambda: kit.exited, seconds)
    require(not kit.exited, "that the user stays", f"it exited after {monotonic() - began:.1f} s", "U-ping")
    player.check_still_joined("U-silence")
    gap = max(later - earlier for earlier, later in pairwise([began, *kit.heard_at[since:], monotonic()]))
    require(gap <= 2.1 * kit.ping, f"a message every {2 * kit.ping:g} s", f"none for {gap:.2f} s", "U-ping")


def silence(player: UserPlayer, count: int) -> None:
    """The relay falls silent, or sends only malformed messages, until the user joins again."""
    play_to(player)
    kit, is_noisy = player.kit, player.random.random() < 0.4
    kit.answering.remove("ping")
    began = monotonic()
    kit.send(message("pong", kit.stamp))
    player.has_answered = False
    for _ in range(12):
        if kit.wait_for_hello(6.1 * kit.ping / 12):
            break
        if is_noisy:
            kit.send_frames(pack(message("pong", kit.stamp, restart="malformed")))
    else:
        require(False, "HELLO within six ping intervals of silence", "none", "U-silence")
    waited = monotonic() - began
    expected = f"HELLO after three ping intervals of silence, which is {3 * kit.ping:g} s"
    require(waited >= 2.6 * kit.ping, expected, f"HELLO after {waited:.2f} s", "U-silence")
    kit.answering.add("ping")
    player.welcomed()
    player.enter(Stage.BETWEEN)


def other_ping_interval(player: UserPlayer, count: int) -> None:
    """The relay starts again, with another ping interval."""
    play_to(player)
    kit = player.kit
    kit.ping = kit.timer(0.3 if kit.ping > kit.timer(0.5) else 1.1)
    start_again(player, outage=None)
    player.play_round()
    _idle(player, 4 * kit.ping)


def overdue_settle(player: UserPlayer, count: int) -> None:
    """A SETTLE is lost, and the relay waits for the RECALL."""
    player.enter(Stage.JUDGED)
    player.settle(is_lost=True)
    player.play_round()
    player.await_recalls("within 20 ping intervals", within=20 * player.kit.ping)
    late_settles(player, count)


def outage(player: UserPlayer, count: int) -> None:
    """The relay is down for {count} s."""
    just_answered(player)
    start_again(player, count)
