"""Brings a scenario up on its hosts, or brings back whatever of it has stopped."""

import logging
import secrets
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from protocol.errors import BadInput, Unreachable
from protocol.keys import make_keys
from relaymarket.scenario import Scenario, load
from relaymarket.testbed.answers import HostState
from relaymarket.testbed.bundle import Bundles, observer_name
from relaymarket.testbed.checks import Findings, check_hosts
from relaymarket.testbed.collect import check_out
from relaymarket.testbed.deployment import Access, Deployment, Pace, sole_controller
from relaymarket.testbed.hosts import Hosts, Order, Problems
from relaymarket.testbed.relay_address import stated_address
from relaymarket.testbed.repack import our_wheel

log = logging.getLogger(__name__)

FIRST_ROUND_PATIENCE = 180.0  # seconds; a small board takes long over its first start
CRASHES_ALLOWED = 2  # of one node, before the first round


@contextmanager
def up(
    file: Path, access: Access, pace: Pace, out: Path | None, endless: bool
) -> Iterator[tuple[Deployment, Hosts, dict[str, HostState]]]:
    """Gives the running deployment once its first round is settled. It runs on after the block.

    With `endless`, a scenario that has no length of its own runs until it is taken down.
    """
    with ExitStack() as connections:
        with sole_controller(file), tempfile.TemporaryDirectory(prefix="relaymarket-") as channels:
            bundles = _plan(file, pace, endless, Path(channels))
            deployment, stated = bundles.deployment, bundles.scenario.relay_address
            address = stated_address(stated) if stated else None
            deployment.reach_by(access)
            if out:
                check_out(deployment, out)
                deployment.collect_into(out)
            hosts = connections.enter_context(deployment.connect())
            log.info("checking %s", ", ".join(deployment.hosts))
            states = _deploy(hosts, bundles, check_hosts(hosts, deployment, address))
        yield deployment, hosts, states


def _plan(file: Path, pace: Pace, endless: bool, channels: Path) -> Bundles:
    earlier = Deployment.remembered(file)
    pace = pace.over(earlier.pace) if earlier else pace
    scenario = load(file, {} if pace.rounds is None else {"rounds": pace.rounds})
    deployment = Deployment.of(scenario, file)
    deployment.run, deployment.pace = secrets.token_hex(16), pace
    endless = earlier.last_round is None if earlier else endless
    deployment.last_round = None if endless and not _has_length(scenario) else scenario.rounds
    bundles = Bundles(scenario, deployment, scenario.write_channels(channels))
    deployment.digest = bundles.digest()
    if earlier and earlier.digest != deployment.digest:
        raise BadInput(
            f"{file} is deployed already, with other users, hosts, channels or flags. "
            "End that run first: `testbed collect`, then `testbed down`."
        )
    return replace(bundles, deployment=earlier or deployment)


def _has_length(scenario: Scenario) -> bool:
    return scenario.rounds_stated or scenario.rounds > 1


def _deploy(hosts: Hosts, bundles: Bundles, findings: Findings) -> dict[str, HostState]:
    deployment = bundles.deployment
    states = {host: survey.state for host, survey in findings.surveys.items()}
    relay = states[deployment.relay_host]
    if deployment.is_over(relay):
        log.info("all %d rounds are settled already", relay.last_round)
        deployment.save()
        return states
    is_new = Deployment.remembered(Path(deployment.file)) is None
    try:
        if findings.feed_port:
            deployment.feed = str(findings.address._replace(port=findings.feed_port))
        deployment.observer = observer_name(bundles.scenario)
        deployment.save()
        make_keys(deployment.keys, [*bundles.scenario.names, deployment.observer])
        if is_new:
            bundles.scenario.save(deployment.scenario_copy)
        _install(hosts, bundles, findings)
        log.info("starting the nodes, with the relay at %s", findings.address)
        states = _all_do(hosts, {host: {"do": "start"} for host in deployment.hosts})
        return _await_market(hosts, deployment, states)
    except BaseException:
        with suppress(BadInput, Unreachable):  # the first failure is the one to report
            _roll_back(hosts, deployment, list(findings.wheels), is_new)
        raise


def _all_do(hosts: Hosts, orders: dict[str, Order], send: bool = False) -> dict[str, HostState]:
    problems = Problems()
    states = hosts.ask(orders, HostState, problems, send=send)
    problems.check("the testbed did not come up:")
    return states


def _install(hosts: Hosts, bundles: Bundles, findings: Findings) -> None:
    if not findings.wheels:
        return
    log.info("installing on %s", ", ".join(findings.wheels))
    ours = our_wheel(hosts.scratch)
    for host, wheels in findings.wheels.items():
        bundles.write(hosts.desk(host) / "bundle.zip", host, [ours, *wheels], findings.address, findings.feed_port or 0)
    keep = {host: findings.surveys[host].state.run == bundles.deployment.run for host in findings.wheels}
    _all_do(hosts, {host: {"do": "prepare", "keep": keep[host]} for host in keep})
    _all_do(hosts, {host: {"do": "install", "programs": bundles.programs(host)} for host in keep}, send=True)
    for host in keep:  # it holds secret keys, and a controller that is killed later would leave it lying
        (hosts.desk(host) / "bundle.zip").unlink()


def _await_market(hosts: Hosts, deployment: Deployment, started: dict[str, HostState]) -> dict[str, HostState]:
    """Waits until every node runs and a round is settled, for which the relay needs all its users."""
    give_up = time.monotonic() + FIRST_ROUND_PATIENCE
    orders: dict[str, Order] = {host: {"do": "look"} for host in deployment.hosts}
    orders[deployment.relay_host] = {"do": "await_first_round", "seconds": 4}
    while True:
        states = _all_do(hosts, orders)
        settled = states[deployment.relay_host].last_round > 0
        problems, waiting = Problems(), not settled
        for host, state in states.items():
            for node, before in zip(state.nodes, started[host].nodes, strict=True):
                waiting |= node.state == "starting"
                if node.state in ("failed", "stopped") or node.restarts - before.restarts > CRASHES_ALLOWED:
                    problems.add(host, f"{node} does not stay up. {node.last_words}")
                elif node.state == "finished" and not settled and node.name is None:
                    problems.add(host, f"{node} ended before its first round. {node.last_words}")
                elif not settled and time.monotonic() > give_up:
                    problems.add(host, f"{node} saw no first round. {node.last_words}", unreachable=True)
        problems.check("the testbed did not come up:")
        if not waiting or time.monotonic() > give_up:
            return states


def _roll_back(hosts: Hosts, deployment: Deployment, touched: list[str], is_new: bool) -> None:
    """Stops what this `up` started, and removes a new deployment that has settled nothing."""
    log.info("stopping what was started")
    problems = Problems()
    states = hosts.ask({host: {"do": "stop"} for host in touched}, HostState, problems)
    if is_new and not problems.by_host and not any(state.has_results for state in states.values()):
        hosts.ask({host: {"do": "remove"} for host in touched}, HostState, problems)
        deployment.forget()
    for host in problems.by_host:
        log.warning("%s did not answer; run `testbed down` when it is back", host)
