"""The random exchanges with a user: which steps each one mixes, and how the user is started for it."""

from functools import partial
from random import Random

from relaymarket.conformance.exchanges.catalogue import IDLES, Recipes
from relaymarket.conformance.exchanges.script import Action, Script, Step, mixture, step
from relaymarket.conformance.exchanges.user.player import UserPlayer
from relaymarket.conformance.exchanges.user.steps import joining, offers, run_end, stray, timing
from relaymarket.conformance.samples.extended_markets import MARKETS
from relaymarket.conformance.samples.random_markets import decades
from relaymarket.conformance.samples.random_offers import BENT_NUMBERS, CHEATS, PRICINGS
from relaymarket.conformance.samples.texts import TWINS
from relaymarket.conformance.spec.messages import Fields
from relaymarket.conformance.spec.solver import Channel

recipes = Recipes(UserPlayer)

OFFERS: dict[Action, float] = {offers.rounds: 2, offers.cheat: 5, offers.other_terms: 4}
EVENTS: dict[Action, float] = {
    **OFFERS,
    offers.changed_held_price: 1.5,
    offers.skipped_rounds: 1,
    offers.high_round: 0.3,
    offers.unfinished_round: 2,
    offers.lost_settle: 2,
    offers.late_settles: 1.5,
    offers.odd_settle: 1,
    offers.burst_of_rounds: 0.3,
    stray.stale_open: 2,
    stray.stale_offer: 2,
    stray.early_offer: 0.5,
    stray.repeated_open: 1.5,
    stray.repeated_offer: 1.5,
    stray.stray_settle: 1,
    stray.stray_welcome: 1,
    stray.harmless_error: 1,
    stray.malformed: 2,
    joining.rejoin: 1.5,
    joining.restart: 1.5,
    joining.reopened_rounds: 0.7,
    joining.new_run: 0.7,
}
EDGES: list[Channel] = [(3.7, 0.0), (0.0, 1.3), (0.0, 0.0), (1e-30, 1e30), (1e30, 1e-30), (1e30, 1e30), (1e-30, 1e-30)]
USERS_MARKETS = [*MARKETS, {"scheme": "rules.py:mine", "weights": True}, {"scheme": "vcg", "cost": 0.0}]
NAMES = "user-1", "Zoë-用户-🛰", "𐐀" * 128, " a b ", "007", "../x'\"$y"


def usual_settings(random: Random) -> Fields:
    return {
        "channel": (decades(random, -1, 2), decades(random, -3, 1)),
        "name": "user-1",
        "ping": None,  # the interval before --time-scale; None for one that is too long to matter
        "market": {},  # of which the part is played that the user offers
        "others": 29,  # the users beside it, if the book is open
        "is_honest": False,  # whether the relay cheats only in steps that say so
        "ending": run_end.ending,
    }


def _script(random: Random, script: list[Step], **settings: object) -> Script:
    return Script(random.getrandbits(32), tuple(script), usual_settings(random) | settings)


@recipes.add("Cheats, lost and stale messages, rejoins, restarts and new runs", copies=8)
def mixed(random: Random, copy: int) -> Script:
    script = mixture(random, EVENTS, 150)
    script += [step(random, stray.rate_error), *mixture(random, EVENTS, 5)] if copy % 4 == 0 else []
    return _script(random, script, name=NAMES[copy % len(NAMES)])


@recipes.add("The same, under each extension that the user offers", copies=len(USERS_MARKETS))
def extended(random: Random, copy: int) -> Script:
    script = mixture(random, EVENTS, 70) + mixture(random, OFFERS, 50)
    return _script(random, script, market=USERS_MARKETS[copy - 1], name=TWINS[(copy - 1) % 3][copy % 2])


@recipes.add("Every cheat under one price policy, held and not", copies=len(PRICINGS))
def cheats(random: Random, copy: int) -> Script:
    pricing = list(PRICINGS)[copy - 1]
    faults = [*CHEATS * 2, *BENT_NUMBERS * 2]
    script = [step(random, offers.given_cheat, 1, pricing, how, fault) for how in offers.HOLDINGS for fault in faults]
    return _script(random, random.sample(script, len(script)))


@recipes.add("Honest and bent offers, under every policy and over the whole range of values", copies=4)
def whole_range(random: Random, copy: int) -> Script:
    reach = [30, 9][copy % 2]
    channel = decades(random, -reach, reach), decades(random, -reach, reach)
    return _script(random, mixture(random, OFFERS, 200), channel=channel)


@recipes.add("The same, where a or b is 0 or at the edge of its range", copies=len(EDGES))
def edges(random: Random, copy: int) -> Script:
    return _script(random, mixture(random, OFFERS, 60), channel=EDGES[copy - 1])


@recipes.add("A few honest rounds, and then the ending", copies=3)
def ending(random: Random, copy: int) -> Script:
    script = [step(random, offers.rounds, 2), *[step(random, offers.lost_settle)] * (copy - 1)]
    return _script(random, script, is_honest=True)


@recipes.add("Events among silences, idles and changing ping intervals", copies=4)
def timers(random: Random, copy: int) -> Script:
    waits = [timing.silence] * 2 + [
        timing.brief_idle,
        timing.other_ping_interval,
        timing.overdue_settle,
        timing.slow_offer,
    ]
    script = mixture(random, EVENTS, 15) + [step(random, action) for action in waits]
    return _script(random, random.sample(script, len(script)), ping=0.4)


@recipes.add("Events among outages, slow WELCOMEs and slow offers", copies=2)
def outages(random: Random, copy: int) -> Script:
    script = [step(random, timing.outage, seconds) for seconds in (1, 2, 4)] + mixture(random, EVENTS, 15)
    script += [step(random, action) for action in (timing.slow_welcome, timing.slow_offer, timing.slow_offer)]
    return _script(random, random.sample(script, len(script)))


@recipes.add("Over 1,000 rounds without a pause, and then more events")
def long_run(random: Random, copy: int) -> Script:
    script = [step(random, offers.rounds, 1050), *mixture(random, OFFERS, 40), *mixture(random, EVENTS, 40)]
    return _script(random, script)


@recipes.add("Over 65,536 rounds", soak_only=True)
def marathon(random: Random, copy: int) -> Script:
    return _script(random, [step(random, offers.rounds, 65_600), *mixture(random, EVENTS, 60)])


def _wait(random: Random, copy: int, action: Action, seconds: int, ping: float | None) -> Script:
    script = [step(random, offers.rounds), step(random, action, seconds), step(random, offers.cheat)]
    return _script(random, script, ping=ping)


for seconds in IDLES:
    for name, title, action, ping in [
        ("no-rounds", "The relay only answers PINGs", timing.idle, 3.0),
        ("no-messages", "Under a long ping interval, nothing is sent", timing.idle, 1000.0 + seconds),
        ("no-relay", "The relay is down", timing.outage, None),
    ]:
        recipes.add_idle(name, title, seconds, partial(_wait, action=action, seconds=seconds, ping=ping))
