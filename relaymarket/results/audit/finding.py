"""A broken rule. docs/trust.md lists the rules."""

from typing import NamedTuple


class Finding(NamedTuple):
    round: int | None
    user: str | None
    rule: str
    reason: str

    def __str__(self) -> str:
        places = {"round": self.round, "user": self.user}
        place = ", ".join(f"{kind} {which}" for kind, which in places.items() if which is not None)
        return f"{place or 'the ledger'}: {self.rule}: {self.reason}"
