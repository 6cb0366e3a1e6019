"""The relay's side of docs/extensions.md: which extensions are in use with a user, and the open book's messages."""

from protocol import codec
from protocol import messages as m
from protocol.limits import MAX_MESSAGE
from relay_node.connections import Refused
from relay_node.records import Entry

_BOOK_HEADER = 256  # Bytes of a BOOK that are not its entries, at most.


def agree(hello: m.Hello, terms: m.Terms) -> tuple[str, ...]:
    """The extensions in use with this user. Raises Refused if it was started for another market (R-same-market)."""
    speaks_rules = m.RULES in hello.extensions
    scheme = terms["scheme"]
    wanted = hello.scheme if speaks_rules else "ksbs"
    if wanted not in (scheme, m.ANY_SCHEME):
        raise Refused(
            "version",
            f"the relay's scheme is {scheme}, and this user was started for {wanted}. "
            f"Start it with --scheme {scheme} or --scheme any, on a release that has that flag",
        )
    if terms["price_rule"] and not speaks_rules:
        raise Refused(
            "version",
            f"the relay's price follows its own rule, {terms['price_rule']}, which needs the extension 'rules'. "
            "Upgrade this user",
        )
    for extension, used, what, flag in (
        (m.OPEN_BOOK, terms["open_book"], "an open book", "--open-book"),
        (m.RADIO, terms["radio"], "a radio", "--air"),
    ):
        if used != (extension in hello.extensions):
            has, lacks = ("the relay", "this user") if used else ("this user", "the relay")
            raise Refused(
                "version", f"{has} was started with {what}, and {lacks} without. Give both {flag}, or neither"
            )
    return tuple(name for name in m.EXTENSIONS if name in hello.extensions)


def book_frames(stamp: m.Stamp, entries: list[Entry]) -> list[bytes]:
    """The whole book, in as few messages as the limit on their size allows."""
    pages: list[list[m.BookEntry]] = []
    room = 0
    for entry in entries:
        shown = m.BookEntry(report=entry.report, signature=entry.signature, grant=entry.grant, payment=entry.payment)
        size = len(codec.encode(shown))
        if size > room:
            pages.append([])
            room = MAX_MESSAGE - _BOOK_HEADER
        pages[-1].append(shown)
        room -= size
    frames = []
    first = 0
    for page in pages:
        frames.append(codec.encode(m.Book(**stamp.header, first=first, entries=tuple(page))))
        first += len(page)
    return frames
