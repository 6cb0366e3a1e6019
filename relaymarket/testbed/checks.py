"""Checks every host before anything is put on any, and reports all the problems together."""

import secrets
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from protocol.errors import BadInput, Unreachable
from protocol.transport.address import Address, to_connect
from relaymarket.testbed.addresses import (
    AIR_OFFSET,
    DEFAULT_PORT,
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
from relaymarket.testbed.session import MINOR_FOR_NODES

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
    _relay_addresses(experiment, {})  # This refuses a bad address before any host is asked.
    surveys = hosts.each(deployment.present, lambda host: host.ask(Survey, "survey"), problems)
    relays = [surveys[host] for host in deployment.relay_hosts.values() if host in surveys]
    relays_have_this_run = all(relay.state.run == deployment.run for relay in relays)
    for host, survey in surveys.items():
        if survey.state.has_results and not (survey.state.run == deployment.run and relays_have_this_run):
            problems.add(
                host, f"holds the results of an earlier run. Run: {deployment.command('down', '--out', 'DIR')}"
            )
    radio = experiment.scenario.radio
    if relays and radio and radio.engine == "gnuradio" and deployment.relay == "ours" and not relays[0].has_gnuradio:
        remedy = 'On Debian or Ubuntu, run `sudo apt install gnuradio` there, or write engine = "numpy" under [radio].'
        problems.add(deployment.hosts[0], f"GNU Radio's grcc is not on its PATH. {remedy}")

    # A run whose rounds are all settled only has to be collected, which needs neither room nor ports.
    is_over = deployment.is_over({host: survey.state for host, survey in surveys.items()})
    running = [
        host for host, survey in surveys.items() if survey.state.run == deployment.run and survey.state.supervised
    ]
    to_install = {} if is_over else {host: survey for host, survey in surveys.items() if host not in running}
    libraries = _check_libraries(hosts, experiment, to_install, scratch, problems)
    addresses = _addresses(experiment, surveys)
    if not is_over:
        for node in experiment.nodes:
            if node.role != "user" and node.host in surveys:
                address = addresses.air if node.role == "air" and addresses.air else addresses.relays[node.relay]
                _check_port(hosts, node, address, surveys, running, problems)
        for relay, host in deployment.relay_hosts.items():
            if host in to_install and (feed := _free_feed(hosts, host, addresses.relays[relay], problems)):
                addresses.feeds[relay] = feed

    needed = {node.host for node in experiment.nodes if node.role != "user"}
    spare = [host for host in problems.by_host if host not in needed]
    flags = " ".join(f"--without {host}" for host in spare)
    can_go_on = spare == list(problems.by_host) and set(deployment.users.values()) - {*spare, *deployment.without}
    problems.check(
        "not every host is ready, so nothing was started:",
        *[f"To go on all the same, add: {flags}"] if can_go_on else [],
    )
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
        elif survey.python.version < (3, MINOR_FOR_NODES):
            remedy = f"Install Python 3.{MINOR_FOR_NODES} or newer there, or name one with --python."
            problems.add(host, f"its {survey.python} is too old. {remedy}")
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


def _address_of(host: str, surveys: dict[str, Survey], port: int) -> Address:
    return likely_address(host, surveys[host].ssh_address if host in surveys else None, port)


def _relay_addresses(experiment: Experiment, surveys: dict[str, Survey]) -> dict[str, Address]:
    """Relays that share a host take the ports from the default on, unless they state their own."""
    addresses: dict[str, Address] = {}
    earlier_on: Counter[str | None] = Counter()
    for (name, relay), market in zip(experiment.relays.items(), experiment.scenario.markets, strict=True):
        port = DEFAULT_PORT + earlier_on[relay.host]
        earlier_on[relay.host] += 1
        if market.relay_address:
            addresses[name] = stated_address(market.relay_address, default_port=port)
        else:
            addresses[name] = _address_of(relay.host or "", surveys, port)
    taken = Counter((relay.host, addresses[name].port) for name, relay in experiment.relays.items())
    for (host, port), count in taken.items():
        if count > 1:
            raise BadInput(f"{count} relays would listen on port {port} of {host}. Give each `address` its own port.")
    return addresses


def _addresses(experiment: Experiment, surveys: dict[str, Survey]) -> Addresses:
    relays = _relay_addresses(experiment, surveys)
    air = None
    if experiment.scenario.radio and (air_host := experiment.nodes[-1].host):
        relay = relays[""]
        port = relay.port + AIR_OFFSET if relay.port + AIR_OFFSET <= HIGHEST_PORT else relay.port - AIR_OFFSET
        is_beside_relay = air_host == experiment.relays[""].host
        air = relay._replace(port=port) if is_beside_relay else _address_of(air_host, surveys, port)
        if stated := experiment.scenario.radio.address:
            air = stated_address(stated, "air", port)
    feeds = {relay: to_connect(feed) for relay, feed in experiment.deployment.feeds.items()}
    return Addresses(relays=relays, feeds=feeds, air=air)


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
                f"{node.node} cannot listen on port {address.port}: {fault}. "
                "End the run that holds it, or give its `address` another port, as HOST:PORT."
            )

    def call(host: Host) -> None:
        if fault := host.ask_for_fault("call", address=address.host, port=address.port, word=word):
            raise Unreachable(
                f"cannot reach {node.node} at {address.host}, port {address.port}: {fault}. "
                "Open that TCP port, or set its `address` to one that this host can reach."
            )

    callers = [host for host in surveys if host != node.host and host not in running]
    if node.host in running:
        if (listener := surveys[node.host].state.find(node.node)) and listener.state == "running":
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
