"""`testbed run --vary`: a run for each value, each in its own folder. Repeating the command resumes the series."""

import logging
import os
import re
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import replace
from hashlib import sha256
from itertools import product
from pathlib import Path
from typing import Any

from protocol.errors import BadInput
from relay_node.ledger.reader import LedgerReader
from relaymarket.cli.exit import CHECK_FAILED
from relaymarket.results.folder import RunFolder
from relaymarket.results.relay_folders import relay_folder
from relaymarket.results.rows import RoundRow
from relaymarket.study.values import MAX_VALUES, read_varied
from relaymarket.testbed.collect import RunRecord, check_out, default_out
from relaymarket.testbed.deployment import Deployment
from relaymarket.testbed.experiment import Experiment, Request
from relaymarket.testbed.run import run

log = logging.getLogger(__name__)

LONGEST_NAME = 200  # This is in bytes. Most file systems allow a folder 255.


def run_series(request: Request, varied: Sequence[str], show: Callable[[RoundRow, dict[str, Any]], None]) -> int:
    """`show` is given each round's row, and the varied keys with their values. Returns the exit status."""
    points = _points(varied)
    if both := set(points[0]) & {*request.overrides, *(["rounds"] if request.pace.rounds else [])}:
        raise BadInput(f"--vary {min(both)}: another flag sets that key too. Leave that flag out.")
    under_way = Deployment.remembered(request.file)
    under_way_in = Path(under_way.out) if under_way and under_way.out else None
    if request.out:
        series = request.out
    elif under_way_in and under_way_in.name in map(folder_name, points):
        series = under_way_in.parent
    else:
        series = default_out(request.file)
    requests = [
        replace(request, overrides=request.overrides | point, out=series / folder_name(point)) for point in points
    ]

    # Every value is tried here first, so that a bad one does not end the series hours in.
    statuses = [_status_so_far(one, under_way) for one in requests]
    is_under_way = [one.out is not None and one.out.resolve() == under_way_in for one in requests]
    if under_way and not any(is_under_way):
        down = under_way.command("down", "--out", under_way.out or "DIR")
        raise BadInput(f"{request.file} is deployed already, for a run outside this series. End that run first: {down}")
    for index in sorted(range(len(points)), key=lambda index: not is_under_way[index]):
        point, heading = points[index], f"run {index + 1} of {len(points)}, {folder_name(points[index])}"
        if statuses[index] is not None and not is_under_way[index]:
            log.info("%s, is done already", heading)
            continue
        log.info("%s", heading)
        try:
            statuses[index] = run(requests[index], lambda row, point=point: show(row, point))  # type: ignore[misc]
        except BaseException:
            log.warning("the series has stopped. To resume it, repeat the command with --out %s", series)
            raise
    log.info("the series is in %s", series)
    return max(status or 0 for status in statuses)


def _points(varied: Sequence[str]) -> list[dict[str, Any]]:
    """Every combination of the keys' values."""
    values = read_varied(varied)
    points = []
    for combination in product(*values.values()):
        points.append(dict(zip(values, combination, strict=True)))
        if len(points) > MAX_VALUES:
            raise BadInput(f"--vary makes more than {MAX_VALUES:,} runs. Give fewer values.")
    return points


def folder_name(point: dict[str, Any]) -> str:
    """A name that is different for each point, and is one plain folder whatever the values hold.

    >>> folder_name({"relay.power_db": -10, "relay.price": "../rules.py:mine"})
    'relay.power_db=-10,relay.price=..%2Frules.py%3Amine'
    """

    def escaped(value: object) -> str:
        return re.sub(r"[^\w.+-]", lambda found: "%" + os.fsencode(found[0]).hex("%").upper(), str(value))

    name = ",".join(f"{escaped(key)}={escaped(value)}" for key, value in point.items())
    return name if len(name.encode()) <= LONGEST_NAME else f"{name[:40]}~{sha256(name.encode()).hexdigest()[:16]}"


def _status_so_far(request: Request, under_way: Deployment | None) -> int | None:
    """The exit status of this run if it is done, and None if it is still to do."""
    assert request.out
    if under_way and under_way.out == str(request.out.resolve()):
        return None  # `up` holds it against the deployment, whose flags are remembered.
    with tempfile.TemporaryDirectory(prefix="relaymarket-") as scratch:
        deployment = Experiment.of(request, endless=False, scratch=Path(scratch), earlier=None).deployment
    record = RunRecord.read(request.out)
    if record is None:
        check_out(deployment, request.out)
        return None
    if record.digest != deployment.digest:
        raise BadInput(
            f"{request.out} holds a run with other users, hosts, channels or flags. Give --out a new folder."
        )
    if record.status is not None:
        return record.status
    runs = [relay_folder(request.out, relay) for relay in deployment.relays or [""]]
    return max(_status_in_ledger(run, deployment.last_round) for run in runs)


def _status_in_ledger(out: Path, last_round: int | None) -> int:
    """The exit status of a run that `down` brought home in place of `run`, as after the loss of a host."""
    if RunFolder(out).has_ledger():
        with LedgerReader(RunFolder(out).ledger) as ledger:
            if ledger.last_number() == last_round:
                verdicts = {user.verdict for record in ledger.rounds() for user in record.users}
                return CHECK_FAILED if "rejected" in verdicts else 0
    raise BadInput(f"{out} holds a run that was ended early. Move it away, and that value is run again.")
