"""The checks that users and the audit make on a relay's arithmetic.

Every formula is written here again, in scalars, so that a fault in the relay's solver cannot hide itself.

    buyer      what power is worth to one user; `rate_buyer` and `own_buyer` for other utilities, chosen by `valuation`
    offer      what a user can check alone: the price against the policy, and its own grant
    replay     a whole round worked out again from its book; its prices are in `prices`, or else `price_search`
    open_book  reads the book that a user is sent, and replays it
    schemes/   each scheme's own checks, one file each; `scheme` is their type, and `shares` what they have in common
"""
