"""Where the nodes find the relay and the air, which need not be where SSH finds their hosts."""

import ipaddress
import re
from contextlib import suppress
from typing import NamedTuple
from urllib.parse import urlsplit

from protocol.errors import BadInput
from protocol.transport.address import Address, to_connect

DEFAULT_PORT = 5555
# The other two ports lie this far above the relay's, since the next port up is likely to be another relay's.
FEED_OFFSET = 1000
AIR_OFFSET = 2000


class Addresses(NamedTuple):
    """Each is as another host would connect to it."""

    relays: dict[str, Address]  # By name, which is empty unless there are several.
    feeds: dict[str, Address]
    air: Address | None


def stated_address(text: str, role: str = "relay", default_port: int = DEFAULT_PORT) -> Address:
    """From HOST, HOST:PORT or tcp://HOST:PORT."""
    bare = text.strip().removeprefix("tcp://")
    if bare.count(":") > 1 and not bare.startswith("["):
        bare = f"[{bare}]"
    try:
        return to_connect(bare if re.search(r":[^:\]]*\Z", bare) else f"{bare}:{default_port}")
    except BadInput:
        raise BadInput(
            f"the {role}'s address is {text!r}, which no user can connect to. "
            "Write the name or IP address at which the users reach it, as HOST or HOST:PORT."
        ) from None


def likely_address(ssh_name: str, ssh_address: str | None, port: int = DEFAULT_PORT) -> Address:
    """The address at which SSH came in, since the name may be an alias that only the controller knows."""
    with suppress(ValueError):
        return Address(str(ipaddress.ip_address(ssh_address or "")), port)
    if ssh_name.startswith("ssh://"):
        return Address(urlsplit(ssh_name).hostname or "", port)
    return Address(ssh_name.rpartition("@")[2], port)


def listening_address(address: Address) -> Address:
    """Every interface, since the address may be a router's, unless it is a loopback address."""
    if address.host == "localhost":
        return Address("127.0.0.1", address.port)
    return address if address.is_loopback else Address("::" if address.is_ipv6 else "0.0.0.0", address.port)


def own_address(address: Address) -> Address:
    """For a user on the relay's host, which may have no route to the address that the others use."""
    if listening_address(address).is_loopback:
        return address
    return Address("::1" if address.is_ipv6 else "127.0.0.1", address.port)
