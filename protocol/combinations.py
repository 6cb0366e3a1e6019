"""The settings that do not go together between processes. docs/commands.md has the same table for people."""

from collections.abc import Iterator
from typing import Any

from protocol.errors import BadInput
from protocol.limits import MAX_OPEN_BOOK
from protocol.terms import ANY_SCHEME, Terms

NEGOTIATED_SCHEMES = ("ksbs", "even")
_NO_NEGOTIATION = "leave out --negotiate, and any negotiate = true in the scenario."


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
    yield from negotiation_clashes(terms.negotiate, terms.price, terms.announced["scheme"], terms.open_book)
    if terms.open_book and users > MAX_OPEN_BOOK:
        yield (
            f"an open book takes at most {MAX_OPEN_BOOK} users, not {users:,}, "
            "since each is sent every report. Use fewer, or leave out --open-book."
        )


def negotiation_clashes(negotiate: bool, price: Any, scheme: str, open_book: bool = False) -> Iterator[str]:
    """These hold for a market that is only solved, too. A researcher's price rule is judged once it is loaded."""
    is_search = getattr(price, "is_search", None)
    if not negotiate:
        if is_search:
            yield f"the price rule {price} is a search, which needs users' answers. Give --negotiate."
        return
    if open_book:
        yield "an open book shows users' reports, and a negotiation has none. Leave out --open-book or --negotiate."
    if scheme not in (*NEGOTIATED_SCHEMES, ANY_SCHEME):
        yield (
            f"the scheme {scheme} needs users' reports, and a negotiation has none. "
            f"Use --scheme {' or '.join(NEGOTIATED_SCHEMES)}, or {_NO_NEGOTIATION}"
        )
    if is_search is False:
        yield (
            f"the price rule {price} needs users' reports, and a negotiation has none. "
            f"Write it as a search, a generator of (budget) that yields prices, or {_NO_NEGOTIATION}"
        )
