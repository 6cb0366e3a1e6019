"""Addresses as people write them, turned into what ZeroMQ takes."""

import ipaddress
import re
import socket
from typing import NamedTuple

from protocol.errors import BadInput

_FORM = re.compile(r"(?:tcp://)?(?:\[(?P<v6>[0-9a-fA-F:.]+(?:%\w+)?)\]|(?P<host>[\w.-]+|\*)):(?P<port>[0-9]{1,5}|\*)")


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"tcp://[{self.host}]:{self.port}" if self.is_ipv6 else f"tcp://{self.host}:{self.port}"

    @property
    def is_ipv6(self) -> bool:
        return ":" in self.host

    @property
    def is_loopback(self) -> bool:
        return (number := _number(self.host)) is not None and number.is_loopback

    def resolved(self) -> Address | None:
        """With a number for the host, IPv4 where there is a choice. None for a name that is not known."""
        if _number(self.host) is not None:
            return self
        try:
            found = socket.getaddrinfo(self.host, self.port, type=socket.SOCK_STREAM)
        except OSError, UnicodeError:
            return None
        return Address(str(min(found, key=lambda entry: entry[0] != socket.AF_INET)[4][0]), self.port)


def _number(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None


def _parse(text: str) -> Address:
    found = _FORM.fullmatch(text.strip())
    if not found or (port := int(found["port"].replace("*", "0"))) > 65535:
        raise BadInput(
            f"{text!r} is no address. Write tcp://HOST:PORT, as in tcp://127.0.0.1:5555 or tcp://[::1]:5555."
        )
    return Address(found["v6"] or found["host"].replace("*", "0.0.0.0"), port)


def to_bind(text: str) -> Address:
    """A name that does not resolve is left to ZeroMQ, which also knows interfaces such as eth0."""
    address = _parse(text)
    return address.resolved() or address


def to_connect(text: str) -> Address:
    address = _parse(text)
    if address.port == 0 or ((number := _number(address.host)) is not None and number.is_unspecified):
        raise BadInput(
            f"{text} is an address to listen on, not one to connect to. Give the relay's own address and port, "
            f"such as tcp://127.0.0.1:{address.port or 5555} if it is on this machine."
        )
    return address
