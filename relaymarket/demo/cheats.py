"""Dishonest relays, each as hard to catch as it can be. docs/trust.md says who catches which."""

import os
from copy import copy

from msgspec.structs import replace
from scipy.optimize import brentq

from protocol import codec
from protocol.keys import SecretKey
from protocol.limits import LARGEST, SMALLEST
from protocol.messages import Grant, Open, Report, Settle, Stamp
from protocol.node import Node
from protocol.terms import Terms
from relay_game import Policy
from relay_node.negotiation import Negotiation
from relay_node.records import Entry, Round
from relay_node.seller import Announcement, Offer, Seller
from relaymarket.demo.messages import Cheat
from relaymarket.rules.valuation import valuation_of
from user_node.checks.buyer import Buyer


def _best_customer(offer: Offer) -> Entry:
    return max(offer.entries, key=lambda entry: entry.grant)


class _Dishonest(Seller):
    """Solves the book honestly, then bends the offer."""

    stamp: Stamp

    def __init__(self, terms: Terms, key: SecretKey | None) -> None:
        super().__init__(terms, key)
        self._valuation = valuation_of(terms.utility, terms.relaying)

    def buyer(self, entry: Entry) -> Buyer:
        return self._valuation.buyer(entry.a, entry.b, entry.d, entry.weight)

    def make_offer(self, opened: Open, entries: list[Entry], price: Policy | float) -> Offer:
        self.stamp = opened.stamp
        offer = super().make_offer(opened, entries, price)
        return self.bend(offer, price) if entries else offer

    def offer_agreed(self, negotiation: Negotiation, book: dict[str, Entry]) -> Offer:
        offer = super().offer_agreed(negotiation, book)
        return self.bend(offer, offer.price) if offer.entries else offer

    def bend(self, offer: Offer, price: Policy | float) -> Offer:
        return offer

    def solved_again(self, offer: Offer, price: Policy | float, entries: list[Entry] | None = None) -> Offer:
        return self.solve_book(entries or offer.entries, self.budget, price, offer.held)


class ShortGrant(_Dishonest):
    """Gives its best customer a fifth less, and charges for no more than it gives."""

    def bend(self, offer: Offer, price: Policy | float) -> Offer:
        victim = _best_customer(offer)
        victim.grant *= 0.8
        victim.payment = offer.price * victim.grant
        return offer


class Overcharge(_Dishonest):
    """Charges its best customer a tenth more; a tenth of its surplus where the power is free."""

    def bend(self, offer: Offer, price: Policy | float) -> Offer:
        victim = _best_customer(offer)
        if victim.grant:
            victim.payment += 0.1 * (victim.payment or self.buyer(victim).value(victim.grant) or victim.grant)
        return offer


class AlterReport(_Dishonest):
    """Rewrites its best customer's b in the book, and is honest about everything that follows from that."""

    def bend(self, offer: Offer, price: Policy | float) -> Offer:
        victim = _best_customer(offer)
        report, *_ = codec.decode(victim.report, codec.FROM_USER)
        victim.b = max(SMALLEST, 0.8 * victim.b)
        victim.report = codec.encode(replace(report, b=victim.b))
        return self.solved_again(offer, price)


class WithholdPower(_Dishonest):
    """Keeps power back, and announces totals under which each user's share looks right."""

    def bend(self, offer: Offer, price: Policy | float) -> Offer:
        if not offer.allocated:
            return offer
        multiple = price.value if isinstance(price, Policy) and price.kind == "multiple" else 0.0
        if isinstance(price, Policy) and price.kind != "fixed" and not (price.kind == "multiple" and multiple < 1):
            # Users know that k is 1 under this policy, so scarcity has to show in the price.
            return self.solve_book(offer.entries, max(SMALLEST, 0.8 * offer.allocated), price, offer.held)
        k = 0.9 * offer.k
        for entry in offer.entries:
            entry.grant = _power_for_share(self.buyer(entry), entry.ideal, offer.price, k)
            entry.payment = offer.price * entry.grant
        clearing = offer.clearing_price if offer.price < offer.clearing_price else offer.price / (multiple or 0.8)
        return offer._replace(k=k, clearing_price=clearing, allocated=self.budget)


def _power_for_share(buyer: Buyer, ideal: float, price: float, k: float) -> float:
    wanted = k * buyer.surplus(price, ideal)
    if wanted <= 0:
        return 0.0
    return brentq(lambda p: buyer.surplus(price, p) - wanted, 0, ideal, xtol=1e-300, maxiter=1000)


class WrongPrice(_Dishonest):
    """Asks a quarter more than its policy says, shares honestly at that price, and holds it as promised."""

    def bend(self, offer: Offer, price: Policy | float) -> Offer:
        if offer.held:
            return offer
        dearer = self.solved_again(offer, min(LARGEST, 1.25 * offer.price or 0.25 * offer.clearing_price))
        is_clearing = self.policy.kind == "clearing"
        return dearer._replace(clearing_price=dearer.price) if is_clearing else dearer


class PhantomUser(_Dishonest):
    """Bids against its users under a name and a key of its own making, and accepts its own grant."""

    def bend(self, offer: Offer, price: Policy | float) -> Offer:
        name = "phantom"
        while any(entry.name == name for entry in offer.entries):
            name += "'"
        model = _best_customer(offer)
        b = min(LARGEST, 1.5 * model.b)
        report = Report(
            **self.stamp.header, name=name, a=model.a, b=b, d=model.d, weight=model.weight, salt=os.urandom(16)
        )
        body = codec.encode(report)
        signature = codec.sign(body, SecretKey.generate(Node.user(name)) if self.key else None)
        phantom = Entry(name, model.a, b, body, signature, verdict="accepted", d=model.d, weight=model.weight)
        return self.solved_again(offer, price, [*offer.entries, phantom])


class SplitView(PhantomUser):
    """Shows its first best customer a book with a phantom in it, and the others and the ledger the true one."""

    _victim = ""
    _shown: Offer

    def check_for_open_book(self, report: Report, body: bytes) -> None:
        """It cannot refuse its victim's report for naming the PRICE that it was shown."""

    def bend(self, offer: Offer, price: Policy | float) -> Offer:
        if not any(entry.name == self._victim for entry in offer.entries):
            self._victim = _best_customer(offer).name
        elif offer.held:
            price = self._shown.price
        self._shown = super().bend(offer._replace(entries=[copy(entry) for entry in offer.entries]), price)
        self._told = next(entry for entry in self._shown.entries if entry.name == self._victim)
        return offer

    def announce(self, opened: Open, offer: Offer, previous_seal: bytes) -> Announcement:
        true = super().announce(opened, offer, previous_seal)
        if offer.entries:
            true.frames[self._victim] = super().announce(opened, self._shown, previous_seal).frames[self._victim]
        return true

    def settlement(self, stamp: Stamp, record: Round, entry: Entry) -> Settle:
        true = super().settlement(stamp, record, entry)
        if entry.name != self._victim or stamp != self.stamp:
            return true
        return replace(
            true, price=self._shown.price, k=self._shown.k, grant=self._told.grant, payment=self._told.payment
        )


class FalseVerdict(_Dishonest):
    """Shows its best customer a grant that it must reject, and records an honest grant as accepted.

    The ledger then holds a round without a flaw, but for the proof of that one charge.
    """

    def announce(self, opened: Open, offer: Offer, previous_seal: bytes) -> Announcement:
        announcement = super().announce(opened, offer, previous_seal)
        if offer.entries:
            frames = announcement.frames[_best_customer(offer).name]
            grant, _, _ = codec.decode(frames[-1], codec.FROM_RELAY)
            assert isinstance(grant, Grant)
            frames[-1] = codec.encode(replace(grant, payment=2 * grant.payment or 1.0))
        return announcement

    def close_book(self, offer: Offer) -> None:
        for entry in offer.entries:
            if entry.verdict == "rejected":
                entry.verdict, entry.rule, entry.reason = "accepted", "", ""


CHEATS: dict[Cheat, type[Seller]] = {
    Cheat.SHORT_GRANT: ShortGrant,
    Cheat.OVERCHARGE: Overcharge,
    Cheat.ALTER_REPORT: AlterReport,
    Cheat.WITHHOLD_POWER: WithholdPower,
    Cheat.WRONG_PRICE: WrongPrice,
    Cheat.PHANTOM_USER: PhantomUser,
    Cheat.SPLIT_VIEW: SplitView,
    Cheat.FALSE_VERDICT: FalseVerdict,
}
