"""A broken rule. docs/trust.md lists the rules."""

from typing import NamedTuple


class Finding(NamedTuple):
    round: int | None
    user: str | None
    rule: str
    reason: str

    def __str__(self) -> str:
        place = [f"round {self.round}"] * (self.round is not None) + [f"user {self.user}"] * (self.user is not None)
        return f"{', '.join(place) or 'the ledger'}: {self.rule}: {self.reason}"
