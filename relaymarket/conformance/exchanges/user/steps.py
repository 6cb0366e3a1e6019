"""What the relay of a user can do. Most steps first play on to a random stage of a round."""

from itertools import pairwise
from secrets import token_hex
from time import monotonic

from relaymarket.conformance.exchanges.user.player import Stage, UserPlayer
from relaymarket.conformance.harness.base import require
from relaymarket.conformance.samples import random_offers
from relaymarket.conformance.samples.malformed import CORRUPTIONS
from relaymarket.conformance.samples.random_markets import similar_run
from relaymarket.conformance.spec.encodings import pack
from relaymarket.conformance.spec.messages import MAX_COUNT, Fields, Stamp, message
from relaymarket.conformance.spec.offers import message_of

IN_A_ROUND = Stage.REPORTED, Stage.HALF_OFFERED, Stage.JUDGED
BEFORE_THE_VERDICT = Stage.REPORTED, Stage.HALF_OFFERED


def _enter(player: UserPlayer, *stages: Stage) -> None:
    """Plays on to one of these stages, or to any. On the way the user shows that it has its latest WELCOME."""
    if not player.has_answered:
        player.play_round()
    player.enter(player.random.choice(stages or list(Stage)))


# Rounds


def rounds(player: UserPlayer, count: int) -> None:
    """{count} honest round{s}."""
    for _ in range(count):
        player.play_round()


def cheat(player: UserPlayer, count: int) -> None:
    """A round whose offer is bent or forged."""
    player.play_round(player.draw_cheat())


def other_terms(player: UserPlayer, count: int) -> None:
    """The terms change, and a round follows."""
    player.enter(Stage.BETWEEN)
    player.terms = random_offers.terms_for(player.random, player.channel)
    player.play_round(player.draw_cheat() if player.random.random() < 0.6 else None)


HOLDINGS = "set afresh", "held from a settled round", "held from a round that the user missed"


def given_cheat(player: UserPlayer, count: int, pricing: str, holding: str, cheat: str) -> None:
    """Under {0}, {1}, the offer has the fault `{2}`."""
    player.enter(Stage.BETWEEN)
    player.terms = random_offers.terms_for(player.random, player.channel, pricing)
    is_held = holding != HOLDINGS[0]
    if is_held:
        every = player.terms["reprice_every"] = player.random.choice([2, 3, 7, 1000])
        player.kit.round += -player.kit.round % every  # so that the next round is one that sets a price
        if cheat == "held":  # and in this case the one after it
            player.kit.round += every - 1
        if holding == HOLDINGS[1]:
            player.play_round()
        else:
            player.kit.round += 1
    player.open_round(cheat, held=is_held)
    player.enter(Stage.BETWEEN)


def changed_held_price(player: UserPlayer, count: int) -> None:
    """The price is bent in a round that may hold the last one."""
    player.enter(Stage.BETWEEN)
    player.terms |= {"policy": "optimal", "policy_value": 0.0, "reprice_every": 1000}
    player.play_round("price")


def skipped_rounds(player: UserPlayer, count: int) -> None:
    """The user is left out of some rounds."""
    player.enter(Stage.BETWEEN)
    player.kit.round += player.random.choice([1, 1, 2, 50])


def high_round(player: UserPlayer, count: int) -> None:
    """The round's number goes on to just below a power of 2 or 10, and past it."""
    player.enter(Stage.BETWEEN)
    edges = [2**7, 2**8, 1000, 2**15, 2**16, 2**24, 2**31, 2**32, 10**12, MAX_COUNT - 10**6]
    ahead = [edge for edge in edges if edge > player.kit.round + 2]
    if ahead:
        player.kit.round = player.random.choice(ahead[:3]) - 2
        rounds(player, 3)


def unfinished_round(player: UserPlayer, count: int) -> None:
    """A round ends before the user's verdict."""
    _enter(player, *BEFORE_THE_VERDICT)
    player.settle(is_lost=player.random.random() < 0.5, verdict=player.random.choice(["silent", "silent", "absent"]))


def lost_settle(player: UserPlayer, count: int) -> None:
    """A SETTLE is lost."""
    player.enter(Stage.JUDGED)
    player.settle(is_lost=True, **player.random.choice([{}, {}, {}, {"verdict": "unknown"}]))


def late_settles(player: UserPlayer, count: int) -> None:
    """The SETTLEs that were lost come, in any order."""
    _enter(player)
    for stamp in player.random.sample(list(player.lost), len(player.lost)):
        player.deliver(stamp)


def odd_settle(player: UserPlayer, count: int) -> None:
    """A SETTLE contradicts the verdict or the offer."""
    player.enter(Stage.JUDGED)
    changes = [{"verdict": "silent"}, {"verdict": "accepted"}, {"price": player.offer["price"] / 2}, {"payment": 1.0}]
    player.settle(False, **player.random.choice(changes))
    player.has_a_grievance = True


def burst_of_rounds(player: UserPlayer, count: int) -> None:
    """Ten OPENs come at once."""
    player.enter(Stage.BETWEEN)
    player.play_round()
    kit, stamps = player.kit, []
    for _ in range(10):
        kit.send_open()
        stamps.append(kit.stamp)
    kit.report()
    for stamp in stamps:
        for report in kit.answers(stamp, "report"):
            player.model.take_report(report, with_secret="provable-charges" in kit.in_use)
        player.lost[stamp] = _nothing(stamp, "absent")
        player.deliver(stamp)


def _nothing(stamp: Stamp, verdict: str) -> Fields:
    return message("settle", stamp, verdict=verdict, price=0.0, k=0.0, grant=0.0, payment=0.0)


# Messages that must change nothing


def _foreign(player: UserPlayer, round: int) -> Stamp:
    kit = player.kit
    other_run = player.random.choice([*player.earlier_runs, token_hex(16), similar_run(player.random, kit.run)])
    restarts = [kit.restart + 1, kit.restart - 1 if kit.restart else 2**32]
    return player.random.choice([(other_run, kit.restart, round), *((kit.run, other, round) for other in restarts)])


def _bad_offer(player: UserPlayer) -> Fields:
    return player.offer | {"commitment": bytes(32), "payment": player.offer["payment"] / 2 + 1}


def stale_open(player: UserPlayer, count: int) -> None:
    """An OPEN or END of another run or restart comes, or an OPEN of an earlier round."""
    _enter(player)
    kit, random = player.kit, player.random
    latest = player.opened["round"]
    stamp = _foreign(player, latest + random.choice([0, 1, 1000]))
    choices = [kit.opening(stamp), message("end", stamp)]
    if latest > 1:
        choices += [kit.opening((kit.run, kit.restart, random.choice([latest - 1, random.randint(1, latest - 1)])))] * 2
    stale = random.choice(choices)
    if stale["type"] == "open" and stale["round"] != latest:
        kit.forbid((stale["run"], stale["restart"], stale["round"]))
    kit.send(stale)


def stale_offer(player: UserPlayer, count: int) -> None:
    """A PRICE or GRANT with another stamp comes."""
    _enter(player, *IN_A_ROUND)
    kit, random = player.kit, player.random
    stamps = [_foreign(player, kit.round), (kit.run, kit.restart, kit.round + 1), *list(player.lost)[-2:]]
    stamps.append((kit.run, kit.restart, kit.round - 1))
    for frame in player.offer_frames(_bad_offer(player), random.choice(stamps))[: random.choice([1, 2, 2])]:
        kit.send_frames(frame)


def early_offer(player: UserPlayer, count: int) -> None:
    """A PRICE and a GRANT come before their round's OPEN."""
    _enter(player, Stage.BETWEEN)
    kit = player.kit
    for frame in player.offer_frames(_bad_offer(player), (kit.run, kit.restart, kit.round + 1)):
        kit.send_frames(frame)


def repeated_open(player: UserPlayer, count: int) -> None:
    """The round's OPEN comes again, perhaps on other terms."""
    _enter(player, *IN_A_ROUND)
    player.kit.send(player.random.choice([player.opened, random_offers.other_terms(player.random, player.opened)]))


def repeated_offer(player: UserPlayer, count: int) -> None:
    """A PRICE or GRANT comes a second time, perhaps with other numbers."""
    _enter(player, Stage.HALF_OFFERED, Stage.JUDGED)
    kit, sent = player.kit, player.frames[: 1 if player.stage is Stage.HALF_OFFERED else 2]
    numbers = random_offers.draw_numbers(player.random, player.channel, player.terms, False, None, None)
    other = player.random.choice(
        [_bad_offer(player), random_offers.with_proof(player.random, numbers, kit.reported.body)]
    )
    for frame in player.random.choice([sent, player.offer_frames(other, kit.stamp)]):
        if any((b"proof" in frame) == (b"proof" in first) for first in sent):  # only a GRANT has that field
            kit.send_frames(frame)


def stray_settle(player: UserPlayer, count: int) -> None:
    """A SETTLE comes for a report that the user never made."""
    _enter(player)
    kit = player.kit
    stamps = [(token_hex(16), kit.restart, kit.round), (kit.run, kit.restart + 1, kit.round)]
    stamp = player.random.choice([*stamps, (kit.run, kit.restart, kit.round + 2)])
    kit.send(message_of("settle", stamp, player.offer | {"verdict": "silent", "price": player.offer["price"] / 2 + 1}))
    player.has_a_grievance = True


def stray_welcome(player: UserPlayer, count: int) -> None:
    """A WELCOME comes that the user did not ask for."""
    _enter(player)
    kit = player.kit
    kit.send(message("welcome", player.random.choice([kit.stamp, _foreign(player, 0)]), ping=kit.ping))


def harmless_error(player: UserPlayer, count: int) -> None:
    """An ERROR comes after which a user carries on."""
    _enter(player)
    code = player.random.choice(["malformed", "too-large", "signature", "suspended", "secret", "later-code", ""])
    for _ in range(player.random.choice([1, 1, 12])):
        player.kit.send(message("error", code=code, reason=player.random.choice(["", "%s {0} \n\x00", "é" * 1000])))


def rate_error(player: UserPlayer, count: int) -> None:
    """ERROR `rate` comes."""
    _enter(player)
    player.kit.error("rate")
    player.may_put_off_recalls = True


def malformed(player: UserPlayer, count: int) -> None:
    """Malformed messages come."""
    _enter(player)
    kit, random, bad = player.kit, player.random, _bad_offer(player)
    fields = random.choice(
        [
            kit.opening((kit.run, kit.restart, kit.round + 500)),
            message_of("price", kit.stamp, bad),
            message_of("grant", kit.stamp, bad),
            message_of("settle", kit.stamp, bad | {"verdict": "silent", "price": bad["price"] / 2 + 1}),
            message("end", kit.stamp),
            message("error", code=random.choice(["full", "not-joined"]), reason="malformed on purpose"),
        ]
    )
    frames = [corrupted.frame for corrupted in random.choice(list(CORRUPTIONS.values()))(fields)]
    for frame in random.sample(frames, min(len(frames), 8)):
        (kit.send_body if fields["type"] == "price" else kit.send_frames)(frame)


# Joining again


def _drop_connection(player: UserPlayer, outage: float | None = None) -> None:
    """Makes the user join again, by an ERROR or by closing the socket."""
    kit, random = player.kit, player.random
    if outage is not None:
        kit.unbind()
        kit.pause(outage)
        kit.bind(kit.keys)
    elif player.times_replaced < 2 and random.random() < 0.3:  # at the third a user may give up
        player.times_replaced += 1
        kit.error("replaced")
    else:
        kit.error("not-joined")
    if random.random() < 0.3:
        stamp = kit.run, kit.restart, MAX_COUNT
        kit.before_welcome = [random.choice([kit.opening(stamp), message("end", stamp)])]
    player.has_answered = False


def _await_hello(player: UserPlayer, outage: float | None = None) -> None:
    kit = player.kit
    if outage is not None:
        kit.depends_on_timing()
    kit.joins_again("U-rejoin", within=0 if outage is None else 3 * kit.node.time_scale + kit.slack)
    player.welcomed()


def _draw_outage(player: UserPlayer) -> float | None:
    """Plays on to where the connection drops. A socket is closed only when nothing is on its way."""
    if player.random.random() < 0.75:
        _enter(player)
        return None
    _just_answered(player)
    return player.random.choice([0, 0.3])


def _just_answered(player: UserPlayer) -> None:
    player.enter(Stage.BETWEEN)
    player.enter(player.random.choice([Stage.REPORTED, Stage.JUDGED]))


def rejoin(player: UserPlayer, count: int) -> None:
    """The connection drops, and the same round goes on."""
    outage = _draw_outage(player)
    _drop_connection(player, outage)
    _await_hello(player, outage)
    kit = player.kit
    if player.stage is Stage.REPORTED and player.random.random() < 0.6:
        before = len(kit.answers(kit.stamp, "report"))
        kit.send(player.opened)
        kit.until(lambda: len(kit.answers(kit.stamp, "report")) > before, "the same REPORT again", "U-one-report")
    player.enter(Stage.BETWEEN)


def _start_again(player: UserPlayer, outage: float | None) -> None:
    """The round in play is lost, or was committed just before. Its SETTLE waits for a RECALL."""
    kit = player.kit
    if player.stage is not Stage.BETWEEN:
        is_committed = player.stage is Stage.JUDGED and player.random.random() < 0.5
        player.settle(is_lost=True, **({} if is_committed else {"verdict": "absent"}))
        kit.round -= not is_committed
    _drop_connection(player, outage)
    kit.restart += player.random.choice([1, 1, 1, 2])
    _await_hello(player, outage)


def restart(player: UserPlayer, count: int) -> None:
    """The relay starts again, and carries on with its run."""
    _start_again(player, _draw_outage(player))
    if player.random.random() < 0.6:
        for stamp in list(player.lost):
            player.deliver(stamp)
    player.play_round(player.random.choice([None, None, "price", player.draw_cheat()]))


def reopened_rounds(player: UserPlayer, count: int) -> None:
    """The relay starts again, and opens rounds that were settled."""
    _start_again(player, _draw_outage(player))
    kit = player.kit
    for stamp in list(player.lost):
        player.deliver(stamp)
    settled = player.model.latest_settled
    resume_after = kit.round
    for round in sorted({player.random.randint(1, settled), settled}) if settled else ():
        kit.send_open(round)
        kit.answer("pass", "report", rule="U-settled")
    kit.round = resume_after
    player.play_round()


def new_run(player: UserPlayer, count: int) -> None:
    """The relay starts a new run."""
    kit, outage = player.kit, _draw_outage(player)
    _drop_connection(player, outage)
    player.earlier_runs.append(kit.run)
    kit.run, kit.restart = token_hex(16), player.random.choice([0, kit.restart])
    kit.round = player.random.choice([0, 0, max(kit.round - 1, 0), kit.round])
    player.stage, player.lost = Stage.BETWEEN, {}
    _await_hello(player, outage)
    player.play_round()


# Time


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
    _enter(player, Stage.BETWEEN)
    kit = player.kit
    kit.answering.remove("hello")
    _drop_connection(player)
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
    _enter(player)
    _idle(player, count)


def brief_idle(player: UserPlayer, count: int) -> None:
    """For five ping intervals the relay only answers PINGs."""
    _enter(player)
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
    _enter(player)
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
    _enter(player)
    kit = player.kit
    kit.ping = kit.timer(0.3 if kit.ping > kit.timer(0.5) else 1.1)
    _start_again(player, outage=None)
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
    _just_answered(player)
    _start_again(player, count)


# The end of a run


def ending(player: UserPlayer) -> None:
    """END comes at any stage. The user recalls what is unsettled, and stops once it has that or the socket closes."""
    kit, random = player.kit, player.random
    _enter(player)
    if player.stage is not Stage.BETWEEN:
        player.settle(is_lost=True)
    player.recalled = set()
    kit.send(message("end", kit.stamp))
    player.await_recalls("after END")
    if player.recalled and player.lost and kit.ping > kit.patience and random.random() < 0.3:
        kit.unbind()
        kit.until(lambda: kit.exited, "that the user exits when the connection closes after END", "U-end")
        return
    for stamp in list(player.lost):
        player.deliver(stamp)
    kit.until(lambda: kit.exited, "that the user exits after END", "U-end", kit.patience + min(kit.ping, kit.timer(2)))
    kit.should(kit.wait(lambda: kit.got("bye"), kit.slack), "BYE before the user stops", "none", "U-bye")
    if not player.has_a_grievance:
        require(kit.programs[-1].status == 0, "the exit status 0", kit.programs[-1].status, "U-end")
