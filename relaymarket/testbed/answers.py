"""What the agent on a host tells the controller."""

from typing import Any, Literal

import msgspec

from relaymarket.testbed.agent.folder import LEDGER, RECEIPTS
from relaymarket.testbed.host_python import HostPython


class Node(msgspec.Struct, frozen=True):
    name: str | None  # None for the relay
    state: Literal["starting", "running", "finished", "failed", "stopped"]
    pid: int | None
    restarts: int
    log: list[str]

    def __str__(self) -> str:
        return "the relay" if self.name is None else f"the user {self.name}"

    @property
    def last_words(self) -> str:
        return f"Its log ends: {self.log[-1]}" if self.log else "Its log is empty."


class HostState(msgspec.Struct, frozen=True):
    run: str | None  # None where nothing is installed
    supervised: bool
    nodes: list[Node]  # the relay comes first
    extent: dict[str, int]

    @property
    def last_round(self) -> int:
        return self.extent.get(str(LEDGER), 0)

    @property
    def has_results(self) -> bool:
        return any(name.startswith((str(LEDGER), str(RECEIPTS))) for name in self.extent)


class Survey(msgspec.Struct, frozen=True):
    python: HostPython
    lacks: list[str]
    free: int
    writable: bool
    ssh_address: str | None  # where SSH came in
    port_fault: str | None
    state: HostState


class News(msgspec.Struct, frozen=True):
    state: HostState
    rounds: list[dict[str, Any]]


class Packed(msgspec.Struct, frozen=True):
    parts: int
    extent: dict[str, int]
