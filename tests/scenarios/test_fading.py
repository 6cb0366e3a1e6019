import numpy as np
import pytest
from scipy import stats

from relaymarket.scenario import load

MEANS = {"defaults.gain_to_relay": 5, "defaults.gain_from_relay": 2, "defaults.gain_direct": 0.5}


def gains(a, b, d):
    """Back from the channels of the example's users, who send at 10 dB."""
    return np.stack([a / 10, b * (a + 1) / a, d / 10], axis=1)


def in_rounds(scenario):
    return np.array(list(scenario.channels())).swapaxes(0, 1)


@pytest.mark.parametrize("sample", [in_rounds, lambda scenario: scenario.draw(np.random.default_rng(1), 5000)])
def test_gains_are_independent_and_exponential_about_the_stated_means(sample):
    drawn = gains(*sample(load("fading", MEANS | {"rounds": 5000})))
    for link, mean in enumerate(MEANS.values()):
        assert stats.kstest(drawn[:, link].ravel(), stats.expon(scale=mean).cdf).pvalue > 0.001
    np.testing.assert_allclose(np.corrcoef(drawn.reshape(5000, 9).T), np.eye(9), atol=0.06)


@pytest.mark.parametrize("correlation", [0, 0.5, 0.9, 1])
def test_gains_of_neighbouring_rounds_correlate_as_the_square_and_keep_their_mean(correlation):
    drawn = gains(*in_rounds(load("fading", {"fading.correlation": correlation, "users": 3000, "rounds": 5})))
    assert np.corrcoef(drawn[-2].ravel(), drawn[-1].ravel())[0, 1] == pytest.approx(correlation**2, abs=0.04)
    np.testing.assert_allclose(drawn.mean(axis=(1, 2)), 1, atol=0.04)


def rice(k):
    return stats.rice(np.sqrt(2 * k), scale=np.sqrt(1 / (2 * k + 2)))


MODELS = [
    ({"fading.model": "rician", "fading.k_factor": 3}, rice(3), (0.7**2 + 2 * 3 * 0.7) / (1 + 2 * 3)),
    ({"fading.model": "rician", "fading.k_factor_db": 10}, rice(10), (0.7**2 + 2 * 10 * 0.7) / (1 + 2 * 10)),
    ({"fading.model": "rician", "fading.k_factor": 0}, stats.rayleigh(scale=0.5**0.5), 0.7**2),
    *(({"fading.model": "nakagami", "fading.m": m}, stats.nakagami(m), 0.7**2) for m in (0.5, 1.3, 4)),
]


@pytest.mark.parametrize(("model", "amplitude", "correlation"), MODELS)
def test_amplitudes_have_scipys_distribution_in_runs_and_in_studies(model, amplitude, correlation):
    keys = model | {"fading.correlation": 0.7, "relay.reprice_every": 2}
    run = gains(*in_rounds(load("fading", keys | {"users": 1000, "rounds": 6})))
    scenario, rng = load("fading", keys), np.random.default_rng(1)
    priced = scenario.draw_priced(rng, 2000)
    then, now = (gains(*channels)[priced.held] for channels in (priced.then, priced.now))
    for drawn in run[0], run[-1], gains(*scenario.draw(rng, 400)), now:
        assert stats.kstest(np.sqrt(drawn.ravel()), amplitude.cdf).pvalue > 0.001
    for before, after in (run[-2], run[-1]), (then, now):
        assert np.corrcoef(before.ravel(), after.ravel())[0, 1] == pytest.approx(correlation, abs=0.05)


@pytest.mark.parametrize("model", [{}, *(model for model, *_ in MODELS[::4])])
def test_the_complex_links_are_those_behind_the_channels(model):
    scenario = load("fading", model | MEANS)
    for (a, b, d), (f, g, h) in zip(scenario.channels(), scenario.amplitudes(), strict=False):
        np.testing.assert_allclose([abs(f) ** 2, abs(g) ** 2 * a / (a + 1), abs(h) ** 2], [a, b, d])
    frozen = in_rounds(load("fading", model | {"fading.correlation": 1}))
    assert (frozen == frozen[:, :1]).all()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"fading.model": "rician"}, "key k_factor: it is missing. Give k_factor or k_factor_db."),
        ({"fading.model": "rician", "fading.k_factor": -3}, "If it is in dB, name it k_factor_db."),
        ({"fading.model": "nakagami", "fading.m": 0.4}, "0.4 is out of range"),
        ({"fading.m": 2}, 'it is for model = "nakagami"'),
    ],
)
def test_a_bad_model_is_explained(refusal, keys, message):
    assert message in refusal("fading", keys)


def test_a_seed_fixes_the_rounds_however_many_there_are(market):
    rounds = market("fading")[1]
    assert len(rounds) == 10
    assert market("fading", {"rounds": 300})[1][:10] == rounds
    assert market("fading", {"fading.seed": 2})[1][0] != rounds[0]


def test_users_with_one_destination_share_the_relays_link_to_it():
    a, b, _ = in_rounds(load("marn", {"fading.model": "rayleigh", "users.far.destination": [0, 5]}))
    far, middle, near = (b * (a + 1) / a).T
    np.testing.assert_allclose(middle, near)
    assert not np.allclose(far, near)


def test_a_and_b_fade_as_the_gains_behind_them_do(write):
    fading = {"relay.power": 1, "fading.model": "rayleigh"}
    stated = write("stated.csv", "name,a,b,d\nx,3,1.5,2")
    behind = write("gains.csv", "name,power,gain_to_relay,gain_from_relay,gain_direct\nx,2,1.5,2,1")
    np.testing.assert_allclose(in_rounds(load(stated, fading)), in_rounds(load(behind, fading)))


def test_fading_never_leaves_the_range_of_a_report(write):
    edge = write("u.csv", "name,a,b\nfaint,1e-30,1e-30\nloud,1e30,1e30\nnone,0,1")
    a, b, _ = in_rounds(load(edge, {"relay.power": 1, "fading.model": "rayleigh", "rounds": 100}))
    for values in a, b:
        assert np.all((values == 0) | ((values >= 1e-30) & (values <= 1e30)))
