"""Brings a scenario up on its hosts, or brings back whatever of it has stopped."""

import logging
import signal
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from protocol.errors import BadInput
from protocol.keys import make_keys
from protocol.node import Node
from protocol.text import file_stem
from relaymarket.output_files import writing_to
from relaymarket.results.relay_folders import relay_folder
from relaymarket.testbed.agent.install import BUNDLE
from relaymarket.testbed.answers import HostState
from relaymarket.testbed.bundle import Bundles
from relaymarket.testbed.checks import Findings, check_hosts
from relaymarket.testbed.collect import check_out
from relaymarket.testbed.deployment import Deployment, sole_controller
from relaymarket.testbed.down import stop_nodes
from relaymarket.testbed.experiment import Experiment, Request
from relaymarket.testbed.host_facts import facts_of
from relaymarket.testbed.hosts import Host, Hosts, Problems

log = logging.getLogger(__name__)

FIRST_ROUND_PATIENCE = 180.0  # This is in seconds. A small board takes long over its first start.
BRIEF_PATIENCE = 5.0  # The nodes are watched for this long where no round may come, or none may be seen.
LOGOUT_PATIENCE = 1.5  # A host that ends a session's processes has begun to do so by then.
CRASHES_ALLOWED = 2  # Of one node, before the first round.
NOT_UP = "the testbed did not come up:"


@contextmanager
def up(request: Request, endless: bool) -> Iterator[tuple[Deployment, Hosts]]:
    """Gives the running deployment once a round is settled. It runs on after the block.

    With `endless`, a scenario that has no length of its own runs until it is taken down.
    """
    # A terminal that closes halfway through should leave nothing running. Under nohup the signal stays ignored.
    if signal.getsignal(signal.SIGHUP) == signal.SIG_DFL:
        signal.signal(signal.SIGHUP, signal.default_int_handler)
    with ExitStack() as connections:
        with (
            sole_controller(request.file),
            tempfile.TemporaryDirectory(prefix="relaymarket-") as name,
            writing_to(Path(name)),
        ):
            scratch = Path(name)
            experiment = Experiment.of(request, endless, scratch, Deployment.remembered(request.file))
            deployment = experiment.deployment
            deployment.reach_by(request.access)
            _check_without(experiment, request.access.without)
            if request.out:
                check_out(deployment, request.out)
                deployment.collect_into(request.out)
            hosts = connections.enter_context(deployment.connect(request.access.without))
            _check_without(experiment, deployment.without)
            log.info("checking %s", ", ".join(deployment.present))
            _deploy(hosts, experiment, check_hosts(hosts, experiment, scratch), scratch, logs_out=endless)
        yield deployment, hosts


def _check_without(experiment: Experiment, without: list[str]) -> None:
    for node in experiment.nodes:
        if node.role != "user" and node.host in without:
            raise BadInput(f"--without {node.host}: {node.node} runs there, and the market cannot go on without it.")
    if all(host in without for host in experiment.deployment.users.values()):
        raise BadInput(f"without {', '.join(without)}, no user is left. Leave out fewer hosts.")


def _deploy(hosts: Hosts, experiment: Experiment, findings: Findings, scratch: Path, logs_out: bool) -> None:
    deployment = experiment.deployment
    if deployment.is_over({host: survey.state for host, survey in findings.surveys.items()}):
        log.info("all its rounds are settled already")
        deployment.save()
        return
    is_new = Deployment.remembered(Path(deployment.file)) is None
    bundles = Bundles(experiment, findings.addresses)
    try:
        deployment.feeds = {relay: str(feed) for relay, feed in findings.addresses.feeds.items()}
        deployment.save()
        with writing_to(deployment.keys):
            for relay in experiment.relays:
                make_keys(deployment.keys_of(relay), [*experiment.scenario.names, deployment.observer])
        if is_new:
            _save_scenario(experiment)
        deployment.instructions = [bundles.hand_out(node) for node in experiment.nodes if node.host is None]
        _install(hosts, bundles, findings, scratch)
        deployment.save()
        places = [f"{Node.relay(relay)} at {address}" for relay, address in findings.addresses.relays.items()]
        log.info("starting the nodes, with %s", ", ".join(places))
        problems = Problems()
        started = hosts.each(deployment.present, lambda host: host.ask(HostState, "start"), problems)
        problems.check(NOT_UP)
        for line in deployment.instructions:
            log.info("%s", line)
        _await_market(hosts, deployment, findings, started)
        if logs_out:
            _check_logout(hosts, deployment)
    except BaseException:
        _roll_back(hosts, deployment, findings, is_new)
        raise


def _save_scenario(experiment: Experiment) -> None:
    """It is laid out as in the run's folder, where each of several relays has a scenario of its own."""
    copy = experiment.deployment.scenario_copy
    experiment.scenario.save(copy)
    for relay, market in experiment.scenario.relays.items():
        folder = relay_folder(copy.parent, relay)
        folder.mkdir(parents=True, exist_ok=True)
        market.save(folder / copy.name)


def _install(hosts: Hosts, bundles: Bundles, findings: Findings, scratch: Path) -> None:
    deployment = bundles.experiment.deployment

    def install(host: Host) -> None:
        survey, libraries = findings.surveys[host.name], findings.libraries[host.name]
        if survey.state.run != deployment.run:
            deployment.collected.pop(host.name, None)  # It starts afresh, and may reach the same extent again.
        host.tell("prepare", keep=survey.state.run == deployment.run)
        for name in libraries.missing:
            host.send(libraries.wheels[name], name)
            host.tell("add_library", name=name)
        bundle = scratch / f"{file_stem(host.name)}.zip"
        bundles.write(bundle, host.name, Path(survey.folder), survey.executable)
        host.send(bundle, BUNDLE)
        bundle.unlink()  # It holds secret keys, and a controller that is killed later would leave it lying.
        host.tell("install", libraries=list(libraries.wheels))
        deployment.facts[host.name] = facts_of(host)

    for host, libraries in findings.libraries.items():
        size = sum(libraries.wheels[name].stat().st_size for name in libraries.missing)
        if libraries.missing:
            log.info(
                "installing on %s: %d of %d libraries, %.1f MiB",
                host,
                len(libraries.missing),
                len(libraries.wheels),
                size / 2**20,
            )
        else:
            log.info("%s has its libraries already", host)
    problems = Problems()
    hosts.each(findings.libraries, install, problems)
    problems.check(NOT_UP)


def _await_market(hosts: Hosts, deployment: Deployment, findings: Findings, started: dict[str, HostState]) -> None:
    """Waits until every node runs and each relay has settled a further round. For its first, it needs all its users."""
    relay_hosts = deployment.relay_hosts

    def rounds_in(states: dict[str, HostState]) -> dict[str, int]:
        ours = {host: state for host, state in states.items() if state.run == deployment.run}
        return {relay: ours[host].last_round(relay) if host in ours else 0 for relay, host in relay_hosts.items()}

    rounds_before = rounds_in({host: survey.state for host, survey in findings.surveys.items()})
    must_settle = deployment.relay == "ours" and not deployment.has_external_nodes and not any(rounds_before.values())
    give_up = time.monotonic() + (FIRST_ROUND_PATIENCE if must_settle else BRIEF_PATIENCE)
    progress = {relay: deployment.new_progress(relay) for relay in relay_hosts}
    troubles: set[str] = set()
    while True:
        problems = Problems()
        # The relays are asked last, so that their rounds include any after which a user has ended.
        states = hosts.each(deployment.users_hosts, Host.look, problems)
        states |= hosts.each(set(relay_hosts.values()), Host.look, problems)
        rounds_now = rounds_in(states)
        rounds = sum(rounds_now.values())
        waiting = [relay for relay in relay_hosts if rounds_now[relay] <= rounds_before[relay]]
        is_starting = any(node.state == "starting" for state in states.values() for node in state.nodes)
        if rounds and not waiting and not is_starting:
            return  # The market trades, so whatever has gone wrong since is no reason to take it down.
        is_late = time.monotonic() > give_up
        for host, state in states.items():
            for node, before in zip(state.nodes, started[host].nodes, strict=True):
                if node.trouble and (trouble := f"{node} on {host}: {node.trouble}") not in troubles:
                    troubles.add(trouble)
                    log.warning("%s", trouble)
                if node.state in ("failed", "stopped") or node.restarts - before.restarts > CRASHES_ALLOWED:
                    problems.add(host, f"{node} does not stay up. {node.last_words}")
                elif must_settle and not rounds and node.state == "finished":
                    problems.add(host, f"{node} ended before the first round. {node.last_words}")
                elif must_settle and not rounds and is_late:
                    problems.add(host, f"{node} saw no first round. {node.last_words}", unreachable=True)
        problems.check(NOT_UP)
        if is_late:
            return
        for relay in waiting:
            if progress[relay].is_overdue() and (seen := states[relay_hosts[relay]].find(Node.relay(relay))):
                progress[relay].warn_of_stall(seen.last_words)
        time.sleep(0.3)


def _check_logout(hosts: Hosts, deployment: Deployment) -> None:
    """Logs out and in again, to see that the nodes will run on without us."""
    problems = Problems()
    hosts.each(deployment.present, Host.close, problems)
    time.sleep(LOGOUT_PATIENCE)
    for host, state in hosts.each(deployment.present, Host.look, Problems()).items():
        if not state.supervised or any(node.state == "stopped" for node in state.nodes):
            problems.add(
                host,
                "ended the nodes when we logged out. Run `loginctl enable-linger` there, and have the account listed "
                "in KillExcludeUsers in /etc/systemd/logind.conf. Or use `testbed run`, which stays logged in.",
            )
    problems.check(NOT_UP)


def _roll_back(hosts: Hosts, deployment: Deployment, findings: Findings, is_new: bool) -> None:
    """Stops what this `up` started, and removes a new deployment that has settled nothing."""

    def remove(host: Host) -> None:
        libraries = findings.libraries[host.name]
        host.tell("remove", libraries=len(libraries.missing) == len(libraries.wheels))

    log.info("stopping what was started")
    problems = Problems()
    states = stop_nodes(deployment, hosts, list(findings.libraries), problems)
    if is_new and not problems.by_host and not any(state.has_results for state in states.values()):
        hosts.each(states, remove, problems)
        deployment.forget()
    elif any(state.has_results for state in states.values()):
        fetch, discard = deployment.command("down", "--out", "DIR"), deployment.command("down", "--discard")
        log.warning("the hosts keep what was settled. Fetch it with `%s`, or give it up with `%s`", fetch, discard)
    for host in problems.by_host:
        log.warning("%s did not answer. When it is back, run: %s", host, deployment.command("down"))
