"""Answers that break a rule of an extension. Each step is left out where its extension is not in use."""

from relaymarket.conformance.exchanges.relay.player import RelayPlayer
from relaymarket.conformance.exchanges.relay.steps.presence import reconnect
from relaymarket.conformance.exchanges.relay.traders import Trader
from relaymarket.conformance.exchanges.relay.watcher import Phase
from relaymarket.conformance.exchanges.script import NotPossible
from relaymarket.conformance.harness.book_checks import testimonies
from relaymarket.conformance.samples.limits import flipped
from relaymarket.conformance.spec.encodings import padded
from relaymarket.conformance.spec.messages import MAX_OPEN_REPORT


def _pick_in(player: RelayPlayer, kind_of_market: str) -> Trader:
    if kind_of_market not in player.market:
        raise NotPossible
    return player.pick(Phase.REPORTING)


def _send_refused(player: RelayPlayer, trader: Trader, body: bytes) -> None:
    """The PASS counts only if the relay did not take the report for the user's answer."""
    trader.line.send_body(body)
    player.send_pass(trader)
    player.excuse(trader)
    trader.line.barrier()


def acceptance_without_secret(player: RelayPlayer, count: int) -> None:
    """With provable charges, a user accepts without its secret, perhaps after joining again."""
    trader, random = player.pick(Phase.REPORTING), player.random
    if not trader.line.welcome.lists("provable-charges"):
        raise NotPossible
    player.send_report(trader)
    if random.random() < 0.4:
        reconnect(player, trader)
        player.take_stock(trader)
    player.end_phase(passing=0)
    if trader not in player.waiting or trader is player.holder:
        raise NotPossible
    if random.random() < 0.4:
        reconnect(player, trader)
        player.excuse(trader)
    entry = player.round.book[trader.name]
    secret_hash = entry.report["secret_hash"]
    wrong = [flipped(random, player.secrets[secret_hash]), secret_hash[:16], entry.report["salt"], bytes(16)]
    shown = {"secret": random.choice(wrong)} if random.random() < 0.5 else {}
    trader.line.send("verdict", player.stamp, accepted=True, **shown)
    entry.rule = "R-secret"
    player.waiting.remove(trader)
    trader.has_slipped = True
    trader.line.barrier()
    player.end_phase()


def witness(player: RelayPlayer, count: int) -> None:
    """In an open book, a report names an earlier PRICE, truly or falsely."""
    trader = _pick_in(player, "open_book")
    claims = testimonies(player.random, player.round.number, player.model.price_hashes)
    claim, is_taken = player.random.choice(claims)
    body = trader.line.encode(player.report_fields(trader) | claim)
    if is_taken:
        player.send_report(trader, body)
    else:
        _send_refused(player, trader, body)


def long_report(player: RelayPlayer, count: int) -> None:
    """In an open book, a report is as long as it may be, or a byte longer."""
    trader = _pick_in(player, "open_book")
    if player.random.random() < 0.5:
        player.send_report(trader, padded(player.report_fields(trader), MAX_OPEN_REPORT))
    else:
        _send_refused(player, trader, padded(player.report_fields(trader), MAX_OPEN_REPORT + 1))


def bad_demand(player: RelayPlayer, count: int) -> None:
    """In a negotiation, a user's first or second DEMAND has the wrong length or exceeds the budget."""
    trader = _pick_in(player, "negotiate")
    player.send_report(trader)
    player.round.book[trader.name].spoils_step = player.random.choice([1, 2])
    player.excuse(trader)
    player.end_phase(passing=0)
