"""Holds a relay with an open book to section 17."""

from collections.abc import Iterable, Mapping
from random import Random

from relaymarket.conformance.harness.base import require
from relaymarket.conformance.samples.limits import WRAPS, flipped
from relaymarket.conformance.spec import merkle
from relaymarket.conformance.spec.keys import SecretKeys
from relaymarket.conformance.spec.messages import REMEMBERED_PRICES, Fields, Message


def check_entries(pages: Iterable[Message], price: Message, signers: Mapping[bytes, SecretKeys | None]) -> None:
    """Takes the BOOKs that one user got before PRICE. `signers` has each report in the book, with its user's keys."""
    entries = {index: entry for page in pages for index, entry in enumerate(page["entries"], page["first"])}
    wrong = sorted(entries.keys() ^ set(range(price["size"])))
    expected = f"the {price['size']} entries of the book before PRICE"
    require(not wrong, expected, f"missing or surplus entries at the indices {wrong}", "R-open-book")
    leaves = [merkle.leaf(entry["grant"], entry["payment"], entry["report"]) for _, entry in sorted(entries.items())]
    require(merkle.root(leaves) == price["commitment"], "the entries of the commitment", "others", "R-open-book")
    for index, entry in entries.items():
        keys = signers.get(entry["report"])
        is_right = entry.get("signature", b"") == (keys.sign(entry["report"]) if keys else b"")
        require(is_right, f"its user's signature in entry {index}, or none without keys", "another", "R-open-book")


def testimonies(random: Random, round: int, hashes: Mapping[int, bytes]) -> list[tuple[Fields, bool]]:
    """What a REPORT of this round may say of an earlier PRICE, and whether the relay then has to take it.

    `hashes` has those of the PRICEs that the relay is known to have sent under this restart, by round.
    """
    claims: list[tuple[Fields, bool]] = [
        ({"last_round": later, "last_price": random.randbytes(32)}, False)
        for later in (round, round + 1, round - 1 + random.choice(WRAPS))
    ]
    for age in 1, 2, REMEMBERED_PRICES, REMEMBERED_PRICES + 1:
        if true := hashes.get(round - age):
            named, is_forgotten = {"last_round": round - age}, age > REMEMBERED_PRICES
            lies = flipped(random, true), hashes.get(round - age - 1, bytes(32))
            claims += [
                (named | {"last_price": true}, True),
                (named | {"last_price": random.choice(lies)}, is_forgotten),
            ]
    if round - 1 in hashes:
        claims.append(({"last_round": round - 1}, False))
    return claims
