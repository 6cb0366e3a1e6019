"""What the audit has gathered about one round."""

from dataclasses import dataclass, field
from typing import NamedTuple

from protocol.messages import Price
from relay_node.records import Round
from relaymarket.results.audit.finding import Finding
from user_node.radio import Delivery
from user_node.receipts import VerdictReceipt

# Rounds are checked a page at a time. A page ends at either limit, which bounds the audit's memory.
PAGE_ROUNDS, PAGE_ENTRIES = 50, 500


class SignatureClaim(NamedTuple):
    """One of the `keys` should have signed the `data`."""

    data: bytes
    signature: bytes
    keys: list[bytes]
    otherwise: Finding


@dataclass
class CheckedRound:
    number: int
    record: Round | None = None  # It is None if the round cannot be read.
    price: Price | None = None
    findings: list[Finding] = field(default_factory=list)
    signatures: list[SignatureClaim] = field(default_factory=list)
    judged: dict[str, VerdictReceipt] = field(default_factory=dict)  # the receipts that agree with the record
    deliveries: dict[str, Delivery] = field(default_factory=dict)  # what each user's radio measured

    def add(self, rule: str, reason: str, user: str | None = None) -> None:
        self.findings.append(Finding(self.number, user, rule, reason))

    def expect_signature(
        self, data: bytes, signature: bytes, keys: list[bytes], rule: str, reason: str, user: str | None = None
    ) -> None:
        """The rule is broken unless one of the keys signed the data. That is verified later, with many others."""
        self.signatures.append(SignatureClaim(data, signature, keys, Finding(self.number, user, rule, reason)))
