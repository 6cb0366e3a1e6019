"""The limits of a negotiation, which bound a QUOTE's size and the work that a round can ask of a user."""

MAX_QUOTES = 128  # in a step
MAX_STEPS = 20  # in a round
MAX_OWN_STEPS = 1000  # of a researcher's search, which up to MAX_STEPS more may follow
MAX_FEED_STEPS = 300  # The feed tells of this many of a round's last steps, which is what fits in a message.
