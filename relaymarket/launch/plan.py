"""From a scenario to each node's role, name and settings. `demo`, `testbed` and the nodes' `--scenario` all start here.

A node's settings are named as its flags are. Whoever starts it adds what only they know: addresses, keys and files.
"""

from dataclasses import dataclass
from typing import Any

from protocol.combinations import refuse_clashes
from protocol.errors import BadInput
from protocol.node import AIR, RELAY, Node
from protocol.rule_names import is_own_rule
from protocol.text import first_few
from relay_node.settings import Settings
from relaymarket.scenario import Program, Scenario

USERS_A_SECOND = 100  # The default deadline allows for this many users' answers.
SAMPLES_A_SECOND = 1e6  # It allows a radio this many samples.
BOOK_ENTRY_SECONDS = 5e-4  # It allows each user this long for each entry of an open book.
SEARCHED_ENTRY_SECONDS = 0.2  # It allows this long where a researcher's function gives an entry's value, or a step's.


@dataclass(frozen=True)
class PlannedNode:
    node: Node
    host: str | None
    program: Program
    settings: dict[str, Any]

    @property
    def own_rules(self) -> dict[str, str]:
        """The settings that name a researcher's rule."""
        return {key: self.settings[key] for key in self.settings if key != "name" and is_own_rule(self.settings[key])}


@dataclass(frozen=True)
class Plan:
    relay: PlannedNode
    users: dict[str, PlannedNode]  # They are in the scenario's order.
    air: PlannedNode | None

    @property
    def nodes(self) -> list[PlannedNode]:
        return [self.relay, *self.users.values(), *([self.air] if self.air else [])]


def plan(scenario: Scenario, rounds: int | None, interval: float | None = None, deadline: float | None = None) -> Plan:
    """For one relay, which may be one of `scenario.markets`. `rounds` is None for a run without end.

    >>> from relaymarket.scenario import load
    >>> planned = plan(load("fading", {"users": 2000, "relay.scheme": "vcg"}), rounds=5)
    >>> planned.relay.settings["deadline"], planned.users["ada"].settings["scheme"]
    (20.0, 'vcg')
    """
    refuse_clashes(scenario.terms, len(scenario.names))
    scenario.check_utilities()
    for name, program in zip(scenario.names, scenario.programs, strict=True):
        if scenario.relay_name and (program.command or program.external or program.beside):
            raise BadInput(
                f"{scenario.path}: {name} has programs of its own, and those are told of one relay only. "
                "Take out its command, beside and external, or start the nodes by hand."
            )
    settings = {
        **scenario.terms.for_relay(),
        "users": len(scenario.names),
        "rounds": rounds,
        "interval": Settings.interval if interval is None else interval,
        "deadline": default_deadline(scenario) if deadline is None else deadline,
    }
    relay = PlannedNode(RELAY, scenario.relay_host, scenario.relay_program, settings)

    terms = scenario.terms.for_user()
    if scenario.radio and scenario.radio.tolerance_db:
        terms["tolerance_db"] = scenario.radio.tolerance_db
    users = {}
    for place, name in enumerate(scenario.names):
        settings = {"name": name, **terms, "strategy": scenario.strategies[place], "weight": scenario.weights[place]}
        settings["utility"] = scenario.own_utilities[place] or terms["utility"]
        users[name] = PlannedNode(Node.user(name), scenario.hosts[place], scenario.programs[place], settings)

    air = PlannedNode(AIR, scenario.radio.host or scenario.relay_host, Program(), {}) if scenario.radio else None
    return Plan(relay, users, air)


def relay_named(scenario: Scenario, name: str, flag: str) -> Scenario:
    """The scenario of the relay that a flag names."""
    if name == scenario.relay_name:
        return scenario
    if name not in scenario.relays:
        remedy = f"Give one of: {first_few(list(scenario.relays), 20)}" if scenario.relays else "It is for [[relays]]"
        raise BadInput(f"{flag}: {scenario.path} has no relay named {name!r:.40}. {remedy}.")
    return scenario.relays[name]


def default_deadline(scenario: Scenario) -> float:
    """The relay's own default, with more time for many users, an open book's signatures and a radio's samples."""
    users = len(scenario.names)
    seconds = max(float(Settings.deadline), users / USERS_A_SECOND)
    if scenario.terms.open_book:
        is_searched = is_own_rule(scenario.terms.utility) or is_own_rule(scenario.terms.relaying)
        seconds += users**2 * (SEARCHED_ENTRY_SECONDS if is_searched else BOOK_ENTRY_SECONDS)
    if scenario.terms.negotiate:
        is_relaying_own = is_own_rule(scenario.terms.relaying)
        seconds += SEARCHED_ENTRY_SECONDS * sum(is_relaying_own or is_own_rule(each) for each in scenario.utilities)
    if scenario.radio:
        seconds += users * (scenario.radio.pilots + scenario.radio.symbols) / SAMPLES_A_SECOND
    return seconds
