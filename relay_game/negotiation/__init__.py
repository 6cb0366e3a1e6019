"""Finds the price and the bargain from users' answers alone.

search       `negotiate`: the relay's side of a round, step by step
answers      what has been asked and answered, and who can no longer be believed
narrowing    what to ask next, to close in on a root or on the highest peak
offline      both sides in one process, for `solve`
"""

from protocol.step_limits import MAX_OWN_STEPS, MAX_QUOTES, MAX_STEPS
from relay_game.negotiation.answers import Quote
from relay_game.negotiation.search import Agreement, Negotiation, Step, negotiate

__all__ = ["MAX_OWN_STEPS", "MAX_QUOTES", "MAX_STEPS", "Agreement", "Negotiation", "Quote", "Step", "negotiate"]
