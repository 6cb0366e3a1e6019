"""The flags of `relaymarket demo`, and the relay's settings that follow from them."""

import os
import socket
import sys
from contextlib import redirect_stdout
from dataclasses import dataclass
from pathlib import Path

from protocol.errors import BadInput
from protocol.rules import Rule, names_rule
from protocol.transport.address import to_bind
from relay_node.settings import Settings
from relaymarket.demo.plan import RADIO_CHEATS, Cheat
from relaymarket.radio import check_engine
from relaymarket.scenario import Program, Scenario

ANY_PORT = "tcp://127.0.0.1:0"
MEMORY_EACH = 30e6  # bytes that a user's process may hold
SAMPLES_A_SECOND = 1e6  # that the default deadline allows a radio
BOOK_ENTRY_SECONDS = 5e-4  # that it allows each user for each entry of an open book
MOST_LIVE_PROCESSES = 16  # for the users of a live demo, unless --processes says otherwise


@dataclass(frozen=True)
class Options:
    """What the flags say beyond their changes to the scenario."""

    live: bool = False
    rounds: int | None = None  # Only this flag ends a live demo, whatever its scenario says.
    interval: float = 0.0
    deadline: float | None = None
    processes: int | None = None
    insecure: bool = False
    cheat: Cheat | None = None
    out: Path | None = None
    feed: str | None = None
    feed_users: bool = False
    record: bool = False


def is_foreign(program: Program) -> bool:
    """Whether someone else's program stands in for our node."""
    return bool(program.command) or program.external


def relay_settings(scenario: Scenario, options: Options) -> Settings:
    """Raises BadInput for flags that are wrong, or do not go together. The paths are filled in later."""
    _check_combination(scenario, options)
    _check_rules(scenario)
    users = len(scenario.names)
    deadline = max(2.0, users / 100)
    if scenario.open_book:
        deadline += users**2 * BOOK_ENTRY_SECONDS
    if radio := scenario.radio:
        from relaymarket.radio.air import check_scenario

        check_engine(radio.engine)
        check_scenario(scenario)
        deadline += users * (radio.pilots + radio.symbols) / SAMPLES_A_SECOND
    return Settings(
        # A relay that is not ours cannot tell the demo which port it took.
        bind=_free_address() if is_foreign(scenario.relay_program) else ANY_PORT,
        power=scenario.budget,
        price=scenario.price,
        scheme=scenario.scheme or "ksbs",
        open_book=scenario.open_book,
        reprice_every=scenario.reprice_every,
        users=users,
        rounds=options.rounds if options.live else scenario.rounds,
        interval=options.interval,
        deadline=deadline if options.deadline is None else options.deadline,
        feed=options.feed or (ANY_PORT if options.feed_users else None),
        feed_users=options.feed_users,
        insecure=options.insecure,
    )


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


def _check_rules(scenario: Scenario) -> None:
    """Load the researcher's rules once here, so that a mistyped name is refused before anything starts."""
    with redirect_stdout(sys.stderr):
        for text in dict.fromkeys([scenario.price, scenario.scheme, *scenario.strategies]):
            if text and names_rule(text):
                Rule.load(text)


def _free_address() -> str:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"
