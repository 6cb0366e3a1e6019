"""Verifies Ed25519 signatures on the other cores, while the audit goes on with its other checks.

Threads would not help, since they would wait for the interpreter's lock after every signature.
"""

import pickle
from collections.abc import Iterable, Iterator
from concurrent.futures import Future
from contextlib import closing, suppress
from typing import TYPE_CHECKING

from protocol.keys import verifies
from relaymarket.launch.pool import Pool, WorkerEnded, read_ahead, usable_cores

if TYPE_CHECKING:  # A worker imports this module too, and starts sooner without the rest of the audit.
    from relaymarket.results.audit.checked_round import CheckedRound

MOST_WORKERS = 3  # The other checks cannot keep more of them busy.

Page = list["CheckedRound"]
# The signed bytes, the signature, and the public keys of which one should have made it.
Batch = list[tuple[bytes, bytes, list[bytes]]]


def forged(batch: Batch) -> list[int]:
    """The places in the batch of the signatures that none of their keys made."""
    return [
        place
        for place, (data, signature, keys) in enumerate(batch)
        if not any(verifies(key, data, signature) for key in keys)
    ]


def with_signatures_verified(pages: Iterable[Page]) -> Iterator[CheckedRound]:
    """The rounds in their order, each with a finding for the signatures that do not hold."""
    with closing(Pool(min(usable_cores(), MOST_WORKERS))) as pool:
        for page, batch, under_way in read_ahead(_submit(pages, pool), 2 * pool.size):
            _add_findings(page, _result(batch, under_way))
            yield from page


def _submit(pages: Iterable[Page], pool: Pool) -> Iterator[tuple[Page, Batch, Future[list[int]] | None]]:
    for number, page in enumerate(pages):
        batch = [(claim.data, claim.signature, claim.keys) for checked in page for claim in checked.signatures]
        under_way = None
        # A run of one page is done before a worker could start.
        if batch and number > 0 and pool.size > 1:
            with suppress(OSError):
                under_way = pool.submit(pickle.dumps(forged), batch)
        yield page, batch, under_way


def _result(batch: Batch, under_way: Future[list[int]] | None) -> list[int]:
    """What no worker has verified is verified here."""
    if under_way:
        with suppress(WorkerEnded):
            return under_way.result()
    return forged(batch)


def _add_findings(page: Page, forged_places: list[int]) -> None:
    claims = [(checked, claim) for checked in page for claim in checked.signatures]
    accused = set()
    for place in forged_places:
        checked, claim = claims[place]
        # Under a wrong key all of a signer's signatures fail, and the first in a round says enough.
        if (signer := (claim.otherwise.round, claim.otherwise.user)) not in accused:
            accused.add(signer)
            checked.findings.append(claim.otherwise)
