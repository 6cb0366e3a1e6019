"""A running demo: its nodes, and the rounds that they settle."""

import logging
import shutil
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from time import monotonic
from typing import Any

from protocol.errors import BadInput, Unreachable
from protocol.node import AIR, RELAY, Node
from protocol.terms import ANY_SCHEME
from protocol.text import first_few
from protocol.transport.address import to_bind
from protocol.transport.socket_limits import raise_descriptor_limit
from relaymarket.cli.exit import CHECK_FAILED, UNREACHABLE
from relaymarket.demo.messages import (
    AirJob,
    Attendance,
    Cheat,
    Failed,
    Job,
    Listening,
    Overdue,
    ProgramJob,
    RelayJob,
    Settled,
    UserJob,
    UserNote,
    UserRadioJob,
    UsersJob,
    UsersRelay,
)
from relaymarket.demo.options import ANY_PORT, Options, count_processes, is_foreign, options_by_relay
from relaymarket.demo.processes import NodeProcess, NodeProcesses
from relaymarket.demo.relay import DemoRelay
from relaymarket.demo.run_files import RunFiles
from relaymarket.launch.plan import plan
from relaymarket.launch.programs import ENDLESS_PATIENCE, external_instructions
from relaymarket.launch.running_node import Launch
from relaymarket.results.relay_folders import create_whole, relay_folder
from relaymarket.results.rows import RoundRow
from relaymarket.scenario import Radio, Scenario

log = logging.getLogger("relaymarket.demo")


class DemoMarket(ExitStack):
    """Leaving the `with` block stops every process, and removes the secret keys.

    In a live demo a relay opens each round on an order, and nodes may be killed and started again.
    """

    def __init__(self, scenario: Scenario, options: Options) -> None:
        super().__init__()
        self.scenario = scenario
        self.options = options
        relays = map(DemoRelay, scenario.markets, options_by_relay(scenario, options), strict=True)
        self.relays = {relay.name: relay for relay in relays}  # The name is empty unless there are several.
        # What concerns the users alone is the same in every relay's plan. Only one relay can have a radio.
        self.first = next(iter(self.relays.values()))
        self._process_count = count_processes(len(scenario.names), options)
        self.process_of: dict[str, NodeProcess] = {}  # each user's
        self.disputed = False
        self.failure: BadInput | Unreachable | None = None  # of a relay that the others have gone on without
        self._listening: dict[NodeProcess, Listening] = {}
        self._relay_of: dict[NodeProcess, DemoRelay] = {}

    @property
    def has_ended(self) -> bool:
        return all(relay.has_ended for relay in self.relays.values())

    def start(self) -> None:
        raise_descriptor_limit()
        scratch = Path(self.enter_context(TemporaryDirectory(prefix="relaymarket-", ignore_cleanup_errors=True)))
        self._make_files(scratch)
        self._processes = NodeProcesses(scratch)
        self.callback(self._processes.close)
        self.callback(self._stop_in_order)

        if self.scenario.radio:
            self._start_air(self.scenario.radio)
        processes = [self.start_relay(relay, relay.options.cheat) for relay in self.relays.values()]
        for relay, process in zip(self.relays.values(), processes, strict=True):
            self._learn_addresses(relay, process)
        with_programs = [node.name for node in self.first.files.programs if node.role == "user"]
        plain_users = [name for name in self.scenario.names if name not in with_programs]
        shares = [plain_users[first :: self._process_count] for first in range(self._process_count)]
        for names in filter(None, shares + [[name] for name in with_programs]):
            self.start_users(names)

    def start_relay(self, relay: DemoRelay, cheat: Cheat | None) -> NodeProcess:
        """Started again, the relay takes the same ports and carries on from its ledger."""
        # In a live demo the orders set the pace.
        settings: dict[str, Any] = relay.settings | ({"interval": 0} if self.options.live else {})
        launch = self._launch_of(relay, RELAY, settings)
        job: Job = RelayJob(settings=settings, cheat=cheat, steered=self.options.live, beside=launch)
        if launch and is_foreign(relay.scenario.relay_program):
            output = str(relay.files.log_of(RELAY, ".jsonl"))
            job = ProgramJob(launch=launch, output=output, ledger=settings["ledger"], rounds=settings["rounds"])
        relay.process = self._processes.start(relay.label, job, relay.files.log_of(RELAY))
        self._relay_of[relay.process] = relay
        return relay.process

    def start_users(self, names: Sequence[str]) -> None:
        """Start one process for these users. A user with programs of its own shares its process with none."""
        first = Node.user(names[0])
        launch = self._launch_of(self.first, first, self._user_settings(first.name))
        job: Job = self._users_job(names, beside=launch)
        if launch and is_foreign(self.first.files.programs[first]):
            job = ProgramJob(launch=launch, output=str(self.folder.logs / f"{first.stem}.jsonl"))
        process = self._processes.start(f"user {first_few(names, 1)}", job, self.folder.logs / f"{first.stem}.log")
        self.process_of |= dict.fromkeys(names, process)

    def change_scenario(self, scenario: Scenario) -> None:
        """The live page adds users, which the plans must then have."""
        self.scenario = scenario
        for relay, market in zip(self.relays.values(), scenario.markets, strict=True):
            relay.scenario = market
            relay.plan = plan(market, self.options.rounds)

    def is_external(self, name: str) -> bool:
        return self.first.plan.users[name].program.external

    def kill(self, process: NodeProcess) -> None:
        """Kill a node's process, and wait until it has gone."""
        process.kill()
        while process.status is None:
            self._listen(0.1)

    def next_rounds(self, seconds: float) -> list[RoundRow]:
        """The rounds that are settled within about this time. Raises if a node has failed."""
        self._listen(seconds)
        if self.has_ended:
            self._let_users_finish()
        return [row for relay in self.relays.values() for row in relay.rounds.take(is_noting=self._is_noting)]

    def _make_files(self, scratch: Path) -> None:
        """Each of several relays has an ordinary run's folder. The whole holds those, the scenario and users' logs."""
        if self.scenario.relays:
            self.folder = create_whole(self.options.out or scratch / "run")
            if self.options.out:
                self.scenario.save(self.folder.scenario)
        for relay in self.relays.values():
            its_scratch = relay_folder(scratch, relay.name)
            its_scratch.mkdir(parents=True, exist_ok=True)
            relay.files = files = RunFiles(relay.scenario, relay.plan, relay.options, its_scratch)
            relay.settings["keys"] = str(files.keys) if files.keys else None
            relay.settings["ledger"] = str(files.folder.ledger) if files.keeps_records else None
        if not self.scenario.relays:
            self.folder = self.first.files.folder

    def _learn_addresses(self, relay: DemoRelay, process: NodeProcess) -> None:
        if isinstance(process.job, RelayJob):
            listening = self._wait_until_listening(process)
            relay.settings.update(bind=listening.address, feed=listening.feed)
        if feed := relay.settings["feed"]:
            is_keyless = isinstance(process.job, RelayJob) and to_bind(feed).is_loopback
            keys = f" --keys {relay.files.keys}" if relay.files.keys and not is_keyless else ""
            log.info("to follow %s: relaymarket watch %s%s", relay.label if relay.name else "this market", feed, keys)

    def _start_air(self, radio: Radio) -> None:
        files = self.first.files
        job = AirJob(
            scenario=str(files.folder.scenario),
            bind=ANY_PORT,
            keys=str(files.keys) if files.keys else None,
            links=str(files.links) if self.options.live else None,
        )
        air = self._processes.start("the air", job, files.log_of(AIR))
        record = str(files.folder.path / "recordings") if self.options.record else None
        address = self._wait_until_listening(air).address
        engine = radio.engine
        if flowgraph := self.options.flowgraph:
            engine = str(flowgraph.absolute())
            shutil.copyfile(flowgraph, files.folder.path / "amplifier.grc")  # The run's scenario cannot name it.
        self.first.settings.update(air=address, radio=engine, record=record)

    def _users_job(self, names: Sequence[str], beside: Launch | None) -> UsersJob:
        files, planned = self.first.files, self.first.plan.users
        places = {name: place for place, name in enumerate(self.scenario.names)}
        users = [
            UserJob(
                name=name,
                place=places[name],
                strategy=planned[name].settings["strategy"],
                weight=planned[name].settings["weight"],
                utility=planned[name].settings["utility"],
                measurements=str(files.measurements[name]) if name in files.measurements else None,
            )
            for name in names
        ]
        relays = [
            UsersRelay(
                name=relay.name,
                address=relay.settings["bind"],
                keys=relay.settings["keys"],
                run=str(relay.files.folder.path) if relay.files.keeps_records else None,
                channels=str(relay.files.channels),
                channel_rounds=relay.files.channel_rounds,
                terms=relay.plan.users[names[0]].settings,
            )
            for relay in self.relays.values()
        ]
        radio, settings = None, self.first.settings
        if self.scenario.radio:
            radio = UserRadioJob(settings["air"], record=settings["record"], seed=self.scenario.radio.seed)
        may_be_cheated = self.options.live or self.options.cheat or is_foreign(self.scenario.relay_program)
        return UsersJob(
            users=users,
            relays=relays,
            buy_from=self.scenario.buy_from,
            market_size=len(places),
            radio=radio,
            live=self.options.live,
            send_notes=bool(beside or radio or may_be_cheated or self.scenario.terms.negotiate or self.scenario.relays),
            beside=beside,
        )

    def _user_settings(self, name: str) -> dict[str, object]:
        settings = self.first.plan.users[name].settings | {"patience": ENDLESS_PATIENCE}
        settings |= {"connect": self.first.settings["bind"], "air": self.first.settings.get("air")}
        return settings | ({"scheme": ANY_SCHEME} if self.options.live else {})

    def _launch_of(self, relay: DemoRelay, node: Node, settings: dict[str, object]) -> Launch | None:
        if node not in relay.files.programs:
            return None
        launch, all_settings = relay.files.launch_of(node, settings)
        if relay.files.programs[node].external:
            log.info("%s", external_instructions(node, all_settings))
        return launch

    def _wait_until_listening(self, process: NodeProcess) -> Listening:
        while process not in self._listening:
            self._listen(0.2)
            if process.status is not None and process not in self._listening:
                raise process.failure()
        return self._listening.pop(process)

    def _listen(self, seconds: float) -> None:
        ended = []
        for process, news in self._processes.listen(seconds):
            match news:
                case Listening():
                    self._listening[process] = news
                case Attendance():
                    self._relay_of[process].attendance = news
                case Settled():
                    news.row.relay = self._relay_of[process].scenario.relay_name
                    self._relay_of[process].rounds.add_row(news.row)
                case UserNote():
                    self.relays[news.relay].rounds.add_note(news)
                case Failed():
                    raise Unreachable(f"beside {process.label}, {news.how}, so the demo stops. {process.last_words()}")
                case Overdue():
                    log.warning("%s: %s", process.label, news.text)
                case None:
                    ended.append(process)
        for process in ended:
            self._note_end_of(process)

    def _note_end_of(self, process: NodeProcess) -> None:
        assert process.status is not None
        if isinstance(process.job, AirJob):
            raise process.failure()
        relay = self._relay_of.pop(process, None)
        if relay:
            relay.process = relay.attendance = None
        if self.options.live and (process.status < 0 or (process.status == UNREACHABLE and not relay)):
            # Killing nodes is part of the play, and a foreign user may refuse a scheme that a visitor chose.
            return
        # Round 1 waits for every user, so it would never come.
        has_begun = any(each.rounds.last or is_foreign(each.scenario.relay_program) for each in self.relays.values())
        if process.status not in (0, CHECK_FAILED) or not has_begun:
            if not (relay and has_begun and self._running_relays()):
                raise process.failure()
            self.failure = process.failure(so="its run is cut short")
            log.warning("%s has ended after round %d, and the others go on", relay.label, relay.rounds.last)
        self.disputed |= process.status == CHECK_FAILED
        for each in self.relays.values():
            # The demo does not see an external relay end, but it sees the users leave.
            users_have_left = each.scenario.relay_program.external and not self._running_users()
            each.has_ended |= each is relay or users_have_left

    def _running_relays(self) -> list[NodeProcess]:
        return [relay.process for relay in self.relays.values() if relay.process]

    def _running_users(self) -> set[NodeProcess]:
        """The processes of the users that end by themselves, which an external user's placeholder does not."""
        return {
            process
            for name, process in self.process_of.items()
            if process.status is None and not self.is_external(name)
        }

    def _is_noting(self, name: str) -> bool:
        process = self.process_of.get(name)
        if process is None or process.status is not None or self.has_ended:
            return False
        return isinstance(process.job, UsersJob) and process.job.send_notes

    def _let_users_finish(self) -> None:
        until = monotonic() + self._processes.grace
        while (self._running_relays() or self._running_users()) and monotonic() < until:
            self._listen(0.1)

    def _stop_in_order(self) -> None:
        """The relays go first, so that they record no user as silent that was only being stopped."""
        self._processes.stop(self._running_relays())
        self._processes.stop(set(self.process_of.values()))
        self._processes.stop(self._processes.running)
