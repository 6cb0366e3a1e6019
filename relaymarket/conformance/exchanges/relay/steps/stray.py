"""Messages that must not count."""

from relaymarket.conformance.exchanges.relay.player import RelayPlayer
from relaymarket.conformance.exchanges.relay.steps.honest import any_phase
from relaymarket.conformance.exchanges.relay.traders import Trader
from relaymarket.conformance.exchanges.relay.watcher import Phase
from relaymarket.conformance.exchanges.script import NotPossible
from relaymarket.conformance.samples.limits import other_stamps
from relaymarket.conformance.samples.malformed import missing_fields, out_of_range, wrong_types
from relaymarket.conformance.spec.encodings import pack
from relaymarket.conformance.spec.keys import SecretKeys, to_frame
from relaymarket.conformance.spec.messages import Stamp, message, unpack


def other_stamp(player: RelayPlayer) -> Stamp:
    earlier = [(run, *player.stamp[1:]) for run in player.model.earlier_runs]
    return player.random.choice(other_stamps(player.random, player.stamp) + earlier)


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
        connection.send_body(player.random.choice(list(corrupt(player.report_fields(trader)))).frame)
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
    place = player.traders.index(trader)
    twin = place + 1 if place % 2 else place - 1
    victim = player.random.choice([player.ann, *player.traders[twin : twin + 1] * 3])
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
