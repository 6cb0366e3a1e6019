"""What the users' radios measured over a run."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from math import isfinite, log10

from relaymarket.results.pages import figures
from relaymarket.results.report.radio_figures import DeliveryFigures
from user_node.radio import Delivery


@dataclass
class Measured:
    """One user's verdicts, and its sums over the rounds in which a payload came."""

    verdicts: Counter[str] = field(default_factory=Counter)
    payloads: int = 0
    promised_snr: float = 0.0
    delivered_snr: float = 0.0
    ber: float = 0.0

    def mean_in_db(self, total: float) -> float | None:
        return 10 * log10(total / self.payloads) if total > 0 else None


class Deliveries:
    def __init__(self) -> None:
        self.of: dict[str, Measured] = defaultdict(Measured)
        self._figures = DeliveryFigures()

    def add(self, round: int, name: str, delivery: Delivery) -> None:
        self._figures.add(round, name, delivery)
        measured = self.of[name]
        measured.verdicts[delivery.delivery] += 1
        if delivery.delivered_snr is not None and isfinite(delivery.promised_snr + delivery.delivered_snr):
            measured.payloads += 1
            measured.promised_snr += delivery.promised_snr
            measured.delivered_snr += delivery.delivered_snr
            measured.ber += delivery.ber or 0.0

    def images(self) -> list[tuple[str, str]]:
        """Each figure with its caption."""
        return [(figures.embed(figure), caption) for figure, caption in self._figures.figures()]
