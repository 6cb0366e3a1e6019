"""The terms on which a relay traded, and the rounds in which they changed."""

from typing import NamedTuple

from protocol.extensions import PAPERS_VALUES
from protocol.messages import Price
from relaymarket.results.audit.rules import policy_name

MOST_CHANGES = 100


class ShownTerms(NamedTuple):
    """Each as a reader sees it. A researcher's rule is only named, never loaded."""

    budget: str
    price: str
    scheme: str

    @classmethod
    def of(cls, price: Price) -> ShownTerms:
        policy = policy_name(price)
        if price.reprice_every > 1:
            policy += f", set every {price.reprice_every} rounds"
        scheme = price.scheme + ", open book" * price.open_book + ", radio" * price.radio
        if price.negotiate:
            scheme += ", negotiated" + f", relaying {price.relaying}" * (price.relaying != "af")
        elif (price.utility, price.relaying) != PAPERS_VALUES:
            scheme += f", utility {price.utility}, relaying {price.relaying}"
        if price.cost:
            policy += f", at a cost of {price.cost:.6g}"
        return cls(budget=f"{price.budget:.6g}", price=policy, scheme=scheme)


class TermsHistory:
    def __init__(self) -> None:
        self.periods: list[tuple[int, ShownTerms]] = []  # the first round of each, up to a limit
        self.changes = 0
        self.has_radio = False
        self._utilities: set[str] = set()
        self._latest: Price | None = None

    def add(self, price: Price) -> None:
        if self._latest is None or price.terms != self._latest.terms:
            self.changes += self._latest is not None
            if self.changes <= MOST_CHANGES:
                self.periods.append((price.round, ShownTerms.of(price)))
        self._latest = price
        self.has_radio |= price.radio
        self._utilities.add("each user's own" if price.negotiate else price.utility)

    @property
    def unit_of_value(self) -> str:
        if self._utilities <= {"snr"}:
            return "SNR"
        return "bit/s/Hz" if self._utilities == {"rate"} else "own units"

    def summary(self, field: str) -> str:
        """One of the terms over the whole run."""
        values = list(dict.fromkeys(getattr(terms, field) for _, terms in self.periods))
        return ", then ".join(values) if len(values) <= 2 else f"{values[0]}, then {len(values) - 1} others"
