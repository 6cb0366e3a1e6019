"""The settings that do not go together between processes. docs/commands.md has the same table for people."""

from collections.abc import Iterator

from protocol.errors import BadInput
from protocol.limits import MAX_OPEN_BOOK
from protocol.terms import ANY_SCHEME, Terms

NEGOTIATED_SCHEMES = ("ksbs", "even")


def refuse_clashes(terms: Terms, users: int = 1) -> None:
    """Each node calls this before it starts, and so does the plan of a scenario's nodes. Raises BadInput."""
    for clash in _clashes(terms, users):
        raise BadInput(clash)


def _clashes(terms: Terms, users: int) -> Iterator[str]:
    relaying = terms.announced["relaying"]
    if terms.radio and relaying != "af":
        yield (
            f"the radio amplifies and forwards, so it cannot deliver what the relaying {relaying} promises. "
            "Use --relaying af, or run without a radio."
        )
    yield from negotiation_clashes(terms)
    if terms.open_book and users > MAX_OPEN_BOOK:
        yield (
            f"an open book takes at most {MAX_OPEN_BOOK} users, not {users:,}, "
            "since each is sent every report. Use fewer, or leave out --open-book."
        )


def negotiation_clashes(terms: Terms) -> Iterator[str]:
    """These hold for a market that is only solved, too."""
    if not terms.negotiate:
        return
    if terms.open_book:
        yield "an open book shows users' reports, and a negotiation has none. Leave out --open-book or --negotiate."
    if (scheme := terms.announced["scheme"]) not in (*NEGOTIATED_SCHEMES, ANY_SCHEME):
        yield (
            f"the scheme {scheme} needs users' reports, and a negotiation has none. "
            f"Use --scheme {' or '.join(NEGOTIATED_SCHEMES)}, or leave out --negotiate."
        )
