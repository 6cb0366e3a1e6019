"""Cuts an open book into messages: docs/extensions.md, section 17."""

from protocol import codec
from protocol import messages as m
from protocol.limits import MAX_MESSAGE
from relay_node.records import Entry

_BOOK_HEADER = 256  # Bytes of a BOOK that are not its entries, at most.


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
