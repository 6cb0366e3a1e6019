"""Stores a user's receipts and shows its settlements, in an order that skips no charged round."""

from collections.abc import Callable
from dataclasses import dataclass

from msgspec.structs import asdict

from protocol.messages import Settle
from user_node.receipts import ReceiptFile, SettleReceipt, VerdictReceipt
from user_node.settlement import Settlement


@dataclass
class WaitingOutput:
    """An `on_settlement` that may block, such as a print to a pipe. `wait` returns when it would not."""

    wait: Callable[[], object]
    show: Callable[[Settlement], object]

    def __call__(self, settlement: Settlement) -> None:
        self.show(settlement)


@dataclass
class Bookkeeper:
    receipts: ReceiptFile | None = None
    on_settlement: Callable[[Settlement], object] | None = None

    def check_in_place(self) -> None:
        if self.receipts:
            self.receipts.check_in_place()

    def keep_verdict(self, receipt: VerdictReceipt) -> None:
        if self.receipts:
            self.receipts.keep(receipt)

    def keep_settlement(self, final: Settle, settlement: Settlement | None) -> None:
        """After a restart, a user asks again for each round that has no receipt of its settlement.

        So that receipt is written only when the output is ready, and is taken back if the output fails.
        """
        if settlement and isinstance(self.on_settlement, WaitingOutput):
            self.on_settlement.wait()
        if self.receipts:
            self.receipts.keep(SettleReceipt(**asdict(final), delivery=settlement.measured if settlement else None))
        try:
            if settlement and self.on_settlement:
                self.on_settlement(settlement)
        except BaseException:
            if self.receipts:
                self.receipts.take_back_last()
            raise
