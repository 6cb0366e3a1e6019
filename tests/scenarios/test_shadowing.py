"""Log-normal shadowing, against its distribution."""

import numpy as np
import pytest
from scipy import stats

from relaymarket import BadInput, load_scenario


def in_db(scenario, mean):
    """The factors on the first user's a, in independent trials and along a run."""
    drawn = scenario.draw(np.random.default_rng(0), 4000).a[:, 0]
    played = np.array([channels.a[0] for channels in scenario.channels()])
    return 10 * np.log10(drawn / mean), 10 * np.log10(played / mean)


def test_shadowing_alone_is_normal_in_db_and_follows_the_correlation():
    mean = next(load_scenario("static").channels()).a[0]
    scenario = load_scenario("static", {"fading.shadowing_db": 6, "fading.correlation": 0.5, "rounds": 4000})
    drawn, played = in_db(scenario, mean)
    for sample in drawn, played[::8]:
        assert stats.kstest(sample, stats.norm(0, 6).cdf).pvalue > 0.001
    assert np.corrcoef(played[1:], played[:-1])[0, 1] == pytest.approx(0.5, abs=0.05)


def test_shadowing_multiplies_the_fading():
    rng = np.random.default_rng(1)
    expected = 10 * np.log10(rng.gamma(2, 1 / 2, 20_000)) + rng.normal(0, 4, 20_000)
    overrides = {"fading.model": "nakagami", "fading.m": 2, "fading.shadowing_db": 4, "rounds": 2000}
    for sample in in_db(load_scenario("fading", overrides), mean=10):
        assert stats.ks_2samp(sample, expected).pvalue > 0.001


def test_no_shadowing_changes_no_channel_and_a_negative_one_is_refused():
    plain, without = (list(load_scenario("fading", keys).channels()) for keys in ({}, {"fading.shadowing_db": 0}))
    assert np.array_equal(plain, without)
    with pytest.raises(BadInput, match="shadowing_db"):
        load_scenario("fading", {"fading.shadowing_db": -1})
