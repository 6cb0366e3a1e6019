"""What a run is to be: a scenario with its flags applied, and the nodes that it puts on each host."""

import json
import secrets
from dataclasses import dataclass, field, replace
from hashlib import sha256
from pathlib import Path
from typing import Any

from protocol.errors import BadInput
from protocol.node import AIR, Node, Role
from protocol.rule_names import public_name
from protocol.terms import Terms
from protocol.text import file_stem
from relay_node.settings import Settings
from relaymarket.launch.plan import Plan, PlannedNode, default_deadline, plan
from relaymarket.launch.run_user import BY_RELAY
from relaymarket.radio.air import check_scenario
from relaymarket.rules.choice import load_choice
from relaymarket.scenario import Program, Scenario, load
from relaymarket.scenario.sections.rules import from_folder
from relaymarket.testbed.deployment import Access, Deployment, Pace
from relaymarket.testbed.own_files import OwnFiles
from user_node.checks.schemes import CHECKS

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
class PlacedNode(PlannedNode):
    """A node of the plan, with the files that go to its host. An external node has no host.

    With several relays, a user's setting that may differ among them has a key such as "north/scheme".
    """

    own_files: OwnFiles
    channels: dict[str, Path]  # By relay, a user's channel in every round, as JSON Lines.
    relay: str = ""  # The name of one of several relays.

    @property
    def role(self) -> Role:
        return self.node.role

    @property
    def runs_own_code(self) -> bool:
        return bool(self.program.command or self.program.beside or self.own_files.rules)


@dataclass(frozen=True)
class Experiment:
    scenario: Scenario
    deployment: Deployment
    nodes: list[PlacedNode]  # The relays come first.

    @classmethod
    def of(cls, request: Request, endless: bool, scratch: Path, earlier: Deployment | None) -> Experiment:
        """The experiment of `earlier`, if that is given, which the request must then agree with.

        With `endless`, a scenario that has no length of its own runs until it is taken down.
        """
        overrides = {key: _with_whole_path(value) for key, value in request.overrides.items()}
        pace = request.pace
        if earlier:
            overrides, pace = earlier.overrides | overrides, pace.over(earlier.pace)
            endless = earlier.last_round is None
        scenario = load(request.file, ({} if pace.rounds is None else {"rounds": pace.rounds}) | overrides)
        scenario.check_channels_fit()
        if scenario.radio:
            check_scenario(scenario)
        deployment = Deployment.of(scenario, request.file)
        deployment.run, deployment.pace, deployment.overrides = secrets.token_hex(16), pace, overrides
        has_length = scenario.rounds_stated or scenario.rounds > 1
        deployment.last_round = None if endless and not has_length else scenario.rounds
        deployment.observer = _observer_name(scenario)
        deployment.default_deadline = max(map(default_deadline, scenario.markets))
        plans = {
            market.relay_name or "": plan(market, deployment.last_round, pace.interval, pace.deadline)
            for market in scenario.markets
        }
        for planned in plans.values():
            Settings.pick(planned.relay.settings)  # This refuses what a relay would, before anything is started.
        nodes = _placed(plans, scenario, scratch)
        deployment.digest = _digest(scenario, deployment, nodes)
        if earlier:
            if earlier.digest != deployment.digest:
                raise BadInput(
                    f"{request.file} is deployed already, with other users, hosts, channels, files or flags. "
                    f"End that run first: {earlier.command('down', '--out', earlier.out or 'DIR')}\n"
                    "To give up its results, write --discard in place of --out."
                )
            earlier.users = deployment.users  # The first release did not record them.
        return cls(scenario, earlier or deployment, nodes)

    @property
    def relays(self) -> dict[str, PlacedNode]:
        return {node.relay: node for node in self.nodes if node.role == "relay"}

    def nodes_on(self, host: str) -> list[PlacedNode]:
        return [node for node in self.nodes if node.host == host]

    def optional_libraries(self, host: str) -> set[str]:
        """Those that the host needs beyond a plain user's."""
        libraries: set[str] = set()
        users_solve = any(_users_solve(market.terms) for market in self.scenario.markets)
        for node in self.nodes_on(host):
            if node.role == "relay" or self.scenario.radio or users_solve:
                libraries.add("numpy")
            if node.runs_own_code or node.role == "air":
                libraries |= PYTHON_API | node.own_files.optional_libraries()
        return libraries


def _users_solve(terms: Terms) -> bool:
    """A user runs the relay's solver for a scheme that was added to it, and for the rules of an open book."""
    is_added = terms.scheme not in CHECKS and "scheme" not in terms.own_rules
    return is_added or (terms.open_book and bool(terms.own_rules))


def _with_whole_path(value: object) -> object:
    """A later command may be typed in another folder, and must find the same rule."""
    return from_folder(value, Path.cwd()) if isinstance(value, str) else value


def _observer_name(scenario: Scenario) -> str:
    """The name on the key that `watch` uses."""
    name = "observer"
    while name in scenario.names:
        name += "_"
    return name


def _placed(plans: dict[str, Plan], scenario: Scenario, scratch: Path) -> list[PlacedNode]:
    def place(each: PlannedNode, channels: dict[str, Path], relay: str = "") -> PlacedNode:
        host = None if each.program.external else each.host
        if each.node == AIR:
            own_files = OwnFiles.of_scenario(scenario, scratch / "air")
        else:
            own_files = OwnFiles.of(each, scenario.folder)
        return PlacedNode(each.node, host, each.program, each.settings, own_files, channels, relay)

    written = {
        relay: market.write_channels(scratch / "channels" / file_stem(relay))
        for relay, market in zip(plans, scenario.markets, strict=True)
    }
    nodes = [place(replace(planned.relay, node=Node.relay(relay)), {}, relay) for relay, planned in plans.items()]
    first = next(iter(plans.values()))
    for index, (name, user) in enumerate(first.users.items()):
        if scenario.relays:
            user = replace(user, settings=_towards_all(name, plans, scenario.buy_from))
        nodes.append(place(user, {relay: written[relay][index] for relay in plans}))
    return [*nodes, place(first.air, {})] if first.air else nodes


def _towards_all(user: str, plans: dict[str, Plan], buy_from: str) -> dict[str, Any]:
    load_choice(buy_from)
    settings = {"buy_from": buy_from}
    for relay, planned in plans.items():
        for key, value in planned.users[user].settings.items():
            settings[f"{relay}/{key}" if key in BY_RELAY else key] = value
    return settings


def _digest(scenario: Scenario, deployment: Deployment, nodes: list[PlacedNode]) -> str:
    """Tells whether two runs are the same. For a run that the first release could make, it is that release's digest."""
    terms = scenario.terms
    flags = {
        "--power": repr(float(scenario.budget)),
        "--price": public_name(terms.price),
        "--reprice-every": terms.reprice_every,
        "--users": len(scenario.names),
        "--rounds": deployment.last_round,
        "--interval": deployment.pace.interval,
        "--deadline": deployment.pace.deadline,
    }
    parts: list[object] = [
        [str(word) for flag, value in flags.items() if value is not None for word in (flag, value)],
        list(scenario.names),
        [scenario.relay_host, scenario.relay_address, *scenario.hosts],
        [_hash_of(channel) for node in nodes for channel in node.channels.values()],
    ]
    scheme = public_name(terms.scheme) if scenario.scheme_stated else None
    if scheme or terms.open_book or scenario.radio:
        parts.append([scheme, terms.open_book, repr(scenario.radio)])
    if scenario.radio and scenario.radio.tolerance_db:
        parts.append([scenario.radio.tolerance_db])
    if terms.negotiate:
        parts.append(["negotiate", *map(public_name, scenario.utilities)])
    if scenario.relays:
        parts.append([market.relay_address for market in scenario.markets])
        for node in nodes:
            settings = {key: value for key, value in node.settings.items() if key not in node.own_files.rules}
            parts.append([node.node, node.host, settings])
    for node in nodes:
        if node.program != Program() or node.own_files.rules:
            program = [node.program.command, node.program.beside, node.program.external]
            files = sorted((str(place), _hash_of(source)) for place, source in node.own_files.sources.items())
            rules = node.own_files.rules
            if node.role == "user":
                rules = {key: rules[key] for key in sorted(rules, reverse=True)}  # A released digest has this order.
            parts.append([node.node.stored_name, program, rules, files])
    return sha256(json.dumps(parts).encode()).hexdigest()


def _hash_of(file: Path) -> str:
    return sha256(file.read_bytes()).hexdigest()
