from relaymarket.conformance.cases.catalogue import SpecSection
from relaymarket.conformance.cases.user.section14_extensions import stops
from relaymarket.conformance.harness.base import require
from relaymarket.conformance.harness.extensions import needs
from relaymarket.conformance.harness.user import UserHarness
from relaymarket.conformance.samples.rounds import PLAIN_ROUND
from relaymarket.conformance.spec.messages import MAX_QUOTES, Message, message, unpack
from relaymarket.conformance.spec.negotiation import MAX_STEPS, QUOTES, answers
from relaymarket.conformance.spec.offers import commit, honest_numbers, message_of, terms
from relaymarket.conformance.spec.solver import close

section = SpecSection(21, "Negotiation", keys="rather-with")

TERMS = terms("fixed", 0.02) | {"negotiate": True}
CHANNEL = PLAIN_ROUND.book[0]


def _start(kit: UserHarness) -> None:
    needs(kit, "negotiation")
    kit.extensions = ["negotiation"]
    kit.start(CHANNEL, negotiate=1)


def _open(kit: UserHarness) -> Message:
    kit.round += 1
    kit.allow("report", "pass")
    kit.send(message("open", kit.stamp, **TERMS, deadline=kit.patience))
    return _next(kit, "bid", "U-bid")


def _next(kit: UserHarness, type: str, rule: str) -> Message:
    """The latest message of this type in the round, once there is one."""
    kit.until(lambda: _of_round(kit, type), f"{type.upper()} of round {kit.round}", rule)
    return _of_round(kit, type)[-1]


def _of_round(kit: UserHarness, type: str) -> list[Message]:
    return [found for found in kit.got(type) if found.stamp == kit.stamp]


@section.must("U-bid")
def tells_nothing(kit: UserHarness) -> None:
    """A BID bears the user's name and signature, and nothing of its channel."""
    _start(kit)
    bid = _open(kit)
    require(bid["name"] == kit.settings["name"], "BID with the user's name", bid)
    require(not kit.user_keys or kit.user_keys.public.signed(bid), "BID with the user's signature", bid)
    require(not {"a", "b", "d", "weight"} & unpack(bid.body).keys(), "BID without a, b, d or weight", bid)


@section.must("U-bid")
def relay_of_reports(kit: UserHarness) -> None:
    """A user that negotiates stops at a relay that wants reports."""
    needs(kit, "negotiation")
    stops(kit, [], {}, negotiate=1)


@section.must("U-demand")
def whole_range(kit: UserHarness) -> None:
    """Each answer is the least power that gives the share k."""
    _start(kit)
    _open(kit)
    kit.send(message("quote", kit.stamp, step=1, quotes=QUOTES))
    demand = _next(kit, "demand", "U-demand")
    require((demand["step"], len(demand["powers"])) == (1, len(QUOTES)), "an answer to each quote of step 1", demand)
    for quote, power, due in zip(QUOTES, demand["powers"], answers(CHANNEL, TERMS["budget"], QUOTES), strict=True):
        require(close(power, due), f"the power {due!r} for the price and k {quote}", power)


@section.must("U-steps")
def bounded_work(kit: UserHarness) -> None:
    """A QUOTE that is too long, repeated or past the last step gets no answer."""
    _start(kit)
    _open(kit)
    for step, count in (1, MAX_QUOTES + 1), (2, MAX_QUOTES), (2, 1), (1, 1), (MAX_STEPS + 1, 1), (MAX_STEPS, 1):
        kit.send(message("quote", kit.stamp, step=step, quotes=[[0.1, 1.0]] * count))
    _open(kit)
    answered = [demand["step"] for demand in kit.got("demand")]
    require(answered == [2, MAX_STEPS], f"answers to the steps 2 and {MAX_STEPS} alone", answered)


@section.must("U-check-agreed")
def honest_and_bent(kit: UserHarness) -> None:
    """Its own answer is accepted even with power unsold, and any other grant or payment is rejected."""
    honest = honest_numbers(TERMS, PLAIN_ROUND.book, 0.02)
    offers = [
        (honest, True),
        (honest | {"allocated": 0.999 * honest["allocated"]}, True),
        (honest | {"grant": 0.999 * honest["grant"], "payment": 0.999 * honest["payment"]}, False),
        (honest | {"payment": 1.001 * honest["payment"]}, False),
    ]
    _start(kit)
    for numbers, is_fair in offers:
        offer = commit(numbers, _open(kit).body, 0, len(PLAIN_ROUND.book))
        kit.send(message("quote", kit.stamp, step=1, quotes=[[offer["price"], offer["k"]]]))
        _next(kit, "demand", "U-demand")
        kit.send(message_of("price", kit.stamp, offer), message_of("grant", kit.stamp, offer))
        kit.verdict(accepted=is_fair)
        kit.send(message_of("settle", kit.stamp, offer | {"verdict": "accepted" if is_fair else "rejected"}))
