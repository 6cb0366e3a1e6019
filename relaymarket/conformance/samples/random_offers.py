"""Offers to one user, drawn at random: honest ones, and ones with a number bent.

A user cannot see the book, so an offer is worked out from a price and a k alone. Nothing here says which offers are
good. The checks of section 7 decide that, and a bend may well stay within their tolerance.
"""

from random import Random

from relaymarket.conformance.samples.limits import WRAPS, flipped
from relaymarket.conformance.samples.random_markets import decades, draw_terms, in_range
from relaymarket.conformance.samples.texts import TWINS
from relaymarket.conformance.spec import merkle, solver
from relaymarket.conformance.spec.messages import MAX_COUNT, TERMS, Fields
from relaymarket.conformance.spec.solver import Channel
from relaymarket.conformance.spec.utilities import AnyValuer, PaperValuer

BENT_NUMBERS = "price", "clearing_price", "k", "grant", "payment", "allocated"
CHEATS = (
    *BENT_NUMBERS * 2,
    *("held", "withheld", "not-scarce", "beyond-ideal", "under-grant", "nothing"),
    *("terms", "terms", "proof", "proof", "signature"),
)
PRICINGS = {
    "the optimal price": "optimal",
    "the clearing price": "clearing",
    "a fixed price": "fixed",
    "a multiple below 1": "multiple",
    "a multiple from 1 up": "multiple",
}
LONGEST_PROOF = 32  # hashes


def terms_for(random: Random, channel: Channel, pricing: str | None = None) -> Fields:
    """Terms under which this channel sometimes buys, and sometimes wants the whole budget."""
    a, b = channel[0] or 1.0, channel[1] or 1.0
    pricing = pricing or random.choice(list(PRICINGS))
    terms = draw_terms(random, PRICINGS[pricing])
    if random.random() < 0.8:
        terms["budget"] = in_range(a / b * decades(random, -2, 3))
    values = {
        "a fixed price": min(_price_near(random, b), 1e30),
        "a multiple below 1": random.choice([0.5, 0.999999, decades(random, -3, 0)]),
        "a multiple from 1 up": random.choice([1.0, 1.5, decades(random, 0, 1)]),
    }
    terms["policy_value"] = values.get(pricing, 0.0)
    return terms


def _price_near(random: Random, b: float) -> float:
    below = [decades(random, -2, 0), decades(random, -2, 0), decades(random, -9, 0), 1 - decades(random, -14, -2)]
    return b * random.choice([*below, *below, 0, 1, decades(random, 0, 2), decades(random, 0, 2)])


def _bent(random: Random, value: float, usual: float) -> float:
    """`usual` is a size that the value could have had, for where it is 0."""
    if value == 0:
        return usual * random.choice([1, 1e-3, 1e-12])
    step = random.choice([3e-10, 3e-9, 3e-9, 2e-8, 1e-5, 0.01, 0.5])
    return value * (1 + random.choice([step, -step]))


def draw_numbers(
    random: Random, user: AnyValuer, terms: Fields, held: bool, last_price: float | None, cheat: str | None
) -> Fields:
    """The numbers of a PRICE and a GRANT. Those that follow from a bent one agree with it, so that one check fails.

    `terms` also has the `size` of the book.
    """
    policy, value, budget = terms["policy"], terms["policy_value"], terms["budget"]
    usual_price = user.entry or 1.0
    scheme = terms.get("scheme", "ksbs")

    def bend(name: str, number: float, usual: float) -> float:
        return _bent(random, number, usual) if cheat == name else number

    price = last_price if held and last_price is not None else _price_near(random, usual_price)
    price = value if policy == "fixed" else price
    may_be_scarce = held or policy == "fixed" or (policy == "multiple" and value < 1 and price > 0)
    is_scarce = may_be_scarce and scheme != "vcg" and random.random() < 0.6
    if scheme == "vcg":
        clearing = price * (random.choice([0.5, 1, 2]) if policy in ("fixed", "rule") else 1)
        price = max(price, clearing)
    elif held or policy == "fixed":
        clearing = (price or usual_price) * (decades(random, 0.001, 2) if is_scarce else decades(random, -2, 0))
    elif policy == "multiple":
        clearing = price / value * (1 if is_scarce else random.choice([1, value if value < 1 else 0.5]))
    else:
        clearing = price * (1 if policy == "clearing" else random.choice([1, 1, random.random()]))
    if cheat in ("price", "clearing_price") and not held and policy in ("optimal", "multiple"):
        clearing = price / (value or 1)  # so that the policy leaves no room for the bend
    price, clearing = bend("price", price, usual_price), bend("clearing_price", clearing, usual_price)
    if cheat == "not-scarce":
        clearing = price * random.choice([1, 1, 0.5])

    k, ideal = 1.0, user.ideal(budget, price)
    grant = ideal
    if is_scarce or cheat in ("withheld", "not-scarce", "beyond-ideal"):
        k = random.choice([random.random(), random.random(), decades(random, -4, 0), 1 - decades(random, -12, -2)])
        grant = user.power_for(budget, price, k)
        if cheat == "beyond-ideal" and ideal and price and isinstance(user, PaperValuer):
            grant = float(solver.power_for(user, price, k * user.surplus(price, ideal), least=False))
    if scheme == "even" and cheat != "beyond-ideal":
        grant = min(ideal, budget / terms["size"])
    grant = 0.0 if cheat == "nothing" else bend("grant", grant, budget)
    payment = price * grant
    if scheme == "vcg":
        payment *= random.choice([1, 1, 0.5, 0])
    elif ":" in scheme and random.random() < 0.7:  # a researcher's own may ask as much as the grant is worth
        payment = user.surplus(0, grant)

    is_sold_out = k < 1 or random.random() < 0.4
    allocated = budget if is_sold_out else random.choice([grant, random.uniform(grant, budget)])
    if cheat == "withheld":
        allocated = max(grant, budget * (1 - random.choice([3e-9, 1e-6, 0.3])))
    elif cheat == "under-grant":
        allocated = grant * (1 - random.choice([3e-9, 1e-6, 0.3]))
    numbers = {
        "price": price,
        "clearing_price": clearing,
        "k": min(bend("k", k, 1), 1.0),
        "grant": grant,
        "payment": bend("payment", payment, usual_price * budget),
        "allocated": bend("allocated", allocated, budget),
    }
    return terms | {"held": held} | {name: min(abs(number), 1e100) for name, number in numbers.items()}


def other_terms(random: Random, terms: Fields) -> Fields:
    """The terms with one of them changed, if only in its last digits."""
    name = random.choice(list(TERMS))
    factor = random.choice([1 - 1e-12, 0.5])
    changes = {
        "budget": in_range(terms["budget"] * factor),
        "policy": "clearing" if terms["policy"] == "optimal" else "optimal",
        "policy_value": terms["policy_value"] * factor or 0.5,
        "reprice_every": terms["reprice_every"] + random.choice([1, *WRAPS]),
    }
    return terms | {name: changes[name]}


def other_extended_terms(random: Random, terms: Fields) -> Fields:
    """The terms with one of an extension changed or left out, for a PRICE. An OPEN like that would stop the user."""
    name = random.choice([name for name in terms if name not in TERMS])
    twins = dict(TWINS)
    if name == "cost":
        return terms | {name: terms[name] * (1 - 1e-12) or 1e-30}
    if terms[name] in twins:
        return terms | {name: twins[terms[name]]}
    return {other: terms[other] for other in terms if other != name}


def with_cost(random: Random, numbers: Fields) -> Fields:
    """The same offer, in which the relay's cost is the floor that the clearing price was, or lies below it."""
    cost = min(numbers["clearing_price"], 1e30)
    if numbers["k"] < 1 or numbers["held"] or random.random() < 0.3:
        return numbers | {"cost": cost * random.choice([0, 0.5])}
    return numbers | {"cost": cost, "clearing_price": cost * random.choice([0, 0.5])}


def draw_place(random: Random) -> Fields:
    """A place in a book of any size up to the largest that a proof has room for."""
    while True:
        power = 2 ** random.choice([random.randint(1, 8), random.randint(1, 32), 32, random.randint(32, 52)])
        size = random.choice([random.randint(1, 9), random.randint(2, 20_000), power, power + 1, power - 1, power + 5])
        index = random.choice([0, size - 1, size - 1, random.randrange(size), random.randrange(size)])
        if merkle.proof_length(index, size) <= LONGEST_PROOF:
            return {"size": size, "index": index}


def with_proof(random: Random, numbers: Fields, report: bytes) -> Fields:
    """The offer, committed at its place."""
    index, size = numbers["index"], numbers["size"]
    proof = random.randbytes(32 * merkle.proof_length(index, size))
    root = merkle.root_from_proof(merkle.leaf(numbers["grant"], numbers["payment"], report), index, size, proof)
    return numbers | {"proof": proof, "commitment": root}


def with_false_proof(random: Random, offer: Fields) -> Fields:
    proof, index, size = offer["proof"], offer["index"], offer["size"]
    changes = [
        {"commitment": flipped(random, offer["commitment"])},
        {"proof": flipped(random, proof or bytes(32))},
        {"proof": (proof + random.randbytes(random.choice([1, 32])))[:1024]},
        {"proof": proof[: -random.choice([1, 32, 1024])]},
        {"index": min(index + 2 ** (size - 1).bit_length(), MAX_COUNT)},
        {"index": random.choice([index ^ 1, size, index + random.choice(WRAPS)])},
        {"size": random.choice([0, index, min(2 * size, MAX_COUNT), size + 1])},
        {"payment": offer["payment"] * (1 - 1e-12)},
    ]
    return offer | random.choice(changes)
