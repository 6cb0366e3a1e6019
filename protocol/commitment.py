"""The Merkle tree that commits a relay to one book: docs/protocol.md, section 8."""

from hashlib import sha256
from struct import Struct

_leaf_head = Struct(">xdd").pack  # x is the byte 0x00


def leaf(report: bytes, grant: float, payment: float) -> bytes:
    return sha256(_leaf_head(grant, payment) + report).digest()


def _node(left: bytes, right: bytes) -> bytes:
    return sha256(b"\1" + left + right).digest()


def commit(level: list[bytes]) -> tuple[bytes, list[bytes]]:
    """The root over these leaves, and each one's proof."""
    if len(level) <= 1:
        return (level[0], [b""]) if level else (sha256().digest(), [])
    paired = len(level) & ~1
    root, above = commit([_node(level[i], level[i + 1]) for i in range(0, paired, 2)] + level[paired:])
    return root, [level[i ^ 1] + above[i // 2] for i in range(paired)] + above[paired // 2 :]


def proves(digest: bytes, index: int, size: int, proof: bytes, root: bytes) -> bool:
    """Whether the proof leads from the leaf `digest` to the root."""
    if index >= size:
        return False
    used = 0
    while size > 1:
        if index ^ 1 < size:
            sibling = proof[used : used + 32]
            pair = sibling + digest if index & 1 else digest + sibling
            digest = sha256(b"\1" + pair).digest()
            used += 32
        index, size = index // 2, (size + 1) // 2
    return used == len(proof) and digest == root
