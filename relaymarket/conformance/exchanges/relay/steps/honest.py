"""Honest rounds, and the choice of a phase and a user for the other steps."""

from relaymarket.conformance.exchanges.relay.player import RelayPlayer
from relaymarket.conformance.exchanges.relay.traders import Trader
from relaymarket.conformance.exchanges.relay.watcher import Phase


def any_phase(player: RelayPlayer) -> Phase:
    return player.random.choice([Phase.REPORTING, Phase.JUDGING])


def anyone(player: RelayPlayer) -> Trader:
    """A user in any state, before or after its answer, in any phase or between rounds."""
    if player.random.random() < 0.2:
        player.enter(Phase.BETWEEN)
        if others := player.joined[1:]:
            return player.random.choice(others)
    trader = player.pick(any_phase(player))
    if player.random.random() < 0.5:
        player.answer([trader], passing=0.2)
        trader.line.barrier()
    return trader


def say_bye(player: RelayPlayer, trader: Trader) -> None:
    trader.line.stop_pinging()
    connection = player.remove(trader)
    connection.send("bye")
    connection.any_answer()
    connection.left_after = player.next_round_to_open - 1
    player.retire(trader, connection)
    player.is_presence_unsure |= player.phase is Phase.BETWEEN


def rounds(player: RelayPlayer, count: int) -> None:
    """{count} honest round{s}."""
    player.enter(Phase.BETWEEN)
    for trader in player.joined if count > 20 else ():
        if trader.may_be_suspended:  # each round would need a PING to find out
            say_bye(player, trader)
    for _ in range(count):
        player.play_round()


def empty_rounds(player: RelayPlayer, count: int) -> None:
    """{count} round{s} in which everyone passes."""
    for _ in range(count):
        player.play_round(passing=1)


def book(player: RelayPlayer, count: int) -> None:
    """A round with {count} report{s}."""
    player.enter(Phase.REPORTING)
    if (missing := count - sum(not trader.may_be_suspended for trader in player.joined)) > 0:
        player.add_users(missing)
    if missing > 0 or player.answers:
        player.play_round(passing=1)
    player.enter(Phase.REPORTING)
    others = [trader for trader in player.waiting if trader is not player.holder]
    reporting = player.random.sample(others, min(count - 1, len(others)))
    player.answer([trader for trader in others if trader not in reporting], passing=1)
    player.play_round(passing=0)


def rejection(player: RelayPlayer, count: int) -> None:
    """A user rejects its grant."""
    trader = player.pick(Phase.JUDGING)
    player.send_verdict(trader, accepted=False)
    trader.line.barrier()
