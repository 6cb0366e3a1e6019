"""The relay is killed and started again, or reaches its last round."""

from math import inf
from time import monotonic

from relaymarket.conformance.exchanges.relay.player import RelayPlayer
from relaymarket.conformance.exchanges.relay.steps.recalls import recall, recall_stamp
from relaymarket.conformance.exchanges.relay.traders import Trader
from relaymarket.conformance.exchanges.relay.watcher import Phase
from relaymarket.conformance.harness.base import require
from relaymarket.conformance.samples.random_markets import draw_terms


def restart(player: RelayPlayer, count: int) -> None:
    """The relay is killed, and started again."""
    _restart(player, change=None)


def restart_on_other_terms(player: RelayPlayer, count: int) -> None:
    """The relay is killed, and started again on other terms."""
    changes = ["budget", "reprice_every", "policy", "policy_value"] + ["scheme"] * 2 * ("scheme" in player.market)
    _restart(player, change=player.random.choice(changes))


def _restart(player: RelayPlayer, change: str | None) -> None:
    random, terms = player.random, player.model.terms
    if random.random() < 0.7:
        player.enter(random.choice(list(Phase)))
    drawn = draw_terms(random, policy=None if change == "policy" else terms["policy"])
    drawn["scheme"] = "ksbs" if terms.get("scheme") == "even" else "even"
    changed = {"policy": ["policy", "policy_value"], None: []}.get(change, [str(change)])
    player.start_relay(terms | {name: drawn[name] for name in changed}, player.kill_relay())
    if player.model.finished and random.random() < 0.5:
        recall(player, 1)


def ending(player: RelayPlayer) -> None:
    """After the last round: END comes, the relay goes on serving until all have said BYE, and then it exits."""
    kit, random = player.kit, player.random
    kit.depends_on_timing(after=player.earliest_start + 0.9 * player.deadline - monotonic())
    for trader in player.joined:
        if not trader.slips:
            _await_end(player, trader)
    for trader in random.sample(player.joined, min(len(player.joined), 3)):
        trader.line.barrier()
        recall_stamp(player, trader, player.stamp)
    player.greet(*map(player.connect, player.newcomers(1)))
    kit.timer_was_met()

    staying = [player.ann] if player.round.number % 2 else []
    for trader in player.joined:
        if trader not in staying:
            trader.line.ping = inf
            trader.line.send("bye")
    kit.until(lambda: kit.exited, "that the relay exits after END", "R-end", kit.patience + player.deadline)
    if not any(trader.has_rejected for trader in player.traders):
        require(kit.programs[-1].status == 0, "the exit status 0", kit.programs[-1].status, "R-end")


def _await_end(player: RelayPlayer, trader: Trader) -> None:
    def types() -> list[str]:
        return [type for type, _ in trader.line.filed if type in ("settle", "end")]

    player.kit.until(lambda: "end" in types(), f"END for {trader.line.label}", "R-end")
    require(types()[-1] == "end", "END after the last SETTLE", "END before it", "R-end")
