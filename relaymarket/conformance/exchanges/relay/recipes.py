"""The random exchanges with a relay: which steps each one mixes, and how the relay is started for it."""

from functools import partial
from random import Random

from relaymarket.conformance.exchanges.catalogue import IDLES, Recipes
from relaymarket.conformance.exchanges.relay.player import RelayPlayer
from relaymarket.conformance.exchanges.relay.steps import extensions, honest, lifetime, presence, recalls, stray, timing
from relaymarket.conformance.exchanges.script import Action, Script, Step, mixture, step
from relaymarket.conformance.samples.extended_markets import MARKETS
from relaymarket.conformance.samples.random_markets import draw_terms

recipes = Recipes(RelayPlayer)

EVENTS: dict[Action, float] = {
    honest.rounds: 3,
    honest.empty_rounds: 1,
    honest.rejection: 1,
    presence.join: 1.5,
    presence.hello_again: 1,
    presence.leave: 2,
    presence.leave_last: 0.5,
    presence.come_back: 1.5,
    presence.rejoin: 3,
    presence.rejoin_and_report_afresh: 0.5,
    presence.former_connection_speaks: 1.5,
    stray.stale_answer: 1.5,
    stray.answer_out_of_turn: 1.5,
    stray.second_answer: 1.5,
    stray.malformed_answer: 1,
    stray.report_for_another: 0.5,
    stray.forged_report: 1.5,
    extensions.acceptance_without_secret: 1,
    recalls.recall: 3,
    recalls.recall_in_vain: 0.7,
}


def _script(random: Random, script: list[Step], **settings: object) -> Script:
    usual = {
        "terms": draw_terms(random),
        "market": {},  # of which the part is played that the relay offers
        "deadline": 5.0,  # before --time-scale
        "interval": 0,
        "users": 3,  # that join before round 1
        "names": 14 + len(script),  # that are listed, for users to join under
        "last_round": None,
        "ending": lifetime.ending,
        "ledger": random.random() < 0.7,
        "feed": random.random() < 0.5,
    }
    return Script(random.getrandbits(32), tuple(script), usual | settings)


def _interleave(random: Random, script: list[Step], actions: list[Action]) -> list[Step]:
    """Puts each of these actions in at a random place, and follows some with a RECALL."""
    for action in actions:
        place = random.randint(1, len(script))
        script[place:place] = [step(random, action), step(random, random.choice([recalls.recall, honest.rounds]))]
    return script


@recipes.add("Joins, rejoins, BYE, RECALL and answers that must not count", copies=6)
def mixed(random: Random, copy: int) -> Script:
    return _script(random, mixture(random, EVENTS, 120), interval=0.03 if copy > 4 else 0)


@recipes.add("The same, with silences and deadlines", copies=6)
def deadlines(random: Random, copy: int) -> Script:
    waits: list[Action] = [*[timing.silence] * 4, *[timing.noisy_silence] * 4, timing.vanish]
    return _script(random, _interleave(random, mixture(random, EVENTS, 25), waits), deadline=0.6)


@recipes.add("The same, with restarts, held prices and changed terms", copies=5)
def restarts(random: Random, copy: int) -> Script:
    kills: list[Action] = [*[lifetime.restart] * 3, *[lifetime.restart_on_other_terms] * 3]
    terms = draw_terms(random, random.choice(["optimal", "multiple"]), reprice_every=random.choice([4, 5, 7, 1000]))
    script = _interleave(random, mixture(random, EVENTS, 20), kills if copy > 1 else kills[2:4])
    return _script(random, script, terms=terms, ledger=copy > 1, deadline=2.0)


@recipes.add("The same, up to a last round and the ending", copies=4)
def ending(random: Random, copy: int) -> Script:
    script = _interleave(random, mixture(random, EVENTS, 6), [lifetime.restart] * (copy % 2))
    return _script(random, script, last_round=10 + copy, interval=0.1, deadline=2.0, ledger=True)


@recipes.add("The same, with restarts, under each extension that the relay offers", copies=len(MARKETS))
def extended(random: Random, copy: int) -> Script:
    market = MARKETS[copy - 1]
    events = EVENTS | {extensions.witness: 4, extensions.long_report: 1, extensions.bad_demand: 2}
    script = _interleave(random, mixture(random, events, 45), [lifetime.restart_on_other_terms])
    is_costly = market.get("scheme") in ("nash", "vcg") or "negotiate" in market
    script += [step(random, honest.book, size) for size in (1, 2, 9 if is_costly else 33)]
    terms = draw_terms(random, ["multiple", "optimal", "fixed"][copy % 3], reprice_every=random.choice([1, 2, 3]))
    return _script(random, script, market=market, terms=terms, names=60, deadline=10.0, ledger=True)


# Whatever the seed, each way of setting a price gets its books. A value of None is drawn.
PRICINGS = [
    ("optimal", None, 1),
    ("optimal", None, 1),
    ("optimal", None, 2),
    ("clearing", None, 1),
    ("clearing", None, 3),
    ("fixed", 0.0, 1),
    ("fixed", 0.37, 2),
    ("fixed", 3e-9, 1),
    ("multiple", 0.5, 1),
    ("multiple", 2.5, 2),
    ("multiple", None, 1),
]


@recipes.add("Books of 1 to 12 users, over the whole range of values", copies=len(PRICINGS))
def books(random: Random, copy: int) -> Script:
    policy, value, reprice_every = PRICINGS[copy - 1]
    terms = draw_terms(random, policy, reprice_every) | ({} if value is None else {"policy_value": value})
    script = [step(random, honest.book, random.choice([1, 2, 2, 3, 3, 4, 5, 5, 6, 8, 12])) for _ in range(50)]
    return _script(random, script, terms=terms, ledger=False)


@recipes.add("Books of up to 300 users", copies=2)
def crowd(random: Random, copy: int) -> Script:
    sizes = [17, 33, 64, 65, random.randint(66, 127), 129] + [257, 300] * (copy == 1)
    script = [step(random, honest.book, size) for size in sizes]
    script += mixture(random, EVENTS, 3)
    terms = draw_terms(random, "multiple", reprice_every=1) | {"policy_value": 0.5 if copy == 1 else 1.0}
    return _script(random, script, terms=terms, names=sizes[-1] + 12, deadline=30.0)


@recipes.add("Over 1,000 rounds without a pause, and then more events")
def long_run(random: Random, copy: int) -> Script:
    script = [step(random, honest.rounds, 300), *mixture(random, EVENTS, 10), step(random, honest.empty_rounds, 750)]
    script += [*mixture(random, EVENTS, 20), step(random, lifetime.restart), step(random, recalls.recall)]
    return _script(random, script, users=2, ledger=True)


@recipes.add("Over 65,536 rounds", soak_only=True)
def marathon(random: Random, copy: int) -> Script:
    script = [step(random, honest.empty_rounds, 65_530), step(random, honest.rounds, 10), *mixture(random, EVENTS, 30)]
    return _script(random, script, users=1, ledger=False, feed=False, deadline=30.0)


def _no_users(random: Random, copy: int, seconds: int) -> Script:
    script = [
        step(random, honest.rounds),
        step(random, presence.everyone_leaves, seconds),
        step(random, recalls.recall),
    ]
    return _script(random, script, interval=0.2, feed=False)


def _no_rounds(random: Random, copy: int, seconds: int) -> Script:
    return _script(random, [step(random, recalls.recall)], interval=seconds)


def _no_answer(random: Random, copy: int, seconds: int) -> Script:
    return _script(random, [step(random, timing.slow_answer, seconds)], deadline=10.0 * seconds + 30)


for seconds in IDLES:
    recipes.add_idle("no-users", "Nobody is in the market", seconds, partial(_no_users, seconds=seconds))
    recipes.add_idle("no-rounds", "Users wait for the next round", seconds, partial(_no_rounds, seconds=seconds))
    recipes.add_idle("no-answer", "A round waits for an answer", seconds, partial(_no_answer, seconds=seconds))
