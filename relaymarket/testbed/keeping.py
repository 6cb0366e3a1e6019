"""Puts collected files in a run's folder. A file there is only ever replaced by one that continues it.

Any other goes under the same name into `part-2`, or `part-3` and so on. A host that has lost its folder sends such
files, and so does a lab's program that rewrites its own.
"""

import logging
import os
from contextlib import suppress
from itertools import chain, count
from pathlib import Path

from protocol.errors import BadInput
from protocol.text import first_few
from relay_node.ledger.reader import LedgerReader
from relaymarket.testbed.agent.folder import LEDGER
from relaymarket.testbed.agent.replies import CHUNK

log = logging.getLogger(__name__)

SQLITE_LOGS = ("-wal", "-journal", "-shm")  # Such a file means something only beside its own database.


def later_parts(out: Path) -> list[Path]:
    return sorted(out.glob("part-[0-9]*"))


def keep_all(drafts: Path, out: Path) -> None:
    """Moves every file from the folder `drafts` to its place under `out`."""
    names = sorted(path.relative_to(drafts) for path in drafts.rglob("*") if path.is_file())
    logs = {Path(f"{name}{suffix}") for name in names if _is_ledger(name) for suffix in SQLITE_LOGS}
    apart: dict[Path, list[str]] = {}
    for name in (name for name in names if name not in logs):
        parts = chain([out], (out / f"part-{number}" for number in count(2)))
        part = next(part for part in parts if _may_take(part, name, drafts / name))
        _move(drafts / name, part / name)
        for suffix in SQLITE_LOGS if _is_ledger(name) else ():
            Path(part, f"{name}{suffix}").unlink(missing_ok=True)
            with suppress(FileNotFoundError):
                _move(drafts / f"{name}{suffix}", part / f"{name}{suffix}")
        if part != out:
            apart.setdefault(part, []).append(str(name))
    for part, moved in apart.items():
        log.warning(
            "%s: what came now does not continue what was collected before. Both are kept, the newer in %s",
            *(first_few(moved, 5), part),
        )


def _is_ledger(name: Path) -> bool:
    return name.match(f"{LEDGER.stem}*{LEDGER.suffix}")


def _may_take(part: Path, name: Path, draft: Path) -> bool:
    kept = part / name
    if not kept.exists():
        return not any((part / parent).is_file() for parent in name.parents)
    if not kept.is_file():
        return False
    if _is_ledger(name):
        with suppress(BadInput):  # A lab's own relay may keep another format.
            return _has_rounds_of(draft, kept)
    return _starts_with(draft, kept)


def _has_rounds_of(new: Path, old: Path) -> bool:
    """Each seal covers the one before, so the last stands for all the rounds."""
    with LedgerReader(old) as before, LedgerReader(new) as now:
        last = before.last_number()
        ours, theirs = before.read(last), now.read(last)
    return ours is None or (theirs is not None and theirs.seal == ours.seal)


def _starts_with(new: Path, old: Path) -> bool:
    with old.open("rb") as before, new.open("rb") as now:
        while chunk := before.read(CHUNK):
            if now.read(len(chunk)) != chunk:
                return False
    return True


def _move(draft: Path, place: Path) -> None:
    with draft.open("rb") as file:
        os.fsync(file.fileno())  # The host's copy may be deleted next.
    place.parent.mkdir(parents=True, exist_ok=True)
    draft.replace(place)
