from relaymarket.conformance import tree
from relaymarket.conformance.bench import require
from relaymarket.conformance.case import Section
from relaymarket.conformance.relay_bench import RelayBench

section = Section(8, "The commitment")


@section.must("R-commitment")
def each_size(bench: RelayBench) -> None:
    """Books of 1, 2, 3, 5, 6 and 7 reports have the root of exactly those, in any order."""
    users = bench.start(bench.room(7))
    for size in (size for size in (1, 2, 3, 5, 6, 7) if size <= len(users)):
        offers = bench.round(*users[:size], passing=users[size:])
        leaves = {
            offer["index"]: tree.leaf(offer["grant"], offer["payment"], user.reported.body)
            for user, offer in bench.offers.items()
        }
        require(len(leaves) == size, "an index of its own for each user", [offer["index"] for offer in offers])
        root = tree.root([leaves[index] for index in range(size)])
        for offer in offers:
            require(offer["commitment"] == root, f"the commitment {root.hex()}", offer["commitment"].hex())
