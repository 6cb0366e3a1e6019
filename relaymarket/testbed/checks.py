"""Checks every host before anything is put on any, and reports all the problems together."""

import secrets
from dataclasses import dataclass
from pathlib import Path

from protocol.errors import BadInput, Unreachable
from protocol.transport.address import Address, to_connect
from relaymarket.testbed.addresses import (
    AIR_OFFSET,
    FEED_OFFSET,
    Addresses,
    likely_address,
    listening_address,
    stated_address,
)
from relaymarket.testbed.answers import Survey
from relaymarket.testbed.experiment import Experiment, PlacedNode
from relaymarket.testbed.hosts import Host, Hosts, Problems
from relaymarket.testbed.libraries.host_python import HostPython
from relaymarket.testbed.libraries.repack import our_wheel
from relaymarket.testbed.libraries.wheels import library_name, wheels_for

ROOM_FOR_RESULTS = 50 * 2**20
ROOM_PER_WHEEL_BYTE = 6  # A wheel needs room for itself, for its files unpacked, and for their bytecode.
HIGHEST_PORT = 65535


@dataclass(frozen=True)
class Libraries:
    wheels: dict[str, Path]  # All that a host needs, by the name under which it stores them.
    missing: list[str]  # Those that it does not have yet.


@dataclass(frozen=True)
class Findings:
    surveys: dict[str, Survey]
    libraries: dict[str, Libraries]  # For each host whose nodes have to be installed.
    addresses: Addresses


def check_hosts(hosts: Hosts, experiment: Experiment, scratch: Path) -> Findings:
    deployment, problems = experiment.deployment, Problems()
    stated = experiment.scenario.relay_address
    relay_address = stated_address(stated) if stated else None
    surveys = hosts.each(deployment.present, lambda host: host.ask(Survey, "survey"), problems)
    relay = surveys.get(deployment.relay_host or "")
    for host, survey in surveys.items():
        relay_has_this_run = not relay or relay.state.run == deployment.run
        if survey.state.has_results and not (survey.state.run == deployment.run and relay_has_this_run):
            problems.add(
                host, f"holds the results of an earlier run. Run: {deployment.command('down', '--out', 'DIR')}"
            )
    radio = experiment.scenario.radio
    if relay and radio and radio.engine == "gnuradio" and deployment.relay == "ours" and not relay.has_gnuradio:
        remedy = 'On Debian or Ubuntu, run `sudo apt install gnuradio` there, or write engine = "numpy" under [radio].'
        problems.add(deployment.hosts[0], f"GNU Radio's grcc is not on its PATH. {remedy}")

    # A run whose rounds are all settled only has to be collected, which needs neither room nor ports.
    is_over = relay is not None and deployment.is_over(relay.state)
    running = [
        host for host, survey in surveys.items() if survey.state.run == deployment.run and survey.state.supervised
    ]
    to_install = {} if is_over else {host: survey for host, survey in surveys.items() if host not in running}
    libraries = _check_libraries(hosts, experiment, to_install, scratch, problems)
    addresses = _addresses(experiment, relay_address, surveys)
    if addresses and not is_over:
        for node in experiment.nodes:
            if node.role != "user" and node.host in surveys:
                address = addresses.air if node.role == "air" and addresses.air else addresses.relay
                _check_port(hosts, node, address, surveys, running, problems)
        if deployment.relay_host in to_install:
            addresses = addresses._replace(feed=_free_feed(hosts, deployment.relay_host, addresses.relay, problems))

    needed = {node.host for node in experiment.nodes if node.role != "user"}
    spare = [host for host in problems.by_host if host not in needed]
    flags = " ".join(f"--without {host}" for host in spare)
    can_go_on = spare == list(problems.by_host) and set(deployment.users.values()) - {*spare, *deployment.without}
    problems.check(
        "not every host is ready, so nothing was started:",
        *[f"To go on all the same, add: {flags}"] if can_go_on else [],
    )
    assert addresses
    return Findings(surveys, libraries, addresses)


def _check_libraries(
    hosts: Hosts, experiment: Experiment, surveys: dict[str, Survey], scratch: Path, problems: Problems
) -> dict[str, Libraries]:
    """Finds each host's wheels, and sees that it has room for those that it lacks."""
    alike: dict[tuple[HostPython, frozenset[str]], list[str]] = {}
    for host, survey in surveys.items():
        if not survey.writable:
            problems.add(host, "~/.relaymarket cannot be written. Make it a folder, or a link to one, that can.")
        elif survey.python.implementation != "CPython" or survey.lacks:
            fault = f"lacks {', '.join(survey.lacks)}" if survey.lacks else "is not CPython"
            problems.add(host, f"its {survey.python} {fault}. Name another with --python.")
        else:
            alike.setdefault((survey.python, frozenset(experiment.optional_libraries(host))), []).append(host)
    ours = [our_wheel(scratch)] if alike else []
    wheels: dict[str, dict[str, Path]] = {}
    for (python, optional), names in alike.items():
        try:
            by_name = {library_name(wheel): wheel for wheel in (*ours, *wheels_for(python, optional))}
        except BadInput as error:
            for host in names:
                problems.add(host, str(error) if host == names[0] else f"lacks the same wheels as {names[0]}.")
        else:
            wheels |= dict.fromkeys(names, by_name)

    def check_room(host: Host) -> Libraries:
        its_wheels, free = wheels[host.name], surveys[host.name].free
        missing = host.ask(list[str], "missing_libraries", names=list(its_wheels))
        files = [file for node in experiment.nodes_on(host.name) for file in node.own_files.sources.values()]
        needed = ROOM_FOR_RESULTS + 2 * sum(file.stat().st_size for file in files)
        needed += ROOM_PER_WHEEL_BYTE * sum(its_wheels[name].stat().st_size for name in missing)
        if free < needed:
            raise BadInput(f"its disk has {free >> 20} MiB free, and {needed >> 20} MiB are needed. Make room.")
        return Libraries(its_wheels, missing)

    return hosts.each(wheels, check_room, problems)


def _addresses(experiment: Experiment, relay: Address | None, surveys: dict[str, Survey]) -> Addresses | None:
    """None if the relay's host has not answered, and only it could tell."""

    def address_of(host: str) -> Address:
        return likely_address(host, surveys[host].ssh_address if host in surveys else None)

    deployment = experiment.deployment
    if relay is None and deployment.relay_host not in surveys:
        return None
    relay = relay or address_of(deployment.hosts[0])
    air = None
    if experiment.scenario.radio and (air_host := experiment.nodes[-1].host):
        port = relay.port + AIR_OFFSET if relay.port + AIR_OFFSET <= HIGHEST_PORT else relay.port - AIR_OFFSET
        air = (relay if air_host == deployment.relay_host else address_of(air_host))._replace(port=port)
        if stated := experiment.scenario.radio.address:
            air = stated_address(stated, "air", port)
    return Addresses(relay=relay, feed=to_connect(deployment.feed) if deployment.feed else None, air=air)


def _check_port(
    hosts: Hosts,
    node: PlacedNode,
    address: Address,
    surveys: dict[str, Survey],
    running: list[str],
    problems: Problems,
) -> None:
    """Has the other hosts call the relay or the air, or a stand-in for it if it is not running yet."""
    assert node.host
    word = "" if node.host in running else secrets.token_hex(8)

    def listen(host: Host) -> None:
        if fault := host.ask_for_fault(
            "listen", interface=listening_address(address).host, port=address.port, word=word
        ):
            raise BadInput(
                f"the {node.role} cannot listen on port {address.port}: {fault}. "
                "End the run that holds it, or give its `address` another port, as HOST:PORT."
            )

    def call(host: Host) -> None:
        if fault := host.ask_for_fault("call", address=address.host, port=address.port, word=word):
            raise Unreachable(
                f"cannot reach the {node.role} at {address.host}, port {address.port}: {fault}. "
                "Open that TCP port, or set its `address` to one that this host can reach."
            )

    callers = [host for host in surveys if host != node.host and host not in running]
    if node.host in running:
        if (listener := surveys[node.host].state.node(node.role)) and listener.state == "running":
            hosts.each(callers, call, problems)
    elif hosts.each([node.host], listen, problems):
        hosts.each(callers, call, problems)
        hosts.each([node.host], lambda host: host.tell("stop_listening"), problems)


def _free_feed(hosts: Hosts, relay_host: str, relay: Address, problems: Problems) -> Address | None:
    def free_port(host: Host) -> int:
        return host.ask(int, "free_port", interface=listening_address(relay).host, wanted=relay.port + FEED_OFFSET)

    if relay_host in problems.by_host:
        return None
    port = hosts.each([relay_host], free_port, problems).get(relay_host)
    return relay._replace(port=port) if port else None
