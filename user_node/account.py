"""A user's dealings in one run: what it reported, how it judged its grants, and what was settled.

It does no I/O. It returns what to send, and adds to `events` what else the driver has to do.
"""

import logging
import os
from collections.abc import Callable
from dataclasses import dataclass
from hashlib import sha256

from msgspec.structs import replace

from protocol import codec, commitment
from protocol import messages as m
from protocol.extensions import PROVABLE_CHARGES, UTILITIES, needs_d
from protocol.limits import LARGEST, MAX_OPEN_BOOK, MAX_TEXT, REMEMBERED_PRICES, SMALLEST
from protocol.step_limits import MAX_OWN_STEPS, MAX_STEPS
from protocol.transport.dialer import ClientKeys
from user_node.channel import Channel
from user_node.checks.buyer import Buyer
from user_node.checks.offer import check_grant, check_policy
from user_node.checks.open_book import BookChecker
from user_node.checks.scheme import Line, Rejection, SchemeChecks
from user_node.checks.schemes import checks_by_name
from user_node.checks.valuation import PAPERS, Valuation
from user_node.events import Deliver, Event, KeepSettlement, KeepVerdict, Measure
from user_node.radio import Delivery
from user_node.receipts import Answered, Receipt, VerdictReceipt
from user_node.settlement import Settlement

log = logging.getLogger("relaymarket.user")

# It gets the true channel and the latest settlement, and returns the channel to report, or None to pass.
Strategy = Callable[[Channel, Settlement | None], Channel | None]

MAX_UNSETTLED = 1000  # Only a relay that never answers RECALL gets a user this far.


@dataclass(slots=True)
class _Report:
    """A report, and what has come of it so far."""

    true: Channel
    reported: Buyer
    budget: float
    body: bytes
    secret: bytes = b""
    price: m.Price | None = None
    price_body: bytes = b""
    price_signature: bytes = b""
    grant: m.Grant | None = None
    book: dict[int, m.BookEntry] | None = None  # An open book's entries, by their index.
    verdict: m.Verdict | None = None
    step: int = 0  # In a negotiation, the latest that was answered.


@dataclass
class Account:
    name: str
    keys: ClientKeys | None = None
    strategy: Strategy | None = None
    has_radio: bool = False
    book_checker: BookChecker | None = None  # A user has one in an open book.
    checks_of: Callable[[str], SchemeChecks] = checks_by_name
    random_bytes: Callable[[int], bytes] = os.urandom
    valuation: Valuation = PAPERS
    weight: float = 1.0
    relay: str = ""  # Only one of several relays has a name.

    def __post_init__(self) -> None:
        self.label = f"{self.name} (at {self.relay})" if self.relay else self.name  # It is for the log.
        self.events: list[Event] = []
        self.disputes = 0  # It counts rejected grants, settlements that were not as agreed, and short deliveries.
        self.unsettled: dict[m.Stamp, _Report] = {}
        self._run = ""
        self._extensions: tuple[str, ...] = ()  # Those in use on the present connection.
        self._opened: m.Open | None = None
        self._answer: bytes | None = None  # None while the channel is being measured.
        self._payloads_on_air = 0
        self._agreed_round = 0  # The latest round that was settled on a grant which this user accepted.
        self.latest_settled: Settlement | None = None
        self._seen_prices: dict[int, bytes] = {}  # In an open book, the hash of each recent PRICE by its round.

    @property
    def is_settled(self) -> bool:
        return not self.unsettled and not self._payloads_on_air

    @property
    def standing_grant(self) -> Settlement | None:
        """The latest grant, if it was agreed, until the next round is settled or goes by without this user."""
        last, opened = self.latest_settled, self._opened
        if not (last and opened and last.round == self._agreed_round):
            return None
        awaits_next = opened.round == last.round + 1 and opened.stamp in self.unsettled
        return last if opened.round == last.round or awaits_next else None

    def resume(self, receipt: Receipt) -> None:
        """Take up where an earlier process left off, given each of its receipts in order."""
        if isinstance(receipt, VerdictReceipt):
            report = receipt.reported
            self._turn_to(report.run)
            self.unsettled[report.stamp] = _Report(
                true=Channel(*receipt.true_channel),
                reported=self.valuation.buyer_of(report),
                budget=receipt.budget,
                body=receipt.report,
                grant=receipt.grant,
                verdict=receipt.verdict,
            )
        else:
            self._turn_to(receipt.run)
            # A report that was never judged left no receipt, and its settlement is of use only for its price.
            unknown = _Report(true=Channel(0, 0), reported=Buyer(0, 0), budget=0.0, body=b"")
            self._close(receipt, self.unsettled.get(receipt.stamp, unknown), receipt.delivery)

    def join(self, welcome: m.Welcome) -> None:
        if welcome.run != self._run and self.unsettled:
            log.warning("%s: the relay has begun a new run; the last round of the old one stays unsettled", self.label)
        self._turn_to(welcome.run)
        if self.latest_settled and welcome.round < self.latest_settled.round:
            log.warning(
                "%s: the relay is back at round %d, but has settled round %d. Its ledger has lost rounds, "
                "as an older copy would have; we sit those out",
                *(self.label, welcome.round, self.latest_settled.round),
            )
        self._extensions = welcome.extensions
        if self._opened and (self._opened.run, self._opened.restart) != (welcome.run, welcome.restart):
            self._opened = None
            self._seen_prices.clear()

    def _turn_to(self, run: str) -> None:
        if run != self._run:
            self._run = run
            self.latest_settled = None
            self._agreed_round = 0
            self.unsettled.clear()

    def abandon(self) -> float:
        """Forget the reports that cannot be charged. Returns how many seconds the open round may still take."""
        self.unsettled = {stamp: report for stamp, report in self.unsettled.items() if report.verdict}
        return self._opened.deadline if self._opened and self._opened.stamp in self.unsettled else 0.0

    # A round opens.

    def answer(self, opened: m.Open) -> bytes | None:
        """The REPORT or PASS to send. None for an OPEN that is out of date, or whose channel is not yet measured."""
        if self._opened and opened.round < self._opened.round:
            return None
        settled = self.latest_settled is not None and opened.round <= self.latest_settled.round
        if not settled and self._opened and opened.round == self._opened.round:
            return self._answer
        self._opened = opened
        if settled or opened.stamp in self.unsettled:
            return self.measured(opened, None)
        self._answer = None
        self.events.append(Measure(opened))
        return None

    def measured(self, opened: m.Open, true: Channel | None) -> bytes | None:
        """The REPORT or PASS to send. None if the relay has moved on while a radio measured."""
        if opened is not self._opened:
            return None
        reported = self.strategy(true, self.latest_settled) if true and self.strategy else true
        if true and reported:
            self._answer = self._report(opened, true, reported)
        else:
            self._answer = codec.encode(m.Pass(**opened.stamp.header))
        return self._answer

    def _report(self, opened: m.Open, true: Channel, reported: Channel) -> bytes:
        stamp = opened.stamp
        drawn = self.random_bytes(32)
        salt = drawn[:16]
        secret = drawn[16:] if PROVABLE_CHARGES in self._extensions else b""
        last_round = max(self._seen_prices, default=0)
        # A strategy that leaves d out has no wish to lie about it.
        d = (
            (reported.d or true.d)
            if opened.negotiate or (UTILITIES in self._extensions and needs_d(opened.terms))
            else 0.0
        )
        report = m.Report(
            **stamp.header,
            name=self.name,
            a=reported.a,
            b=reported.b,
            salt=salt,
            secret_hash=sha256(secret).digest() if secret else b"",
            last_round=last_round,
            last_price=self._seen_prices.get(last_round, b""),
            d=min(d, LARGEST) if d >= SMALLEST else m.ZERO,
            weight=m.ONE if self.weight == 1 else self.weight,
        )
        if opened.negotiate:
            # The report stays with this user, which answers by it.
            body = codec.encode(m.Bid(**stamp.header, name=self.name, salt=salt, secret_hash=report.secret_hash))
        else:
            body = codec.encode(report)
        if len(self.unsettled) >= MAX_UNSETTLED:
            oldest = next(iter(self.unsettled))
            del self.unsettled[oldest]
        book: dict[int, m.BookEntry] | None = {} if self.book_checker else None
        self.unsettled[stamp] = _Report(true, self.valuation.buyer_of(report), opened.budget, body, secret, book=book)
        return codec.to_frame(body, codec.sign(body, self.keys.own if self.keys else None))

    def demand(self, quote: m.Quote) -> bytes | None:
        """The DEMAND to send. Each step is answered once, which bounds the work that a relay can ask for."""
        report, opened = self.unsettled.get(quote.stamp), self._opened
        if report is None or report.verdict or opened is None or quote.round != opened.round or not opened.negotiate:
            return None
        most_steps = MAX_STEPS + MAX_OWN_STEPS if opened.policy == "rule" else MAX_STEPS
        if not report.step < quote.step <= most_steps:
            return None
        report.step = quote.step
        powers = report.reported.demands(report.budget, quote.quotes)
        return codec.encode(m.Demand(**quote.stamp.header, step=quote.step, powers=powers))

    # The offer comes.

    def judge(self, part: m.Price | m.Grant | m.Book, body: bytes, signature: bytes) -> bytes | None:
        """The VERDICT to send, once the whole offer has come for the latest report. The first of each part stands."""
        report = self.unsettled.get(part.stamp)
        if report is None or report.verdict or self._opened is None or part.round != self._opened.round:
            return None
        if isinstance(part, m.Grant):
            report.grant = report.grant or part
        elif isinstance(part, m.Book):
            if report.book is not None and part.first + len(part.entries) <= MAX_OPEN_BOOK:
                report.book = dict(enumerate(part.entries, part.first)) | report.book
        elif report.price is None:
            report.price, report.price_body, report.price_signature = part, body, signature
            if self.book_checker:
                self._remember_price(part.round, body)
        if report.price is None or report.grant is None:
            return None
        if report.book is not None and len(report.book) < report.price.size <= MAX_OPEN_BOOK:
            return None
        return self._give_verdict(self._opened, report, report.price, report.grant)

    def _remember_price(self, round: int, body: bytes) -> None:
        self._seen_prices = {r: seen for r, seen in self._seen_prices.items() if r >= round - REMEMBERED_PRICES}
        self._seen_prices[round] = sha256(body).digest()

    def _give_verdict(self, opened: m.Open, report: _Report, price: m.Price, grant: m.Grant) -> bytes:
        header = opened.stamp.header
        if rejection := self._check(opened, report, price, grant):
            self.disputes += 1
            log.warning("%s rejects its grant in round %d, by the rule %s: %s", self.label, opened.round, *rejection)
            reason = rejection.reason[:MAX_TEXT]
            report.verdict = m.Verdict(**header, accepted=False, rule=rejection.rule, reason=reason)
        else:
            report.verdict = m.Verdict(**header, accepted=True, secret=report.secret)
        receipt = VerdictReceipt(
            verdict=report.verdict,
            grant=grant,
            report=report.body,
            announcement=report.price_body,
            signature=report.price_signature,
            budget=report.budget,
            d=report.true.d,
            true_a=report.true.a if self.strategy else None,
            true_b=report.true.b if self.strategy else None,
        )
        if opened.negotiate:
            buyer, utility = report.reported, self.valuation.utility
            receipt.answered = Answered(
                buyer.a, buyer.b, buyer.d, buyer.weight, utility if isinstance(utility, str) else ""
            )
        self.events.append(KeepVerdict(receipt))
        return codec.encode(report.verdict)

    def _check(self, opened: m.Open, report: _Report, price: m.Price, grant: m.Grant) -> Rejection | None:
        a, b = report.reported.a, report.reported.b
        if self.keys and not codec.verify(report.price_body, report.price_signature, self.keys.relay):
            return Rejection("signature", "the price does not bear the relay's signature")
        if not price.has_terms_of(opened):
            promised, priced = opened.terms, price.terms
            term = next(term for term in promised if promised.get(term) != priced.get(term))
            reason = f"the round opened with the {term} {promised.get(term)}, but is priced with {priced.get(term)}"
            return Rejection("terms", reason)
        leaf = commitment.leaf(report.body, grant.grant, grant.payment)
        if not commitment.proves(leaf, grant.index, price.size, grant.proof, price.commitment):
            # The reason goes to the relay, which in a negotiation must not learn the channel from it.
            ours = "our bid" if opened.negotiate else f"our report (a = {a!r}, b = {b!r})"
            reason = f"the book does not hold {ours} with the grant {grant.grant!r}"
            return Rejection("commitment", reason)
        if self.book_checker and report.book is not None:
            entries = [report.book[index] for index in sorted(report.book)]
            earlier = {round: seen for round, seen in self._seen_prices.items() if round < price.round}
            if rejection := self.book_checker.check(price, entries, earlier):
                return rejection
        before = self.latest_settled
        previous_price = before.price if before and before.round == price.round - 1 else None
        scheme = self.checks_of(price.scheme)
        line = Line(self.name, report.reported, grant.grant, grant.payment)
        return check_policy(scheme, price, previous_price) or check_grant(scheme, price, line)

    # The round is final.

    def settle(self, final: m.Settle) -> None:
        report = self.unsettled.get(final.stamp)
        if report is None:
            return
        if final.verdict in ("absent", "unknown"):
            why = "went on without our report" if final.verdict == "absent" else "is no longer known to the relay"
            log.info("%s: round %d %s", self.label, final.round, why)
        verdict, offer = report.verdict, report.grant
        agreed = verdict and verdict.accepted and offer and (offer.grant, offer.payment) == (final.grant, final.payment)
        if final.verdict == "accepted" and agreed:
            self._agreed_round = max(self._agreed_round, final.round)
        elif final.verdict == "accepted":
            self.disputes += 1
            log.warning("%s is charged %r in round %d, which it did not accept", self.label, final.payment, final.round)
        settlement = self._close(final, report, delivery=None)
        if settlement is None or not self.has_radio:
            self.events.append(KeepSettlement(final, settlement))
        elif self._opened and self._opened.stamp == final.stamp:
            self._payloads_on_air += 1
            self.events.append(Deliver(final, settlement, report.true, self._opened.deadline))
        else:
            # The settlement comes too late for its payload to be sent.
            promised_snr = report.true.d + Buyer(report.true.a, report.true.b).added_snr(settlement.transmit)
            self._keep_delivery(final, settlement, Delivery("unknown", promised_snr))

    def delivered(self, asked: Deliver, delivery: Delivery) -> None:
        self._payloads_on_air -= 1
        if delivery.delivery == "short":
            self.disputes += 1
        self._keep_delivery(asked.final, asked.settlement, delivery)

    def _keep_delivery(self, final: m.Settle, settlement: Settlement, delivery: Delivery) -> None:
        with_delivery = replace(settlement, measured=delivery)
        if self.latest_settled is settlement:
            self.latest_settled = with_delivery
        self.events.append(KeepSettlement(final, with_delivery))

    def _close(self, final: m.Settle, report: _Report, delivery: Delivery | None) -> Settlement | None:
        """The round as this user saw it. None if the relay has no round with this report."""
        self.unsettled.pop(final.stamp, None)
        if final.verdict == "absent" or final.verdict == "unknown":
            return None
        a, b = report.reported.a, report.reported.b
        settlement = Settlement(
            round=final.round,
            price=final.price,
            k=final.k,
            name=self.name,
            a=a,
            b=b,
            d=report.true.d,
            ideal=report.reported.ideal(report.budget, final.price),
            grant=final.grant,
            payment=final.payment,
            verdict=final.verdict,
            rule=report.verdict.rule if report.verdict else "",
            reason=report.verdict.reason if report.verdict else "",
            true_a=report.true.a,
            true_b=report.true.b,
            measured=delivery,
            weight=report.reported.weight,
            valuation=self.valuation,
            relay=self.relay,
        )
        if self.latest_settled is None or final.round > self.latest_settled.round:
            self.latest_settled = settlement
        return settlement
