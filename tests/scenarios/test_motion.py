import math

import numpy as np
import pytest

from relaymarket.scenario import changed, load

MOVING = """\
round_s = 0.5
relay = {power = 1, position = [0, 0], velocity = [0, 2]}
users = [
    {name = "walker", power = 100, position = [-3, 0], velocity = [-2, 0], destination = [4, 0]},
    {name = "stated", a = 1, b = 2},
]
"""


def test_a_node_is_at_its_position_in_round_1_and_moves_on_by_its_velocity(write, market):
    _, rounds = market(write("s.toml", "rounds = 4\n" + MOVING))
    for elapsed, (a, b, d) in enumerate(rounds):
        snr = 100 / ((3 + elapsed) ** 2 + elapsed**2)
        assert a == pytest.approx([snr, 1])
        assert b == pytest.approx([snr / (snr + 1) / (16 + elapsed**2), 2])
        assert d == pytest.approx([100 / (7 + elapsed) ** 2, 0])


def test_a_study_draws_from_the_whole_path(write):
    scenario = load(write("s.toml", MOVING))
    drawn = scenario.draw(np.random.default_rng(1), 300).a[:, 0]
    assert set(drawn) == {channels.a[0] for channels in scenario.channels()}


def test_a_node_that_is_put_elsewhere_gets_the_channel_of_that_place(write):
    scenario = load(write("s.toml", MOVING))
    positions = scenario.positions(3)
    assert (positions.relay.tolist(), positions.sources[0].tolist()) == ([0, 2, 0], [-5, 0, 0])
    positions.relay[:2] = 1, 1
    there = changed(scenario, {"relay.position": [1, 1], "relay.velocity": [0, 0]})
    np.testing.assert_allclose(scenario.channels_at(3, positions=positions), there.channels_at(3))
    positions.relay[:] = positions.sources[0]
    assert np.isfinite(scenario.channels_at(3, positions=positions)).all()


@pytest.mark.parametrize(("exponent", "loss_db"), [(2, 80.05), (3, 100.05)])
def test_a_carrier_gives_friis_loss_at_one_metre(write, market, exponent, loss_db):
    """Free space loses 40.05 dB over 1 m at 2.4 GHz."""
    top = f"carrier_hz = 2.4e9\nnoise_dbm = -90\npath_loss_exponent = {exponent}\n"
    _, rounds = market(write("s.toml", top + MOVING.replace("[-3, 0]", "[-100, 0]")))
    assert 10 * math.log10(rounds[0][0][0]) == pytest.approx(20 - loss_db + 90, abs=0.01)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (MOVING.replace("round_s = 0.5", ""), "[relay], key velocity: it needs round_s"),
        (MOVING.replace("[-2, 0]", "[2, 2]"), "in round 4 both ends of one of this user's links are at one point"),
        (MOVING.replace("[-2, 0]", "3"), "key velocity: 3 is no velocity"),
        (MOVING.replace("b = 2", "b = 2, velocity = [1, 0]"), "key velocity: it has no use for a user that is stated"),
        ("carrier_hz = 2.4\n" + MOVING, "2.4 Hz is no radio's carrier. Give it in Hz"),
    ],
    ids=range(5),
)
def test_bad_motion_is_explained(write, refusal, content, message):
    assert message in refusal(write("s.toml", content))
