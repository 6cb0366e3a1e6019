"""A running demo: its nodes, and the rounds that they settle."""

import logging
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from time import monotonic
from typing import Any

from protocol.errors import Unreachable
from protocol.node import AIR, RELAY, Node
from protocol.terms import ANY_SCHEME
from protocol.transport.address import to_bind
from protocol.transport.socket_limits import raise_descriptor_limit
from relaymarket.cli.exit import CHECK_FAILED, UNREACHABLE
from relaymarket.demo.children import Child, Children
from relaymarket.demo.options import ANY_PORT, Options, count_processes, is_foreign, plan_demo
from relaymarket.demo.plan import (
    AirPlan,
    Attendance,
    Cheat,
    Failed,
    Listening,
    Plan,
    ProgramPlan,
    RelayPlan,
    Settled,
    UserNote,
    UserPlan,
    UserRadioPlan,
    UsersPlan,
)
from relaymarket.demo.run_files import RunFiles
from relaymarket.demo.settled_rounds import SettledRound, SettledRounds
from relaymarket.launch.plan import plan
from relaymarket.launch.programs import ENDLESS_PATIENCE, external_instructions
from relaymarket.launch.running_node import Launch
from relaymarket.scenario import Radio, Scenario

log = logging.getLogger("relaymarket.demo")


class Market(ExitStack):
    """Leaving the `with` block stops every process, and removes the secret keys.

    In a live demo the relay opens each round on an order, and nodes may be killed and started again.
    """

    def __init__(self, scenario: Scenario, options: Options) -> None:
        super().__init__()
        self.scenario = scenario
        self.options = options
        self._plan = plan_demo(scenario, options)
        self.settings = self._plan.relay.settings  # The relay's, which gain addresses and paths as it starts.
        self._processes = count_processes(len(scenario.names), options)
        self.relay: Child | None = None
        self.process_of: dict[str, Child] = {}  # each user's
        self.attendance: Attendance | None = None  # None until the relay's process has said
        self.has_ended = False
        self.disputed = False
        self._rounds = SettledRounds(patience=3 * self.settings["deadline"])
        self._listening: dict[Child, Listening] = {}

    @property
    def last_round(self) -> int:
        return self._rounds.last

    def start(self) -> None:
        raise_descriptor_limit()
        scratch = Path(self.enter_context(TemporaryDirectory(prefix="relaymarket-", ignore_cleanup_errors=True)))
        self.files = files = RunFiles(self.scenario, self._plan, self.options, scratch)
        self.settings["keys"] = str(files.keys) if files.keys else None
        self.settings["ledger"] = str(files.folder.ledger) if files.keeps_records else None
        self._children = Children(scratch)
        self.callback(self._children.close)
        self.callback(self._stop_in_order)

        if self.scenario.radio:
            self._start_air(self.scenario.radio)
        relay = self.start_relay(self.options.cheat)
        if isinstance(relay.plan, RelayPlan):
            listening = self._wait_until_listening(relay)
            self.settings.update(bind=listening.address, feed=listening.feed)
        if feed := self.settings["feed"]:
            is_keyless = isinstance(relay.plan, RelayPlan) and to_bind(feed).is_loopback
            keys = f" --keys {files.keys}" if files.keys and not is_keyless else ""
            log.info("to follow this market: relaymarket watch %s%s", feed, keys)
        with_programs = [node.name for node in files.programs if node.role == "user"]
        plain_users = [name for name in self.scenario.names if name not in with_programs]
        shares = [plain_users[first :: self._processes] for first in range(self._processes)]
        for names in filter(None, shares + [[name] for name in with_programs]):
            self.start_users(names)

    def start_relay(self, cheat: Cheat | None) -> Child:
        """Started again, the relay takes the same ports and carries on from its ledger."""
        # In a live demo the orders set the pace.
        settings: dict[str, Any] = self.settings | ({"interval": 0} if self.options.live else {})
        launch = self._launch_of(RELAY, settings)
        plan: Plan = RelayPlan(settings=settings, cheat=cheat, steered=self.options.live, beside=launch)
        if launch and is_foreign(self.scenario.relay_program):
            output = str(self.files.log_of(RELAY, ".jsonl"))
            plan = ProgramPlan(launch=launch, output=output, ledger=settings["ledger"], rounds=settings["rounds"])
        self.relay = self._children.start("the relay", plan, self.files.log_of(RELAY))
        return self.relay

    def start_users(self, names: Sequence[str]) -> None:
        """Start one process for these users. A user with programs of its own shares its process with none."""
        first = Node.user(names[0])
        launch = self._launch_of(first, self._user_settings(first.name))
        plan: Plan = self._users_plan(names, beside=launch)
        if launch and is_foreign(self.files.programs[first]):
            plan = ProgramPlan(launch=launch, output=str(self.files.log_of(first, ".jsonl")))
        label = f"user {first.name}" + (f" and {len(names) - 1} more" if names[1:] else "")
        self.process_of |= dict.fromkeys(names, self._children.start(label, plan, self.files.log_of(first)))

    def change_scenario(self, scenario: Scenario) -> None:
        """The live page adds users, which the plan must then have."""
        self.scenario = scenario
        self._plan = plan(scenario, self.options.rounds)

    def is_external(self, name: str) -> bool:
        return self._plan.users[name].program.external

    def kill(self, child: Child) -> None:
        """Kill a node's process, and wait until it has gone."""
        child.kill()
        while child.status is None:
            self._listen(0.1)

    def next_rounds(self, seconds: float) -> list[SettledRound]:
        """The rounds that are settled within about this time. Raises if a node has failed."""
        self._listen(seconds)
        if self.has_ended:
            self._let_users_finish()
        return self._rounds.take(is_noting=self._is_noting)

    def _start_air(self, radio: Radio) -> None:
        files = self.files
        plan = AirPlan(
            scenario=str(files.folder.scenario),
            bind=ANY_PORT,
            keys=str(files.keys) if files.keys else None,
            links=str(files.links) if self.options.live else None,
        )
        air = self._children.start("the air", plan, files.log_of(AIR))
        record = str(files.folder.path / "recordings") if self.options.record else None
        address = self._wait_until_listening(air).address
        self.settings.update(air=address, radio=radio.engine, record=record)

    def _users_plan(self, names: Sequence[str], beside: Launch | None) -> UsersPlan:
        files = self.files
        places = {name: place for place, name in enumerate(self.scenario.names)}
        users = [
            UserPlan(
                name=name,
                place=places[name],
                receipts=files.receipts_of(name),
                strategy=self._plan.users[name].settings["strategy"],
                measurements=str(files.measurements[name]) if name in files.measurements else None,
            )
            for name in names
        ]
        radio = None
        if self.scenario.radio:
            radio = UserRadioPlan(self.settings["air"], record=self.settings["record"], seed=self.scenario.radio.seed)
        may_be_cheated = self.options.live or self.options.cheat or is_foreign(self.scenario.relay_program)
        return UsersPlan(
            users=users,
            address=self.settings["bind"],
            keys=str(files.keys) if files.keys else None,
            channels=str(files.channels),
            channel_rounds=files.channel_rounds,
            market_size=len(places),
            terms=self._plan.users[names[0]].settings,
            radio=radio,
            live=self.options.live,
            send_notes=bool(beside or radio or may_be_cheated),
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

    def _wait_until_listening(self, child: Child) -> Listening:
        while child not in self._listening:
            self._listen(0.2)
            if child.status is not None and child not in self._listening:
                raise child.failure()
        return self._listening.pop(child)

    def _listen(self, seconds: float) -> None:
        ended = []
        for child, news in self._children.listen(seconds):
            match news:
                case Listening():
                    self._listening = {child: news}
                case Attendance():
                    self.attendance = news
                case Settled():
                    self._rounds.add_row(news.row)
                case UserNote():
                    self._rounds.add_note(news)
                case Failed():
                    raise Unreachable(f"beside {child.label}, {news.how}, so the demo stops. {child.last_words()}")
                case None:
                    ended.append(child)
        for child in ended:
            self._note_end_of(child)

    def _note_end_of(self, child: Child) -> None:
        assert child.status is not None
        is_relay = child is self.relay
        if isinstance(child.plan, AirPlan):
            raise child.failure()
        if self.options.live and (child.status < 0 or (child.status == UNREACHABLE and not is_relay)):
            # Killing nodes is part of the play, and a foreign user may refuse a scheme that a visitor chose.
            if is_relay:
                self.relay = self.attendance = None
            return
        # Round 1 waits for every user, so it would never come.
        ended_too_soon = not self.last_round and not is_foreign(self.scenario.relay_program)
        if child.status not in (0, CHECK_FAILED) or ended_too_soon:
            raise child.failure()
        self.disputed |= child.status == CHECK_FAILED
        if is_relay:
            self.relay = self.attendance = None
        # The demo does not see an external relay end, but it sees the users leave.
        users_have_left = self.scenario.relay_program.external and not self._running_users()
        self.has_ended |= is_relay or users_have_left

    def _running_users(self) -> set[Child]:
        """The processes of the users that end by themselves, which an external user's placeholder does not."""
        return {child for name, child in self.process_of.items() if child.status is None and not self.is_external(name)}

    def _is_noting(self, name: str) -> bool:
        child = self.process_of.get(name)
        if child is None or child.status is not None or self.has_ended:
            return False
        return isinstance(child.plan, UsersPlan) and child.plan.send_notes

    def _let_users_finish(self) -> None:
        until = monotonic() + self._children.grace
        while (self.relay or self._running_users()) and monotonic() < until:
            self._listen(0.1)

    def _stop_in_order(self) -> None:
        """The relay goes first, so that it records no user as silent that was only being stopped."""
        self._children.stop([self.relay] if self.relay else [])
        self._children.stop(set(self.process_of.values()))
        self._children.stop(self._children.running)
