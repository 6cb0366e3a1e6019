"""A demo's relay: honest or cheating, and running freely or round by round on the live page's orders."""

from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path
from time import monotonic

from protocol.transport.address import to_bind
from protocol.transport.stop import Stop
from relay_node.seller import Seller
from relay_node.server import RelayServer
from relay_node.settings import Settings
from relaymarket.demo.messages import RADIO_CHEATS, Attendance, Cheat, Listening, Overdue, RelayJob, RoundOrder, Settled
from relaymarket.demo.nodes.pipes import DemoPipes
from relaymarket.results.rows import RoundRow
from relaymarket.rules.overdue import naming_overdue_rules
from relaymarket.rules.remembering import relearn
from relaymarket.rules.rule import forget_files, with_loaded_rules


def serve_relay(job: RelayJob, demo: DemoPipes, stop: Stop) -> int:
    """Returns the number of rejected grants."""
    settings = Settings.pick(with_loaded_rules(job.settings))
    with ExitStack() as stack:
        radio = None
        if settings.air:
            from relaymarket.radio.cheats import DishonestRadio

            # It is as honest as any other until it is told to cheat.
            radio = DishonestRadio(
                settings.air,
                keys=Path(settings.keys) if settings.keys else None,
                engine=settings.radio,
                record=Path(settings.record) if settings.record else None,
            )
            stack.enter_context(closing(radio))

        def seller_for(cheat: Cheat | None) -> type[Seller]:
            """A cheat is played either by the radio or by the seller."""
            if radio:
                radio.cheat = cheat.value if cheat in RADIO_CHEATS else None
            if cheat is None or cheat in RADIO_CHEATS:
                return Seller
            from relaymarket.demo.cheats import CHEATS

            return CHEATS[cheat]

        # The demo's keys are throwaway, so nobody else holds one to watch with.
        keyless_feed = bool(settings.feed and to_bind(settings.feed).is_loopback)
        server = stack.enter_context(RelayServer(settings, seller_for(job.cheat), radio, keyless_feed=keyless_feed))
        demo.tell(Listening(str(server.address), feed=str(server.feed_address) if server.feed_address else None))
        stack.enter_context(naming_overdue_rules(lambda: settings.deadline, lambda text: demo.tell(Overdue(text))))
        relearn(server)
        # A relay that was killed just after a commit never told of that round.
        if last := server.ledger.read(server.relay.stamp.round):
            demo.tell(Settled(RoundRow.of(last.record)))
        return server.serve(
            on_round=lambda record: demo.tell(Settled(RoundRow.of(record))),
            stop=stop,
            between_rounds=_Steering(demo, job, seller_for) if job.steered else None,
            wake_on=demo.order_waits if job.steered else None,
        )


class _Steering:
    """Lets a round open only on the demo's order, and on the order's terms."""

    def __init__(self, demo: DemoPipes, job: RelayJob, seller_for: Callable[[Cheat | None], type[Seller]]) -> None:
        self._demo = demo
        self._settings = job.settings
        self._cheat = job.cheat
        self._seller_for = seller_for
        self._ordered = 0
        self._attendance: Attendance | None = None

    def __call__(self, server: RelayServer) -> bool:
        if order := self._demo.next_order():
            self._take(order, server)
        if self._ordered > server.relay.stamp.round:
            return True
        self._tell_attendance(server)
        return False

    def _take(self, order: RoundOrder, server: RelayServer) -> None:
        settings = self._settings | {"power": order.power, "price": order.price, "scheme": order.scheme}
        if (settings, order.cheat) != (self._settings, self._cheat):
            forget_files()  # The audit takes every start for a new process, whose rules remember nothing.
            server.restart(Settings.pick(with_loaded_rules(settings)), self._seller_for(order.cheat))
            relearn(server)
        self._settings = settings
        self._cheat = order.cheat
        self._ordered = order.round

    def _tell_attendance(self, server: RelayServer) -> None:
        joined, suspended = server.relay.attendance(monotonic())
        attendance = Attendance(joined=joined, suspended=suspended)
        if attendance != self._attendance:
            self._demo.tell(attendance)
            self._attendance = attendance
