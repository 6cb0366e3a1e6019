"""The limits of protocol version 1."""

MAX_MESSAGE = 16 * 1024  # bytes; a longer message is refused with an ERROR
MAX_FRAME = 64 * 1024  # bytes; a longer frame makes ZeroMQ close the connection before it is read
MAX_USERS = 20_000
MAX_RELAYS = 32  # in one scenario, and for one user
MAX_NAME = 128  # characters
MAX_TEXT = 1000  # characters of a reason
MAX_RATE = 200  # messages a second from one peer, not counting answers that the relay asked for
MAX_COUNT = 2**53 - 1  # rounds and restarts stay exact as doubles
MAX_AMOUNT = 1e100  # a price, a grant or a payment
MAX_SECONDS = 86_400.0  # a deadline or ping interval
MAX_OPEN_BOOK = 200  # users, each of whom is sent every report
MAX_OPEN_REPORT = 2048  # bytes of a REPORT in an open book
REMEMBERED_PRICES = 16  # rounds over which the users of an open book compare the PRICE that they saw

# a and b are 0 or in this range, and the budget is in it. No formula overflows or underflows there.
SMALLEST, LARGEST = 1e-30, 1e30
LEAST_WEIGHT, MOST_WEIGHT = 1e-9, 1e9  # These bound how much a user cares.


def in_range(value: float) -> bool:
    return SMALLEST <= value <= LARGEST or value == 0
