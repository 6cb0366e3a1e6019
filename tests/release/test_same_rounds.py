"""A scenario and seed of a release give the same channels, to the last bit."""

import pytest
from programs import SHARED, rows

from relaymarket.scenario import example

SHARED_DESTINATION = example("marn").read_text() + '[fading]\nmodel = "rayleigh"\nseed = 7\ncorrelation = 0.8\n'
STATED_SNRS = """relay = {power = 1}
fading = {model = "rayleigh", seed = 3}
users = [{name = "x", a = 0.3, b = 0.7, d = 2}, {name = "y", power = 3, gain_to_relay_db = -2, gain_from_relay = 5}]
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "scenario",
    [
        pytest.param(SHARED_DESTINATION, id="positions"),
        pytest.param(STATED_SNRS, id="snrs and gains"),
        pytest.param(
            SHARED / "scenarios" / "grenoble.toml", id="k7", marks=[pytest.mark.needs("shared"), pytest.mark.long]
        ),
        pytest.param(SHARED / "scenarios" / "shepherd.toml", id="matrix", marks=pytest.mark.needs("shared")),
    ],
)
def test_a_released_scenario_gives_the_same_rounds(released_cli, cli, tmp_path, scenario):
    if isinstance(scenario, str):
        (tmp_path / "s.toml").write_text("rounds = 300\n" + scenario)
        scenario = tmp_path / "s.toml"
    released = rows(released_cli("solve", scenario, "--json"))
    for then, today in zip(released, rows(cli("solve", scenario, "--json").stdout), strict=True):
        for old, new in zip(then["users"], today["users"], strict=True):
            assert (new["name"], new["a"], new["b"]) == (old["name"], old["a"], old["b"])
            # The direct link shows only in the rate.
            assert new["rate"] == pytest.approx(old["rate"], rel=1e-12)
