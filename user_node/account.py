"""A user's dealings in one run: what it reported, how it judged its grants, and what was settled."""

import logging
import os
from collections.abc import Callable
from dataclasses import dataclass

from protocol import codec, commitment
from protocol.messages import Grant, Open, Pass, Price, Report, Settle, Stamp, Verdict
from protocol.transport.dialer import ClientKeys
from user_node.channel import Channel
from user_node.checks import Rejection, check_grant, check_policy, ideal_power
from user_node.receipts import Judged, Receipt
from user_node.settlement import Settlement

log = logging.getLogger("relaymarket.user")

MAX_UNSETTLED = 1000  # only a relay that never answers RECALL gets this far


@dataclass(slots=True)
class _Report:
    """A report, and what has come of it so far."""

    channel: Channel
    budget: float
    body: bytes
    price: tuple[Price, bytes, bytes] | None = None  # with its bytes and signature
    grant: Grant | None = None
    verdict: Verdict | None = None


class Account:
    def __init__(
        self,
        name: str,
        measure: Callable[[int], Channel | None],
        keys: ClientKeys | None = None,
        keep: Callable[[Receipt], object] | None = None,
        on_settlement: Callable[[Settlement], object] | None = None,
        random_bytes: Callable[[int], bytes] = os.urandom,
    ) -> None:
        self.name, self.keys = name, keys
        self._measure, self._keep, self._on_settlement, self._random_bytes = measure, keep, on_settlement, random_bytes
        self.disputes = 0  # grants rejected, and settlements that were not what we agreed to
        self.unsettled: dict[Stamp, _Report] = {}
        self._run = ""
        self._opened: Open | None = None
        self._answer = b""
        self._latest_settled: Settle | None = None

    def resume(self, receipt: Receipt) -> None:
        """Take up where an earlier process left off, given each of its receipts in order."""
        if isinstance(receipt, Judged):
            report = receipt.reported
            self._turn_to(report.run)
            channel = Channel(report.a, report.b, receipt.d)
            entry = _Report(channel, receipt.budget, receipt.report, grant=receipt.grant, verdict=receipt.verdict)
            self.unsettled[report.stamp] = entry
        else:
            self._turn_to(receipt.run)
            self._note(receipt)

    def join(self, run: str, restart: int) -> None:
        if run != self._run and self.unsettled:
            log.warning("%s: the relay has begun a new run; the last round of the old one stays unsettled", self.name)
        self._turn_to(run)
        if self._opened and self._opened.stamp[:2] != (run, restart):
            self._opened = None

    def _turn_to(self, run: str) -> None:
        if run != self._run:
            self._run, self._latest_settled = run, None
            self.unsettled.clear()

    def answer(self, opened: Open) -> bytes | None:
        """The REPORT or PASS to send; None for an OPEN that is out of date."""
        if self._opened and opened.round < self._opened.round:
            return None
        stamp = opened.stamp
        settled = self._latest_settled is not None and opened.round <= self._latest_settled.round
        if not settled and self._opened and opened.round == self._opened.round:
            return self._answer
        self._opened = opened
        if settled or stamp in self.unsettled or (channel := self._measure(opened.round)) is None:
            self._answer = codec.encode(Pass(**stamp.header))
        else:
            report = Report(**stamp.header, name=self.name, a=channel.a, b=channel.b, salt=self._random_bytes(16))
            body = codec.encode(report)
            self._answer = codec.to_frame(body, codec.sign(body, self.keys.own if self.keys else None))
            if len(self.unsettled) >= MAX_UNSETTLED:
                del self.unsettled[next(iter(self.unsettled))]
            self.unsettled[stamp] = _Report(channel, opened.budget, body)
        return self._answer

    def judge(self, offer: Price | Grant, body: bytes, signature: bytes) -> bytes | None:
        """The VERDICT to send, once both PRICE and GRANT have come for the latest report."""
        stamp = offer.stamp
        report = self.unsettled.get(stamp)
        if report is None or report.verdict or self._opened is None or offer.round != self._opened.round:
            return None
        if isinstance(offer, Grant):
            report.grant = report.grant or offer
        else:
            report.price = report.price or (offer, body, signature)
        if report.price is None or report.grant is None:
            return None
        if rejection := self._check(self._opened, report, report.grant, *report.price):
            self.disputes += 1
            log.warning("%s rejects its grant in round %d, by the rule %s: %s", self.name, offer.round, *rejection)
            report.verdict = Verdict(**stamp.header, accepted=False, rule=rejection.rule, reason=rejection.reason)
        else:
            report.verdict = Verdict(**stamp.header, accepted=True)
        if self._keep:
            _, body, signature = report.price
            d = report.channel.d
            self._keep(Judged(report.verdict, report.grant, report.body, body, signature, report.budget, d))
        return codec.encode(report.verdict)

    def _check(
        self, opened: Open, report: _Report, grant: Grant, price: Price, body: bytes, signature: bytes
    ) -> Rejection | None:
        if self.keys and not codec.verify(body, signature, self.keys.relay):
            return Rejection("signature", "the price does not bear the relay's signature")
        if price.terms != opened.terms:
            return Rejection("terms", f"the round opened on the terms {opened.terms}, but is priced on {price.terms}")
        leaf = commitment.leaf(report.body, grant.grant, grant.payment)
        a, b = report.channel.a, report.channel.b
        if not commitment.proves(leaf, grant.index, price.size, grant.proof, price.commitment):
            return Rejection(
                "commitment", f"the book does not hold our report (a = {a!r}, b = {b!r}) with the grant {grant.grant!r}"
            )
        before = self._latest_settled
        previous_price = before.price if before and before.round == price.round - 1 else None
        return check_policy(price, previous_price) or check_grant(a, b, price, grant.grant, grant.payment)

    def settle(self, final: Settle) -> None:
        report = self.unsettled.get(final.stamp)
        if report is None:
            return
        if self._keep:
            self._keep(final)
        self._note(final)
        if final.verdict == "absent" or final.verdict == "unknown":
            why = "went on without our report" if final.verdict == "absent" else "is no longer known to the relay"
            log.info("%s: round %d %s", self.name, final.round, why)
            return
        verdict, offer = report.verdict, report.grant
        agreed = verdict and verdict.accepted and offer and (offer.grant, offer.payment) == (final.grant, final.payment)
        if final.verdict == "accepted" and not agreed:
            self.disputes += 1
            log.warning("%s is charged %r in round %d, which it did not accept", self.name, final.payment, final.round)
        if self._on_settlement:
            a, b, d = report.channel.a, report.channel.b, report.channel.d
            ideal = ideal_power(a, b, report.budget, final.price)
            why_not = (verdict.rule, verdict.reason) if verdict else ("", "")
            offered = ideal, final.grant, final.payment
            self._on_settlement(
                Settlement(final.round, final.price, final.k, self.name, a, b, d, *offered, final.verdict, *why_not)
            )

    def _note(self, final: Settle) -> None:
        self.unsettled.pop(final.stamp, None)
        latest = self._latest_settled
        if final.verdict not in ("absent", "unknown") and (latest is None or final.round > latest.round):
            self._latest_settled = final
