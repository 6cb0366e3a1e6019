"""A running demo: its nodes, and the rounds that they settle."""

import logging
import shutil
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from time import monotonic
from typing import Any

from protocol.errors import Unreachable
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
)
from relaymarket.demo.options import ANY_PORT, Options, count_processes, is_foreign, plan_demo
from relaymarket.demo.processes import NodeProcess, NodeProcesses
from relaymarket.demo.run_files import RunFiles
from relaymarket.demo.settled_rounds import SettledRounds
from relaymarket.launch.plan import plan
from relaymarket.launch.programs import ENDLESS_PATIENCE, external_instructions
from relaymarket.launch.running_node import Launch
from relaymarket.results.rows import RoundRow
from relaymarket.rules.valuation import valuation_of
from relaymarket.scenario import Radio, Scenario

log = logging.getLogger("relaymarket.demo")


class DemoMarket(ExitStack):
    """Leaving the `with` block stops every process, and removes the secret keys.

    In a live demo the relay opens each round on an order, and nodes may be killed and started again.
    """

    def __init__(self, scenario: Scenario, options: Options) -> None:
        super().__init__()
        self.scenario = scenario
        self.options = options
        self._plan = plan_demo(scenario, options)
        self.settings = self._plan.relay.settings  # The relay's, which gain addresses and paths as it starts.
        self._process_count = count_processes(len(scenario.names), options)
        self.relay: NodeProcess | None = None
        self.process_of: dict[str, NodeProcess] = {}  # each user's
        self.attendance: Attendance | None = None  # None until the relay's process has said
        self.has_ended = False
        self.disputed = False
        self.valuation = valuation_of(scenario.terms.utility, scenario.terms.relaying)
        self._rounds = SettledRounds(self.valuation, patience=3 * self.settings["deadline"])
        self._listening: dict[NodeProcess, Listening] = {}

    @property
    def last_round(self) -> int:
        return self._rounds.last

    def start(self) -> None:
        raise_descriptor_limit()
        scratch = Path(self.enter_context(TemporaryDirectory(prefix="relaymarket-", ignore_cleanup_errors=True)))
        self.files = files = RunFiles(self.scenario, self._plan, self.options, scratch)
        self.settings["keys"] = str(files.keys) if files.keys else None
        self.settings["ledger"] = str(files.folder.ledger) if files.keeps_records else None
        self._processes = NodeProcesses(scratch)
        self.callback(self._processes.close)
        self.callback(self._stop_in_order)

        if self.scenario.radio:
            self._start_air(self.scenario.radio)
        relay = self.start_relay(self.options.cheat)
        if isinstance(relay.job, RelayJob):
            listening = self._wait_until_listening(relay)
            self.settings.update(bind=listening.address, feed=listening.feed)
        if feed := self.settings["feed"]:
            is_keyless = isinstance(relay.job, RelayJob) and to_bind(feed).is_loopback
            keys = f" --keys {files.keys}" if files.keys and not is_keyless else ""
            log.info("to follow this market: relaymarket watch %s%s", feed, keys)
        with_programs = [node.name for node in files.programs if node.role == "user"]
        plain_users = [name for name in self.scenario.names if name not in with_programs]
        shares = [plain_users[first :: self._process_count] for first in range(self._process_count)]
        for names in filter(None, shares + [[name] for name in with_programs]):
            self.start_users(names)

    def start_relay(self, cheat: Cheat | None) -> NodeProcess:
        """Started again, the relay takes the same ports and carries on from its ledger."""
        # In a live demo the orders set the pace.
        settings: dict[str, Any] = self.settings | ({"interval": 0} if self.options.live else {})
        launch = self._launch_of(RELAY, settings)
        job: Job = RelayJob(settings=settings, cheat=cheat, steered=self.options.live, beside=launch)
        if launch and is_foreign(self.scenario.relay_program):
            output = str(self.files.log_of(RELAY, ".jsonl"))
            job = ProgramJob(launch=launch, output=output, ledger=settings["ledger"], rounds=settings["rounds"])
        self.relay = self._processes.start("the relay", job, self.files.log_of(RELAY))
        return self.relay

    def start_users(self, names: Sequence[str]) -> None:
        """Start one process for these users. A user with programs of its own shares its process with none."""
        first = Node.user(names[0])
        launch = self._launch_of(first, self._user_settings(first.name))
        job: Job = self._users_job(names, beside=launch)
        if launch and is_foreign(self.files.programs[first]):
            job = ProgramJob(launch=launch, output=str(self.files.log_of(first, ".jsonl")))
        label = f"user {first_few(names, 1)}"
        self.process_of |= dict.fromkeys(names, self._processes.start(label, job, self.files.log_of(first)))

    def change_scenario(self, scenario: Scenario) -> None:
        """The live page adds users, which the plan must then have."""
        self.scenario = scenario
        self._plan = plan(scenario, self.options.rounds)

    def is_external(self, name: str) -> bool:
        return self._plan.users[name].program.external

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
        return self._rounds.take(is_noting=self._is_noting)

    def _start_air(self, radio: Radio) -> None:
        files = self.files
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
        self.settings.update(air=address, radio=engine, record=record)

    def _users_job(self, names: Sequence[str], beside: Launch | None) -> UsersJob:
        files = self.files
        places = {name: place for place, name in enumerate(self.scenario.names)}
        users = [
            UserJob(
                name=name,
                place=places[name],
                receipts=files.receipts_of(name),
                strategy=self._plan.users[name].settings["strategy"],
                weight=self._plan.users[name].settings["weight"],
                utility=self._plan.users[name].settings["utility"],
                measurements=str(files.measurements[name]) if name in files.measurements else None,
            )
            for name in names
        ]
        radio = None
        if self.scenario.radio:
            radio = UserRadioJob(self.settings["air"], record=self.settings["record"], seed=self.scenario.radio.seed)
        may_be_cheated = self.options.live or self.options.cheat or is_foreign(self.scenario.relay_program)
        return UsersJob(
            users=users,
            address=self.settings["bind"],
            keys=str(files.keys) if files.keys else None,
            channels=str(files.channels),
            channel_rounds=files.channel_rounds,
            market_size=len(places),
            terms=self._plan.users[names[0]].settings,
            radio=radio,
            live=self.options.live,
            send_notes=bool(beside or radio or may_be_cheated or self.scenario.terms.negotiate),
            beside=beside,
        )

    def _user_settings(self, name: str) -> dict[str, object]:
        settings = self._plan.users[name].settings | {"patience": ENDLESS_PATIENCE}
        settings |= {"connect": self.settings["bind"], "air": self.settings.get("air")}
        return settings | ({"scheme": ANY_SCHEME} if self.options.live else {})

    def _launch_of(self, node: Node, settings: dict[str, object]) -> Launch | None:
        if node not in self.files.programs:
            return None
        launch, all_settings = self.files.launch_of(node, settings)
        if self.files.programs[node].external:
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
                    self._listening = {process: news}
                case Attendance():
                    self.attendance = news
                case Settled():
                    self._rounds.add_row(news.row)
                case UserNote():
                    self._rounds.add_note(news)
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
        is_relay = process is self.relay
        if isinstance(process.job, AirJob):
            raise process.failure()
        if self.options.live and (process.status < 0 or (process.status == UNREACHABLE and not is_relay)):
            # Killing nodes is part of the play, and a foreign user may refuse a scheme that a visitor chose.
            if is_relay:
                self.relay = self.attendance = None
            return
        # Round 1 waits for every user, so it would never come.
        ended_too_soon = not self.last_round and not is_foreign(self.scenario.relay_program)
        if process.status not in (0, CHECK_FAILED) or ended_too_soon:
            raise process.failure()
        self.disputed |= process.status == CHECK_FAILED
        if is_relay:
            self.relay = self.attendance = None
        # The demo does not see an external relay end, but it sees the users leave.
        users_have_left = self.scenario.relay_program.external and not self._running_users()
        self.has_ended |= is_relay or users_have_left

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
        while (self.relay or self._running_users()) and monotonic() < until:
            self._listen(0.1)

    def _stop_in_order(self) -> None:
        """The relay goes first, so that it records no user as silent that was only being stopped."""
        self._processes.stop([self.relay] if self.relay else [])
        self._processes.stop(set(self.process_of.values()))
        self._processes.stop(self._processes.running)
