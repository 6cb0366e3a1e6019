"""Keeps names and other people's text plain: in terminals, logs, file names and spreadsheets."""

import re
from collections.abc import Sequence
from hashlib import sha256

from protocol.errors import BadInput
from protocol.limits import MAX_NAME

# Control characters, line separators, the overrides of writing direction, and lone surrogates.
UNSAFE = "\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff"


def plain(text: str) -> str:
    """The text on one line, with whatever could drive a terminal written as an escape."""
    return re.sub(f"[{UNSAFE}]", lambda found: ascii(found[0])[1:-1], text)


def counted(count: int, noun: str, thousands: str = "") -> str:
    return f"{count:{thousands}} {noun}{'s' * (count != 1)}"


def first_few(names: Sequence[str], most: int) -> str:
    """A list that stays short.

    >>> first_few(["ada", "ben"], 2), first_few(["ada", "ben", "cleo"], 2)
    ('ada, ben', 'ada, ben and 1 more')
    """
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def natural_order(name: str) -> tuple[list[str | int], str]:
    """A key that sorts names as people do.

    >>> sorted(["ada-10", "Ben", "ada-2"], key=natural_order)
    ['ada-2', 'ada-10', 'Ben']
    """
    parts = re.split(r"([0-9]{1,30})", name.casefold())
    return [int(part) if place % 2 else part for place, part in enumerate(parts)], name


def check_name(name: str) -> str:
    """The name, if a user may have it."""
    if not 1 <= len(name) <= MAX_NAME:
        raise BadInput(f"a name has 1 to {MAX_NAME} characters, and {name[:20]!r} has {len(name)}. Choose another.")
    if plain(name) != name:
        raise BadInput(f"the name '{plain(name)}' holds a control character. Take it out.")
    return name


def file_stem(name: str) -> str:
    """A file name without its suffix, different for each user's name, and never `relay`, which is the relay's."""
    stem = re.sub(r"[^\w.-]|^[.-]|^(?i:r(?=elay\Z))", lambda found: "%" + found[0].encode().hex("%").upper(), name)
    if len(stem.encode()) > 160:
        return f"{stem[:32]}~{sha256(name.encode()).hexdigest()[:24]}"
    return stem
