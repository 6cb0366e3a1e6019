"""Loss, duplication, reordering, crashes at every step, stops and vanishing files change nothing that matters."""

import re
from collections import Counter
from functools import partial
from math import fsum
from pathlib import Path

import pytest
from market_in_memory import Market

from relay_node.ledger.reader import LedgerReader
from relaymarket.results.audit.run import Audit
from user_node.receipts import VerdictReceipt, read_receipts

NAMES = ["ada", "ben", "cleo", "dev"]


class Operator:
    """Stops nodes and deletes their files at random, and then does as their last words advise."""

    def __init__(self, market):
        self.market, self.active, self.done = market, True, Counter()
        market.repair = self.repair
        self.meddle()

    def meddle(self):
        market = self.market
        user = market.users.get(market.random.choice(NAMES))
        deed = market.random.choice(["stop relay", "stop user", "ledger", "ledger-wal", "receipts"])
        if not self.active:
            return
        # A file is deleted under a node that looks at it again before it can crash.
        if deed == "stop relay" and market.relay:
            market.restart_relay()
        elif deed == "stop user" and user:
            user.stop()
        elif deed.startswith("ledger") and market.relay:
            Path(f"{market.folder.ledger}{deed.removeprefix('ledger')}").unlink()
            market.at_relay(lambda driver: driver.ledger.check_in_place())
        elif deed == "receipts" and user:
            market.folder.receipts_of(user.name).unlink()
            user.act(user.receipts.check_in_place)
        else:
            deed = "nothing"
        self.done[deed] += 1
        market.later(market.random.expovariate(0.3), self.meddle)

    def repair(self, error):
        saved = Path(re.search(r"saved in (\S+)\. ", str(error))[1])
        saved.replace(saved.with_name(saved.name.replace(".rescued", "")))
        self.done["repair"] += 1


def spoil_answers(random, name, message):
    """Now and then a DEMAND is out of range, is of the wrong length, or rises with the price."""
    if message["type"] != "demand" or random.random() > 0.01:
        return message
    powers = message["powers"]
    spoilt = [[-1.0, *powers[1:]], [11.0, *powers[1:]], [*powers, 0.0]]
    if message["step"] == 1:
        spoilt.append(powers[::-1])
    return message | {"powers": random.choice(spoilt)}


@pytest.mark.parametrize(
    ("seed", "rounds", "keyed", "terms"),
    [
        pytest.param(1, 1200, False, {"price": "0.5x"}, marks=pytest.mark.long),
        pytest.param(2, 1200, False, {"reprice_every": 3}, marks=pytest.mark.long),
        (3, 400, False, {"price": 0.3}),
        (4, 200, True, {"price": "clearing", "reprice_every": 2}),
        pytest.param(5, 400, True, {"price": "0.5x", "reprice_every": 2, "negotiate": True}, marks=pytest.mark.long),
    ],
)
def test_no_settlement_is_lost_doubled_or_forced(tmp_path, seed, rounds, keyed, terms):
    with Market(tmp_path, NAMES, seed, keyed, deadline=0.5, interval=0.1, **terms) as market:
        market.loss, market.duplication, market.lateness, market.crash = 0.03, 0.1, 0.15, 0.005
        if terms.get("negotiate"):
            market.loss, market.lateness, market.crash = 0.01, 0.05, 0.002  # A round has five times the messages.
            market.meddle = partial(spoil_answers, market.random)
        operator = Operator(market)
        market.run(rounds)
        operator.active = False
        market.meddle = lambda name, message: message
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
            assert (final.price, 0 if record.steps else final.a, final.grant, final.charged) == (
                record.price,
                user.a,
                user.grant,
                user.charged,
            )
        receipts = read_receipts(market.folder.receipts_of(name))
        agreed = {
            (*r.verdict.stamp[1:], r.grant.payment)
            for r in receipts
            if isinstance(r, VerdictReceipt) and r.verdict.accepted
        }
        charged = [(r, u) for (_, who), (r, u) in kept.items() if who == name and u.verdict == "accepted"]
        assert {(r.restart, r.round, u.payment) for r, u in charged} <= agreed
        assert {r.round for r, _ in charged} <= {final.round for final in seen}
    assert list(Audit(market.folder).findings()) == []

    tally = Counter(user.verdict for _, user in kept.values())
    assert tally["rejected"] == 0
    relay_crashes = restarts - sum(operator.done[deed] for deed in ("stop relay", "ledger", "ledger-wal"))
    assert min(tally["silent"], relay_crashes, market.crashes - relay_crashes) > rounds / 50, (
        "the faults did not happen"
    )
    assert len(operator.done.keys() - {"nothing"}) == 6, "the operator did not do everything"
