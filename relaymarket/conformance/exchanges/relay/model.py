"""What a relay's messages have to say, given the reports and verdicts that count. It knows nothing of connections."""

import struct
from collections.abc import Mapping
from dataclasses import dataclass, field
from hashlib import sha256
from math import fsum

from relaymarket.conformance.harness.base import require
from relaymarket.conformance.harness.market_checks import (
    check_budget,
    check_market,
    check_negotiated,
    check_policy,
    check_valued_prices,
)
from relaymarket.conformance.spec.keys import PublicKeys
from relaymarket.conformance.spec.messages import Fields, Message, Stamp
from relaymarket.conformance.spec.offers import all_terms, failed_checks, in_book, numbers_of
from relaymarket.conformance.spec.solver import Book, close
from relaymarket.conformance.spec.utilities import is_blurred, valuer_of

AMOUNTS = "price", "k", "grant", "payment"  # of a SETTLE
PRICING = "policy", "policy_value", "reprice_every", "scheme"  # a change in any of these ends a held price
RIVAL_PRICES = 0.1, 0.3, 0.6, 0.9, 0.999, 1.001, 1.1, 1.5, 3, 10  # as multiples of an optimal one


@dataclass
class ExpectedEntry:
    """One user's place in a book."""

    report: Message
    earlier_report: Message | None = None  # from before a reconnection, which may stand in its place
    verdicts: tuple[str, ...] = ("silent",)  # each one that its SETTLE may have
    offer: Fields | None = None  # the fields of PRICE and GRANT, if the user was there to get them
    settle: Message | None = None
    has_left: bool = False
    has_moved: bool = False  # to another connection
    spoils_step: int = 0  # the step of a negotiation in which its user gives a faulty answer
    rule: str = "R-settle"  # that a SETTLE with another verdict breaks


@dataclass
class ExpectedRound:
    stamp: Stamp
    terms: Fields
    priced_in: ExpectedRound | None = None  # the round whose price this one holds
    book: dict[str, ExpectedEntry] = field(default_factory=dict)
    price: float | None = None  # unknown if no user was sent PRICE
    present: int | None = None  # users that were sent OPEN; unknown if some came or went
    untold: dict[str, Fields] = field(default_factory=dict)  # in a negotiation, the a and b of each name

    @property
    def number(self) -> int:
        return self.stamp[2]

    def stated(self, name: str) -> Fields:
        """The terms, with all that decides what power is worth to this user."""
        return self.terms | self.untold.get(name, {}) | self.book[name].report.fields

    @property
    def channels(self) -> Book:
        """Each user's a and b, with its weight in them."""
        return [valuer_of(self.stated(name))[:2] for name in self.book]

    @property
    def has_exact_prices(self) -> bool:
        return not self.terms.keys() & {"negotiate", "utility"}


class RelayModel:
    def __init__(self, keys: PublicKeys | None) -> None:
        self.keys = keys
        self.run, self.restart = "", 0
        self.earlier_runs: list[str] = []
        self.terms: Fields = {}
        self.rounds: list[ExpectedRound] = []  # of this run, from round 1
        self.finished = 0  # the number of the latest round that is known to be over
        self.may_have_missed_rounds = False  # since no user was there to see them
        self.price_hashes: dict[int, bytes] = {}  # of this restart, by round
        self._settled = 0  # the number of the latest round with a SETTLE

    def start(self, terms: Fields, welcome: Message) -> None:
        """Takes the first WELCOME of a relay that was started with these terms."""
        self.terms, self.price_hashes = terms, {}
        self.may_have_missed_rounds = welcome["run"] == self.run
        if welcome["run"] == self.run:
            require(welcome["restart"] > self.restart, f"a restart above {self.restart}", welcome, "R-restart")
            del self.rounds[self.finished :]
        else:
            require(welcome["run"] not in self.earlier_runs, "a run that was not used before", welcome, "R-restart")
            require(welcome["restart"] == 0, "restart 0 at the first start of a run", welcome, "R-stamp")
            self.earlier_runs += [self.run] if self.run else []
            self.rounds, self.finished, self._settled = [], 0, 0
        self.run, self.restart = welcome["run"], welcome["restart"]

    def check_stamp(self, found: Message) -> None:
        same = (found["run"], found["restart"]) == (self.run, self.restart)
        require(same, f"the run {self.run[:8]}… and restart {self.restart}", found, "R-stamp")

    def open(self, opened: Message) -> ExpectedRound:
        number = opened["round"]
        if self.may_have_missed_rounds:
            require(number > self._settled, f"a round after {self._settled}, which is settled", opened, "R-restart")
            require(number < len(self.rounds) + 10**6, f"a round soon after {len(self.rounds)}", opened, "R-stamp")
            del self.rounds[number - 1 :]
        else:
            require(number == len(self.rounds) + 1, f"OPEN of round {len(self.rounds) + 1}", opened, "R-stamp")
        self.may_have_missed_rounds = False
        while len(self.rounds) < number:
            self._add_round()
        self.finished = number - 1
        return self.rounds[-1]

    def _add_round(self) -> None:
        added = ExpectedRound((self.run, self.restart, len(self.rounds) + 1), self.terms)
        if (added.number - 1) % self.terms["reprice_every"] and self.terms.get("scheme") != "vcg":
            previous = self.rounds[-1]
            if all(all_terms(previous.terms)[name] == all_terms(self.terms)[name] for name in PRICING):
                added.priced_in = previous.priced_in or previous
        self.rounds.append(added)

    def check_offers(self, offers: Mapping[str, tuple[Message, Message]]) -> None:
        """Takes the PRICE and the GRANT of each user in the open round's book who is still there."""
        current = self.rounds[-1]
        price = next(iter(offers.values()))[0]
        for other, _ in offers.values():
            require(other.frame == price.frame, "the same bytes as PRICE for all", other, "R-same-price")
        require(not self.keys or self.keys.signed(price), "PRICE with the relay's signature", price, "R-sign")
        require(all_terms(price.fields) == all_terms(current.terms), f"PRICE with {current.terms}", price, "R-book")
        self.price_hashes[current.number] = sha256(price.body).digest()
        names = ", ".join(current.book) if len(current.book) <= 12 else "all who reported"
        require(price["size"] == len(current.book), f"a book of {len(current.book)}: {names}", price, "R-book")

        for name, (_, grant) in offers.items():
            entry = current.book[name]
            entry.offer = price.fields | grant.fields
            if entry.earlier_report and in_book(entry.earlier_report, entry.offer):
                entry.report = entry.earlier_report
            expected = f"a proof that leads from the REPORT of {name} to the commitment"
            require(in_book(entry.report, entry.offer), expected, grant, "R-commitment")

        self._check_held(current, price)
        self._check_numbers(current, price.fields)

    def _check_numbers(self, current: ExpectedRound, price: Fields) -> None:
        grants = {place: entry.offer for place, entry in enumerate(current.book.values()) if entry.offer}
        rule = "R-scheme" if "scheme" in current.terms else "R-ksbs"
        if "negotiate" in current.terms:
            rule = "R-negotiate"
            check_negotiated(current.channels, price, grants)
        elif "utility" in current.terms:
            rule = "R-values"
            check_valued_prices([valuer_of(current.stated(name)) for name in current.book], price, RIVAL_PRICES)
            check_budget(current.channels, price, grants)
        else:
            check_market(current.channels, price, grants)
        for name, entry in current.book.items():
            if entry.offer and not is_blurred(stated := current.stated(name), price["price"]):
                failed = failed_checks(stated, entry.report, entry.offer)
                came = f"one that fails {', '.join(failed)}: {numbers_of(entry.offer)}"
                require(not failed, f"an offer that {name} accepts, as {valuer_of(stated)}", came, rule)

    def _check_held(self, current: ExpectedRound, price: Message) -> None:
        origin = current.priced_in
        require(price["held"] == bool(origin), f"held={bool(origin)} in round {current.number}", price, "R-held")
        if origin and origin.price is None and origin.has_exact_prices:
            check_policy(origin.channels, origin.terms, price["price"], "R-held")
        elif origin and origin.price is not None:
            expected = f"the price of round {origin.number}, {origin.price!r}"
            require(close(price["price"], origin.price), expected, price, "R-held")
        current.price = price["price"]
        if origin:
            origin.price = current.price

    def check_settle(self, name: str, settle: Message, rule: str = "") -> None:
        settled = self.rounds[settle["round"] - 1]
        entry = settled.book[name]
        rule = rule or entry.rule
        expected = f"SETTLE for {name} with the verdict {' or '.join(entry.verdicts)}"
        require(settle["verdict"] in entry.verdicts, expected, settle, rule)
        if known := entry.offer or (entry.settle and entry.settle.fields):
            amounts = {amount: known[amount] for amount in AMOUNTS}
            require(amounts.items() <= settle.fields.items(), f"SETTLE for {name} with {amounts}", settle, rule)
        entry.settle, entry.verdicts = settle, (settle["verdict"],)
        self._settled = max(self._settled, settled.number)

    def check_recalled(self, name: str, settle: Message) -> None:
        """Takes the answer to a RECALL of a finished round of this run."""
        recalled = self.rounds[settle["round"] - 1]
        if settle["verdict"] == "unknown" and recalled.number < self.finished - 1:
            verdict = "unknown"
        elif settle.stamp == recalled.stamp and name in recalled.book:
            self.check_settle(name, settle, "R-recall")
            return
        else:
            verdict = "absent"
        nothing = {"verdict": verdict} | dict.fromkeys(AMOUNTS, 0)
        require(nothing.items() <= settle.fields.items(), f"SETTLE for {name} with {nothing}", settle, "R-recall")

    def check_private(self, name: str, found: Message) -> None:
        """A few reports are enough, since a relay that gives one away gives them all away."""
        for other, entry in list(self.rounds[-1].book.items())[:4] if self.rounds else ():
            if other != name and not self.terms.keys() & {"open_book", "negotiate"}:
                numbers = {entry.report["a"], entry.report["b"]} - {0, *filter(_is_number, found.fields.values())}
                telling = [number for number in numbers if len(repr(number)) > 15]  # a round one may be chance
                secrets = [entry.report["salt"], *(struct.pack(">d", number) for number in telling)]
                leaks = any(secret in found.frame for secret in secrets)
                require(not leaks, f"nothing with the a, b or salt of {other}", found, "R-private")

    def right_totals(self, totals: Message) -> Fields:
        """Those fields of a TOTALS that the kit can know."""
        if totals["round"] > self.finished or (summed := self.rounds[totals["round"] - 1]).stamp != totals.stamp:
            return {}
        right = {"budget": summed.terms["budget"], "reported": len(summed.book), "present": summed.present}
        right["price"] = summed.price
        settles = [entry.settle for entry in summed.book.values()]
        if all(settles):
            accepted = [settle for settle in settles if settle and settle["verdict"] == "accepted"]
            right["accepted"] = len(accepted)
            right["sold"] = fsum(settle["grant"] for settle in accepted)
            right["revenue"] = fsum(settle["payment"] for settle in accepted)
            right["k"] = settles[0]["k"] if settles and settles[0] else None
        return {name: value for name, value in right.items() if value is not None}


def _is_number(value: object) -> bool:
    return isinstance(value, float)
