"""One relay of a live demo: what visitors chose for it, its open round, and its return after it was killed."""

from time import monotonic

from protocol.combinations import NEGOTIATED_SCHEMES
from relay_node.settings import NETWORK_SCHEMES
from relaymarket.demo.market import DemoMarket
from relaymarket.demo.messages import NEGOTIATED_CHEATS, RADIO_CHEATS, Cheat, RoundOrder
from relaymarket.demo.relay import DemoRelay
from relaymarket.results.audit.run import audit_round
from relaymarket.results.live.board import Board, Choices
from relaymarket.results.pages.sentences import audit_result
from relaymarket.results.rows import RoundRow, TrueChannel, true_channels
from relaymarket.scenario import Amplitudes, Channels

DOWN_FOR = 2.5  # seconds, so that an audience sees it
DOWN_AMONG_OTHERS_FOR = 8.0  # seconds, so that it also sees the other relays' prices answer


class SteeredRelay:
    """The relay opens each round on an order from here. So a change is in force in the very next round."""

    def __init__(self, market: DemoMarket, relay: DemoRelay) -> None:
        self._market = market
        self.relay = relay
        self.board = Board()  # It holds this relay's rounds alone.
        terms, cheat = relay.scenario.terms, relay.options.cheat
        self.first_choices = self.choices = Choices(
            budget=terms.budget, price=terms.price, scheme=terms.scheme, cheat=cheat.value if cheat else ""
        )
        self.schemes = list(dict.fromkeys([*NETWORK_SCHEMES, terms.scheme]))
        self.cheats = [cheat.value for cheat in Cheat if terms.radio or cheat not in RADIO_CHEATS]
        if terms.negotiate:
            self.schemes = list(NEGOTIATED_SCHEMES)
            self.cheats = [cheat for cheat in self.cheats if Cheat(cheat) in NEGOTIATED_CHEATS]

        self.order: RoundOrder | None = None  # of the round that is open
        self._beat = 0  # The page's own count of rounds, when that order was given.
        self._channels: dict[str, TrueChannel] = {}  # the true ones, in the latest round that was ordered
        self._revive_at: float | None = None
        self._reviving = False

    @property
    def is_down(self) -> bool:
        return self.relay.attendance is None and self.relay.rounds.last > 0 and not self.relay.has_ended

    @property
    def can_open(self) -> bool:
        is_up = self.relay.attendance is not None
        return is_up and not self.order and self.relay.rounds.last != self.relay.options.rounds

    def revive(self) -> bool:
        """Starts a killed relay again after a while. Returns True once, when it is back."""
        if self.relay.process is None and not self.relay.has_ended:
            pause = DOWN_AMONG_OTHERS_FOR if self.relay.name else DOWN_FOR
            self._revive_at = self._revive_at or monotonic() + pause
            if monotonic() >= self._revive_at:
                self._market.start_relay(self.relay, cheat=None)
                self._revive_at = None
                self._reviving = True
        elif self._reviving and self.relay.attendance:
            self._reviving = False
            return True
        return False

    def forget_lost_round(self) -> bool:
        """Returns whether the relay died before it had committed its round, which is then held again."""
        is_lost = self.order is not None and self.order.round > self.relay.rounds.last
        if is_lost:
            self.order = None
        return is_lost

    def set_channels(self, channels: Channels, amplitudes: Amplitudes) -> None:
        files, names = self.relay.files, self.relay.scenario.names
        files.set_channels(self.relay.rounds.last + 1, names, channels)
        if self.relay.scenario.radio:
            files.set_links(names, amplitudes)
        self._channels = true_channels(names, *channels)

    def open_round(self, beat: int) -> None:
        assert self.relay.process
        budget, price, scheme, cheat, _ = self.choices
        number = self.relay.rounds.last + 1
        self.order = RoundOrder(
            round=number, power=budget, price=price, scheme=scheme, cheat=Cheat(cheat) if cheat else None
        )
        self._beat = beat
        self.relay.process.tell(self.order)

    def post_round(self, row: RoundRow) -> None:
        cheat, terms = self.order.cheat if self.order else None, self.relay.scenario.terms
        self.order = None
        row.add_true_channels(self._channels, self.relay.valuation)
        audit = ""
        if cheat in RADIO_CHEATS:
            audit = "Only the destinations can tell. Their evidence adds up over rounds, and sooner on strong links."
        elif cheat:
            audit = audit_result(audit_round(self.relay.files.folder, row.round, terms.utility, terms.relaying))
        self.board.post_round(
            row,
            beat=self._beat,
            cheat=cheat.value if cheat else "",
            audit=audit,
            cost=terms.cost,
            valuation=self.relay.valuation,
        )
