"""`testbed run`: brings a scenario up, shows its rounds, collects it and takes it down."""

import logging
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from protocol.errors import BadInput, Unreachable
from relaymarket.cli.exit import CHECK_FAILED
from relaymarket.results.rows import RoundRow
from relaymarket.testbed.answers import HostState
from relaymarket.testbed.collect import RunRecord, collect
from relaymarket.testbed.deployment import Deployment, sole_controller
from relaymarket.testbed.down import check_all_came_home, remove, stop_nodes
from relaymarket.testbed.experiment import Request
from relaymarket.testbed.follow import AttendanceLog, NodeWatch, RelayWatch, follow
from relaymarket.testbed.hosts import Host, Hosts, Problems
from relaymarket.testbed.up import up

log = logging.getLogger(__name__)

USERS_GRACE = 8.0  # The seconds for the users to take the last settlement and end by themselves.


def run(request: Request, show: Callable[[RoundRow], None]) -> int:
    """Returns the exit status."""
    with up(request, endless=False) as (deployment, hosts):
        attendance, watch = AttendanceLog(deployment), NodeWatch(deployment, hosts)
        progress = {relay: deployment.new_progress(relay) for relay in deployment.relay_hosts}
        verdicts: set[str | None] = set()

        def take(row: RoundRow) -> None:
            verdicts.update(user.verdict for user in row.users)
            attendance.take(row)
            show(row)

        try:
            with closing(watch), closing(RelayWatch(deployment, hosts, watch, progress, take)) as relays:
                follow(deployment, watch, relays)
        except (BadInput, Unreachable) as error:
            raise type(error)(f"{error}\n{_rescue(deployment, hosts, request, watch)}") from None
        except BaseException:
            down = deployment.command("down", "--out", deployment.out or "DIR")
            log.warning("the run goes on. Repeat this command to join it again, or end it with: %s", down)
            raise
        if attendance.missing:
            log.warning("not trading at the end: %s", ", ".join(sorted(attendance.missing)))
        have_traded = [each.check_trade() for each in progress.values()]
        has_failed = not all(have_traded) or "rejected" in verdicts
        with sole_controller(request.file):
            return _finish(deployment, hosts, request.out, watch, has_failed)


def _rescue(deployment: Deployment, hosts: Hosts, request: Request, watch: NodeWatch) -> str:
    """Collects what can be reached of a run that has stalled, or removes one that has settled nothing.

    Returns what to tell the person.
    """
    problems, saved = Problems(), "Nothing could be collected."
    with sole_controller(request.file):
        names = [host for host in deployment.present if not isinstance(watch.lost.get(host), Unreachable)]
        states = hosts.each(names, Host.look, problems)
        if len(states) == len(deployment.present) and _has_nothing_to_keep(deployment, states):
            states = stop_nodes(deployment, hosts, names, problems)
            if not problems.by_host and _has_nothing_to_keep(deployment, states):
                remove(deployment, hosts, states, discard=True)
                return "No round was settled, so the deployment is removed."
        if any(state.run == deployment.run for state in states.values()):
            out = collect(deployment, hosts, request.out, states, problems)
            saved = f"{out} has the results of {', '.join(host for host in states if host not in problems.by_host)}."
    down = deployment.command("down", "--out", deployment.out or "DIR")
    return f"{saved} Repeat this command to carry on from there, or end the run with: {down}"


def _has_nothing_to_keep(deployment: Deployment, states: dict[str, HostState]) -> bool:
    """Only our own relay's ledger can show that no round was settled."""
    is_known = deployment.relay == "ours" and not deployment.without and not deployment.collected
    return is_known and not any(state.has_results for state in states.values())


def _finish(deployment: Deployment, hosts: Hosts, out: Path | None, watch: NodeWatch, has_failed: bool) -> int:
    def await_end(host: Host) -> HostState:
        if host.look().run == deployment.run:
            host.tell("await_end", seconds=USERS_GRACE)
        return host.look()

    problems = Problems()
    ended = hosts.each(deployment.present, await_end, problems)
    for host, state in ended.items():
        watch.take(host, state)
    states = stop_nodes(deployment, hosts, list(ended), problems)
    out = collect(deployment, hosts, out, states, problems)

    # A user also exits 1 for what the ledger does not show, such as a short delivery. One that has failed exits 2 or 3.
    nodes = [node for state in ended.values() for node in state.nodes if node.state in ("finished", "failed")]
    status = max([CHECK_FAILED if has_failed else 0, *(node.status or 0 for node in nodes)])
    RunRecord.write(deployment, out, status)
    check_all_came_home(deployment, problems, out)
    remove(deployment, hosts, states)
    if deployment.relay != "ours" and not any(state.last_round("") for state in states.values()):
        log.warning("no ledger in our format came from the relay, so there are no rounds to show or to audit")
    log.info("the run is in %s", out)
    return status
