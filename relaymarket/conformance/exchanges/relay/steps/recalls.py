"""Users ask for the SETTLE of earlier rounds."""

from secrets import token_hex

from relaymarket.conformance.exchanges.relay.player import RelayPlayer
from relaymarket.conformance.exchanges.relay.steps.honest import any_phase
from relaymarket.conformance.exchanges.relay.traders import Trader
from relaymarket.conformance.exchanges.relay.watcher import Phase
from relaymarket.conformance.harness.base import require
from relaymarket.conformance.samples.limits import WRAPS
from relaymarket.conformance.spec.messages import Stamp


def recall(player: RelayPlayer, count: int) -> None:
    """Users recall finished rounds."""
    model, random = player.model, player.random
    if random.random() < 0.5:
        player.enter(random.choice(list(Phase)))
    if not model.finished:
        player.play_round()
    recent = range(max(1, model.finished - 1), model.finished + 1)
    for trader in random.sample(player.joined, min(len(player.joined), 6)):
        for number in *recent, random.randint(1, model.finished):
            recall_stamp(player, trader, model.rounds[number - 1].stamp)
        run, restart, number = model.rounds[random.choice(recent) - 1].stamp
        if restart:
            recall_stamp(player, trader, (run, restart - 1, number))


def recall_stamp(player: RelayPlayer, trader: Trader, stamp: Stamp) -> None:
    connection = trader.line
    connection.filed.pop(("settle", stamp), None)
    connection.send("recall", stamp)
    expected = f"SETTLE for {connection.label} with the stamp of its RECALL: restart {stamp[1]}, round {stamp[2]}"
    player.kit.until(lambda: connection.has("settle", stamp), expected, "R-recall")
    player.model.check_recalled(trader.name, connection.filed.pop(("settle", stamp)))


def recall_in_vain(player: RelayPlayer, count: int) -> None:
    """A user recalls a round that is not finished, and one of another run."""
    trader = player.pick(any_phase(player))
    run, restart, number = player.stamp
    other_run = player.random.choice([*player.model.earlier_runs, token_hex(16)])
    stamps = [(other_run, restart, max(number - 1, 1)), (run, restart, number + 10**6), (run, restart, 0)]
    # A relay that keeps too few bits of a stamp would take these for the last round's.
    stamps += [(run, restart, number - 1 + 2**32), (run, restart + player.random.choice(WRAPS), max(number - 1, 1))]
    for stamp in player.stamp, *stamps:
        trader.line.send("recall", stamp)
    trader.line.barrier()
    for stamp in player.stamp, *stamps:
        if settle := trader.line.filed.pop(("settle", stamp), None):
            expected = "no answer, `absent` or `unknown`"
            require(settle["verdict"] in ("absent", "unknown"), expected, settle, "R-recall")
    if player.phase is Phase.REPORTING:  # an answer may be put off until the round is over
        player.send_pass(trader)
        trader.line.barrier()
