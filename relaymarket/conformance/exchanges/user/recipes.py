"""The random exchanges with a user: which steps each one mixes, and how the user is started for it."""

from functools import partial
from random import Random

from relaymarket.conformance.exchanges.catalogue import IDLES, Recipes
from relaymarket.conformance.exchanges.script import Action, Script, Step, mixture, step
from relaymarket.conformance.exchanges.user import steps
from relaymarket.conformance.exchanges.user.player import UserPlayer
from relaymarket.conformance.samples.random_markets import decades
from relaymarket.conformance.samples.random_offers import BENT_NUMBERS, CHEATS, PRICINGS
from relaymarket.conformance.spec.solver import Channel

recipes = Recipes(UserPlayer)

OFFERS: dict[Action, float] = {steps.rounds: 2, steps.cheat: 5, steps.other_terms: 4}
EVENTS: dict[Action, float] = {
    **OFFERS,
    steps.changed_held_price: 1.5,
    steps.skipped_rounds: 1,
    steps.high_round: 0.3,
    steps.unfinished_round: 2,
    steps.lost_settle: 2,
    steps.late_settles: 1.5,
    steps.odd_settle: 1,
    steps.burst_of_rounds: 0.3,
    steps.stale_open: 2,
    steps.stale_offer: 2,
    steps.early_offer: 0.5,
    steps.repeated_open: 1.5,
    steps.repeated_offer: 1.5,
    steps.stray_settle: 1,
    steps.stray_welcome: 1,
    steps.harmless_error: 1,
    steps.malformed: 2,
    steps.rejoin: 1.5,
    steps.restart: 1.5,
    steps.reopened_rounds: 0.7,
    steps.new_run: 0.7,
}
EDGES: list[Channel] = [(3.7, 0.0), (0.0, 1.3), (0.0, 0.0), (1e-30, 1e30), (1e30, 1e-30), (1e30, 1e30), (1e-30, 1e-30)]
NAMES = "user-1", "Zoë-用户-🛰", "𐐀" * 128, " a b ", "007", "../x'\"$y"


def _script(random: Random, script: list[Step], **settings: object) -> Script:
    usual = {
        "channel": (decades(random, -1, 2), decades(random, -3, 1)),
        "name": "user-1",
        "ping": None,  # the interval before --time-scale; None for one that is too long to matter
        "extensions": ["provable-charges"] if random.random() < 0.6 else [],
        "is_honest": False,  # whether the relay cheats only in steps that say so
        "ending": steps.ending,
    }
    return Script(random.getrandbits(32), tuple(script), usual | settings)


@recipes.add("Cheats, lost and stale messages, rejoins, restarts and new runs", copies=8)
def mixed(random: Random, copy: int) -> Script:
    script = mixture(random, EVENTS, 150)
    script += [step(random, steps.rate_error), *mixture(random, EVENTS, 5)] if copy % 4 == 0 else []
    return _script(random, script, name=NAMES[copy % len(NAMES)])


@recipes.add("Every cheat under one price policy, held and not", copies=len(PRICINGS))
def cheats(random: Random, copy: int) -> Script:
    pricing = list(PRICINGS)[copy - 1]
    faults = [*CHEATS * 2, *BENT_NUMBERS * 2]
    script = [step(random, steps.given_cheat, 1, pricing, how, fault) for how in steps.HOLDINGS for fault in faults]
    return _script(random, random.sample(script, len(script)))


@recipes.add("Honest and bent offers, under every policy and over the whole range of values", copies=4)
def offers(random: Random, copy: int) -> Script:
    reach = [30, 9][copy % 2]
    channel = decades(random, -reach, reach), decades(random, -reach, reach)
    return _script(random, mixture(random, OFFERS, 200), channel=channel)


@recipes.add("The same, where a or b is 0 or at the edge of its range", copies=len(EDGES))
def edges(random: Random, copy: int) -> Script:
    return _script(random, mixture(random, OFFERS, 60), channel=EDGES[copy - 1])


@recipes.add("A few honest rounds, and then the ending", copies=3)
def ending(random: Random, copy: int) -> Script:
    script = [step(random, steps.rounds, 2), *[step(random, steps.lost_settle)] * (copy - 1)]
    return _script(random, script, is_honest=True)


@recipes.add("Events among silences, idles and changing ping intervals", copies=4)
def timers(random: Random, copy: int) -> Script:
    waits = [steps.silence] * 2 + [steps.brief_idle, steps.other_ping_interval, steps.overdue_settle, steps.slow_offer]
    script = mixture(random, EVENTS, 15) + [step(random, action) for action in waits]
    return _script(random, random.sample(script, len(script)), ping=0.4)


@recipes.add("Events among outages, slow WELCOMEs and slow offers", copies=2)
def outages(random: Random, copy: int) -> Script:
    script = [step(random, steps.outage, seconds) for seconds in (1, 2, 4)] + mixture(random, EVENTS, 15)
    script += [step(random, action) for action in (steps.slow_welcome, steps.slow_offer, steps.slow_offer)]
    return _script(random, random.sample(script, len(script)))


@recipes.add("Over 1,000 rounds without a pause, and then more events")
def long_run(random: Random, copy: int) -> Script:
    script = [step(random, steps.rounds, 1050), *mixture(random, OFFERS, 40), *mixture(random, EVENTS, 40)]
    return _script(random, script)


@recipes.add("Over 65,536 rounds", soak_only=True)
def marathon(random: Random, copy: int) -> Script:
    return _script(random, [step(random, steps.rounds, 65_600), *mixture(random, EVENTS, 60)])


def _wait(random: Random, copy: int, action: Action, seconds: int, ping: float | None) -> Script:
    script = [step(random, steps.rounds), step(random, action, seconds), step(random, steps.cheat)]
    return _script(random, script, ping=ping)


for seconds in IDLES:
    for name, title, action, ping in [
        ("no-rounds", "The relay only answers PINGs", steps.idle, 3.0),
        ("no-messages", "Under a long ping interval, nothing is sent", steps.idle, 1000.0 + seconds),
        ("no-relay", "The relay is down", steps.outage, None),
    ]:
        recipes.add_idle(name, title, seconds, partial(_wait, action=action, seconds=seconds, ping=ping))
