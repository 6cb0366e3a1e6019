"""Which PRICEs a user of an open book has seen under the present restart, and so has to name in its REPORT."""

from hashlib import sha256

from relaymarket.conformance.harness.base import require
from relaymarket.conformance.spec.messages import Message


class Views:
    def __init__(self) -> None:
        self.seen: dict[int, bytes | None] = {}  # by round; None for a PRICE that the user need not have counted
        self._may_name: list[tuple[int | None, bytes | None]] = [(None, None)]

    def see(self, price: Message, is_signed: bool) -> None:
        hash = sha256(price.body).digest()
        self.seen[price["round"]] = hash if is_signed else None
        self._may_name = [(price["round"], hash), *([] if is_signed else self._may_name)]

    def check(self, report: Message) -> None:
        named = report.fields.get("last_round"), report.fields.get("last_price")
        latest = self._may_name[0][0]
        expected = f"the hash of the PRICE of round {latest}" if latest else "no PRICE, since this restart has had none"
        require(named in self._may_name, f"REPORT that names {expected}", report, "U-last-price")
