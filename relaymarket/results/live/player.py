"""Steers a demo as the page's controls ask, and posts on the board what its processes did."""

from collections import deque
from collections.abc import Callable
from functools import partial, wraps
from time import monotonic
from typing import Concatenate

from protocol.errors import BadInput
from protocol.limits import LARGEST, SMALLEST
from protocol.rule_names import names_rule
from relay_game import parse_policy
from relaymarket.demo.market import DemoMarket
from relaymarket.demo.messages import UsersJob
from relaymarket.results.live.board import Board, Choices, Marker, Point
from relaymarket.results.live.network import EditedScenario
from relaymarket.results.live.steered_relay import SteeredRelay
from relaymarket.results.pages.sentences import short_name
from relaymarket.results.rows import RoundRow

LOOK_EVERY = 0.05  # seconds between looks at the requests
JOIN_WAIT = 15.0  # the most seconds that a round waits for users who are starting or coming back
MOST_ADDED = 50  # users, each of which is a process
NOTICE_FOR = 8.0  # seconds


def _request[**Arguments](
    act: Callable[Concatenate[Player, Arguments], None],
) -> Callable[Concatenate[Player, Arguments], None]:
    """Marks a method that pages call, in the server's thread. The call is queued for the player's own thread."""

    @wraps(act)
    def ask(player: Player, /, *arguments: Arguments.args, **options: Arguments.kwargs) -> None:
        player.requests.append(partial(act, player, *arguments, **options))

    return ask


class Player:
    """It sets the pace for every relay. Of several, the page shows and changes one at a time."""

    def __init__(self, market: DemoMarket, board: Board, show: Callable[[RoundRow], object]) -> None:
        self._market = market
        self._board = board
        self._show = show
        self._network = EditedScenario(market.scenario)
        self.requests: deque[Callable[[], None]] = deque(maxlen=100)

        self.has_radio = market.scenario.radio is not None
        self.relays = {name: SteeredRelay(market, relay) for name, relay in market.relays.items()}
        self._shown = next(iter(self.relays.values()))

        self._paused = False
        self._beat = 0  # It counts the rounds for all the relays, so that they trade on the channels of one moment.
        self._steps = 0  # rounds to hold while paused
        self._next_round_at = 0.0
        self._wait_for_users_until = float("inf")
        self._notice, self._notice_until = "", 0.0
        self._post_state()

    @property
    def first_choices(self) -> Choices:
        return self._shown.first_choices

    def play(self) -> None:
        """Run until the last round, or until interrupted."""
        while not self._market.has_ended:
            wait = self._next_round_at - monotonic()
            for row in self._market.next_rounds(wait if 0 < wait < LOOK_EVERY else LOOK_EVERY):
                self.relays[row.relay or ""].post_round(row)
                self._show(row)
            if not self._market.has_ended:
                self._revive_relays()
                self.take_requests()
            if due := self._due():
                self._open_rounds(due)
        self._post_state()

    def take_requests(self) -> None:
        while self.requests:
            try:
                self.requests.popleft()()
            except BadInput as error:
                self._notify(f"That cannot be done: {error}")
        self._post_state()

    @_request
    def pause(self, paused: bool) -> None:
        self._paused = paused
        self._steps = 0

    @_request
    def step(self) -> None:
        """Pause after one more round."""
        self._paused = True
        self._steps += 1

    @_request
    def choose_relay(self, name: str) -> None:
        self._shown = self.relays.get(name, self._shown)

    @_request
    def set_budget(self, budget: float) -> None:
        self._shown.choices = self._shown.choices._replace(budget=min(LARGEST, max(SMALLEST, budget)))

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
        self._shown.choices = self._shown.choices._replace(price=price)

    @_request
    def set_scheme(self, scheme: str) -> None:
        if scheme in self._shown.schemes:
            self._shown.choices = self._shown.choices._replace(scheme=scheme)

    @_request
    def set_cheat(self, cheat: str) -> None:
        if not cheat or cheat in self._shown.cheats:
            self._shown.choices = self._shown.choices._replace(cheat=cheat)

    @_request
    def move(self, node: Marker, point: Point) -> None:
        self._network.move(node, point)

    @_request
    def add_user(self) -> None:
        if self._network.guests >= MOST_ADDED:
            raise BadInput(f"{MOST_ADDED} users have been added already. For more, start the demo with --users.")
        name = self._network.add_guest()
        self._market.change_scenario(self._network.scenario)
        for relay in self._market.relays.values():
            relay.files.add_keys([name])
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
        if process := self._shown.relay.process:
            self._market.kill(process)

    def _start_users(self, names: list[str]) -> None:
        self._market.start_users(names)
        self._wait_for_users_until = monotonic() + JOIN_WAIT

    def _is_killed(self, name: str) -> bool:
        process = self._market.process_of.get(name)
        return process is not None and process.status is not None

    def _revive_relays(self) -> None:
        for steered in self.relays.values():
            if steered.revive():
                self._wait_for_users_until = monotonic() + JOIN_WAIT
                who = short_name(steered.relay.name) or "The relay"
                self._notify(f"{who} was started again. It carries on from its ledger, and nobody is charged twice.")
                if steered.forget_lost_round() and self._paused:
                    self._steps += 1

    def _due(self) -> list[SteeredRelay]:
        """The relays that open a round now. None waits for another, except that they begin together."""
        is_time = self._steps > 0 if self._paused else monotonic() >= self._next_round_at
        if not is_time:
            return []
        ready = [steered for steered in self.relays.values() if steered.can_open and self._has_its_users(steered)]
        return ready if self._beat or len(ready) == len(self.relays) else []

    def _has_its_users(self, steered: SteeredRelay) -> bool:
        assert steered.relay.attendance
        joined = steered.relay.attendance.joined
        everyone_is_here = all(name in joined or self._is_killed(name) for name in self._market.scenario.names)
        return everyone_is_here or monotonic() > self._wait_for_users_until

    def _open_rounds(self, due: list[SteeredRelay]) -> None:
        # A lone relay that holds a round again does so on the same channels.
        self._beat = self._beat + 1 if len(self.relays) > 1 else due[0].relay.rounds.last + 1
        # A user compares its channels to all the relays, so each is in place before any round opens.
        for steered in due:
            steered.set_channels(*self._network.channels_in(self._beat, steered.relay.name))
        for steered in due:
            steered.open_round(self._beat)
        self._steps = max(0, self._steps - 1)
        self._next_round_at = monotonic() + self._market.options.interval
        self._wait_for_users_until = min(self._wait_for_users_until, monotonic() + JOIN_WAIT)

    def _notify(self, text: str) -> None:
        self._notice, self._notice_until = text, monotonic() + NOTICE_FOR

    def _missing_at(self, steered: SteeredRelay) -> dict[str, str]:
        attendance = steered.relay.attendance
        missing = {}
        for name in self._market.scenario.names:
            if self._is_killed(name):
                missing[name] = "killed" if (self._market.process_of[name].status or 0) < 0 else "stopped"
            elif attendance is None or name not in attendance.joined:
                missing[name] = "waiting" if steered.is_down else "joining"
            elif name in attendance.suspended:
                missing[name] = "suspended"
        return missing

    def _post_state(self) -> None:
        # The page says "Paused" only when the rounds that were open have come.
        is_still = not any(steered.order for steered in self.relays.values())
        for name, steered in self.relays.items():
            steered.board.post(
                relay=name,
                paused=self._paused and (is_still or self._board.view.paused),
                names=self._market.scenario.names,
                positions=self._network.points,
                choices=steered.choices._replace(paused=self._paused),
                missing=self._missing_at(steered),
                relay_down=steered.is_down,
                notice=self._notice if monotonic() < self._notice_until else "",
            )
        relays = {name: steered.board.view for name, steered in self.relays.items() if name}
        self._board.post(**vars(self._shown.board.view) | {"relays": relays})
