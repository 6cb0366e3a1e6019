"""What a user can check without the book: docs/protocol.md, section 7, and docs/extensions.md, section 16."""

from protocol.messages import Price
from user_node.checks.scheme import Line, Rejection, SchemeChecks
from user_node.checks.tolerance import at_most, near


def check_grant(scheme: SchemeChecks, announced: Price, line: Line) -> Rejection | None:
    """The scheme's own checks, and then the one that holds under every scheme."""
    if rejection := scheme.check_line(announced, line):
        return rejection
    grant, allocated, budget = line.grant, announced.allocated, announced.budget
    if at_most(grant, allocated) and at_most(allocated, budget):
        return None
    return Rejection("totals", f"{allocated!r} is allocated: not between the grant {grant!r} and budget {budget!r}")


def check_policy(scheme: SchemeChecks, announced: Price, previous_price: float | None) -> Rejection | None:
    """As much of the price policy as can be seen without the book."""
    promise = _broken_auction_promise(announced) if scheme.auction else _broken_promise(announced, previous_price)
    return Rejection("price-policy", f"the price is {announced.price!r}, but {promise}") if promise else None


def _broken_promise(announced: Price, previous_price: float | None) -> str | None:
    price, clearing, value = announced.price, announced.clearing_price, announced.policy_value
    if announced.policy == "fixed" and not near(price, value):
        return f"it is fixed at {value!r}"
    if announced.held:
        return _broken_hold(announced, previous_price)
    floor = max(clearing, announced.cost)
    floor_name = "the cost" if floor > clearing else "the clearing price"
    if announced.policy == "clearing" and not near(price, floor):
        return f"it should be {floor_name}, {floor!r}"
    if announced.policy == "optimal" and not at_most(floor, price):
        return f"an optimal price is never below {floor_name}, {floor!r}"
    if announced.policy == "multiple" and not at_most(value * floor, price):
        return f"{value!r} times the optimal price is at least {value * floor!r}"
    return None


def _broken_hold(announced: Price, previous_price: float | None) -> str | None:
    if (announced.round - 1) % announced.reprice_every == 0:
        return "it is held in a round that should have a new one"
    if previous_price is not None and not near(announced.price, previous_price):
        return f"it is held at {previous_price!r}"
    return None


def _broken_auction_promise(announced: Price) -> str | None:
    reserve = announced.policy_value if announced.policy == "fixed" else 0.0
    due = max(reserve, announced.cost, announced.clearing_price)
    if announced.held:
        return "an auction holds no price"
    if announced.policy == "rule":
        return None if at_most(due, announced.price) else f"it is never below the clearing price, {due!r}"
    return None if near(announced.price, due) else f"the reserve and the clearing price make it {due!r}"
