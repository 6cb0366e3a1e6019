"""Messages that must change nothing."""

from secrets import token_hex

from relaymarket.conformance.exchanges.user.player import Stage, UserPlayer
from relaymarket.conformance.exchanges.user.steps.offers import IN_A_ROUND, play_to
from relaymarket.conformance.samples import random_offers
from relaymarket.conformance.samples.limits import WRAPS, other_starts
from relaymarket.conformance.samples.malformed import CORRUPTIONS
from relaymarket.conformance.samples.texts import draw_reason
from relaymarket.conformance.spec.messages import Fields, Stamp, message, read
from relaymarket.conformance.spec.offers import message_of

HARMLESS_CODES = [
    *("malformed", "too-large", "signature", "suspended", "secret", "last-price", "weight", "demand"),
    *("later-code", "", "FULL", "full ", "keys", "version-2", "not-joined\x00"),
]


def _foreign(player: UserPlayer, round: int) -> Stamp:
    kit = player.kit
    earlier = [(run, kit.restart, round) for run in player.earlier_runs]
    return player.random.choice(other_starts(player.random, (kit.run, kit.restart, round)) + earlier)


def _bad_offer(player: UserPlayer) -> Fields:
    return player.offer | {"commitment": bytes(32), "payment": player.offer["payment"] / 2 + 1}


def stale_open(player: UserPlayer, count: int) -> None:
    """An OPEN or END of another run or restart comes, or an OPEN of an earlier round."""
    play_to(player)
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
    """A PRICE, GRANT or BOOK with another stamp comes."""
    play_to(player, *IN_A_ROUND)
    kit, random = player.kit, player.random
    stamps = [_foreign(player, kit.round), (kit.run, kit.restart, kit.round + 1), *list(player.lost)[-2:]]
    stamps += [(kit.run, kit.restart, kit.round + by) for by in (-1, random.choice(WRAPS))]
    stamp = random.choice(stamps)
    if "open_book" in player.market:
        kit.send(message("book", stamp, first=0, entries=[{"report": b"", "grant": 0.0, "payment": 0.0}] * 9))
    for frame in player.offer_frames(_bad_offer(player), stamp)[: random.choice([1, 2, 2])]:
        kit.send_frames(frame)


def early_offer(player: UserPlayer, count: int) -> None:
    """A PRICE and a GRANT come before their round's OPEN."""
    play_to(player, Stage.BETWEEN)
    kit = player.kit
    for frame in player.offer_frames(_bad_offer(player), (kit.run, kit.restart, kit.round + 1)):
        kit.send_frames(frame)


def repeated_open(player: UserPlayer, count: int) -> None:
    """The round's OPEN comes again, perhaps on other terms."""
    play_to(player, *IN_A_ROUND)
    player.kit.send(player.random.choice([player.opened, random_offers.other_terms(player.random, player.opened)]))


def repeated_offer(player: UserPlayer, count: int) -> None:
    """A PRICE or GRANT comes a second time, perhaps with other numbers."""
    play_to(player, Stage.HALF_OFFERED, Stage.JUDGED)
    kit, sent = player.kit, player.frames[:-1] if player.stage is Stage.HALF_OFFERED else player.frames
    terms = player.offer | {"size": 3, "index": 1}
    numbers = random_offers.draw_numbers(player.random, player.user, terms, False, None, None)
    other = player.random.choice(
        [_bad_offer(player), random_offers.with_proof(player.random, numbers, kit.reported.body)]
    )
    sent_types = {read(frame, "relay", kit.keyed).type for frame in sent}
    for frame in player.random.choice([sent, player.offer_frames(other, kit.stamp)]):
        if read(frame, "relay", kit.keyed).type in sent_types:
            kit.send_frames(frame)


def stray_settle(player: UserPlayer, count: int) -> None:
    """A SETTLE comes for a report that the user never made."""
    play_to(player)
    kit = player.kit
    stamps = [(token_hex(16), kit.restart, kit.round), (kit.run, kit.restart + 1, kit.round)]
    stamp = player.random.choice([*stamps, (kit.run, kit.restart, kit.round + 2)])
    kit.send(message_of("settle", stamp, player.offer | {"verdict": "silent", "price": player.offer["price"] / 2 + 1}))
    player.has_a_grievance = True


def stray_welcome(player: UserPlayer, count: int) -> None:
    """A WELCOME comes that the user did not ask for."""
    play_to(player)
    kit = player.kit
    kit.send(message("welcome", player.random.choice([kit.stamp, _foreign(player, 0)]), ping=kit.ping))


def harmless_error(player: UserPlayer, count: int) -> None:
    """An ERROR comes after which a user carries on."""
    play_to(player)
    code = player.random.choice(HARMLESS_CODES)
    for _ in range(player.random.choice([1, 1, 12])):
        player.kit.send(message("error", code=code, reason=draw_reason(player.random)))


def rate_error(player: UserPlayer, count: int) -> None:
    """ERROR `rate` comes."""
    play_to(player)
    player.kit.error("rate")
    player.may_put_off_recalls = True


def malformed(player: UserPlayer, count: int) -> None:
    """Malformed messages come."""
    play_to(player)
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
