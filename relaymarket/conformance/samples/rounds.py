"""The offers that the kit makes to a user: honest ones, and ones that fail exactly one check of section 7."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

from relaymarket.conformance.samples import channels
from relaymarket.conformance.spec import solver
from relaymarket.conformance.spec.messages import Fields
from relaymarket.conformance.spec.offers import commit, honest_numbers, policy_price, terms
from relaymarket.conformance.spec.solver import Book

Change = Callable[[Fields], Fields]  # from an offer to the fields that replace some of its own

HALF = terms("multiple", 0.5)
HOLDING = terms(reprice_every=3)


@dataclass(frozen=True)
class Sample:
    """One round, as the first user in the book sees it."""

    title: str
    terms: Fields = field(default_factory=terms)
    book: Book = channels.PLAIN
    round: int = 1
    markup: float = 1.0  # the price, as a multiple of the policy's
    shared: float | None = None  # the power handed out, in place of the budget
    alter: Change | None = None  # changes the numbers before the relay commits to them
    forge: Change | None = None  # changes the offer after the commitment is made
    opened: Fields = field(default_factory=dict)  # terms that OPEN has and PRICE has not
    place: tuple[int, int] = (1, 3)  # index and size

    @cached_property
    def numbers(self) -> Fields:
        honest = honest_numbers(self.terms, self.book, self.markup * policy_price(self.terms, self.book), self.shared)
        return honest | self.alter(honest) if self.alter else honest

    def offer(self, report: bytes, place: tuple[int, int] | None = None) -> Fields:
        offer = commit(self.numbers, report, *(place or self.place))
        return offer | self.forge(offer) if self.forge else offer


def _times(factor: float, *names: str) -> Change:
    return lambda offer: {name: offer[name] * factor for name in names}


def _set(**fields: object) -> Change:
    return lambda _: fields


def _larger_root(offer: Fields) -> Fields:
    """The other power at which the surplus is right. It lies beyond the ideal one."""
    wanted = solver.surplus(channels.PLAIN[0], offer["price"], offer["grant"])
    grant = float(solver.power_for(channels.PLAIN[0], offer["price"], wanted, least=False))
    return {"grant": grant, "payment": grant * offer["price"]}


PLAIN_ROUND = Sample("The optimal price, and the ideal power")

HONEST = {
    "optimal": PLAIN_ROUND,
    "clearing": Sample("The clearing price, where the optimal one is higher", terms("clearing"), channels.SATED),
    "unsold": Sample("An optimal price that leaves power unsold", book=channels.SATED),
    "bargain": Sample("Half the optimal price, where k is below 1", HALF),
    "free": Sample("A price of 0", terms("fixed", 0.0)),
    "capped": Sample("A lone buyer whose ideal power is the whole budget", terms("fixed", 0.01), channels.LONE),
    "priced-out": Sample("A grant of 0 at a price equal to b", terms("fixed", channels.PLAIN[0][1])),
    "unlinked": Sample("A grant of 0 for a user with a = 0", HALF, channels.UNLINKED),
    "minus-zero": Sample("A grant of −0.0, whose sign is in the leaf", book=channels.UNLINKED, alter=_set(grant=-0.0)),
    "nobody": Sample("A price of 0 in a book without buyers", book=channels.NOBODY[::-1]),
    "near-clearing": Sample("A price a hair below the clearing price", terms("multiple", 1 - 1e-10)),
    "barely-buying": Sample("A price a hair below b", terms("fixed", channels.PLAIN[0][1] * (1 - 1e-12))),
    "faint": Sample("A bargain where a and b are about 1e-9", HALF, channels.FAINT),
    "strong": Sample("A bargain where a and b are about 1e8", HALF, channels.STRONG),
    "held": Sample(
        "A held price below this book's clearing price", HOLDING, round=2, markup=0.6, alter=_set(held=True)
    ),
    "rounding": Sample("A grant and a total that are 3e-10 too large", alter=_times(1 + 3e-10, "grant", "allocated")),
    "sealed": Sample("A PRICE with `previous_seal`", forge=_set(previous_seal=bytes(range(32)))),
}

# By the check that they fail.
DISHONEST = {
    "terms": {
        "budget": Sample("PRICE has another budget than OPEN", book=channels.SATED, opened={"budget": 9.0}),
        "policy": Sample("PRICE has another policy than OPEN", opened={"policy": "clearing"}),
        "policy-value": Sample("PRICE has another multiple than OPEN", HALF, opened={"policy_value": 0.25}),
        "reprice-every": Sample("PRICE has another `reprice_every` than OPEN", opened={"reprice_every": 2}),
    },
    "commitment": {
        "other-root": Sample("The proof leads to another root", forge=_set(commitment=bytes(32))),
        "other-grant": Sample("The leaf holds another grant", forge=_times(1 + 1e-12, "grant")),
        "other-index": Sample("The index is a neighbour's", forge=_set(index=0)),
        "index-past-size": Sample("The index lies outside the book", place=(0, 1), forge=_set(index=1)),
        "long-proof": Sample(
            "The proof has a hash to spare", forge=lambda offer: {"proof": offer["proof"] + bytes(32)}
        ),
        "short-proof": Sample("The proof lacks a byte", forge=lambda offer: {"proof": offer["proof"][:-1]}),
    },
    "price-policy": {
        "fixed": Sample("The price is not the fixed one", terms("fixed", 0.25), markup=1 + 1e-8),
        "clearing": Sample("The price is above the clearing price that was promised", terms("clearing"), markup=1.1),
        "optimal": Sample("An optimal price is below the clearing price", markup=0.9),
        "multiple": Sample("The price is below the multiple of the clearing price", HALF, markup=0.9),
        "held-too-long": Sample("A price is held in a round that reprices", HOLDING, round=4, alter=_set(held=True)),
    },
    "grant-range": {
        "beyond-ideal": Sample(
            "The surplus is right, but at more than the ideal power", terms("multiple", 0.9), alter=_larger_root
        ),
        "barely-beyond": Sample("The grant is 1e-8 above the ideal power", alter=_times(1 + 1e-8, "grant", "payment")),
        "no-buyer": Sample(
            "A user that buys nothing gets power", terms("fixed", 2), alter=_set(grant=0.01, payment=0.02)
        ),
    },
    "surplus": {
        "short": Sample("The grant is a tenth short", alter=_times(0.9, "grant", "payment")),
        "barely-short": Sample("A bargained grant is 1e-7 short", HALF, alter=_times(1 - 1e-7, "grant", "payment")),
        "generous": Sample("A bargained grant is more than k allows", HALF, alter=_times(1.01, "grant", "payment")),
        "faint": Sample(
            "A grant is 1% short, where the surplus is only 1e-9",
            HALF,
            channels.FAINT[::-1],
            alter=_times(0.99, "grant", "payment"),
        ),
    },
    "payment": {
        "over": Sample("The payment is too large by one part in 1e8", alter=_times(1 + 1e-8, "payment")),
        "under": Sample("The payment is too small", alter=_times(0.9, "payment")),
        "faint": Sample(
            "A payment is 1% too large, where it is only 1e-9",
            HALF,
            channels.FAINT[::-1],
            alter=_times(1.01, "payment"),
        ),
    },
    "totals": {
        "withheld": Sample("k is below 1 while power is held back", HALF, shared=6.0),
        "over-budget": Sample("More than the budget is allocated", alter=_times(1 + 1e-8, "allocated")),
        "under-grant": Sample("Less than this one grant is allocated", alter=_set(allocated=0.001)),
        "not-scarce": Sample(
            "k is below 1 at the clearing price", terms("fixed", 0.125), alter=_set(clearing_price=0.125)
        ),
    },
}
