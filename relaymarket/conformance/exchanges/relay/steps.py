"""What the users of a relay can do. Each step first plays on to a phase in which it applies."""

from collections.abc import Callable
from math import inf
from secrets import token_hex
from time import monotonic

from relaymarket.conformance.exchanges.relay.model import Entry
from relaymarket.conformance.exchanges.relay.player import EARLIEST, Phase, RelayPlayer
from relaymarket.conformance.exchanges.relay.traders import Connection, Trader
from relaymarket.conformance.exchanges.script import NotPossible
from relaymarket.conformance.harness.base import require
from relaymarket.conformance.samples.malformed import missing_fields, out_of_range, wrong_types
from relaymarket.conformance.samples.random_markets import draw_terms, similar_run
from relaymarket.conformance.spec.encodings import pack
from relaymarket.conformance.spec.keys import SecretKeys, to_frame
from relaymarket.conformance.spec.messages import Stamp, message, read, unpack

LATEST = 1.4  # of a deadline, by which a phase has to have ended


def _phase(player: RelayPlayer) -> Phase:
    return player.random.choice([Phase.REPORTING, Phase.JUDGING])


def _anyone(player: RelayPlayer) -> Trader:
    """A user in any state, before or after its answer, in any phase or between rounds."""
    if player.random.random() < 0.2:
        player.enter(Phase.BETWEEN)
        if others := player.joined[1:]:
            return player.random.choice(others)
    trader = player.pick(_phase(player))
    if player.random.random() < 0.5:
        player.answer([trader], passing=0.2)
        trader.line.barrier()
    return trader


# Honest rounds


def rounds(player: RelayPlayer, count: int) -> None:
    """{count} honest round{s}."""
    player.enter(Phase.BETWEEN)
    for trader in player.joined if count > 20 else ():
        if trader.may_be_suspended:  # each round would need a PING to find out
            _say_bye(player, trader)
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


# Coming and going


def join(player: RelayPlayer, count: int) -> None:
    """A new user joins."""
    player.enter(player.random.choice(list(Phase)))
    player.add_users(1)


def hello_again(player: RelayPlayer, count: int) -> None:
    """A user repeats its HELLO on the same connection."""
    player.greet(_anyone(player).line)


def _say_bye(player: RelayPlayer, trader: Trader) -> None:
    trader.line.stop_pinging()
    connection = player.remove(trader)
    connection.send("bye")
    connection.any_answer()
    connection.left_after = player.next_round_to_open - 1
    player.retire(trader, connection)
    player.is_presence_unsure |= player.phase is Phase.BETWEEN


def leave(player: RelayPlayer, count: int) -> None:
    """A user says BYE."""
    _say_bye(player, _anyone(player))


def leave_last(player: RelayPlayer, count: int) -> None:
    """The last answer of a phase is a BYE."""
    trader = player.pick(_phase(player))
    others = [other for other in player.waiting if other is not trader]
    player.answer(others, passing=0)
    for other in others:
        other.line.barrier()
    player.earliest_end = monotonic()
    _say_bye(player, trader)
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
    trader.connection = connection
    return connection


def _rejoin(player: RelayPlayer, trader: Trader) -> None:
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
    trader = _anyone(player)
    _rejoin(player, trader)
    player.take_stock(trader)


def rejoin_and_report_afresh(player: RelayPlayer, count: int) -> None:
    """A user that has reported starts again, and sends another report if it is asked."""
    trader = player.pick(Phase.REPORTING)
    player.send_report(trader)
    _rejoin(player, trader)
    player.hear_from(trader)
    player.round.present = None
    if trader.line.has("open", player.stamp):
        earlier = player.round.book[trader.name].report
        body = player.draft(trader)
        player.round.book[trader.name] = Entry(read(body, "user", keys=False), earlier_report=earlier)
        trader.line.send_body(body)
        trader.line.barrier()
    player.end_phase()


def former_connection_speaks(player: RelayPlayer, count: int) -> None:
    """A connection that was replaced sends an answer, or BYE."""
    trader = player.pick(_phase(player))
    if not trader.former:
        _rejoin(player, trader)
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
        _say_bye(player, trader)
        trader.has_slipped = False
    player.is_presence_unsure = True
    player.model.may_have_missed_rounds, player.phase = True, Phase.BETWEEN
    player.kit.timer_was_met()
    player.kit.pause(count)
    for trader in traders:
        player.greet(player.connect(trader))
        trader.line.send("pass", player.stamp)  # in case the relay still waits
    player.open_round()


# Messages that must not count


def _other_stamp(player: RelayPlayer) -> Stamp:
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


def _send_uncounted(player: RelayPlayer, trader: Trader, type: str, stamp: Stamp, accepted: bool = False) -> None:
    trader.line.keep_to_rate()
    if type == "report":
        trader.line.send_body(player.draft(trader, stamp))
    else:
        trader.line.send(type, stamp, **({"accepted": accepted} if type == "verdict" else {}))


def stale_answer(player: RelayPlayer, count: int) -> None:
    """A user sends an answer with another stamp."""
    trader = player.pick(_phase(player))
    for _ in range(3):
        types = ["report", "pass"] if player.phase is Phase.REPORTING else ["verdict"]
        _send_uncounted(player, trader, player.random.choice(types), _other_stamp(player))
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
    _send_uncounted(player, trader, player.random.choice(types), player.stamp, accepted)
    trader.line.barrier()


def second_answer(player: RelayPlayer, count: int) -> None:
    """A user answers, and then answers otherwise."""
    trader = player.pick(_phase(player))
    if player.phase is Phase.REPORTING:
        player.answer([trader], passing=0.4)
        _send_uncounted(player, trader, player.random.choice(["report", "report", "pass"]), player.stamp)
    else:
        player.send_verdict(trader, accepted := player.random.random() < 0.7)
        _send_uncounted(player, trader, "verdict", player.stamp, not accepted)
    trader.line.barrier()


def malformed_answer(player: RelayPlayer, count: int) -> None:
    """A user sends a malformed answer."""
    trader = player.pick(_phase(player))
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
        _send_uncounted(player, trader, "report", player.stamp)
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


# Recalling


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
            _recall(player, trader, model.rounds[number - 1].stamp)
        run, restart, number = model.rounds[random.choice(recent) - 1].stamp
        if restart:
            _recall(player, trader, (run, restart - 1, number))


def _recall(player: RelayPlayer, trader: Trader, stamp: Stamp) -> None:
    connection = trader.line
    connection.filed.pop(("settle", stamp), None)
    connection.send("recall", stamp)
    expected = f"SETTLE for {connection.label} with the stamp of its RECALL: restart {stamp[1]}, round {stamp[2]}"
    player.kit.until(lambda: connection.has("settle", stamp), expected, "R-recall")
    player.model.check_recalled(trader.name, connection.filed.pop(("settle", stamp)))


def recall_in_vain(player: RelayPlayer, count: int) -> None:
    """A user recalls a round that is not finished, and one of another run."""
    trader = player.pick(_phase(player))
    run, restart, number = player.stamp
    other_run = player.random.choice([*player.model.earlier_runs, token_hex(16)])
    stamps = [(other_run, restart, max(number - 1, 1)), (run, restart, number + 10**6), (run, restart, 0)]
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


# Deadlines


def silence(player: RelayPlayer, count: int) -> None:
    """A user gives no answer, and the deadline passes."""
    _sit_out(player, player.pick(_phase(player)), noise=None)


def noisy_silence(player: RelayPlayer, count: int) -> None:
    """A user gives no answer, while other messages keep coming."""
    silent = player.pick(_phase(player))
    sender = player.random.choice([silent, player.ann])
    noises: list[Callable[[], object]] = [
        sender.line.barrier,
        sender.line.barrier,
        lambda: player.greet(sender.line),
        lambda: _send_uncounted(player, sender, "pass", _other_stamp(player)),
    ]
    _sit_out(player, silent, player.random.choice(noises))


def _sit_out(player: RelayPlayer, silent: Trader, noise: Callable[[], object] | None) -> None:
    """The holder may answer late in the phase, which has to count and must not put the deadline off."""
    kit, deadline = player.kit, player.deadline

    def wait_until(time: float) -> None:
        while not player.is_phase_over() and monotonic() < time:
            if noise:
                noise()
            kit.wait(player.is_phase_over, min(deadline / 10, time - monotonic()))

    others = [trader for trader in player.waiting if trader not in (silent, player.holder)]
    player.answer(others)
    if player.random.random() < 0.5:
        wait_until(player.earliest_start + 0.6 * deadline)
    player.answer([player.holder], passing=0)
    for trader in *others, player.holder:
        trader.line.barrier()
    if player.is_phase_over():
        kit.depends_on_timing()
        require(False, "a PONG within the deadline", "the end of the phase before it", "R-pong")
    kit.timer_was_met()

    wait_until(player.seen_start + LATEST * deadline)
    for _ in range(3 if noise and not player.is_phase_over() else 0):
        player.ann.line.barrier()  # a relay that has time for these has had time to end the phase
    if not kit.wait(player.is_phase_over, deadline / 20):
        kit.depends_on_timing()
        came = f"no end after {monotonic() - player.seen_start:.2f} s"
        require(False, f"the end of the phase at its deadline of {deadline:g} s", came, "R-deadline")
    player.earliest_end = player.earliest_start + EARLIEST * deadline
    phase, stamp = player.phase, player.stamp
    player.leave_phase()
    if player.random.random() < 0.5:
        _send_uncounted(player, silent, "report" if phase is Phase.REPORTING else "verdict", stamp, accepted=True)
        silent.line.barrier()


def vanish(player: RelayPlayer, count: int) -> None:
    """A user stops without a BYE, while others go on joining and sending."""
    trader = _anyone(player)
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
    player.enter(_phase(player))
    player.kit.pause(count)
    player.end_phase(passing=0)


# Restarts


def restart(player: RelayPlayer, count: int) -> None:
    """The relay is killed, and started again."""
    _restart(player, change=None)


def restart_on_other_terms(player: RelayPlayer, count: int) -> None:
    """The relay is killed, and started again on other terms."""
    _restart(player, change=player.random.choice(["budget", "reprice_every", "policy", "policy_value"]))


def _restart(player: RelayPlayer, change: str | None) -> None:
    random, terms = player.random, player.model.terms
    if random.random() < 0.7:
        player.enter(random.choice(list(Phase)))
    drawn = draw_terms(random, policy=None if change == "policy" else terms["policy"])
    changed = {"policy": ["policy", "policy_value"], None: []}.get(change, [str(change)])
    player.start_relay(terms | {name: drawn[name] for name in changed}, player.kill_relay())
    if player.model.finished and random.random() < 0.5:
        recall(player, 1)


# The end of a run


def ending(player: RelayPlayer) -> None:
    """After the last round: END comes, the relay goes on serving until all have said BYE, and then it exits."""
    kit, random = player.kit, player.random
    kit.depends_on_timing(after=player.earliest_start + 0.9 * player.deadline - monotonic())
    for trader in player.joined:
        if not trader.slips:
            _await_end(player, trader)
    for trader in random.sample(player.joined, min(len(player.joined), 3)):
        trader.line.barrier()
        _recall(player, trader, player.stamp)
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
