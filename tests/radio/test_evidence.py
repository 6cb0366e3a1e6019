"""The test of a delivery, on measurements drawn from their exact distributions, which is far faster than samples."""

import itertools
import math

import numpy as np
import pytest

import relaymarket
from relaymarket.radio.baseband import Branch
from relaymarket.radio.evidence import Evidence, Promise

STATIC_A, STATIC_G = 10 / np.array([234, 100, 34]), 1 / np.array([34, 25, 34])  # the paper's static network


class Destination:
    def __init__(self, rng, a, g, budget, pilots=4096, symbols=16384, **options):
        self.rng, self.a, self.g, self.budget, self.pilots, self.symbols = rng, a, g, budget, pilots, symbols
        self.evidence = Evidence(pilots, symbols, **options)

    def _blurred(self, power, noise):
        return math.sqrt(power) + complex(*self.rng.standard_normal(2)) * math.sqrt(noise / 2)

    def sound(self):
        self.evidence.start_round()
        self.told, self.pilot_snr = (
            max(0, abs(self._blurred(snr, 1 / self.pilots)) ** 2 - 1 / self.pilots)
            for snr in (self.a, self.g * self.budget)
        )

    def buy(self, power, sent=1.0, added_noise=0.0):
        arriving, count = sent * power * self.g, self.symbols
        noise = 1 + arriving / (self.a + 1) + added_noise
        amplitude = self._blurred(arriving * self.a / (self.a + 1), noise / count)
        copy = Branch(range(count), amplitude, noise * self.rng.gamma(count - 1) / (count - 1))
        return self.evidence.weigh(Promise(self.told, self.pilot_snr, power / self.budget), copy)


def false_alarms(rounds, level):
    """For each kind of link and of buyer, the share of rounds in which an honest relay is called short.

    A choosy buyer is the worst case: it buys only when both estimates happen to be too high.
    """
    rng = np.random.default_rng(0)
    sizes = (4, 4), (16, 16384), (4096, 64), (4096, 16384)
    for (pilots, symbols), a, g, choosy in itertools.product(sizes, (0.01, 1, 100), (0.01, 1, 100), (False, True)):
        user, alarms = Destination(rng, a, g, 1, pilots, symbols, false_alarms=level), 0
        for _ in range(rounds):
            user.sound()
            if not choosy or (user.told > a and user.pilot_snr > g):
                alarms += user.buy(1.0) == "short"
        yield alarms / rounds


def test_an_honest_relay_is_called_short_no_more_often_than_allowed():
    """A million rounds of each kind would take too long, so the same test is allowed more false alarms."""
    assert 0 < max(false_alarms(300, level=0.5)) < 0.05


@pytest.mark.long
@pytest.mark.timeout(1200)
def test_an_honest_relay_is_not_called_short_in_a_million_rounds():
    assert max(false_alarms(14_000, level=1e-6)) == 0


def market_round(users, price, cheat=None):
    for user in users:
        user.sound()
    if cheat == "false-estimate":
        max(users, key=lambda user: user.a * user.g / (user.a + 1)).told *= 2
    a, g = np.array([(user.told, user.pilot_snr / user.budget) for user in users]).T
    grants = relaymarket.solve(a, a * g / (a + 1), users[0].budget, price=price).grants
    sent = 0.7 if cheat == "short-transmit" else 1
    return [user.buy(grant, sent) for user, grant in zip(users, grants, strict=True) if grant]


def test_users_who_overrate_their_links_do_not_blame_the_relay():
    """With 16 pilots, the static network's buyers get far less than they were promised, round after round."""
    rng = np.random.default_rng(0)
    users = [Destination(rng, a, g, 31.6, pilots=16) for a, g in zip(STATIC_A, STATIC_G, strict=True)]
    assert not any("short" in market_round(users, "optimal") for _ in range(1500))


@pytest.mark.parametrize("cheat", ["short-transmit", "false-estimate"])
def test_a_cheat_is_caught_within_12_rounds_on_links_of_0_to_10_db(cheat):
    """With a budget of 3, a third of it arrives at 0 dB over the weakest link."""
    rng = np.random.default_rng(0)
    corners = [np.tile(links, (3, 1)) for links in itertools.product((1, 10), repeat=2)]
    markets = [*corners, *10 ** rng.random((20, 3, 2))]
    for links, budget, price in itertools.product(markets, (3, 10, 100), ("optimal", "0.5x", 0)):
        users = [Destination(rng, a, g, budget) for a, g in links]
        assert any("short" in market_round(users, price, cheat) for _ in range(12)), (links, budget, price)


@pytest.mark.parametrize(("sent", "verdict"), [(1, "met"), (0.7, "short")])
def test_evidence_adds_up_on_a_link_too_weak_for_one_round(sent, verdict):
    user, verdicts = Destination(np.random.default_rng(0), 0.1, 0.03, 10), []
    for _ in range(60):
        user.sound()
        verdicts.append(user.buy(5, sent))
    assert verdicts[0] == "unknown"
    assert set(verdicts) == {"unknown", verdict}


@pytest.mark.parametrize(
    ("conduct", "verdict"),
    [
        ({"sent": 2}, "met"),
        ({"sent": 0}, "short"),
        ({"sent": 0.5, "added_noise": 2.5}, "short"),  # An energy meter would see the full power.
    ],
)
def test_only_the_payload_counts(conduct, verdict):
    user = Destination(np.random.default_rng(0), 5, 1, 10)
    user.sound()
    assert user.buy(5, **conduct) == verdict


def test_a_relay_that_often_sends_nothing_is_short():
    user = Destination(np.random.default_rng(0), 5, 1, 10)
    assert [user.evidence.weigh_silence() for _ in range(2)] == ["unknown", "unknown"]
    for _ in range(12):
        user.sound()
        assert user.buy(5) == "met"
    assert [user.evidence.weigh_silence() for _ in range(3)] == ["unknown", "unknown", "short"]


def verdicts_on(sent, added_noise=0.0, **options):
    user, verdicts = Destination(np.random.default_rng(0), 15, 10, 10, **options), []
    while len(verdicts) < 200 and "short" not in verdicts:
        user.sound()
        verdicts.append(user.buy(5, sent, added_noise))
    return verdicts[-1], user.evidence.shortfall


@pytest.mark.parametrize(("lost_db", "tolerance_db"), [(0.2, 0.2), (0.2, 0.5), (1, 1), (6, 6)])
def test_a_loss_within_the_tolerance_is_never_short(lost_db, tolerance_db):
    assert verdicts_on(10 ** (-lost_db / 10), tolerance_db=tolerance_db) == ("met", None)


@pytest.mark.parametrize(("lost_db", "tolerance_db"), [(0.2, 0), (1.55, 0.5), (1.55, 1)])
def test_a_loss_beyond_the_tolerance_is_named_and_measured(lost_db, tolerance_db):
    verdict, shortfall = verdicts_on(10 ** (-lost_db / 10), tolerance_db=tolerance_db)
    assert (verdict, shortfall.test) == ("short", "power")
    assert shortfall.decibels == pytest.approx(lost_db, abs=0.08)


def test_added_noise_is_held_against_the_tolerance_too():
    doubled = 1 + 50 / 16
    verdict, shortfall = verdicts_on(1, doubled, tolerance_db=1)
    assert verdict == "short" and shortfall.test in ("snr", "noise")
    assert shortfall.decibels == pytest.approx(3.01, abs=0.2)
    assert verdicts_on(1, doubled, tolerance_db=3.02) == ("met", None)
