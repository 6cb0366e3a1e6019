from relaymarket.conformance.cases.catalogue import SpecSection
from relaymarket.conformance.harness.base import require
from relaymarket.conformance.harness.relay import RelayHarness
from relaymarket.conformance.spec import merkle

section = SpecSection(8, "The commitment")


@section.must("R-commitment")
def each_size(kit: RelayHarness) -> None:
    """Books of 1, 2, 3, 5, 6 and 7 reports have the root of exactly those, in any order."""
    users = kit.start(kit.room(7))
    for size in (size for size in (1, 2, 3, 5, 6, 7) if size <= len(users)):
        offers = kit.round(*users[:size], passing=users[size:])
        leaves = {
            offer["index"]: merkle.leaf(offer["grant"], offer["payment"], user.reported.body)
            for user, offer in kit.offers.items()
        }
        require(len(leaves) == size, "an index of its own for each user", [offer["index"] for offer in offers])
        root = merkle.root([leaves[index] for index in range(size)])
        for offer in offers:
            require(offer["commitment"] == root, f"the commitment {root.hex()}", offer["commitment"].hex())
