"""Loss, duplication, reordering and crashes at every step change nothing that matters."""

from collections import Counter
from math import fsum

import pytest
from market_in_memory import Market

from relay_node.ledger.reader import LedgerReader
from relaymarket.audit.run import Audit
from user_node.receipts import Judged, read_receipts

NAMES = ["ada", "ben", "cleo", "dev"]


@pytest.mark.parametrize(
    ("seed", "rounds", "keyed", "terms"),
    [
        (1, 1200, False, {"price": "0.5x"}),
        (2, 1200, False, {"reprice_every": 3}),
        (3, 400, False, {"price": 0.3}),
        (4, 200, True, {"price": "clearing", "reprice_every": 2}),
    ],
)
def test_no_settlement_is_lost_doubled_or_forced(tmp_path, seed, rounds, keyed, terms):
    with Market(tmp_path, NAMES, seed, keyed, deadline=0.5, interval=0.1, **terms) as market:
        market.loss, market.duplication, market.lateness, market.crash = 0.03, 0.1, 0.15, 0.005
        market.run(rounds)
        market.loss = market.duplication = market.lateness = market.crash = 0
        market.wait(5)  # for what is still on its way, and for the dead to start again
        market.run_until(lambda: len(market.rounds[-1].users) == len(NAMES), 40)
        assert all([user.verdict for user in r.users] == ["accepted"] * len(NAMES) for r in market.run(5))
        market.kill_relay()
        market.wait(0.1)
    with LedgerReader(market.folder.ledger) as ledger:
        records, restarts = list(ledger.rounds()), len(ledger.starts())

    assert [record.round for record in records] == list(range(1, len(records) + 1))
    assert all(fsum(user.grant for user in record.users) <= record.budget * (1 + 2e-16) for record in records)
    kept = {(record.round, user.name): (record, user) for record in records for user in record.users}
    for name in NAMES:
        seen = market.seen[name]
        assert max(Counter(final.round for final in seen).values()) == 1
        for final in seen:
            record, user = kept[final.round, name]
            assert (final.price, final.a, final.grant, final.charged) == (
                record.price,
                user.a,
                user.grant,
                user.charged,
            )
        receipts = read_receipts(market.folder.receipts_of(name))
        agreed = {
            (*r.verdict.stamp[1:], r.grant.payment) for r in receipts if isinstance(r, Judged) and r.verdict.accepted
        }
        charged = [(r, u) for (_, who), (r, u) in kept.items() if who == name and u.verdict == "accepted"]
        assert {(r.restart, r.round, u.payment) for r, u in charged} <= agreed
        assert {r.round for r, _ in charged} <= {final.round for final in seen}
    assert list(Audit(market.folder).findings()) == []

    tally = Counter(user.verdict for _, user in kept.values())
    assert tally["rejected"] == 0
    assert min(tally["silent"], restarts, market.crashes - restarts) > rounds / 50, "the faults did not happen"
