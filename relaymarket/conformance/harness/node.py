"""The node under test, and what all cases share about it."""

from dataclasses import dataclass, field
from threading import Event, Lock

from relaymarket.conformance.harness.host import RemoteMachine
from relaymarket.conformance.harness.trace import Trace
from relaymarket.conformance.spec.keys import PublicKeys, SecretKeys


@dataclass(frozen=True)
class RunningRelay:
    address: str
    keys: PublicKeys | None = None
    users: list[SecretKeys] = field(default_factory=list)
    has_other_users: Event = field(default_factory=Event)


@dataclass
class FirstStart:
    """Until a program has once come up, cases start it one at a time. So a dead one is tried once, not by each case."""

    turn: Lock = field(default_factory=Lock)
    succeeded: bool = False
    failure: str | None = None
    output: str = ""


@dataclass(frozen=True)
class NodeUnderTest:
    role: str
    command: tuple[str, ...] = ()
    running: RunningRelay | None = None
    time_scale: float = 1.0
    host: RemoteMachine | None = None
    trace: Trace | None = None
    offers: dict[str, bool] = field(default_factory=dict)  # for each extension that has been asked about
    asking_for_extensions: Lock = field(default_factory=Lock)
    interrupted: Event = field(default_factory=Event)
    first_start: dict[bool, FirstStart] = field(default_factory=lambda: {False: FirstStart(), True: FirstStart()})
