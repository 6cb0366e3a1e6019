"""What a run leaves on a host: the ledger, receipts and logs."""

import json
import os
import shutil
import sqlite3
import subprocess
import zipfile
from contextlib import closing
from pathlib import Path
from typing import Any

from relaymarket.testbed.agent.folder import LEDGER, NODE_ENVIRONMENT, PARTS, PYTHON, Problem, read_plan
from relaymarket.testbed.agent.processes import SUPERVISOR_LOG

PART_SIZE = 8 * 2**20  # Ansible holds a whole file in memory while it fetches it
ROUNDS_SIZE = 2**20  # bytes of rounds in one answer


def _read_only(ledger: Path) -> sqlite3.Connection:
    return sqlite3.connect(f"file:{ledger}?mode=ro", uri=True, timeout=30)


def last_round(ledger: Path = LEDGER) -> int:
    if not ledger.exists():
        return 0
    with closing(_read_only(ledger)) as database:
        if not database.execute("SELECT 1 FROM sqlite_master WHERE name = 'rounds'").fetchone():
            return 0
        return int(database.execute("SELECT max(round) FROM rounds").fetchone()[0] or 0)


def rounds_after(after: int) -> list[dict[str, Any]]:
    """The next settled rounds. They come from the ledger, since a relay may die before it prints one."""
    command = [f"./{PYTHON}", "-m", "relaymarket.testbed.print_rounds", str(LEDGER), str(after)]
    environment = {**os.environ, **NODE_ENVIRONMENT}
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as reader:
        assert reader.stdout and reader.stderr
        lines = reader.stdout.readlines(ROUNDS_SIZE)
        if not lines and reader.wait():
            raise Problem(reader.stderr.read().decode(errors="replace").strip())
        reader.kill()
    return [json.loads(line) for line in lines]


def _records() -> list[Path]:
    nodes = read_plan()["nodes"]
    paths = [Path(node[kind]) for node in nodes for kind in ("receipts", "output", "log") if kind in node]
    return [path for path in paths if path.exists()]


def extent() -> dict[str, int]:
    """How far each result reaches: a file in bytes, the ledger in rounds. They only ever grow."""
    sizes = {str(path): path.stat().st_size for path in _records()}
    return {name: size for name, size in {**sizes, str(LEDGER): last_round()}.items() if size}


def pack() -> dict[str, Any]:
    """Zips the results, while the nodes may be writing them, and cuts the archive into numbered parts."""
    shutil.rmtree(PARTS, ignore_errors=True)
    PARTS.mkdir()
    packed = {}
    with (PARTS / "whole").open("w+b") as whole:
        with zipfile.ZipFile(whole, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            for path in [*_records(), *map(Path, read_plan()["public_keys"])]:
                packed[str(path)] = _add(archive, path)
            if SUPERVISOR_LOG.exists():
                _add(archive, SUPERVISOR_LOG)
            if LEDGER.exists():  # last, so that no receipt is ahead of it
                copy = PARTS / LEDGER
                with closing(_read_only(LEDGER)) as live, closing(sqlite3.connect(copy)) as still:
                    live.backup(still)
                    still.execute("PRAGMA journal_mode = DELETE")
                packed[str(LEDGER)] = last_round(copy)
                archive.write(copy, LEDGER)
                copy.unlink()
        whole.seek(0)
        parts = 0
        while part := whole.read(PART_SIZE):
            (PARTS / str(parts)).write_bytes(part)
            parts += 1
    (PARTS / "whole").unlink()
    return {"parts": parts, "extent": packed}


def _add(archive: zipfile.ZipFile, path: Path) -> int:
    with path.open("rb") as file, archive.open(str(path), "w", force_zip64=True) as member:
        shutil.copyfileobj(file, member)
        return file.tell()
