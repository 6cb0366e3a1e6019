"""What became of the power that was paid for: whether the relay carried it, and what the destinations measured."""

from collections import Counter

from protocol.text import counted
from relaymarket.results.audit.checked_round import CheckedRound
from relaymarket.results.audit.round_sets import UserRounds


class DeliveryAudit:
    def __init__(self) -> None:
        self.verdicts = Counter[str]()  # of the users' radios
        self.not_carried = UserRounds()
        self._has_radio = False
        self._tolerance_db = 0.0  # the widest that a user allowed

    def check(self, checked: CheckedRound) -> None:
        """A `short` rests on samples that are not kept, so it is reported and not worked out again."""
        self._has_radio |= bool(checked.price and checked.price.radio)
        for entry in checked.record.users if checked.record else ():
            if entry.carried is False:
                self.not_carried.of[entry.name].add(checked.number)
        for name, delivery in checked.deliveries.items():
            self.verdicts[delivery.delivery] += 1
            self._tolerance_db = max(self._tolerance_db, delivery.tolerance_db)
            if delivery.delivery == "short":
                came = "nothing" if delivery.delivered_snr is None else f"{delivery.delivered_snr:.4g}"
                reason = (
                    "by this round and those before, the user got less than it paid for; "
                    f"here it was promised an SNR of {delivery.promised_snr:.4g}, and measured {came}"
                )
                if delivery.failed_test:
                    reason += f"; {delivery.why_short}"
                checked.add("short-delivery", reason, name)

    def notes(self) -> list[str]:
        notes = []
        if self.verdicts:
            counts = ", ".join(f"{self.verdicts[verdict]} {verdict}" for verdict in ("met", "short", "unknown"))
            notes.append(f"Deliveries, as the users' own radios judged them: {counts}.")
            if self._tolerance_db:
                notes.append(f"They allowed a shortfall of up to {self._tolerance_db:g} dB.")
        elif self._has_radio:
            notes.append("The relay had a radio, but no receipt has a measurement, so no delivery could be checked.")
        if total := self.not_carried.total():
            grants = counted(total, "grant")
            notes.append(f"The relay charged for {grants} that it did not carry: {self.not_carried.describe()}.")
        return notes
