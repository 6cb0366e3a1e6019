"""Brings a run's results home, into the run's folder."""

import logging
import os
import re
import sqlite3
import time
import zlib
from base64 import b64decode
from contextlib import closing, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import msgspec

from protocol.errors import BadInput
from protocol.keys import public_files, public_path
from protocol.node import Node
from protocol.text import file_stem
from relaymarket.launch.programs import copy_files
from relaymarket.output_files import writing_to
from relaymarket.results.folder import RunFolder, is_empty
from relaymarket.results.relay_folders import create_whole, relay_folder, relay_runs
from relaymarket.testbed.agent.folder import CHANNELS, KEYS, LEDGER, LOGS, PROGRAMS, RECEIPTS, RELAYS, write_whole
from relaymarket.testbed.agent.processes import SUPERVISOR_LOG
from relaymarket.testbed.agent.results import JOURNAL, WRITE_AHEAD_LOG
from relaymarket.testbed.answers import HostState
from relaymarket.testbed.deployment import Deployment
from relaymarket.testbed.host_facts import facts_of
from relaymarket.testbed.hosts import Host, Hosts, Problems
from relaymarket.testbed.keeping import keep_all, later_parts

log = logging.getLogger(__name__)

RECORD = "testbed.json"


class RunRecord(msgspec.Struct, kw_only=True):
    """testbed.json. It says which run a folder holds, so that only that run is ever collected over it."""

    format: int = 1
    run: str
    digest: str = ""
    overrides: dict[str, Any] = {}
    without: list[str] = []
    status: int | None = None  # The exit status of `testbed run`, once it has seen the last round.
    hosts: dict[str, dict[str, Any]] = {}

    @classmethod
    def read(cls, out: Path) -> RunRecord | None:
        try:
            return msgspec.json.decode((out / RECORD).read_bytes(), type=cls)
        except OSError, msgspec.DecodeError:
            return None

    @classmethod
    def write(cls, deployment: Deployment, out: Path, status: int | None = None) -> None:
        """Adds to the folder's record, since a host may be collected long after its deployment was forgotten."""
        earlier = cls.read(out) or cls(run=deployment.run)
        record = cls(
            run=deployment.run,
            digest=deployment.digest or earlier.digest,
            overrides=deployment.overrides or earlier.overrides,
            without=deployment.without,
            status=earlier.status if status is None else status,
            hosts=dict(sorted((deployment.facts | earlier.hosts).items())),
        )
        with writing_to(out):
            write_whole(out / RECORD, msgspec.json.format(msgspec.json.encode(record)) + b"\n")


def holds_run(out: Path, deployment: Deployment) -> bool:
    record = RunRecord.read(out)
    return record is not None and record.run == deployment.run


def check_out(deployment: Deployment, out: Path) -> None:
    """Refuses a folder that could not take the results, before the run and not after it."""
    nearest = next(path for path in (out, *out.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise BadInput(f"{nearest} is not a folder that can be written. Give --out another.")
    if out.exists() and not is_empty(out) and not holds_run(out, deployment):
        raise BadInput(f"{out} already holds something, and is left as it is. Give --out a new folder.")


def default_out(file: Path) -> Path:
    return Path("runs", f"{file.stem}-{time.strftime('%Y%m%d-%H%M%S')}")


def collect(
    deployment: Deployment, hosts: Hosts, out: Path | None, states: dict[str, HostState], problems: Problems
) -> Path:
    """Copies the results of the hosts in `states`, while their nodes may be running. Returns the run's folder."""
    if not deployment.run:  # It was deployed from another account, or has been forgotten here.
        deployment.run = next(filter(None, (state.run for state in states.values())), "")
    holders = [host for host, state in states.items() if state.run == deployment.run]
    if not holders:
        problems.check("nothing was collected, because these hosts did not answer:")
        raise BadInput(f"no host holds a run of {deployment.file}. Start one with `testbed up`.")
    out = out or Path(deployment.out or default_out(Path(deployment.file)))
    check_out(deployment, out)
    create = create_whole if deployment.relays else RunFolder.create
    folder = RunFolder(out) if holds_run(out, deployment) else create(out)
    RunRecord.write(deployment, out)
    deployment.collect_into(out)

    with_keys = not deployment.keys.is_dir()

    def fetch_results(host: Host) -> None:
        deployment.collected[host.name] = _fetch(host, "send_results", states[host.name], folder, with_keys)
        if host.name not in deployment.facts:
            deployment.facts[host.name] = facts_of(host)

    def fetch_ledgers(host: Host) -> None:
        deployment.collected[host.name] |= _fetch(host, "send_ledgers", states[host.name], folder, with_keys)

    # The ledgers go last, so that they have every round that a receipt speaks of.
    reached = hosts.each(holders, fetch_results, problems)
    hosts.each([host for host in reached if states[host].relays], fetch_ledgers, problems)
    _add_our_own(deployment, folder)
    RunRecord.write(deployment, out)
    deployment.save()
    return out


def _fetch(host: Host, order: str, state: HostState, folder: RunFolder, with_keys: bool) -> dict[str, int]:
    """Takes only the files of the host's own nodes, and puts each in place whole. Returns their extent."""
    own = _own_files(state, with_keys)
    with writing_to(folder.path), TemporaryDirectory(prefix=".collecting-", dir=folder.path) as name:
        drafts = Path(name)

        def take(piece: dict[str, Any]) -> None:
            if "unreadable" in piece:
                log.warning("%s: %s cannot be read, and stays there: %s", host.name, piece["name"], piece["unreadable"])
            elif own.fullmatch(piece["name"]) and ".." not in Path(piece["name"]).parts:
                draft = drafts / piece["name"]
                draft.parent.mkdir(parents=True, exist_ok=True)
                with draft.open("ab" if piece["data"] else "wb") as file:  # A piece without data begins a file.
                    file.write(zlib.decompress(b64decode(piece["data"])) if piece["data"] else b"")

        extent = host.ask(dict[str, int], order, on_piece=take)
        for relay in state.relays:
            run, keys = relay_folder(drafts, relay.name), drafts / KEYS / file_stem(relay.name or "")
            if (run / LEDGER).is_file():
                _join_ledger(run / LEDGER)
            if relay.name and keys.is_dir():
                run.mkdir(parents=True, exist_ok=True)
                keys.rename(run / KEYS)
        if (drafts / SUPERVISOR_LOG).is_file():
            (drafts / LOGS / "supervisord").mkdir(parents=True)
            (drafts / SUPERVISOR_LOG).rename(drafts / LOGS / "supervisord" / f"{file_stem(host.name)}.log")
        keep_all(drafts, folder.path)
    return extent


def _own_files(state: HostState, with_keys: bool) -> re.Pattern[str]:
    stems = "|".join(re.escape(each.node.stem) for each in state.nodes)
    patterns = [
        rf"({LOGS}|({RELAYS}/[^/]+/)?{RECEIPTS})/({stems})(\.rescued\d*)?\.(log|jsonl)",
        rf"{PROGRAMS}/({stems})/.+",
        rf"{CHANNELS}/.+",
    ]
    patterns.append(re.escape(str(SUPERVISOR_LOG)))
    for relay in state.relays:
        patterns.append(re.escape(str(relay_folder(Path(), relay.name) / LEDGER.stem)) + r"\..+")
        if with_keys:
            patterns.append(re.escape(str(KEYS / file_stem(relay.name or ""))) + r"/[^/]+\.pub")
    return re.compile("|".join(patterns), re.DOTALL)


def _join_ledger(path: Path) -> None:
    """Makes one file of the database and its log. What SQLite cannot read is kept as it came."""
    for beside in Path(f"{path}{WRITE_AHEAD_LOG}"), Path(f"{path}{JOURNAL}"):
        if beside.exists() and not beside.stat().st_size:
            beside.unlink()
    with path.open("rb") as ledger:
        is_sqlite = ledger.read(16) == b"SQLite format 3\0"
    if is_sqlite:
        with suppress(sqlite3.Error), closing(sqlite3.connect(path)) as database:
            database.execute("PRAGMA journal_mode = DELETE")


def _add_our_own(deployment: Deployment, folder: RunFolder) -> None:
    """The scenario, and the public keys as the controller made them, which an audit should trust over the relay's."""
    files = deployment.scenario_files()
    for relay in deployment.relays or [""]:
        keys = deployment.keys_of(relay)
        observers = public_path(keys, Node.user(deployment.observer))
        files |= {relay_folder(Path(), relay) / KEYS / key.name: key for key in public_files(keys) if key != observers}
    parts = [part for part in later_parts(folder.path) if RunFolder(part).holds_run() or relay_runs(part)]
    for run in folder.path, *parts:
        with writing_to(run), TemporaryDirectory(prefix=".collecting-", dir=run) as drafts:
            copy_files(files, Path(drafts))
            keep_all(Path(drafts), run)
