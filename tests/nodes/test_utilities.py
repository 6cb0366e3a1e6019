"""Other utilities, weights and a cost between nodes: users' own arithmetic against the relay's solver."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from market_in_memory import Market
from msgspec.structs import replace
from programs import free_address
from random_markets import KINDS, decades, whole_range

import relaymarket
from protocol import codec
from protocol.errors import Unreachable
from protocol.messages import Open, Stamp
from protocol.terms import Terms
from relay_node.records import Entry
from relay_node.seller import Seller
from relaymarket import conformance
from relaymarket.demo.cheats import CHEATS
from relaymarket.results.audit.arithmetic import check_arithmetic
from relaymarket.results.audit.run import Audit
from relaymarket.results.report.page import write_report
from relaymarket.rules.replaying import line_of, rules_for
from relaymarket.rules.rule import loaded
from relaymarket.rules.valuation import valuation_of
from user_node.checks.replay import replay
from user_node.checks.schemes import CHECKS

POLICIES = ["optimal", "optimal", "clearing", "0x", "1e-12x", "0.5x", "0.9999999999x", "1.5x", 0, 1e-300, 0.01, 1e30]
BUILT_IN = [("snr", "af"), ("rate", "af"), ("rate", "df")]
NAMES = ["u1", "u2", "u10"]
WEIGHTS = {"u1": 2.0, "u10": 0.5}


def own_rate(snr):
    return np.log2(1 + snr)


def own_root(snr):
    return np.sqrt(snr)


def own_df(power, a, b, d):
    return np.maximum(d, np.minimum(a, d + b * (a + 1) / a * power))


def by_the_book(a, b, budget, price, market):
    """It reads every part of `market`, and so agrees with the relay's only if all of them do."""
    shares = market.weights * (1 + market.d) * [len(name) + market.round for name in market.names]
    kept = 1 / (2 + abs(market.last.profit) + market.last.grants[0] + market.cost) if market.last else 1
    return np.minimum(market.ideal(price), kept * budget * shares / shares.sum())


def offer(a, b, d, weights, **terms):
    """The entries and the PRICE of an honest relay, and the valuation to check them by."""
    terms = Terms(open_book=True, **{name: loaded(value) for name, value in terms.items()})
    seller = Seller(terms, None)
    users = enumerate(np.transpose([a, b, d, weights]).tolist())
    entries = [Entry(f"{i:03}", a, b, b"", b"", d=d, weight=weight) for i, (a, b, d, weight) in users]
    opened = Open(**Stamp("0" * 32, 0, 1).header, **seller.terms, deadline=2.0)
    solved = seller.make_offer(opened, entries, seller.policy)
    price, *_ = codec.decode(seller.announce(opened, solved, bytes(32)).body, codec.FROM_RELAY)
    return solved.entries, price, valuation_of(terms.utility, terms.relaying)


def findings(entries, price, valuation):
    """What each user finds alone, and what an open book and the audit find."""
    return list(check_arithmetic(entries, price, None, True, rules_for(price), valuation))


def drawn_offer(seed, utility, relaying, kinds):
    rng = np.random.default_rng(seed)
    kind, users = kinds[rng.integers(len(kinds))], rng.integers(1, 7)
    a, b, budget = kind(rng, users)
    d = whole_range(rng, users)[0] if kind is whole_range else a * decades(rng, -2, 0.5, users)
    spread = rng.choice([0, 1, 9 if kind is whole_range else 2])
    return offer(
        *(a, b, d, decades(rng, -spread, spread, users)),
        budget=budget,
        price=POLICIES[rng.integers(len(POLICIES))],
        scheme=rng.choice(list(CHECKS)).item(),
        utility=utility,
        relaying=relaying,
        cost=rng.choice([0, 0, b[0], b[0] * decades(rng, -4, 0)]),
    )


@pytest.mark.slow
@pytest.mark.parametrize(("utility", "relaying"), BUILT_IN)
def test_no_honest_round_is_rejected_over_the_whole_range(utility, relaying):
    for seed in range(500):
        assert findings(*drawn_offer(seed, utility, relaying, [whole_range] * 7 + list(KINDS.values()))) == [], seed


@pytest.mark.long
@pytest.mark.parametrize(("utility", "relaying"), [(own_rate, "af"), (own_root, "df"), ("rate", own_df)])
def test_no_honest_round_is_rejected_under_a_researchers_functions(utility, relaying):
    for seed in range(30):
        assert findings(*drawn_offer(seed, utility, relaying, list(KINDS.values()))) == [], seed


@pytest.mark.parametrize("scheme", CHECKS)
@pytest.mark.parametrize(("utility", "relaying"), BUILT_IN)
def test_the_replay_finds_a_little_power_or_payment_out_of_place(utility, relaying, scheme):
    def faults(field, share):
        terms = {"budget": 4.0, "price": "0.3x", "scheme": scheme, "utility": utility, "relaying": relaying}
        entries, price, valuation = offer([9, 14, 30], [0.7, 0.9, 0.8], [1, 0.2, 0], [1, 2, 1.5], **terms)
        *_, second, first = sorted(entries, key=lambda entry: entry.grant)
        moved = share * getattr(first, field)
        setattr(first, field, getattr(first, field) - moved)
        setattr(second, field, getattr(second, field) + moved)
        if field == "grant" and scheme != "vcg":
            first.payment, second.payment = price.price * first.grant, price.price * second.grant
        return replay(price, [line_of(entry, valuation) for entry in entries], rules_for(price))["allocation"]

    assert not faults("grant", 0)
    assert faults("grant", 1e-5)
    assert faults("payment", 1e-6)


@pytest.mark.parametrize("factor", [0.999, 1.001])
@pytest.mark.parametrize(("utility", "relaying"), BUILT_IN)
def test_a_price_beside_the_best_is_found(utility, relaying, factor):
    users = [9, 14, 30], [0.7, 0.9, 0.8], [1, 0.2, 0], [1, 2, 1.5]
    terms = {"budget": 1000.0, "utility": utility, "relaying": relaying, "cost": 0.01}
    _, best, _ = offer(*users, **terms)
    entries, price, valuation = offer(*users, **terms, price=factor * best.price)
    found = findings(entries, replace(price, policy="optimal", policy_value=0.0), valuation)
    assert [finding.rule for finding in found] == ["price-policy"]


def test_an_open_book_holds_a_payment_to_the_price_of_the_budget_however_much_the_power_is_worth():
    entries, price, valuation = offer([1e3, 2e3], [1e6, 1e6], [0, 0], [1, 1], budget=1e3, scheme="vcg")
    assert findings(entries, price, valuation) == []
    entries[0].payment -= 1e-8 * price.budget * price.price
    assert [finding.rule for finding in findings(entries, price, valuation)] == ["allocation"]


def test_the_solver_and_a_user_meet_the_vectors():
    for vector in json.loads(Path(conformance.__file__).with_name("vectors.json").read_text())["utilities"]:
        users = [vector[name] for name in ("a", "b", "d", "weights")]
        terms = {name: vector[name] for name in ("budget", "price", "utility", "relaying", "cost")}
        entries, price, valuation = offer(*users, **terms)
        ideals = [line_of(entry, valuation).buyer.ideal(price.budget, price.price) for entry in entries]
        found = [price.clearing_price, price.k, *ideals, *(entry.grant for entry in entries)]
        due = [vector["clearing_price"], vector["k"], *vector["ideal"], *vector["grants"]]
        assert found == pytest.approx(due, rel=1e-9), vector["name"]


@pytest.mark.parametrize("scheme", [*CHECKS, by_the_book])
@pytest.mark.parametrize("relaying", ["af", "df"])
def test_a_market_trades_as_it_solves_and_passes_its_audit(tmp_path, relaying, scheme, caplog):
    terms = {"utility": "rate", "relaying": relaying, "cost": 0.01, "price": "0.5x", "scheme": scheme}
    with Market(tmp_path, NAMES, keyed=True, weights=WEIGHTS, open_book=True, **terms) as market:
        records = market.run(4)
        market.wait(0.01)
    assert {entry.verdict for record in records for entry in record.users} == {"accepted"}
    assert "not checked" not in caplog.text
    audit = Audit(market.folder, scheme=scheme)
    assert list(audit.findings()) == []
    assert not audit.rules.left_unchecked

    first = [market.seen[name][0] for name in sorted(NAMES)]
    a, b, d, weights = ([getattr(final, key) for final in first] for key in ("a", "b", "d", "weight"))
    assert weights == [2, 0.5, 1]
    if scheme in CHECKS:
        due = relaymarket.solve(a, b, 10, d=d, weights=weights, **terms)
        assert [final.utility for final in first] == pytest.approx(due.utilities(a, b, d))
        assert [final.rate for final in first] == pytest.approx(due.rates(a, b, d))
        assert records[0].as_row()["profit"] == pytest.approx(due.profit)


@pytest.mark.parametrize("cheat", CHEATS)
@pytest.mark.parametrize(("utility", "relaying"), BUILT_IN)
def test_every_cheat_is_caught(tmp_path, cheat, utility, relaying):
    terms = {"utility": utility, "relaying": relaying, "cost": 0.01, "open_book": True}
    with Market(tmp_path, NAMES, keyed=True, seller=CHEATS[cheat], weights=WEIGHTS, **terms) as market:
        market.run(2)
    assert not all(verdict["accepted"] for verdict in market.sent("verdict"))
    assert list(Audit(market.folder).findings())


def test_the_audit_runs_a_researchers_utility_only_when_given_it(tmp_path):
    with Market(tmp_path, NAMES, seller=CHEATS["short-grant"], utility=own_rate) as market:
        market.run(1)
    assert "surplus" in {finding.rule for finding in Audit(market.folder, utility=own_rate).findings()}
    without = Audit(market.folder)
    assert {finding.rule for finding in without.findings()} == {"totals"}
    assert "--utility" in " ".join(without.notes)


def test_the_papers_market_sends_no_field_of_the_extension(tmp_path):
    with Market(tmp_path, NAMES) as market:
        market.run(1)
    assert not {key for _, message in market.traffic for key in message} & {"d", "weight", "cost", "utility"}


def test_a_user_with_a_weight_leaves_a_relay_that_would_ignore_it(tmp_path):
    with Market(tmp_path, NAMES, weights=WEIGHTS) as market:
        market.meddle = lambda _, message: message | {"extensions": []} if message["type"] == "welcome" else message
        with pytest.raises(Unreachable, match="would ignore the weight"):
            market.run(1)


def test_a_relay_that_decodes_has_no_radio():
    terms = {"utility": "rate", "relaying": "df", "air": "tcp://127.0.0.1:1"}
    with pytest.raises(relaymarket.BadInput, match="amplifies and forwards"):
        relaymarket.run_relay("tcp://127.0.0.1:0", 10, **terms)
    with pytest.raises(relaymarket.BadInput, match="amplifies and forwards"):
        relaymarket.run_user("tcp://127.0.0.1:1", "ada", **terms)


@pytest.mark.slow
def test_a_user_that_values_rate_trades_without_numpy():
    address = free_address()
    program = (
        "import sys; sys.modules['numpy'] = None; import relaymarket; "
        f"sys.exit(relaymarket.run_user({address!r}, 'ada', relaymarket.Channel(9, 0.7, 1), "
        "utility='rate', relaying='df', weight=2, open_book=True))"
    )
    rounds = []
    with subprocess.Popen([sys.executable, "-c", program]) as user:
        terms = {"utility": "rate", "relaying": "df", "open_book": True}
        relaymarket.run_relay(address, 10, rounds=1, deadline=30, on_round=rounds.append, **terms)
    assert user.returncode == 0
    assert [(entry.verdict, entry.d, entry.weight) for entry in rounds[0].users] == [("accepted", 1, 2)]


@pytest.mark.slow
def test_a_report_draws_a_researchers_utility_only_when_given_it(tmp_path):
    with Market(tmp_path, NAMES, weights=WEIGHTS, utility=own_root, cost=0.01, rounds=2) as market:
        market.run(2)
        market.wait(0.01)
    page, run = write_report(tmp_path, utility=own_root)
    gains = [final.utility - final.weight * final.d**0.5 for name in NAMES for final in market.seen[name]]
    assert run.everyone.surplus == pytest.approx(sum(gains))
    assert "Profit (own units)" in page.read_text()
    page, _ = write_report(tmp_path)
    assert "need the researcher's function" in page.read_text()
