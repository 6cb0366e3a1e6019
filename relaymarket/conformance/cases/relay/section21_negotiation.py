import os
from collections.abc import Callable
from functools import partial
from math import fsum

from relaymarket.conformance.cases.catalogue import SpecSection
from relaymarket.conformance.harness.base import require
from relaymarket.conformance.harness.extensions import needs
from relaymarket.conformance.harness.played_user import PlayedUser
from relaymarket.conformance.harness.relay import RelayHarness
from relaymarket.conformance.samples import channels
from relaymarket.conformance.spec import solver
from relaymarket.conformance.spec.messages import Fields, Message, message
from relaymarket.conformance.spec.negotiation import MAX_STEPS, answers

section = SpecSection(21, "Negotiation", keys="rather-with")


def _bid(kit: RelayHarness, book: solver.Book, price: str | float, brief: bool = False) -> list[PlayedUser]:
    """Starts a relay that negotiates, and bids in its first round."""
    needs(kit, "negotiation")
    users = [kit.user() for _ in book]
    for user, channel in zip(users, book, strict=True):
        user.channel = channel
        user.greeting = {"extensions": ["negotiation"]}
    kit.start(users, brief=brief, negotiate=1, price=price)
    opened = kit.open(*users)
    require(opened.fields.get("negotiate"), "OPEN with `negotiate`", opened)
    for user in users:
        user.report(user.encode(message("bid", user.stamp, name=user.name, salt=os.urandom(16))))
    return users


def _quote(kit: RelayHarness, user: PlayedUser, step: int) -> Message | None:
    """None if the PRICE comes in its place."""

    def came() -> list[Message]:
        return user.got("quote", round=user.stamp[2], step=step) or user.got("price", round=user.stamp[2])

    kit.until(came, f"QUOTE of step {step}, or PRICE, for {user.label}", within=kit.patience + kit.deadline)
    return came()[0] if came()[0].type == "quote" else None


def _bargain(kit: RelayHarness, users: list[PlayedUser], on_quote: Callable[[Message], None] | None = None) -> Fields:
    """Answers every step honestly, and requires the bargain among just these users. `on_quote` sees each step first."""
    book, budget = [user.channel for user in users], kit.opened["budget"]
    for step in range(1, MAX_STEPS + 2):
        for user in users:
            if quote := _quote(kit, user, step):
                require(step <= MAX_STEPS, f"PRICE after {MAX_STEPS} steps at most", quote)
                if on_quote and user is users[0]:
                    on_quote(quote)
                user.send("demand", step=step, powers=answers(user.channel, budget, quote["quotes"]))
    offers = kit.finish(*users)
    price = offers[0]["price"]
    require(offers[0].get("negotiate"), "PRICE with `negotiate`", offers[0])
    require(fsum(offer["grant"] for offer in offers) <= budget, "grants within the budget", offers[0])
    for channel, offer, grant in zip(book, offers, solver.bargain(book, budget, price)[1], strict=True):
        [asked] = answers(channel, budget, [[price, offer["k"]]])
        require(solver.at_most(offer["grant"], asked), f"a grant of at most the answer {asked!r}", offer["grant"])
        require(abs(offer["grant"] - grant) <= 1e-6 * budget, f"the grant {grant!r}", offer["grant"])
        require(solver.close(offer["payment"], price * offer["grant"]), "payment ≈ price · grant", offer["payment"])
    return offers[0]


def _finds_the_peak(kit: RelayHarness, book: solver.Book) -> None:
    offer = _bargain(kit, _bid(kit, book, "optimal"))
    best = float(solver.revenue(book, offer["budget"], solver.optimal_price(book, offer["budget"])))
    earned = float(solver.revenue(book, offer["budget"], offer["price"]))
    require(earned >= 0.999 * best, f"a revenue within 0.1% of {best!r}", earned)


for number, book in enumerate(channels.PEAKS, 1):
    title = f"Answers alone lead to the highest peak of revenue, in market {number}"
    section.add("R-negotiate", f"peak-{number}", title, partial(_finds_the_peak, book=book))


@section.must("R-negotiate")
def scarce_power(kit: RelayHarness) -> None:
    """Answers alone lead to the bargain at a low fixed price."""
    offer = _bargain(kit, _bid(kit, channels.PLAIN[:3], 0.02))
    require(solver.close(offer["price"], 0.02) and offer["k"] < 1, "the price 0.02, and k below 1", offer)


type Spoil = Callable[[list[float]], list[float]]


def _leaves_out(kit: RelayHarness, spoil: Spoil | None) -> None:
    *honest, faulty = _bid(kit, channels.PLAIN[:3], 0.02, brief=True)

    def answer_badly(quote: Message) -> None:
        """It answers every step, or a relay that overlooked the fault would still leave it out for its silence."""
        if spoil:
            powers = answers(faulty.channel, kit.opened["budget"], quote["quotes"])
            faulty.send("demand", step=quote["step"], powers=spoil(powers))

    _bargain(kit, honest, answer_badly)


def _over_the_budget(powers: list[float]) -> list[float]:
    """Only the largest is raised, so the answers still fit some utility."""
    return [1.001 * channels.BUDGET if power == max(powers) else power for power in powers]


FAULTS: dict[str, tuple[str, Spoil | None]] = {
    "silent": ("gives no answer", None),
    "too-few": ("leaves a quote unanswered", lambda powers: powers[:-1]),
    "too-many": ("answers a quote that was not asked", lambda powers: [*powers, 0.0]),
    "too-much": ("asks for more than the budget", _over_the_budget),
}
for name, (fault, spoil) in FAULTS.items():
    title = f"A user that {fault} is left out, and the others bargain"
    section.add("R-drop", name, title, partial(_leaves_out, spoil=spoil))
