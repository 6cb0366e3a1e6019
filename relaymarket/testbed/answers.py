"""What the agent on a host tells the controller."""

from typing import Literal

import msgspec

from protocol.node import Node, Role
from relaymarket.results.rows import RoundRow
from relaymarket.testbed.agent.folder import LEDGER, RECEIPTS, RELAYS
from relaymarket.testbed.libraries.host_python import HostPython


class NodeState(msgspec.Struct, frozen=True):
    name: str | None  # Only a user has one, or one of several relays.
    role: Role
    state: Literal["starting", "running", "finished", "failed", "stopped"]
    pid: int | None
    restarts: int
    status: int | None  # The exit status, once it has ended.
    trouble: str | None  # With a command beside it.
    last_crash: str | None  # How it died before it was last restarted, in whole sentences.
    quiet_for: float | None  # The seconds since it last wrote to its standard output, if it ever did.
    log: list[str]

    @property
    def node(self) -> Node:
        return Node(self.role, self.name or self.role)

    def __str__(self) -> str:
        return str(self.node)

    @property
    def has_ended(self) -> bool:
        return self.state not in ("starting", "running")

    @property
    def last_words(self) -> str:
        return f"Its log ends: {self.log[-1]}" if self.log else "Its log is empty."


class HostState(msgspec.Struct, frozen=True):
    run: str | None  # None where nothing is installed.
    supervised: bool
    nodes: list[NodeState]
    extent: dict[str, int]  # A number for each result, which changes when the result does.
    last_rounds: dict[str, int]  # By relay. It is 0 where there is no ledger in our format.

    def find(self, node: Node) -> NodeState | None:
        return next((seen for seen in self.nodes if seen.node == node), None)

    def last_round(self, relay: str) -> int:
        return self.last_rounds.get(relay, 0)

    @property
    def relays(self) -> list[NodeState]:
        return [node for node in self.nodes if node.role == "relay"]

    @property
    def has_results(self) -> bool:
        return any(name.startswith((str(LEDGER), str(RECEIPTS), str(RELAYS))) for name in self.extent)


class Survey(msgspec.Struct, frozen=True):
    python: HostPython
    executable: str
    folder: str  # The whole path of the deployment's folder.
    lacks: list[str]
    has_gnuradio: bool
    free: int
    writable: bool
    ssh_address: str | None  # The host's own IP address, at which SSH came in.
    state: HostState


class News(msgspec.Struct, frozen=True):
    state: HostState
    rounds: dict[str, list[RoundRow]]  # By relay.


class Traders(msgspec.Struct, frozen=True):
    round: int  # The last one that was settled.
    age: float  # The seconds since then.
    last_rounds: dict[str, int]  # The last round in which each user gave a verdict.
