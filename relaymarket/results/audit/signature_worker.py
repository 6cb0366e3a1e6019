"""Verifies batches of Ed25519 signatures, in the audit's own process or as a program beside it.

As a program it imports nothing of ours, so that it starts quickly. It ends when its input does.
"""

import os
import pickle
import sys

from nacl.bindings import crypto_sign_BYTES, crypto_sign_open
from nacl.exceptions import CryptoError

# The signed bytes, the signature, and the public keys of which one should have made it.
Batch = list[tuple[bytes, bytes, list[bytes]]]


def forged(batch: Batch) -> list[int]:
    """The places in the batch of the signatures that none of their keys made."""
    return [
        place
        for place, (data, signature, keys) in enumerate(batch)
        if not any(_verifies(data, signature, key) for key in keys)
    ]


def _verifies(data: bytes, signature: bytes, key: bytes) -> bool:
    if len(signature) != crypto_sign_BYTES:
        return False
    try:
        crypto_sign_open(signature + data, key)
    except CryptoError:
        return False
    return True


if __name__ == "__main__":
    try:
        while True:
            pickle.dump(forged(pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
            sys.stdout.buffer.flush()
    except (EOFError, pickle.UnpicklingError, BrokenPipeError):
        os._exit(0)  # The audit is gone, and there is nobody to flush the output to.
