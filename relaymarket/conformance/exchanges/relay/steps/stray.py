"""Messages that must not count."""

from secrets import token_hex

from relaymarket.conformance.exchanges.relay.player import RelayPlayer
from relaymarket.conformance.exchanges.relay.steps.honest import any_phase
from relaymarket.conformance.exchanges.relay.traders import Trader
from relaymarket.conformance.exchanges.relay.watcher import Phase
from relaymarket.conformance.exchanges.script import NotPossible
from relaymarket.conformance.samples.malformed import missing_fields, out_of_range, wrong_types
from relaymarket.conformance.samples.random_markets import similar_run
from relaymarket.conformance.spec.encodings import pack
from relaymarket.conformance.spec.keys import SecretKeys, to_frame
from relaymarket.conformance.spec.messages import Stamp, message, unpack


def other_stamp(player: RelayPlayer) -> Stamp:
    run, restart, number = player.stamp
    stamps = [
        (player.random.choice([*player.model.earlier_runs, token_hex(16)]), restart, number),
        (similar_run(player.random, run), restart, number),
        (run, restart + 1, number),
        (run, restart - 1 if restart else 2**32, number),
        (run, restart, number - 1),
        (run, restart, number + player.random.choice([1, 1, 2**8, 2**16, 2**32])),
    ]
    return player.random.choice(stamps)


def send_uncounted(player: RelayPlayer, trader: Trader, type: str, stamp: Stamp, accepted: bool = False) -> None:
    trader.line.keep_to_rate()
    if type == "report":
        trader.line.send_body(player.draft(trader, stamp))
    else:
        trader.line.send(type, stamp, **({"accepted": accepted} if type == "verdict" else {}))


def stale_answer(player: RelayPlayer, count: int) -> None:
    """A user sends an answer with another stamp."""
    trader = player.pick(any_phase(player))
    for _ in range(3):
        types = ["report", "pass"] if player.phase is Phase.REPORTING else ["verdict"]
        send_uncounted(player, trader, player.random.choice(types), other_stamp(player))
    trader.line.barrier()


def answer_out_of_turn(player: RelayPlayer, count: int) -> None:
    """A user sends the answer of another phase."""
    player.enter(player.random.choice(list(Phase)))
    trader = player.random.choice(player.joined)
    if player.phase is Phase.REPORTING:
        types = ["verdict"]
    elif player.phase is Phase.JUDGING:
        types = ["report", "pass"] + ["verdict"] * (trader.name not in player.round.book)
    else:
        types = ["report", "pass", "verdict"]
    entry = player.round.book.get(trader.name)
    accepted = not entry or (player.phase is Phase.BETWEEN and "accepted" not in entry.verdicts)
    send_uncounted(player, trader, player.random.choice(types), player.stamp, accepted)
    trader.line.barrier()


def second_answer(player: RelayPlayer, count: int) -> None:
    """A user answers, and then answers otherwise."""
    trader = player.pick(any_phase(player))
    if player.phase is Phase.REPORTING:
        player.answer([trader], passing=0.4)
        send_uncounted(player, trader, player.random.choice(["report", "report", "pass"]), player.stamp)
    else:
        player.send_verdict(trader, accepted := player.random.random() < 0.7)
        send_uncounted(player, trader, "verdict", player.stamp, not accepted)
    trader.line.barrier()


def malformed_answer(player: RelayPlayer, count: int) -> None:
    """A user sends a malformed answer."""
    trader = player.pick(any_phase(player))
    connection, corrupt = trader.line, player.random.choice([missing_fields, wrong_types, out_of_range])
    if player.phase is Phase.REPORTING:
        connection.channel = 3.7, 1.3
        connection.send_body(player.random.choice(list(corrupt(connection.draft(player.stamp)))).frame)
        player.send_pass(trader)
    else:
        rejecting = message("verdict", player.stamp, accepted=False)
        connection.send_frames(player.random.choice(list(corrupt(rejecting))).frame)
        player.send_verdict(trader)
        player.round.book[trader.name].verdicts += ("silent",)
    player.excuse(trader)
    connection.barrier()


def report_for_another(player: RelayPlayer, count: int) -> None:
    """A user reports under another's name."""
    trader = player.pick(Phase.REPORTING)
    victim = player.random.choice([other for other in player.traders[:6] if other is not trader])
    trader.line.send_body(player.draft(trader, name=victim.name))
    player.send_pass(trader)
    player.excuse(trader)
    trader.line.barrier()


def forged_report(player: RelayPlayer, count: int) -> None:
    """A user's report lacks its signature."""
    if not player.kit.keyed:
        raise NotPossible
    trader = player.pick(Phase.REPORTING)
    assert trader.keys
    body = player.draft(trader)
    forgeries = [
        body,
        to_frame(body, player.ann.keys),
        to_frame(body, SecretKeys.new(None)),
        pack(message("signed", body=body, signature=bytes(64))),
        pack(unpack(to_frame(player.draft(trader), trader.keys)) | {"body": body}),
    ]
    for earlier in player.model.rounds[-3:]:
        if entry := earlier.book.get(trader.name):
            forgeries.append(pack(message("signed", body=body, signature=trader.keys.sign(entry.report.body))))
    errors = len(trader.line.got("error", code="signature"))
    trader.line.send_frames(player.random.choice(forgeries))
    player.mark_answered(trader, counts=False)
    trader.has_slipped = True
    if player.random.random() < 0.5:  # the forgery was its first answer
        send_uncounted(player, trader, "report", player.stamp)
    trader.line.barrier()
    is_told = len(trader.line.got("error", code="signature")) > errors
    player.kit.should(is_told, f"ERROR `signature` for {trader.line.label}", "none", "R-verify-error")


def acceptance_without_secret(player: RelayPlayer, count: int) -> None:
    """With provable charges, a user accepts without its secret."""
    trader = player.pick(Phase.JUDGING)
    if "secret_hash" not in player.round.book[trader.name].report.fields:
        raise NotPossible
    trader.line.send("verdict", player.stamp, accepted=True, **player.random.choice([{}, {"secret": bytes(16)}]))
    player.waiting.remove(trader)
    trader.has_slipped = True
    trader.line.barrier()
    player.end_phase()
