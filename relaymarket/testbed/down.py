"""Stops a deployment, and removes it from its hosts once its results are home."""

import logging
from collections.abc import Sequence
from pathlib import Path

from relaymarket.testbed.answers import HostState
from relaymarket.testbed.collect import holds_run
from relaymarket.testbed.deployment import Deployment
from relaymarket.testbed.hosts import Hosts, Problems

log = logging.getLogger(__name__)


def stop_nodes(deployment: Deployment, hosts: Hosts, names: Sequence[str], problems: Problems) -> dict[str, HostState]:
    """Stops the nodes on these hosts, and deletes their secret keys.

    The relays stop first, so that their users can answer in the rounds that they are finishing.
    """
    states: dict[str, HostState] = {}
    for relay_only in True, False:
        batch = [name for name in names if (name in deployment.relay_hosts.values()) == relay_only]
        states |= hosts.each(batch, lambda host: host.ask(HostState, "stop"), problems)
    return states


def check_all_came_home(deployment: Deployment, problems: Problems, out: Path | None) -> None:
    """Raises an error with the commands that fetch the rest, if some hosts could not be stopped or collected."""
    flags = ["--out", str(out)] if out else []
    without = [word for host in problems.by_host for word in ("--without", host)]
    saved = f"{out} has the other hosts' results, and nothing" if out and holds_run(out, deployment) else "nothing"
    problems.check(
        f"{saved} was deleted, because of these hosts:",
        f"When they are back, finish with: {deployment.command('down', *flags)}",
        f"If they are gone for good: {deployment.command('down', *flags, *without)}",
    )


def remove(
    deployment: Deployment, hosts: Hosts, states: dict[str, HostState], purge: bool = False, discard: bool = False
) -> bool:
    """Deletes a stopped deployment, unless any of it is uncollected, since a run's results are kept together.

    With `purge`, the hosts' libraries go too. With `discard`, so does whatever is uncollected.
    """
    behind = _uncollected(deployment, states)
    if behind and discard:
        log.warning("what was not collected from %s is discarded", ", ".join(behind))
    elif behind:
        log.warning(
            "the nodes are stopped, but nothing is deleted: the results on %s have not all been collected. "
            "Give `testbed down` --out DIR to fetch them, or --discard to give them up.",
            ", ".join(behind),
        )
        return False
    problems = Problems()
    hosts.each(states, lambda host: host.tell("remove", libraries=purge), problems)
    problems.check(
        "the results are safe, but these hosts were not cleared:", f"Try again: {deployment.command('down')}"
    )
    deployment.forget()
    return True


def _uncollected(deployment: Deployment, states: dict[str, HostState]) -> list[str]:
    """The hosts that hold something which is not in the run's folder."""
    out = Path(deployment.out or "")
    collected = deployment.collected if deployment.out and holds_run(out, deployment) else {}

    def is_home(host: str, name: str, extent: int) -> bool:
        return collected.get(host, {}).get(name) == extent and (out / name).exists()

    return [host for host, state in states.items() if not all(is_home(host, *file) for file in state.extent.items())]
