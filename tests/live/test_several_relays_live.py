"""The live page with two relays, each of which a visitor drags and kills."""

import signal

import numpy as np
import pytest

from relaymarket import load_scenario, solve_scenario
from relaymarket.results.live.board import Marker
from relaymarket.results.live.network import EditedScenario


def comes_to(demo, relay, overrides):
    """Waits until the processes ask that relay's price in the equilibrium of this scenario."""
    price = next(row["price"] for row in solve_scenario(load_scenario("relays", overrides)) if row["relay"] == relay)
    return demo.row(lambda row: row["relay"] == relay and row["price"] == pytest.approx(price, rel=1e-3))


def test_a_dragged_relay_moves_alone_and_a_dragged_user_for_all():
    fading = {"fading.model": "rayleigh"}
    network = EditedScenario(load_scenario("relays", fading))
    network.move(Marker("relay", "south"), (1, -3))
    network.move(Marker("user", "ben"), (-2, 0))
    moved = load_scenario("relays", fading | {"relays.south.position": [1, -3], "users.ben.position": [-2, 0]})
    for name, market in moved.relays.items():
        assert np.allclose(network.channels_in(3, name)[0], list(market.channels())[2], rtol=1e-12, atol=0)


@pytest.mark.long
@pytest.mark.needs("chromium")
def test_one_relays_price_answers_what_happens_to_the_other(live, visit, cli):
    demo = live("demo", "relays", "--interval", 0.2, "--deadline", 30, "--processes", 1, "--out", "run")
    visitor = visit(demo)
    comes_to(demo, "north", {})

    visitor.chooses("Relay to show and change", "south")
    visitor.sees("south", within="#totals")
    visitor.clicks("Kill the relay")
    visitor.sees("south is down", within="#story")
    comes_to(demo, "north", {"relays": 1})
    visitor.sees("south was started again", within="#story")
    comes_to(demo, "south", {})

    visitor.pauses()
    visitor.drags(visitor.point("map", 0, -1), visitor.point("map", 0, -2.5))
    visitor.page.wait_for_function("Bokeh.documents[0].get_model_by_name('nodes').data.y.at(-1) < -2")
    dropped = [visitor.data("nodes")[axis][-1] for axis in "xy"]
    visitor.clicks("Resume")
    comes_to(demo, "north", {"relays.south.position": dropped})
    assert len(visitor.data("prices")["ys"]) == 2

    demo.send_signal(signal.SIGINT)
    assert demo.status() == 130
    assert "FAILED" not in cli("audit", "run").stdout
