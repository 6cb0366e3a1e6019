"""What a run is to be: a scenario with its flags applied, and the nodes that it puts on each host."""

import json
import secrets
from collections.abc import Iterator
from dataclasses import dataclass, field
from hashlib import sha256
from pathlib import Path
from typing import Any

from protocol.errors import BadInput
from protocol.rules import names_rule, rule_name
from relay_node.settings import Settings
from relaymarket.radio.air import check_scenario
from relaymarket.scenario import Program, Scenario, load
from relaymarket.scenario.sections.rules import from_folder
from relaymarket.testbed.answers import Role
from relaymarket.testbed.deployment import Access, Deployment, Pace
from relaymarket.testbed.own_files import OwnFiles

# These are optional libraries. The Python API reads scenarios with the last three, and commands print with them.
PYTHON_API = frozenset(("numpy", "python-calamine", "python-dateutil", "rich", "typer"))


@dataclass(frozen=True)
class Request:
    """What `up` or `run` was given."""

    file: Path
    access: Access
    pace: Pace
    overrides: dict[str, Any] = field(default_factory=dict)
    out: Path | None = None


@dataclass(frozen=True)
class PlannedNode:
    role: Role
    name: str | None  # Only a user has one.
    host: str | None  # None for an external node.
    program: Program
    own_files: OwnFiles
    channel: Path | None = None  # A user's channel in every round, as JSON Lines.

    @property
    def runs_own_code(self) -> bool:
        return bool(self.program.command or self.program.beside or self.own_files.rules)


@dataclass(frozen=True)
class Experiment:
    scenario: Scenario
    deployment: Deployment
    settings: Settings  # The relay's, without the paths and addresses that depend on its host.
    nodes: list[PlannedNode]  # The relay comes first.

    @classmethod
    def of(cls, request: Request, endless: bool, scratch: Path, earlier: Deployment | None) -> "Experiment":
        """The experiment of `earlier`, if that is given, which the request must then agree with.

        With `endless`, a scenario that has no length of its own runs until it is taken down.
        """
        overrides = {key: _with_whole_path(value) for key, value in request.overrides.items()}
        pace = request.pace
        if earlier:
            overrides, pace = earlier.overrides | overrides, pace.over(earlier.pace)
            endless = earlier.last_round is None
        scenario = load(request.file, ({} if pace.rounds is None else {"rounds": pace.rounds}) | overrides)
        if scenario.radio:
            check_scenario(scenario)
        deployment = Deployment.of(scenario, request.file)
        deployment.run, deployment.pace, deployment.overrides = secrets.token_hex(16), pace, overrides
        has_length = scenario.rounds_stated or scenario.rounds > 1
        deployment.last_round = None if endless and not has_length else scenario.rounds
        deployment.observer = _observer_name(scenario)
        nodes = list(_nodes(scenario, deployment, scratch))
        deployment.digest = _digest(scenario, deployment, nodes)
        if earlier:
            if earlier.digest != deployment.digest:
                raise BadInput(
                    f"{request.file} is deployed already, with other users, hosts, channels, files or flags. "
                    f"End that run first: {earlier.command('down', '--out', earlier.out or 'DIR')}"
                )
            earlier.users = deployment.users  # The first release did not record them.
        return cls(scenario, earlier or deployment, _settings(scenario, deployment), nodes)

    def nodes_on(self, host: str) -> list[PlannedNode]:
        return [node for node in self.nodes if node.host == host]

    def optional_libraries(self, host: str) -> set[str]:
        """Those that the host needs beyond a plain user's."""
        libraries: set[str] = set()
        for node in self.nodes_on(host):
            # With an open book, a user works each round out with the relay's solver.
            if node.role == "relay" or self.scenario.radio or self.scenario.open_book:
                libraries.add("numpy")
            if node.runs_own_code or node.role == "air":
                libraries |= PYTHON_API | node.own_files.optional_libraries()
        return libraries


def _with_whole_path(value: object) -> object:
    """A later command may be typed in another folder, and must find the same rule."""
    return from_folder(value, Path.cwd()) if isinstance(value, str) else value


def _observer_name(scenario: Scenario) -> str:
    """The name on the key that `watch` uses."""
    name = "observer"
    while name in scenario.names:
        name += "_"
    return name


def _settings(scenario: Scenario, deployment: Deployment) -> Settings:
    pace, users = deployment.pace, len(scenario.names)
    return Settings(
        power=scenario.budget,
        price=scenario.price,
        scheme=scenario.scheme or Settings.scheme,
        open_book=scenario.open_book,
        reprice_every=scenario.reprice_every,
        users=users,
        rounds=deployment.last_round,
        interval=Settings.interval if pace.interval is None else pace.interval,
        deadline=pace.deadline or _default_deadline(scenario),
    )


def _default_deadline(scenario: Scenario) -> float:
    """The relay's own default, with time for a radio's samples and for the signatures of an open book."""
    users, radio = len(scenario.names), scenario.radio
    samples = users * (radio.pilots + radio.symbols) if radio else 0
    signatures = users**2 if scenario.open_book else 0
    return Settings.deadline + samples / 1e6 + signatures / 1e4


def _nodes(scenario: Scenario, deployment: Deployment, scratch: Path) -> Iterator[PlannedNode]:
    def planned(
        role: Role, name: str | None, host: str | None, program: Program, channel: Path | None, **rules: Any
    ) -> PlannedNode:
        return PlannedNode(role, name, host, program, OwnFiles.of(program, rules, scenario.folder), channel)

    yield planned(
        "relay", None, deployment.relay_host, scenario.relay_program, None, price=scenario.price, scheme=scenario.scheme
    )
    # Only with an open book does a user work out the price for itself.
    rules = {"scheme": scenario.scheme, "price": scenario.price if scenario.open_book else None}
    channels = scenario.write_channels(scratch / "channels")
    for name, program, strategy, channel in zip(
        scenario.names, scenario.programs, scenario.strategies, channels, strict=True
    ):
        yield planned("user", name, deployment.users[name], program, channel, strategy=strategy, **rules)
    if scenario.radio:
        saved = OwnFiles.of_scenario(scenario, scratch / "air")
        yield PlannedNode("air", None, scenario.radio.host or deployment.relay_host, Program(), saved)


def _digest(scenario: Scenario, deployment: Deployment, nodes: list[PlannedNode]) -> str:
    """Tells whether two runs are the same. For a run that the first release could make, it is that release's digest."""
    flags = {
        "--power": repr(float(scenario.budget)),
        "--price": rule_name(scenario.price) if names_rule(scenario.price) else scenario.price,
        "--reprice-every": scenario.reprice_every,
        "--users": len(scenario.names),
        "--rounds": deployment.last_round,
        "--interval": deployment.pace.interval,
        "--deadline": deployment.pace.deadline,
    }
    parts: list[object] = [
        [str(word) for flag, value in flags.items() if value is not None for word in (flag, value)],
        list(scenario.names),
        [scenario.relay_host, scenario.relay_address, *scenario.hosts],
        [_hash_of(node.channel) for node in nodes if node.channel],
    ]
    scheme = scenario.scheme and (rule_name(scenario.scheme) if names_rule(scenario.scheme) else scenario.scheme)
    if scheme or scenario.open_book or scenario.radio:
        parts.append([scheme, scenario.open_book, repr(scenario.radio)])
    for node in nodes:
        if node.program != Program() or node.own_files.rules:
            program = [node.program.command, node.program.beside, node.program.external]
            files = sorted((str(place), _hash_of(source)) for place, source in node.own_files.sources.items())
            parts.append([node.name, program, node.own_files.rules, files])
    return sha256(json.dumps(parts).encode()).hexdigest()


def _hash_of(file: Path) -> str:
    return sha256(file.read_bytes()).hexdigest()
