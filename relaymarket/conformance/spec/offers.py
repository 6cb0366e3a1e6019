"""An offer is the fields of one user's PRICE and GRANT. This makes honest ones, and checks any by section 7."""

from functools import partial
from math import fsum

from relaymarket.conformance.spec import merkle, schemes, solver
from relaymarket.conformance.spec.messages import FROM_RELAY, MORE_FIELDS, STAMP, TERMS, Fields, Message, Stamp, message
from relaymarket.conformance.spec.solver import Book
from relaymarket.conformance.spec.utilities import AnyValuer, valuer_of

# Every term, with what it is where a message leaves it out.
USUAL_TERMS = dict.fromkeys(TERMS) | {"scheme": "ksbs", "price_rule": None, "open_book": False, "radio": False}
USUAL_TERMS |= {"utility": "snr", "relaying": "af", "cost": 0.0, "negotiate": False}
RULE_OF_CHECK = {
    "terms": "U-check-terms",
    "commitment": "U-check-commitment",
    "price-policy": "U-check-policy",
    "grant-range": "U-check-range",
    "surplus": "U-check-surplus",
    "payment": "U-check-payment",
    "totals": "U-check-totals",
    "share": "U-check-scheme",
    "worse-off": "U-check-scheme",
}


def terms(policy: str = "optimal", value: float = 0.0, budget: float = 8.0, reprice_every: int = 1) -> Fields:
    return {"budget": budget, "policy": policy, "policy_value": value, "reprice_every": reprice_every}


def all_terms(fields: Fields) -> Fields:
    """The terms of an OPEN or a PRICE, with those that it leaves out."""
    return {name: fields.get(name, usual) for name, usual in USUAL_TERMS.items()}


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
    names = [name for name in (*FROM_RELAY[type], *MORE_FIELDS.get(type, ())) if name not in STAMP]
    return message(type, stamp, **{name: offer[name] for name in names if name in offer})


def numbers_of(offer: Fields) -> str:
    """For the account of a failure."""
    names = "budget", "policy", "policy_value", "held", "price", "clearing_price", "k", "allocated", "grant", "payment"
    return " ".join(f"{name}={offer[name]!r}" for name in names)


def in_book(report: Message, offer: Fields) -> bool:
    leaf = merkle.leaf(offer["grant"], offer["payment"], report.body)
    return bool(merkle.root_from_proof(leaf, offer["index"], offer["size"], offer["proof"]) == offer["commitment"])


def failed_checks(opened: Fields, report: Message, offer: Fields, tolerance: float = solver.TOLERANCE) -> list[str]:
    """Every check after `signature` that the offer fails, in order. For a BID, `opened` also has the a and b."""
    user = valuer_of(opened | report.fields)
    passed = {
        "terms": all_terms(offer) == all_terms(opened),
        "commitment": in_book(report, offer),
    }
    follows_policy = _follows_policy(offer, opened["round"], tolerance)
    if opened.get("scheme", "ksbs") == "ksbs":
        passed |= {"price-policy": follows_policy} | _passed_ksbs_checks(user, offer, tolerance)
    else:
        passed |= schemes.passed_checks(user, offer | {"scheme": opened["scheme"]}, follows_policy, tolerance)
    return [check for check in passed if not passed[check]]


def _passed_ksbs_checks(user: AnyValuer, offer: Fields, tolerance: float) -> dict[str, bool]:
    close, at_most = partial(solver.close, tolerance=tolerance), partial(solver.at_most, tolerance=tolerance)
    price, grant, k, budget, allocated = (offer[name] for name in ("price", "grant", "k", "budget", "allocated"))
    ideal = user.ideal(budget, price)
    fair = k * user.surplus(price, ideal)
    scarce = bool(offer.get("negotiate")) or (price < offer["clearing_price"] and close(allocated, budget))
    return {
        "grant-range": at_most(grant, ideal),
        "surplus": ideal == 0 or close(user.surplus(price, grant), fair),
        "payment": close(offer["payment"], price * grant),
        "totals": at_most(grant, allocated) and at_most(allocated, budget) and (close(k, 1) or scarce),
    }


def _follows_policy(offer: Fields, round: int, tolerance: float) -> bool:
    policy, value, price = offer["policy"], offer["policy_value"], offer["price"]
    clearing = max(offer["clearing_price"], offer.get("cost", 0.0))
    if policy == "fixed" and not solver.close(price, value, tolerance):
        return False
    if offer["held"]:
        return bool((round - 1) % offer["reprice_every"])
    if policy == "clearing":
        return solver.close(price, clearing, tolerance)
    return policy in ("fixed", "rule") or solver.at_most(
        clearing * (value if policy == "multiple" else 1), price, tolerance
    )
