"""The flags of `relaymarket demo`, and the plan that follows from them."""

import os
import socket
from dataclasses import dataclass, replace
from pathlib import Path

from protocol.errors import BadInput
from protocol.transport.address import to_bind
from relay_node.settings import Settings
from relaymarket.demo.messages import NEGOTIATED_CHEATS, RADIO_CHEATS, Cheat
from relaymarket.launch.plan import Plan, plan, relay_named
from relaymarket.radio import check_engine
from relaymarket.results.relay_folders import relay_folder
from relaymarket.rules.choice import load_choice
from relaymarket.rules.rule import Rule
from relaymarket.scenario import Program, Scenario

ANY_PORT = "tcp://127.0.0.1:0"
# Relays keep their own clocks. Without a pause between rounds, one could end its run before another has answered it.
RIVALS_INTERVAL = 0.1
MEMORY_EACH = 30e6  # bytes that a user's process may hold
MOST_LIVE_PROCESSES = 16  # for the users of a live demo, unless --processes says otherwise


@dataclass(frozen=True)
class Options:
    """What the flags say beyond their changes to the scenario."""

    live: bool = False
    rounds: int | None = None  # A live demo has no end unless a flag gives it one, whatever its scenario says.
    interval: float = 0.0
    deadline: float | None = None
    processes: int | None = None
    insecure: bool = False
    cheat: Cheat | None = None
    cheater: str | None = None  # Of several relays, the one that cheats. By default it is the first.
    out: Path | None = None
    feed: str | None = None
    feed_users: bool = False
    record: bool = False
    flowgraph: Path | None = None  # It takes the place of the shipped one.


def is_foreign(program: Program) -> bool:
    """Whether someone else's program stands in for our node."""
    return bool(program.command) or program.external


def options_by_relay(scenario: Scenario, options: Options) -> list[Options]:
    """The options of each of `scenario.markets`, as if it were a demo of its own."""
    if options.cheater and not options.cheat:
        raise BadInput("--cheater says which relay plays --cheat. Give --cheat KIND too.")
    cheater = relay_named(scenario, options.cheater, "--cheater") if options.cheater else scenario.markets[0]
    if not scenario.relays:
        return [options]
    load_choice(scenario.buy_from)
    feed = to_bind(options.feed) if options.feed else None
    return [
        replace(
            options,
            cheat=options.cheat if market is cheater else None,
            out=options.out and relay_folder(options.out, name),
            feed=str(feed._replace(port=feed.port + place)) if feed and feed.port else options.feed,
        )
        for place, (name, market) in enumerate(scenario.relays.items())
    ]


def plan_demo(scenario: Scenario, options: Options) -> Plan:
    """Raises BadInput for flags that are wrong, or do not go together. The paths are filled in later."""
    _check_combination(scenario, options)
    planned = plan(scenario, options.rounds, options.interval, options.deadline)
    _check_rules(planned)
    if scenario.radio:
        from relaymarket.radio.air import check_scenario

        check_engine(str(options.flowgraph or scenario.radio.engine))
        check_scenario(scenario)
    planned.relay.settings.update(
        # A relay that is not ours cannot tell the demo which port it took.
        bind=_free_address() if is_foreign(scenario.relay_program) else ANY_PORT,
        feed=options.feed or (ANY_PORT if options.feed_users else None),
        feed_users=options.feed_users,
        insecure=options.insecure,
    )
    Settings.pick(planned.relay.settings)  # This refuses what the relay would, before anything is started.
    return planned


def count_processes(users: int, options: Options) -> int:
    processes = min(users, options.processes or (MOST_LIVE_PROCESSES if options.live else users))
    if processes * MEMORY_EACH > os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"):
        raise BadInput(f"{processes:,} processes would fill this machine's memory. Give fewer, as with --processes 8.")
    return processes


def _check_combination(scenario: Scenario, options: Options) -> None:
    if options.feed:
        to_bind(options.feed)
    if scenario.radio is None and (options.record or options.cheat in RADIO_CHEATS):
        flag = f"--cheat {options.cheat.value}" if options.cheat in RADIO_CHEATS else "--record"
        raise BadInput(f"{flag} needs a radio. Give --radio numpy too.")
    if scenario.terms.negotiate and options.cheat and options.cheat not in NEGOTIATED_CHEATS:
        raise BadInput(
            f"--cheat {options.cheat.value} works on users' reports, and a negotiation has none. "
            f"Leave out --negotiate, or use one of {', '.join(cheat.value for cheat in NEGOTIATED_CHEATS)}."
        )
    if options.record and not options.out:
        raise BadInput("--record keeps the samples in the run's folder. Give --out DIR too.")
    if is_foreign(scenario.relay_program):
        if options.live:
            raise BadInput(
                f"--live can steer only relaymarket's own relay, and {scenario.path} names another. "
                "Give --feed ADDRESS in its place, and run `relaymarket watch ADDRESS --live`."
            )
        if options.cheat:
            raise BadInput(f"only relaymarket's own relay can --cheat, and {scenario.path} names another.")


def _check_rules(planned: Plan) -> None:
    """Load the researcher's rules once here, so that a mistyped name is refused before anything starts."""
    for text in dict.fromkeys(rule for node in planned.nodes for rule in node.own_rules.values()):
        Rule.load(text)


def _free_address() -> str:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"
