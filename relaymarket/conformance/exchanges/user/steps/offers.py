"""Rounds with honest and bent offers, and rounds that go unfinished."""

from relaymarket.conformance.exchanges.user.player import Stage, UserPlayer
from relaymarket.conformance.samples import random_offers
from relaymarket.conformance.samples.limits import WRAPS
from relaymarket.conformance.spec.messages import MAX_COUNT, Fields, Stamp, message

IN_A_ROUND = Stage.REPORTED, Stage.HALF_OFFERED, Stage.JUDGED
BEFORE_THE_VERDICT = Stage.REPORTED, Stage.HALF_OFFERED


def play_to(player: UserPlayer, *stages: Stage) -> None:
    """Plays on to one of these stages, or to any. On the way the user shows that it has its latest WELCOME."""
    if not player.has_answered:
        player.play_round()
    player.enter(player.random.choice(stages or list(Stage)))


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
        every = player.terms["reprice_every"] = player.random.choice([2, 3, 7, 1000, *(wrap + 2 for wrap in WRAPS)])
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
    play_to(player, *BEFORE_THE_VERDICT)
    player.settle(is_lost=player.random.random() < 0.5, verdict=player.random.choice(["silent", "silent", "absent"]))


def lost_settle(player: UserPlayer, count: int) -> None:
    """A SETTLE is lost."""
    player.enter(Stage.JUDGED)
    player.settle(is_lost=True, **player.random.choice([{}, {}, {}, {"verdict": "unknown"}]))


def late_settles(player: UserPlayer, count: int) -> None:
    """The SETTLEs that were lost come, in any order."""
    play_to(player)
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
            player.take_report(report)
        player.lost[stamp] = _nothing(stamp, "absent")
        player.deliver(stamp)


def _nothing(stamp: Stamp, verdict: str) -> Fields:
    return message("settle", stamp, verdict=verdict, price=0.0, k=0.0, grant=0.0, payment=0.0)
