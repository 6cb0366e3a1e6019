from hashlib import sha256

from relaymarket.conformance.cases.catalogue import SpecSection
from relaymarket.conformance.harness.base import require
from relaymarket.conformance.harness.extensions import needs
from relaymarket.conformance.harness.user import UserHarness
from relaymarket.conformance.samples.rounds import DISHONEST

section = SpecSection(15, "Provable charges")


def _start(kit: UserHarness) -> None:
    needs(kit, "provable-charges")
    kit.extensions = ["provable-charges"]
    kit.start()


@section.must("U-secret-hash")
def new_each_round(kit: UserHarness) -> None:
    """Each REPORT has the hash of a new secret, until the user joins a relay without the extension."""
    _start(kit)
    hashes: set[bytes] = set()
    for _ in range(3):
        report = kit.open()
        is_new = report.fields.get("secret_hash") not in (None, sha256(report["salt"]).digest(), *hashes)
        require(is_new, "REPORT with the hash of a new secret, which is not the salt", report)
        hashes.add(report["secret_hash"])
        kit.finish()
    kit.extensions = []
    kit.start_over()
    require("secret_hash" not in kit.open(4).fields, "REPORT without `secret_hash`", kit.reported)


@section.must("U-reveal")
def only_on_accepting(kit: UserHarness) -> None:
    """The secret comes with an acceptance, also after joining again, and in no other message."""
    _start(kit)
    kit.open()
    kit.send(*kit.offer(DISHONEST["payment"]["over"]))
    require("secret" not in (rejection := kit.verdict(False, "U-check-payment")).fields, "no secret", rejection)
    kit.settle("rejected")

    report = kit.open()
    kit.error("not-joined")
    kit.joins_again("U-rejoin")
    kit.send(*kit.offer())
    secret = (acceptance := kit.verdict(rule="U-accept")).fields.get("secret", b"")
    require(sha256(secret).digest() == report.fields.get("secret_hash"), "the secret of the REPORT", acceptance)
    for found in kit.heard:
        require(found.type == "verdict" or secret not in found.frame, "the secret in the VERDICT alone", found)
