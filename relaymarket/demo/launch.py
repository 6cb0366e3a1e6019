"""Lays out a run, starts the relay and the users, and shows each round."""

import logging
import os
import shutil
from collections.abc import Callable
from contextlib import closing
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from msgspec.structs import replace

from protocol.errors import BadInput
from protocol.keys import make_keys, public_files
from protocol.text import file_stem
from protocol.transport.socket_limits import raise_descriptor_limit
from relay_node.settings import Settings
from relaymarket.demo.children import Children
from relaymarket.demo.plan import Cheat, RelayPlan, UserPlan, UsersPlan
from relaymarket.runs.folder import RunFolder
from relaymarket.runs.rows import Row, round_row, true_channels
from relaymarket.scenario import Scenario

log = logging.getLogger("relaymarket.demo")

MEMORY_EACH = 30e6  # bytes that a user's process may hold


def run_demo(
    scenario: Scenario,
    show: Callable[[Row], object],
    interval: float,
    deadline: float | None,
    processes: int | None,
    keyed: bool,
    cheat: Cheat | None,
    out: Path | None,
) -> bool:
    """True if no user disputed anything."""
    names = scenario.names
    deadline = max(2.0, len(names) / 100) if deadline is None else deadline
    market = scenario.budget, str(scenario.policy), scenario.reprice_every, len(names), scenario.rounds
    Settings(
        power=scenario.budget, users=len(names), rounds=scenario.rounds, interval=interval, deadline=deadline
    )  # before any folder is made
    processes = min(processes or len(names), len(names))
    if processes * MEMORY_EACH > os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"):
        raise BadInput(f"{processes:,} processes would fill this machine's memory. Give fewer, as with --processes 8.")
    raise_descriptor_limit()
    with TemporaryDirectory(prefix="relaymarket-", ignore_cleanup_errors=True) as name, closing(Children()) as children:
        scratch = Path(name)
        folder = RunFolder.create(out or scratch / "run")
        keys = str(scratch / "keys") if keyed else None
        if keys:
            make_keys(Path(keys), names)
        if out:
            _keep_inputs(folder, scenario, keys)
        ledger = str(folder.ledger) if out else None
        plan = RelayPlan(*market, interval, deadline, ledger, keys, cheat, str(scratch))
        rows = children.rows_from(children.start("the relay", plan, folder.logs / "relay.log"))
        channels = _write_channels(scenario, scratch / "channels")
        users = [UserPlan(name, i, str(folder.receipts_of(name)) if out else None) for i, name in enumerate(names)]
        if address := next(rows, None):
            everyone = UsersPlan(address, keys, channels, len(users), users)
            _start_users(children, everyone, processes, folder)
        traded = False
        try:
            for row, channel in zip(rows, scenario.channels(), strict=False):
                traded |= row["sold"] > 0
                show(round_row(row, true_channels(names, *channel)))
        except KeyboardInterrupt:
            if out:
                log.info("the rounds so far are kept in %s", out)
            raise
        undisputed = children.finish()
    if cheat and undisputed:
        log.warning("the relay played %s, and no user objected. %s", cheat.value, _next_step(cheat, traded, keyed, out))
    return undisputed


def _next_step(cheat: Cheat, traded: bool, keyed: bool, out: Path | None) -> str:
    if not traded:
        return "Nobody bought any power, so there may be nothing to catch. Try a lower --price."
    if cheat is Cheat.PHANTOM_USER and not keyed:
        return "Without keys not even an audit can tell a phantom from a user. Leave out --insecure."
    return f"Run `relaymarket audit {out}` to catch it." if out else "To catch it, give --out DIR and audit that."


def _write_channels(scenario: Scenario, path: Path) -> str:
    with path.open("wb") as file:
        for channels in islice(scenario.channels(), None if scenario.varies else 1):
            file.write(np.column_stack(channels).tobytes())
    return str(path)


def _keep_inputs(folder: RunFolder, scenario: Scenario, keys: str | None) -> None:
    scenario.save(folder.scenario)
    if keys:
        folder.keys.mkdir()
        for path in public_files(Path(keys)):
            shutil.copy(path, folder.keys)


def _start_users(children: Children, everyone: UsersPlan, processes: int, folder: RunFolder) -> None:
    for first in range(processes):
        share = everyone.users[first::processes]
        label = f"user {share[0].name}" + (f" and {len(share) - 1} more" if share[1:] else "")
        log_file = folder.logs / f"{file_stem(share[0].name)}.log"
        children.start(label, replace(everyone, users=share), log_file)
