"""Users come and go."""

from math import inf
from time import monotonic

from relaymarket.conformance.exchanges.relay.model import ExpectedEntry
from relaymarket.conformance.exchanges.relay.player import RelayPlayer
from relaymarket.conformance.exchanges.relay.steps.honest import any_phase, anyone, say_bye
from relaymarket.conformance.exchanges.relay.traders import Connection, Trader
from relaymarket.conformance.exchanges.relay.watcher import Phase
from relaymarket.conformance.exchanges.script import NotPossible
from relaymarket.conformance.spec.messages import read


def join(player: RelayPlayer, count: int) -> None:
    """A new user joins."""
    player.enter(player.random.choice(list(Phase)))
    player.add_users(1)


def hello_again(player: RelayPlayer, count: int) -> None:
    """A user repeats its HELLO on the same connection."""
    player.greet(anyone(player).line)


def leave(player: RelayPlayer, count: int) -> None:
    """A user says BYE."""
    say_bye(player, anyone(player))


def leave_last(player: RelayPlayer, count: int) -> None:
    """The last answer of a phase is a BYE."""
    trader = player.pick(any_phase(player))
    others = [other for other in player.waiting if other is not trader]
    player.answer(others, passing=0)
    for other in others:
        other.line.barrier()
    player.earliest_end = monotonic()
    say_bye(player, trader)
    player.await_prompt_end()


def come_back(player: RelayPlayer, count: int) -> None:
    """A user that has left joins again."""
    if not player.gone:
        leave(player, count)
    trader = player.random.choice(player.gone)
    if player.random.random() < 0.5:
        player.enter(player.random.choice(list(Phase)))
    reuse = trader.former and player.random.random() < 0.5
    player.greet(_revive(trader) if reuse else player.connect(trader))
    player.take_stock(trader)


def _revive(trader: Trader) -> Connection:
    """Makes a former connection the user's own again."""
    connection, trader.former = trader.former, None
    assert connection
    connection.is_replaced, connection.left_after = False, inf
    connection.filed.clear()
    connection.pages.clear()
    trader.connection = connection
    return connection


def reconnect(player: RelayPlayer, trader: Trader) -> None:
    older = trader.line
    older.stop_pinging()
    if is_closed := player.random.random() < 0.3:
        older.disconnect()
    reuse = trader.former and player.random.random() < 0.3
    player.greet(_revive(trader) if reuse else player.connect(trader))
    if not is_closed:
        older.any_answer()
        older.is_replaced = True
        expected = f"ERROR `replaced` for {older.label}"
        player.kit.should(older.got("error", code="replaced"), expected, "none", "R-replaced")
        player.retire(trader, older)
    if player.phase is Phase.BETWEEN:
        trader.owed_from, trader.has_slipped = inf, True


def rejoin(player: RelayPlayer, count: int) -> None:
    """A user joins again on another connection."""
    trader = anyone(player)
    reconnect(player, trader)
    player.take_stock(trader)


def rejoin_and_report_afresh(player: RelayPlayer, count: int) -> None:
    """A user that has reported starts again, and sends another report if it is asked."""
    trader = player.pick(Phase.REPORTING)
    player.send_report(trader)
    reconnect(player, trader)
    player.hear_from(trader)
    player.round.present = None
    if trader.line.has("open", player.stamp):
        earlier = player.round.book[trader.name].report
        body = player.draft(trader)
        player.round.book[trader.name] = ExpectedEntry(read(body, "user", keys=False), earlier_report=earlier)
        trader.line.send_body(body)
        trader.line.barrier()
    player.round.book[trader.name].has_moved = True
    player.end_phase()


def former_connection_speaks(player: RelayPlayer, count: int) -> None:
    """A connection that was replaced sends an answer, or BYE."""
    trader = player.pick(any_phase(player))
    if not trader.former:
        reconnect(player, trader)
        player.take_stock(trader)
    if not (former := trader.former):
        raise NotPossible
    type = player.random.choice(["bye", "bye", "pass", "answer", "answer"])
    if type != "answer":
        former.send(type, player.stamp)
    elif player.phase is Phase.REPORTING:
        former.send_body(player.draft(trader))
    else:
        former.send("verdict", player.stamp, accepted=False)
    former.any_answer()
    trader.line.barrier()


def everyone_leaves(player: RelayPlayer, count: int) -> None:
    """Everyone leaves, and comes back after {count} s."""
    player.enter(Phase.BETWEEN)
    player.enter(Phase.REPORTING)
    traders = player.joined
    for trader in reversed(traders):
        say_bye(player, trader)
        trader.has_slipped = False
    player.is_presence_unsure = True
    player.model.may_have_missed_rounds, player.phase = True, Phase.BETWEEN
    player.kit.timer_was_met()
    player.kit.pause(count)
    for trader in traders:
        player.greet(player.connect(trader))
        trader.line.send("pass", player.stamp)  # in case the relay still waits
    player.open_round()
