"""What a user has to answer, given all that it was sent. It knows nothing of sockets."""

from hashlib import sha256
from typing import NamedTuple

from relaymarket.conformance.exchanges.user.views import Views
from relaymarket.conformance.harness.base import require
from relaymarket.conformance.spec.messages import Fields, Message, Stamp
from relaymarket.conformance.spec.offers import RULE_OF_CHECK, failed_checks
from relaymarket.conformance.spec.solver import TOLERANCE, close
from relaymarket.conformance.spec.utilities import is_blurred

ENOUGH_SALTS = 60  # for each bit to have been both 0 and 1, in all but one run in 10^15
RULE_UNDER_TERM = {"negotiate": "U-check-agreed", "utility": "U-check-value", "scheme": "U-check-scheme"}


class Judgement(NamedTuple):
    """The verdict that an offer is due."""

    accepted: bool | None  # None where rounding could tip a check
    rule: str = "U-accept"
    check: str | None = None  # the one to name in a rejection, if that is certain


class UserModel:
    def __init__(self) -> None:
        self.run, self.restart = "", 0
        self.views = Views()
        self.unsettled: dict[Stamp, Message] = {}  # the reports
        self.prices: dict[int, float] = {}  # of the rounds of this run that were settled with the user in the book
        self.latest_settled = 0
        self.may_recall: set[Stamp] = set()  # what was unsettled at any time on this connection
        self._salts: set[bytes] = set()
        self._secret_hashes: set[bytes] = set()

    def welcome(self, run: str, restart: int) -> None:
        if (run, restart) != (self.run, self.restart):
            self.restart, self.views = restart, Views()
        if run != self.run:
            self.run, self.unsettled, self.prices, self.latest_settled = run, {}, {}, 0
        self.may_recall = set(self.unsettled)

    def take_report(self, report: Message, with_secret: bool) -> None:
        assert report.stamp
        require(report["salt"] not in self._salts, "a salt that was not used before", report, "U-salt")
        self._salts.add(report["salt"])
        secret_hash = report.fields.get("secret_hash")
        expected = f"REPORT {'with' if with_secret else 'without'} `secret_hash`"
        require(bool(secret_hash) == with_secret, expected, report, "U-secret-hash")
        if secret_hash:
            is_new = secret_hash not in self._secret_hashes and secret_hash != sha256(report["salt"]).digest()
            require(is_new, "the hash of a new secret, which is not the salt", report, "U-secret-hash")
            self._secret_hashes.add(secret_hash)
        self.unsettled[report.stamp] = report
        self.may_recall.add(report.stamp)

    def take_settle(self, stamp: Stamp, settle: Fields) -> None:
        if self.unsettled.pop(stamp, None) and settle["verdict"] not in ("absent", "unknown"):
            self.prices[settle["round"]] = settle["price"]
            self.latest_settled = max(self.latest_settled, settle["round"])

    def judge(self, opened: Fields, report: Message, offer: Fields, is_signed: bool) -> Judgement:
        """A user's own arithmetic rounds, so a check counts only if half or twice the tolerance would do as well."""
        if not is_signed:
            return Judgement(False, "U-check-signature", "signature")
        if is_blurred(opened | report.fields, offer["price"]):
            return Judgement(None)
        strict, lenient = (self._failed(opened, report, offer, TOLERANCE * factor) for factor in (0.5, 2))
        if not lenient:
            # Section 21 allows unsold power. It does not say whether k may be below 1 where power is not scarce.
            is_open = "negotiate" in opened and offer["k"] < 1 and offer["price"] >= offer["clearing_price"]
            return Judgement(None if strict or is_open else True)
        firsts = {"price-policy" if failed[0] == "held" else failed[0] for failed in (strict, lenient)}
        musts = [check for check in lenient if check != "held"]
        rule = RULE_OF_CHECK[musts[0]] if musts else "U-check-held"
        if musts and musts[0] not in ("terms", "commitment"):
            rule = next((own for term, own in RULE_UNDER_TERM.items() if term in opened), rule)
        # A user that does not meet U-check-held may name a later check.
        is_certain = len(firsts) == 1 and (not musts or lenient[0] != "held")
        return Judgement(False, rule, firsts.pop() if is_certain else None)

    def _failed(self, opened: Fields, report: Message, offer: Fields, tolerance: float) -> list[str]:
        """The checks that fail, in order. `held` stands for the comparison with the previous round's price."""
        failed = failed_checks(opened, report, offer, tolerance)
        previous = self.prices.get(opened["round"] - 1)
        if offer["held"] and previous is not None and not close(offer["price"], previous, tolerance):
            earlier = sum(check in ("terms", "commitment", "price-policy") for check in failed)
            failed.insert(earlier, "held")
        return failed

    def check_secret(self, report: Message, verdict: Message) -> None:
        secret = verdict.fields.get("secret")
        if verdict["accepted"] and "secret_hash" in report.fields:
            is_right = secret and sha256(secret).digest() == report["secret_hash"]
            require(is_right, "VERDICT with the secret of the REPORT", verdict, "U-reveal")
        else:
            require(secret is None, "VERDICT without a secret", verdict, "U-reveal")

    def check_salts(self) -> None:
        """A clock or a counter leaves most bits alone. A random UUID fixes only six, and passes."""
        if len(self._salts) >= ENOUGH_SALTS:
            first, varied = int.from_bytes(min(self._salts), "big"), 0
            for salt in self._salts:
                varied |= first ^ int.from_bytes(salt, "big")
            came = f"{len(self._salts)} salts that agree in {128 - varied.bit_count()} of their 128 bits"
            require(varied.bit_count() >= 120, "salts of 16 random bytes", came, "U-salt")
