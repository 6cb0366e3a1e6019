"""The commitment of section 8. The tree is built from the top, as RFC 6962 defines it."""

import struct
from collections.abc import Sequence
from hashlib import sha256


def leaf(grant: float, payment: float, report: bytes) -> bytes:
    return sha256(b"\x00" + struct.pack(">dd", grant, payment) + report).digest()


def root(leaves: Sequence[bytes]) -> bytes:
    if len(leaves) <= 1:
        return leaves[0] if leaves else sha256().digest()
    split = _split(len(leaves))
    return _node(root(leaves[:split]), root(leaves[split:]))


def proof(leaves: Sequence[bytes], index: int) -> bytes:
    if len(leaves) == 1:
        return b""
    split = _split(len(leaves))
    if index < split:
        return proof(leaves[:split], index) + root(leaves[split:])
    return proof(leaves[split:], index - split) + root(leaves[:split])


def root_from_proof(hash: bytes, index: int, size: int, proof: bytes) -> bytes | None:
    """The root that a proof leads to from a leaf, or None if the proof does not fit that place."""
    if index >= size:
        return None
    used = 0
    while size > 1:
        if index % 2 or index + 1 < size:
            sibling = proof[used : used + 32]
            hash = _node(sibling, hash) if index % 2 else _node(hash, sibling)
            used += 32
        index, size = index // 2, (size + 1) // 2
    return hash if used == len(proof) else None


def proof_length(index: int, size: int) -> int:
    """How many hashes the proof for this place has."""
    if size == 1:
        return 0
    split = _split(size)
    return 1 + (proof_length(index, split) if index < split else proof_length(index - split, size - split))


def _node(left: bytes, right: bytes) -> bytes:
    return sha256(b"\x01" + left + right).digest()


def _split(size: int) -> int:
    """The largest power of two below the size."""
    return 1 << ((size - 1).bit_length() - 1)
