"""Brings a run's results home, and takes the deployment down once they are."""

import json
import logging
import os
import re
import shutil
import tempfile
import time
import zipfile
from collections.abc import Collection
from pathlib import Path

from protocol.errors import BadInput
from protocol.keys import public_path
from protocol.text import file_stem
from relaymarket.runs.folder import RunFolder
from relaymarket.scenario.saving import INPUTS
from relaymarket.testbed.agent.folder import KEYS, LEDGER, LOGS, RECEIPTS
from relaymarket.testbed.agent.processes import SUPERVISOR_LOG
from relaymarket.testbed.answers import HostState, Packed
from relaymarket.testbed.deployment import Deployment
from relaymarket.testbed.hosts import Hosts, Problems

log = logging.getLogger(__name__)

MARK = "testbed.json"  # says which run a folder holds, so that only that run is ever collected over it
PUBLIC_SUFFIX = public_path(KEYS, None).suffix


def _holds_this_run(deployment: Deployment, out: Path) -> bool:
    try:
        return bool(json.loads((out / MARK).read_bytes())["run"] == deployment.run)
    except (OSError, ValueError, LookupError, TypeError):
        return False


def check_out(deployment: Deployment, out: Path) -> None:
    """Refuses a folder that could not take the results, before the run and not after it."""
    nearest = next(path for path in (out, *out.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise BadInput(f"{nearest} is not a folder that can be written. Give --out another.")
    if out.exists() and any(out.iterdir()) and not _holds_this_run(deployment, out):
        raise BadInput(f"{out} already holds something, and is left as it is. Give --out a new folder.")


def collect(deployment: Deployment, hosts: Hosts, out: Path | None, states: dict[str, HostState]) -> RunFolder:
    """Copies the results of the hosts in `states`, while their nodes may be running."""
    if not deployment.run:  # deployed from another account, or forgotten here
        deployment.run = next(filter(None, (state.run for state in states.values())), "")
    present = [host for host, state in states.items() if state.run == deployment.run]
    if not present:
        raise BadInput(f"no host holds a run of {deployment.file}. Start one with `testbed up`.")
    default = Path("runs", f"{Path(deployment.file).stem}-{time.strftime('%Y%m%d-%H%M%S')}")
    out = out or Path(deployment.out or default)
    check_out(deployment, out)
    problems = Problems()
    packed: dict[str, Packed] = {}
    # A running relay's host is packed last, so that the ledger has every round that a receipt speaks of.
    last = [
        host
        for host in present
        if host == deployment.relay_host and (states[host].supervised or states[host].nodes[0].pid)
    ]
    for batch in [host for host in present if host not in last], last:
        packed |= hosts.ask({host: {"do": "pack"} for host in batch}, Packed, problems)
    parts = {host: pack.parts for host, pack in packed.items()}
    fetched = hosts.ask({host: {"do": "look"} for host in packed}, HostState, problems, parts=parts)
    folder = RunFolder(out) if _holds_this_run(deployment, out) else RunFolder.create(out)
    (out / MARK).write_text(json.dumps({"format": 1, "run": deployment.run}) + "\n")
    deployment.collect_into(out)
    for host, state in fetched.items():
        _unpack(hosts.desk(host) / "parts", parts[host], folder, host, state)
        deployment.collected[host] = packed[host].extent
    _add_our_own(deployment, folder)
    deployment.save()
    problems.check(f"{out} has the other hosts' results, but not these:")
    return folder


def _unpack(parts: Path, count: int, folder: RunFolder, host: str, state: HostState) -> None:
    """Takes only the files of the host's own nodes, and puts each in place whole."""
    stems = ["relay" if node.name is None else file_stem(node.name) for node in state.nodes]
    own = rf"({LOGS}|{RECEIPTS})/({'|'.join(map(re.escape, stems))})\.(log|jsonl)"
    if "relay" in stems:
        own += rf"|{LEDGER}|{KEYS}/[^/]+{re.escape(PUBLIC_SUFFIX)}"
    with tempfile.TemporaryFile(dir=parts) as whole:
        for number in range(count):
            whole.write((parts / str(number)).read_bytes())
        with zipfile.ZipFile(whole) as archive:
            places = {name: folder.path / name for name in archive.namelist() if re.fullmatch(own, name)}
            if str(SUPERVISOR_LOG) in archive.namelist():
                places[str(SUPERVISOR_LOG)] = folder.logs / "supervisord" / f"{file_stem(host)}.log"
            for name, place in places.items():
                place.parent.mkdir(exist_ok=True)
                draft = folder.path / ".draft"
                with archive.open(name) as source, draft.open("wb") as copy:
                    shutil.copyfileobj(source, copy)
                    copy.flush()
                    os.fsync(copy.fileno())  # the host's copy may be deleted next
                draft.replace(place)
    shutil.rmtree(parts)


def _add_our_own(deployment: Deployment, folder: RunFolder) -> None:
    """The scenario, and the public keys as the controller made them, which an audit should trust over the relay's."""
    if deployment.keys.is_dir():
        shutil.rmtree(folder.keys, ignore_errors=True)
        folder.keys.mkdir()
        for key in deployment.keys.glob(f"*{PUBLIC_SUFFIX}"):
            if key != public_path(deployment.keys, deployment.observer):
                shutil.copyfile(key, folder.keys / key.name)
    if deployment.scenario_copy.exists():
        shutil.copyfile(deployment.scenario_copy, folder.scenario)
        if (inputs := deployment.scenario_copy.with_name(INPUTS)).is_dir():
            shutil.copytree(inputs, folder.scenario.with_name(INPUTS), dirs_exist_ok=True)


def stop(deployment: Deployment, hosts: Hosts, without: Collection[str] = (), grace: float = 0) -> dict[str, HostState]:
    """Stops every node, and deletes the hosts' secret keys."""
    problems = Problems()
    orders = {host: {"do": "stop", "grace": grace} for host in deployment.hosts if host not in without}
    states = hosts.ask(orders, HostState, problems)
    problems.check(
        "nothing was deleted, because these hosts could not be stopped. Try again, or give one up with --without HOST:"
    )
    return states


def _uncollected(deployment: Deployment, states: dict[str, HostState]) -> list[str]:
    """The hosts that hold something which is not in the run's folder."""
    out = Path(deployment.out or "")
    collected = deployment.collected if deployment.out and _holds_this_run(deployment, out) else {}

    def is_home(host: str, name: str, size: int) -> bool:
        return collected.get(host, {}).get(name) == size and (out / name).exists()

    return [host for host, state in states.items() if not all(is_home(host, *file) for file in state.extent.items())]


def remove(deployment: Deployment, hosts: Hosts, states: dict[str, HostState]) -> bool:
    """Deletes a stopped deployment, unless any of it is uncollected: a run's results are kept together."""
    if behind := _uncollected(deployment, states):
        log.warning(
            "the nodes are stopped, but nothing is deleted: the results on %s have not all been collected. "
            "Give `testbed down` --out DIR, or run `testbed collect` first.",
            ", ".join(behind),
        )
        return False
    problems = Problems()
    hosts.ask({host: {"do": "remove"} for host in states}, HostState, problems)
    problems.check("the results are safe, but these hosts were not cleared. Run `testbed down` again:")
    deployment.forget()
    return True
