"""Checks every host before anything is put on any, and reports all the problems together."""

import secrets
from dataclasses import dataclass
from pathlib import Path

from protocol.errors import BadInput
from protocol.transport.address import Address
from relaymarket.testbed.answers import Survey
from relaymarket.testbed.deployment import Deployment
from relaymarket.testbed.hosts import Hosts, Order, Problems
from relaymarket.testbed.relay_address import likely_address, listening_address
from relaymarket.testbed.wheels import wheels_for

FEED_OFFSET = 1000  # from the relay's port; the next port up is likely to be another relay's
ROOM_FOR_RESULTS = 50 * 2**20
ROOM_PER_WHEEL_BYTE = 6  # the bundle, its files unpacked, and their bytecode


@dataclass(frozen=True)
class Findings:
    surveys: dict[str, Survey]
    wheels: dict[str, list[Path]]  # for each host that needs an installation
    address: Address
    feed_port: int | None  # None if the relay is there already


def check_hosts(hosts: Hosts, deployment: Deployment, address: Address | None) -> Findings:
    problems = Problems()
    bind = listening_address(address or likely_address(deployment.relay_host, None))
    orders = {host: {"do": "survey", "bind": None} for host in deployment.hosts}
    surveys = hosts.ask({**orders, deployment.relay_host: {"do": "survey", "bind": bind}}, Survey, problems)
    relay = surveys.get(deployment.relay_host)
    wheels = {}
    for host, survey in surveys.items():
        ours = survey.state.run == deployment.run
        if survey.state.has_results and not (ours and (not relay or relay.state.run == deployment.run)):
            problems.add(host, "holds the results of an earlier run. Run `testbed collect`, then `testbed down`.")
        if not (ours and survey.state.supervised):
            wheels[host] = _check_room_and_python(host, survey, survey is relay, problems)
    feed_port = None
    if relay:
        address = address or likely_address(deployment.relay_host, relay.ssh_address)
        feed_port = _check_port(hosts, deployment, surveys, address, problems)
    problems.check("not every host is ready, so nothing was started:")
    assert address
    return Findings(surveys, wheels, address, feed_port)


def _check_room_and_python(host: str, survey: Survey, relay: bool, problems: Problems) -> list[Path]:
    wheels = []
    if survey.python.implementation != "CPython" or survey.lacks:
        fault = f"lacks {', '.join(survey.lacks)}" if survey.lacks else "is not CPython"
        problems.add(host, f"its {survey.python} {fault}. Name another with --python.")
    else:
        try:
            wheels = wheels_for(survey.python, relay)
        except BadInput as error:
            problems.add(host, str(error))
    needed = ROOM_FOR_RESULTS + ROOM_PER_WHEEL_BYTE * sum(wheel.stat().st_size for wheel in wheels)
    if not survey.writable:
        problems.add(host, "~/.relaymarket cannot be written. Make it a folder, or a link to one, that can.")
    elif survey.free < needed:
        problems.add(host, f"its disk has {survey.free >> 20} MiB free, and {needed >> 20} MiB are needed. Make room.")
    return wheels


def _check_port(
    hosts: Hosts, deployment: Deployment, surveys: dict[str, Survey], address: Address, problems: Problems
) -> int | None:
    """Has each host call a stand-in for the relay, and returns a free port for the feed."""
    relay = surveys[deployment.relay_host].state
    callers = [host for host in surveys if host != deployment.relay_host]
    call: Order = {"do": "call", "address": address.host, "port": address.port, "word": ""}
    if relay.supervised and relay.run:
        if relay.nodes[0].state == "running":
            hosts.ask({host: call for host in callers if not surveys[host].state.supervised}, int, problems)
        return None
    if fault := surveys[deployment.relay_host].port_fault:
        remedy = "End the run that holds it, or give its `address` another port, as HOST:PORT."
        problems.add(deployment.relay_host, f"the relay cannot listen on port {address.port}: {fault}. {remedy}")
        return None
    call["word"] = secrets.token_hex(8)
    listen = {"do": "listen", "interface": listening_address(address).host, "port": address.port, "word": call["word"]}
    listen |= {"feed": address.port + FEED_OFFSET, "callers": len(callers)}
    orders = {deployment.relay_host: listen, **dict.fromkeys(callers, call)}
    return hosts.ask(orders, int, problems).get(deployment.relay_host)
