"""What goes through the air agrees with the paper, with either amplifier. The formulas here are the test's own."""

import math

import numpy as np
import pytest
from radio_bench import ENGINES, Bench, recorded_frames, write_scenario
from scipy import stats

from relay_node.radio import Estimated
from relaymarket.radio import baseband, constellation
from relaymarket.radio.cheats import DishonestRadio
from relaymarket.scenario import load

USERS = {"strong": (10, 1, 1), "even": (2, 2, 2), "weak": (0.3, 0.03, 0.02), "no direct link": (5, 0.5, 0)}
POWERS = {"strong": 4.0, "even": 1.0, "weak": 3.0, "no direct link": 2.0}


def paper_snr(a, g, d, power):
    return d + a * power * g / (a + power * g + 1)


def assert_mean_is(values, expected):
    assert abs(np.mean(values) - expected) < 4.5 * stats.sem(values)


@pytest.mark.long
@pytest.mark.parametrize("engine", ENGINES)
def test_estimates_snr_and_bit_errors_agree_with_theory(tmp_path, engine):
    with Bench(load(write_scenario(tmp_path, USERS)), engine=engine) as bench:
        rounds = [(bench.sound(), bench.deliver(POWERS)) for _ in range(40)]
    for name, (a, g, d) in USERS.items():
        channels, deliveries = ([round[part][name] for round in rounds] for part in (0, 1))
        assert_mean_is([channel.a for channel in channels], a)
        assert_mean_is([channel.b for channel in channels], a * g / (a + 1))
        assert np.std([channel.a for channel in channels]) == pytest.approx(math.sqrt(2 * a / 4096), rel=0.45)
        snr = paper_snr(a, g, d, POWERS[name])
        assert_mean_is([delivery.delivered_snr for delivery in deliveries], snr)
        assert_mean_is([delivery.ber for delivery in deliveries], math.erfc(math.sqrt(snr / 2)) / 2)
        for channel, delivery in zip(channels, deliveries, strict=True):
            bought = channel.b * POWERS[name]
            assert delivery.promised_snr == pytest.approx(channel.d + bought / (1 + bought / channel.a))
        assert deliveries[-1].delivery == "met"
        assert "short" not in {delivery.delivery for delivery in deliveries}
    told = [event.a for event in bench.events if isinstance(event, Estimated) and event.name == "weak"]
    assert told == [channels["weak"].a for channels, _ in rounds]


def test_few_pilots_give_an_estimate_without_bias():
    rng = np.random.default_rng(0)
    estimates = [baseband.estimate_snr(baseband.through_link(baseband.pilots(4), 1j, rng)) for _ in range(3000)]
    assert_mean_is(estimates, 1)  # Without the correction it would be 1.25.


@pytest.mark.parametrize("engine", ENGINES)
def test_the_relay_sends_each_grant_and_nothing_else(tmp_path, engine):
    """The powers change in every round, and a frame is no multiple of anything."""
    rng, sold = np.random.default_rng(1), {}
    with Bench(load(write_scenario(tmp_path, USERS, symbols=1001)), engine=engine, record=tmp_path) as bench:
        for round in range(1, 9):
            powers = dict(zip(USERS, [0.0, *(10 * rng.dirichlet([0.5] * 3)).tolist()], strict=True))
            sold |= {(round, name): power for name, power in powers.items() if power}
            bench.round(powers)  # The user with no grant sends its payload all the same.
    sent, heard = (recorded_frames(tmp_path / "relay" / stream) for stream in ("sent", "heard"))
    spent = {}
    for (round, part, name), samples in sent.items():
        power = np.mean(np.abs(samples.astype(complex)) ** 2)
        if part == "pilots":
            assert 10 * (1 - 1e-4) < power <= 10
        else:
            spent[round, name] = power
            gains = samples / heard[round, part, name]
            assert gains == pytest.approx(np.full(1001, gains[0]), rel=1e-5)  # one gain, from edge to edge
    assert spent == pytest.approx(sold, rel=1e-4)
    assert all(spent[key] <= sold[key] for key in sold)


@pytest.mark.long
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("cheat", ["short-transmit", "false-estimate"])
def test_a_cheat_is_caught_and_a_mended_relay_is_not(tmp_path, engine, cheat):
    users = {"ada": (10, 1, 1), "ben": (1, 10, 1)}
    with Bench(load(write_scenario(tmp_path, users)), DishonestRadio, engine=engine) as bench:
        for cheating, verdicts in (cheat, {"short"}), (None, {"met"}):
            bench.relay.cheat = cheating
            assert {bench.round({"ada": 6.0, "ben": 4.0})["ada"].delivery for _ in range(3)} == verdicts


@pytest.mark.parametrize("snr", [0, 1e-8, 1e8, 9e11])
def test_the_faintest_and_the_loudest_links(tmp_path, snr):
    with Bench(load(write_scenario(tmp_path, {"ada": (snr, snr, snr)}, budget=1))) as bench:
        deliveries = [bench.round({"ada": 1.0})["ada"] for _ in range(5)]
    for delivery in deliveries:
        assert delivery.delivered_snr == pytest.approx(paper_snr(snr, snr, snr, 1), rel=0.04, abs=1e-3)
        assert delivery.ber == pytest.approx(0 if snr > 1 else 0.5, abs=0.02)
        assert delivery.delivery == ("met" if snr > 1 else "unknown")
        assert np.isfinite(constellation.unpack(delivery.constellation)).all()


def test_the_air_follows_the_scenarios_fading_from_any_round():
    scenario = load("fading", {"radio.pilots": 65536, "radio.symbols": 64})
    true = list(scenario.channels())
    with Bench(scenario) as bench:
        for round in 7, 8, 2:
            bench.stamp = bench.stamp._replace(round=round - 1)
            estimates = np.array([(channel.a, channel.b, channel.d) for channel in bench.sound().values()])
            assert estimates == pytest.approx(np.transpose(true[round - 1]), rel=0.05, abs=0.01)


def test_a_seed_repeats_a_run_and_another_does_not():
    def run(seed):
        with Bench(load("strong-links", {"radio.seed": seed})) as bench:
            return bench.round({"near": 3.0, "far": 1.0})

    assert run(1) == run(1) != run(2)


def test_the_example_shows_bit_errors_falling_as_power_is_bought():
    with Bench(load("strong-links")) as bench:
        deliveries = [bench.round({"near": power})["near"] for power in (0.0, 2.0, 8.0, 30.0)]
    errors = [delivery.ber for delivery in deliveries]
    assert errors == sorted(errors, reverse=True)
    assert errors[0] > 0.1 and errors[-1] < 0.001
    direct, combined = constellation.unpack(deliveries[-1].constellation)
    distance = [np.mean(np.abs(np.abs(points.view(np.float32)) - 0.5**0.5)) for points in (direct, combined)]
    assert distance[1] < 0.2 < distance[0]
