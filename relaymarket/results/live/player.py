"""Steers a demo as the page's controls ask, and posts on the board what its processes did."""

from collections import deque
from collections.abc import Callable
from functools import partial, wraps
from time import monotonic
from typing import Concatenate, ParamSpec

from protocol.combinations import NEGOTIATED_SCHEMES
from protocol.errors import BadInput
from protocol.limits import LARGEST, SMALLEST
from protocol.rule_names import names_rule
from relay_game import parse_policy
from relay_node.settings import NETWORK_SCHEMES
from relaymarket.demo.market import DemoMarket
from relaymarket.demo.messages import NEGOTIATED_CHEATS, RADIO_CHEATS, Cheat, RoundOrder, UsersJob
from relaymarket.results.audit.run import audit_round
from relaymarket.results.live.board import Board, Choices, Marker, Point
from relaymarket.results.live.network import EditedScenario
from relaymarket.results.live.sentences import audit_result, short_name
from relaymarket.results.rows import RoundRow, TrueChannel, true_channels

LOOK_EVERY = 0.05  # seconds between looks at the requests
RELAY_DOWN_FOR = 2.5  # seconds, so that an audience sees it
JOIN_WAIT = 15.0  # the most seconds that a round waits for users who are starting or coming back
MOST_ADDED = 50  # users, each of which is a process
NOTICE_FOR = 8.0  # seconds

_Arguments = ParamSpec("_Arguments")


def _request(
    act: Callable[Concatenate["Player", _Arguments], None],
) -> Callable[Concatenate["Player", _Arguments], None]:
    """Marks a method that pages call, in the server's thread. The call is queued for the player's own thread."""

    @wraps(act)
    def ask(player: "Player", /, *arguments: _Arguments.args, **options: _Arguments.kwargs) -> None:
        player.requests.append(partial(act, player, *arguments, **options))

    return ask


class Player:
    """The relay opens each round on an order from here. So a change is in force in the very next round."""

    def __init__(self, market: DemoMarket, board: Board, show: Callable[[RoundRow], object]) -> None:
        self._market = market
        self._relay = market.first
        self._board = board
        self._show = show
        self._network = EditedScenario(market.scenario)
        self.requests: deque[Callable[[], None]] = deque(maxlen=100)

        self.has_radio = market.scenario.radio is not None
        self.first_choices = self._choices = Choices(
            budget=market.scenario.budget,
            price=market.scenario.terms.price,
            scheme=market.scenario.terms.scheme,
            cheat=market.options.cheat.value if market.options.cheat else "",
        )
        self.schemes = list(dict.fromkeys([*NETWORK_SCHEMES, self._choices.scheme]))
        self.cheats = [cheat.value for cheat in Cheat if self.has_radio or cheat not in RADIO_CHEATS]
        if market.scenario.terms.negotiate:
            self.schemes = list(NEGOTIATED_SCHEMES)
            self.cheats = [cheat for cheat in self.cheats if Cheat(cheat) in NEGOTIATED_CHEATS]

        self._order: RoundOrder | None = None  # of the round that is open
        self._channels: dict[str, TrueChannel] = {}  # the true ones, in the latest round that was ordered
        self._steps = 0  # rounds to hold while paused
        self._next_round_at = 0.0
        self._wait_for_users_until = float("inf")
        self._revive_relay_at: float | None = None
        self._reviving = False
        self._notice_until = 0.0
        self._post_state()

    def play(self) -> None:
        """Run until the last round, or until interrupted."""
        while not self._market.has_ended:
            wait = self._next_round_at - monotonic()
            for row in self._market.next_rounds(wait if 0 < wait < LOOK_EVERY else LOOK_EVERY):
                self._post_round(row)
            if not self._market.has_ended:
                self._revive_relay()
                self.take_requests()
            if self._round_is_due():
                self._open_round()

    def take_requests(self) -> None:
        while self.requests:
            try:
                self.requests.popleft()()
            except BadInput as error:
                self._notify(f"That cannot be done: {error}")
        self._post_state()

    @_request
    def pause(self, paused: bool) -> None:
        self._choices = self._choices._replace(paused=paused)
        self._steps = 0

    @_request
    def step(self) -> None:
        """Pause after one more round."""
        self._choices = self._choices._replace(paused=True)
        self._steps += 1

    @_request
    def set_budget(self, budget: float) -> None:
        self._choices = self._choices._replace(budget=min(LARGEST, max(SMALLEST, budget)))

    @_request
    def set_price(self, price: str) -> None:
        # Code runs only if the person who started the demo named it, so a page cannot name a rule.
        if price != self.first_choices.price:
            if names_rule(price):
                raise BadInput("a price rule must be named when the demo starts.")
            try:
                parse_policy(price)
            except ValueError as error:
                raise BadInput(str(error)) from None
        self._choices = self._choices._replace(price=price)

    @_request
    def set_scheme(self, scheme: str) -> None:
        if scheme in self.schemes:
            self._choices = self._choices._replace(scheme=scheme)

    @_request
    def set_cheat(self, cheat: str) -> None:
        if not cheat or cheat in self.cheats:
            self._choices = self._choices._replace(cheat=cheat)

    @_request
    def move(self, node: Marker, point: Point) -> None:
        self._network.move(node, point)

    @_request
    def add_user(self) -> None:
        if self._network.guests >= MOST_ADDED:
            raise BadInput(f"{MOST_ADDED} users have been added already. For more, start the demo with --users.")
        name = self._network.add_guest()
        self._market.change_scenario(self._network.scenario)
        self._relay.files.add_keys([name])
        self._start_users([name])
        self._notify(f"{short_name(name)} is a new process, with a key of its own.")

    @_request
    def kill_user(self, name: str) -> None:
        process = self._market.process_of.get(name)
        if process is None or self._is_killed(name):
            return
        if self._market.is_external(name):
            raise BadInput(f"{short_name(name)} is external, so its process is not the demo's to kill.")
        self._market.kill(process)
        self._notify(f"The process of {short_name(name)} was killed. The market goes on without it.")
        sharing = [user.name for user in process.job.users] if isinstance(process.job, UsersJob) else []
        if others := [other for other in sharing if other != name]:
            self._start_users(others)

    @_request
    def restart_user(self, name: str) -> None:
        if self._is_killed(name):
            self._start_users([name])
            self._notify(f"{short_name(name)} starts again, from its receipts.")

    @_request
    def kill_relay(self) -> None:
        if self._relay.process:
            self._market.kill(self._relay.process)

    def _start_users(self, names: list[str]) -> None:
        self._market.start_users(names)
        self._wait_for_users_until = monotonic() + JOIN_WAIT

    def _is_killed(self, name: str) -> bool:
        process = self._market.process_of.get(name)
        return process is not None and process.status is not None

    def _revive_relay(self) -> None:
        if self._relay.process is None:
            self._revive_relay_at = self._revive_relay_at or monotonic() + RELAY_DOWN_FOR
            if monotonic() >= self._revive_relay_at:
                self._market.start_relay(self._relay, cheat=None)
                self._revive_relay_at = None
                self._reviving = True
        elif self._reviving and self._relay.attendance:
            self._reviving = False
            self._wait_for_users_until = monotonic() + JOIN_WAIT
            self._notify("The relay was started again. It carries on from its ledger, and nobody is charged twice.")
            if self._order and self._order.round > self._relay.rounds.last:
                # It died before it had committed that round, which is held again.
                self._order = None
                self._steps += self._choices.paused

    def _round_is_due(self) -> bool:
        attendance = self._relay.attendance
        if self._order or attendance is None or self._relay.rounds.last == self._market.options.rounds:
            return False
        if self._choices.paused:
            if not self._steps:
                return False
        elif monotonic() < self._next_round_at:
            return False
        everyone_is_here = all(
            name in attendance.joined or self._is_killed(name) for name in self._market.scenario.names
        )
        return everyone_is_here or monotonic() > self._wait_for_users_until

    def _open_round(self) -> None:
        assert self._relay.process
        number = self._relay.rounds.last + 1
        channels, amplitudes = self._network.channels_in(number)
        self._relay.files.set_channels(number, self._market.scenario.names, channels)
        if self.has_radio:
            self._relay.files.set_links(self._market.scenario.names, amplitudes)
        self._channels = true_channels(self._market.scenario.names, *channels)
        choices = self._choices
        cheat = Cheat(choices.cheat) if choices.cheat else None
        self._order = RoundOrder(
            round=number, power=choices.budget, price=choices.price, scheme=choices.scheme, cheat=cheat
        )
        self._relay.process.tell(self._order)
        self._steps = max(0, self._steps - 1)
        self._next_round_at = monotonic() + self._market.options.interval
        self._wait_for_users_until = min(self._wait_for_users_until, monotonic() + JOIN_WAIT)

    def _post_round(self, row: RoundRow) -> None:
        cheat = self._order.cheat if self._order else None
        self._order = None
        row.add_true_channels(self._channels, self._relay.valuation)
        self._show(row)
        audit = ""
        if cheat in RADIO_CHEATS:
            audit = "Only the destinations can tell. Their evidence adds up over rounds, and sooner on strong links."
        elif cheat:
            terms = self._market.scenario.terms
            audit = audit_result(audit_round(self._relay.files.folder, row.round, terms.utility, terms.relaying))
        self._board.post_round(
            row,
            cheat=cheat.value if cheat else "",
            audit=audit,
            cost=self._market.scenario.terms.cost,
            valuation=self._relay.valuation,
        )

    def _notify(self, text: str) -> None:
        self._board.post(notice=text)
        self._notice_until = monotonic() + NOTICE_FOR

    def _post_state(self) -> None:
        attendance = self._relay.attendance
        missing = {}
        for name in self._market.scenario.names:
            if self._is_killed(name):
                missing[name] = "killed" if (self._market.process_of[name].status or 0) < 0 else "stopped"
            elif attendance is None or name not in attendance.joined:
                missing[name] = "waiting" if self._relay.rounds.last and attendance is None else "joining"
            elif name in attendance.suspended:
                missing[name] = "suspended"
        # The page says "Paused" only when the round that was open has come.
        paused = self._choices.paused and (self._order is None or self._board.view.paused)
        self._board.post(
            paused=paused,
            names=self._market.scenario.names,
            positions=self._network.points,
            choices=self._choices,
            missing=missing,
            relay_down=attendance is None and self._relay.rounds.last > 0,
        )
        if monotonic() > self._notice_until:
            self._board.post(notice="")
