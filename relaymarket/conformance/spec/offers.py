"""An offer is the fields of one user's PRICE and GRANT. This makes honest ones, and checks any by section 7."""

from math import fsum

from relaymarket.conformance.spec import merkle, solver
from relaymarket.conformance.spec.messages import FROM_RELAY, TERMS, Fields, Message, Stamp, message
from relaymarket.conformance.spec.solver import Book, at_most, close


def terms(policy: str = "optimal", value: float = 0.0, budget: float = 8.0, reprice_every: int = 1) -> Fields:
    return {"budget": budget, "policy": policy, "policy_value": value, "reprice_every": reprice_every}


def policy_price(terms: Fields, book: Book) -> float:
    if terms["policy"] == "fixed":
        return float(terms["policy_value"])
    solve = solver.clearing_price if terms["policy"] == "clearing" else solver.optimal_price
    times: float = terms["policy_value"] if terms["policy"] == "multiple" else 1.0
    return times * solver.round_up(solve(book, terms["budget"]))


def honest_numbers(terms: Fields, book: Book, price: float, shared: float | None = None) -> Fields:
    """The numbers of an offer to the first user in the book."""
    k, grants = solver.bargain(book, terms["budget"], price, shared)
    clearing = solver.round_up(solver.clearing_price(book, terms["budget"]))
    totals = {"held": False, "price": price, "clearing_price": clearing, "k": k, "allocated": fsum(grants)}
    return {**terms, **totals, "grant": grants[0], "payment": price * grants[0]}


def commit(offer: Fields, report: bytes, index: int, size: int) -> Fields:
    """The offer with a commitment, in which the report has this place. A user sees only hashes of the other leaves."""
    leaves = [merkle.leaf(0, 0, b"%d" % place) for place in range(size)]
    leaves[index] = merkle.leaf(offer["grant"], offer["payment"], report)
    return {
        **offer,
        "size": size,
        "commitment": merkle.root(leaves),
        "index": index,
        "proof": merkle.proof(leaves, index),
    }


def message_of(type: str, stamp: Stamp, offer: Fields) -> Fields:
    """The PRICE, GRANT or SETTLE that carries its share of an offer."""
    return message(type, stamp, **{name: offer[name] for name in FROM_RELAY[type] if name in offer})


def in_book(report: Message, offer: Fields) -> bool:
    leaf = merkle.leaf(offer["grant"], offer["payment"], report.body)
    return bool(merkle.root_from_proof(leaf, offer["index"], offer["size"], offer["proof"]) == offer["commitment"])


def failed_checks(opened: Fields, report: Message, offer: Fields) -> list[str]:
    """Every check after `signature` that the offer fails, in order."""
    channel = report["a"], report["b"]
    price, grant, k, budget, allocated = (offer[name] for name in ("price", "grant", "k", "budget", "allocated"))
    ideal = solver.ideal(channel, budget, price)
    fair = k * float(solver.surplus(channel, price, ideal))
    scarce = price < offer["clearing_price"] and close(allocated, budget)
    passed = {
        "terms": all(offer[name] == opened[name] for name in TERMS),
        "commitment": in_book(report, offer),
        "price-policy": _follows_policy(offer, opened["round"]),
        "grant-range": at_most(grant, ideal),
        "surplus": ideal == 0 or close(solver.surplus(channel, price, grant), fair),
        "payment": close(offer["payment"], price * grant),
        "totals": at_most(grant, allocated) and at_most(allocated, budget) and (close(k, 1) or scarce),
    }
    return [check for check in passed if not passed[check]]


def _follows_policy(offer: Fields, round: int) -> bool:
    policy, value, price, clearing = (offer[name] for name in ("policy", "policy_value", "price", "clearing_price"))
    if policy == "fixed" and not close(price, value):
        return False
    if offer["held"]:
        return bool((round - 1) % offer["reprice_every"])
    if policy == "clearing":
        return close(price, clearing)
    return policy == "fixed" or at_most(clearing * (value if policy == "multiple" else 1), price)
