"""The failures that end a program, split by whose fault they are."""


class BadInput(ValueError):
    """A file, flag or argument is wrong. The text says what, where, and what to do. Exit status 2."""


class Unreachable(ConnectionError):
    """A peer cannot be reached, or refuses us. Exit status 3."""
