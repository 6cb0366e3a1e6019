"""In a negotiation, the users of an exchange answer each QUOTE as it comes."""

from relaymarket.conformance.exchanges.relay.model import ExpectedRound
from relaymarket.conformance.exchanges.relay.traders import Connection
from relaymarket.conformance.harness.base import require
from relaymarket.conformance.spec.messages import Message
from relaymarket.conformance.spec.negotiation import MAX_STEPS, quick_answer


def answer_quote(connection: Connection, round: ExpectedRound, quote: Message) -> None:
    step, budget, untold = quote["step"], round.terms["budget"], round.untold[connection.name]
    require(1 <= step <= MAX_STEPS, f"a step from 1 to {MAX_STEPS}", quote, "R-negotiate")
    powers = [quick_answer((untold["a"], untold["b"]), budget, price, k) for price, k in quote["quotes"]]
    if step == round.book[connection.name].spoils_step:
        del round.book[connection.name]
        faults = powers[:-1], [*powers, 0.0], [*powers[:-1], 1.001 * budget]
        powers = faults[round.number % len(faults)]
    connection.send("demand", quote.stamp, step=step, powers=powers)
