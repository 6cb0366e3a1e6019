"""A user's own arithmetic against the relay's solver."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace
from random_markets import KINDS, whole_range
from scipy.optimize import brentq

from protocol import codec
from protocol.messages import BookEntry, Open, Report, Stamp
from protocol.terms import Terms
from relay_game import solve, surplus
from relay_node.records import Entry
from relay_node.seller import Seller
from relaymarket.results.audit.arithmetic import check_arithmetic
from relaymarket.rules.given import GivenRules
from relaymarket.rules.replaying import rules_for
from user_node.checks import offer as alone
from user_node.checks.buyer import Buyer
from user_node.checks.open_book import BookChecker
from user_node.checks.replay import replay
from user_node.checks.scheme import Line
from user_node.checks.schemes import CHECKS

POLICIES = st.sampled_from(
    ["optimal", "clearing", "0x", "1e-12x", "0.5x", "0.9999999999x", "1.5x", 0, 1e-300, 0.01, 1e30]
)
SEEDS = st.integers(0, 2**32)


def check_policy(price, previous_price):
    return alone.check_policy(CHECKS[price.scheme], price, previous_price)


def check_grant(a, b, price, grant, payment):
    return alone.check_grant(CHECKS[price.scheme], price, Line("", Buyer(a, b), grant, payment))


def audited(entries, price):
    return list(check_arithmetic(entries, price, None, True, rules_for(price)))


def offer(a, b, budget, policy, scheme="ksbs"):
    """The entries and the PRICE of an honest relay, as it arrives."""
    seller = Seller(Terms(budget=budget, price=policy, scheme=scheme), None)
    entries = [Entry(f"{i:03}", float(x), float(y), b"", b"") for i, (x, y) in enumerate(zip(a, b, strict=True))]
    opened = Open(**Stamp("0" * 32, 0, 1).header, **seller.terms, deadline=2.0)
    for entry in entries:
        entry.report = codec.encode(
            Report(**opened.stamp.header, name=entry.name, a=entry.a, b=entry.b, salt=bytes(16))
        )
    solved = seller.make_offer(opened, entries, seller.policy)
    return solved.entries, codec.decode(seller.announce(opened, solved, bytes(32)).body, codec.FROM_RELAY)[0]


@settings(max_examples=700)
@given(st.sampled_from([whole_range, whole_range, whole_range, *KINDS.values()]), SEEDS, st.integers(1, 40), POLICIES)
def test_an_honest_relay_passes_every_user_and_the_audit(kind, seed, users, policy):
    entries, price = offer(*kind(np.random.default_rng(seed), users), policy)
    assert check_policy(price, None) is None
    assert [check_grant(e.a, e.b, price, e.grant, e.payment) for e in entries] == [None] * users
    assert audited(entries, price) == []


@settings(max_examples=150)
@given(st.sampled_from(list(KINDS.values())), SEEDS, st.integers(1, 40), st.sampled_from(["optimal", "0.3x", 0]))
def test_a_grant_that_costs_a_millionth_of_the_surplus_is_rejected(kind, seed, users, policy):
    entries, price = offer(*kind(np.random.default_rng(seed), users), policy)
    for e in (entry for entry in entries if entry.grant):
        due = (1 - 1e-6) * surplus(e.a, e.b, price.price, e.grant)
        short = brentq(lambda p, e=e, due=due: surplus(e.a, e.b, price.price, p) - due, 0, e.grant, xtol=1e-300)
        assert check_grant(e.a, e.b, price, short, price.price * short).rule == "surplus"
        assert check_grant(e.a, e.b, price, e.grant, e.payment + 1e-6 * due + 1e-8 * e.payment).rule == "payment"


A, B = [9.0, 4.0, 1.0], [0.7, 0.9, 0.01]


@pytest.mark.parametrize("change", [{"allocated": 9.0}, {"allocated": 11.0}, {"clearing_price": 0.001}])
def test_k_below_one_needs_scarcity(change):
    [first, *_], price = offer(A, B, 10, "0.5x")
    assert check_grant(first.a, first.b, replace(price, **change), first.grant, first.payment).rule == "totals"


def test_a_user_that_buys_nothing_accepts_nothing_else():
    [*_, last], price = offer(A, B, 10, "optimal")
    assert check_grant(last.a, last.b, price, 0, 0) is None
    assert check_grant(last.a, last.b, price, 1e-20, 0).rule == "grant-range"
    assert check_grant(last.a, last.b, price, 0, 1e-20).rule == "payment"


@pytest.mark.parametrize(("policy", "factor"), [("optimal", 0.9), ("clearing", 1.1), ("0.5x", 0.9), (0.1, 1.1)])
def test_a_price_that_the_policy_rules_out_is_rejected(policy, factor):
    _, price = offer(A, B, 10, policy)
    assert check_policy(replace(price, price=factor * price.price), None).rule == "price-policy"


def test_a_held_price_is_the_one_before():
    _, price = offer(A, B, 10, "optimal")
    held = replace(price, held=True, reprice_every=3, round=2, price=0.001)
    assert check_policy(held, 0.001) is None
    assert check_policy(held, 0.002).rule == check_policy(replace(held, round=4), 0.001).rule == "price-policy"


def test_the_audit_allows_another_relay_the_other_of_two_equal_peaks():
    a, b = [1.0, 1.0], [1.0, 0.01]
    high = solve(a[:1], b[:1], 1000)
    a[1] = brentq(lambda x: (1 + x / 0.1) ** 2 / (4 * (1 + x / 0.01)) - high.revenue, 0.1, 10, xtol=1e-15)
    for peak in high.price, ((1 + a[1] / 0.1) / (2 * (1 + a[1] / 0.01))) ** 2:
        entries, price = offer(a, b, 1000, peak)
        assert audited(entries, replace(price, policy="optimal", policy_value=0.0)) == []


@settings(max_examples=600)
@given(
    st.sampled_from([whole_range, whole_range, *KINDS.values()]),
    SEEDS,
    st.integers(1, 25),
    POLICIES,
    st.sampled_from(list(CHECKS)),
)
def test_an_honest_relay_passes_an_open_book_under_every_scheme(kind, seed, users, policy, scheme):
    entries, price = offer(*kind(np.random.default_rng(seed), users), policy, scheme)
    book = [BookEntry(report=entry.report, grant=entry.grant, payment=entry.payment) for entry in entries]
    assert BookChecker(None, GivenRules(Terms())).check(price, book, {}) is None
    assert check_policy(price, None) is None
    assert [check_grant(e.a, e.b, price, e.grant, e.payment) for e in entries] == [None] * users
    assert audited(entries, price) == []


@pytest.mark.parametrize("scheme", CHECKS)
@pytest.mark.parametrize("policy", ["0.1x", 0.2])
def test_the_replay_finds_a_millionth_of_the_budget_or_of_a_payment_out_of_place(scheme, policy):
    a, b, _ = KINDS["Rayleigh"](np.random.default_rng(1), 12)

    def faults(field, share):
        entries, price = offer(a, b, 30.0, policy, scheme)
        *_, second, first = sorted(entries, key=lambda entry: entry.grant)
        moved = share * (price.budget if field == "grant" else first.payment)
        setattr(first, field, getattr(first, field) - moved)
        setattr(second, field, getattr(second, field) + moved)
        lines = [Line(e.name, Buyer(e.a, e.b), e.grant, e.payment) for e in entries]
        found = replay(price, lines, rules_for(price))["allocation"]
        return {fault.user for fault in found}, {first.name, second.name}

    for field in "grant", "payment":
        assert faults(field, 0)[0] == set()
        named, moved = faults(field, 1e-6)
        assert named == moved
