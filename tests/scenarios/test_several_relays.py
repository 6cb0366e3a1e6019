"""[[relays]]: each relay's links, against the same network written with one [relay]."""

import numpy as np
import pytest

from relaymarket.rules.choice import load_choice
from relaymarket.rules.rule import RuleError
from relaymarket.scenario import changed, load
from user_node.channel import Channel

RELAYS = """
[[relays]]
name = "north"
power = 10
position = [0, 1]

[[relays]]
name = "south"
power_db = 20
position = [0, -2]
price = "clearing"
scheme = "even"
cost = 0.25
"""
STATED = """
[[users]]
name = "ada"
a = {north = 4.0, south = 2.5}
b = {north = 0.6, south = 0.9}
d = 0.5

[[users]]
name = "ben"
power = 2
gain_to_relay = 3
gain_from_relay_db = {south = 10, north = 0}
"""
PLACED = """
[[users]]
name = "ada"
power = 10
position = [-3, 0]
destination = [3, 1]

[[users]]
name = "ben"
power = 10
position = [-2, -1]
destination = [2, -2]
"""
NAMED = '[[users]]\nname = "ada"\n[[users]]\nname = "ben"\n'


def rounds_of(scenario):
    return [np.array(values) for values in zip(*scenario.channels(), strict=True)]


def test_each_relay_has_its_own_terms_and_links(write):
    whole = load(write("two.toml", RELAYS + STATED))
    north, south = whole.relays.values()
    assert (north.relay_name, north.budget, north.terms.price, north.terms.cost) == ("north", 10, "optimal", 0)
    assert (south.budget, south.terms.price, south.terms.scheme, south.terms.cost) == (100, "clearing", "even", 0.25)
    a, b, d = next(whole.channels())
    assert a.tolist() == [[4, 6], [2.5, 6]]
    assert b == pytest.approx(np.array([[0.6, 6 / 7], [0.9, 60 / 7]]))
    assert d.tolist() == [0.5, 0]


def test_a_moving_relay_has_the_links_that_it_would_have_alone(write):
    whole = load(write("two.toml", "round_s = 1\n" + RELAYS + "velocity = [0.1, 0]\n" + PLACED))
    alone = load(write("one.toml", "round_s = 1\n[relay]\npower = 1\nposition = [0, -2]\nvelocity = [0.1, 0]" + PLACED))
    assert whole.rounds == whole.relays["north"].rounds == 10
    np.testing.assert_array_equal(rounds_of(whole.relays["south"]), rounds_of(alone))


@pytest.mark.parametrize("model", ['"rayleigh"', '"nakagami"\nm = 2', '"rician"\nk_factor = 3'])
def test_the_relays_links_fade_apart_and_the_direct_link_as_one(write, model):
    path = write("two.toml", f"rounds = 2000\n[fading]\nmodel = {model}\ncorrelation = 0.3\n" + RELAYS + PLACED)
    whole = load(path, {"relays": 3})
    drawn = [market.draw(np.random.default_rng(1), 2000) for market in whole.markets]
    for first, second, third in drawn, map(rounds_of, whole.markets):
        np.testing.assert_array_equal(first[2], second[2])
        np.testing.assert_array_equal(first[2], third[2])
        likeness = np.corrcoef([each[link][:, 0] for each in (first, second, third) for link in (0, 1)])
        assert np.abs(likeness[:2, 2:]).max() < 0.1 and np.abs(likeness[2:4, 4:]).max() < 0.1
        assert third[0].mean() == pytest.approx(first[0].mean(), rel=0.1)
    np.testing.assert_array_equal(whole.draw(np.random.default_rng(1), 2000).b[:, 1], drawn[1].b)


def test_the_first_relay_fades_as_it_would_alone():
    alone, first = load("fading"), load("fading", {"relays": 4}).relays["relay-1"]
    np.testing.assert_array_equal(rounds_of(first), rounds_of(alone))


def test_arrays_have_an_axis_for_the_relays_or_stand_for_all(write, tmp_path, refusal):
    rng = np.random.default_rng(0)
    a, b, d = rng.uniform(1, 2, (5, 2, 2)), rng.uniform(1, 2, (5, 2)), rng.uniform(1, 2, (5, 2))
    np.savez(tmp_path / "links.npz", a=a, b=b, d=d)
    path = write("two.toml", '[channels]\nfile = "links.npz"\n' + RELAYS + NAMED)
    for size, columns in (1, [0]), (2, [0, 1]), (3, [0, 1, 0]):
        read = rounds_of(load(path, {"relays": size}))
        np.testing.assert_array_equal(read[0], a[:, columns])
        np.testing.assert_array_equal(read[1], np.stack([b] * size, axis=1))
        np.testing.assert_array_equal(read[2], d)
    np.savez(tmp_path / "links.npz", a=np.ones((5, 3, 2)), b=b)
    assert "it needs (rounds, 2, users)" in refusal(path)
    np.savez(tmp_path / "links.npz", a=a, b=b, d=a)
    assert "d is the same towards every relay" in refusal(path)


def test_overrides_change_all_relays_one_relay_or_their_number(write):
    path = write("two.toml", RELAYS + STATED)
    whole = load(path, {"relays.south.power": 7, "relay.power_db": 0, "relays": 3})
    assert {name: market.budget for name, market in whole.relays.items()} == {"north": 1, "south": 7, "north-2": 1}
    assert next(whole.channels()).a[:, 0].tolist() == [4, 2.5, 4]
    assert list(changed(whole, {"relays": 1}).relays) == ["north"]
    assert len(load(path, {"relays": 16}).relays) == 16
    moved = load(write("placed.toml", RELAYS + PLACED), {"relays.south.x": 1.5})
    assert [market.positions().relay.tolist() for market in moved.markets] == [[0, 1, 0], [1.5, -2, 0]]


def test_the_whole_and_each_relay_are_saved_with_their_links(write, tmp_path):
    whole = load(write("two.toml", '[fading]\nmodel = "rayleigh"\n' + RELAYS + STATED), {"relays": 3})
    for scenario in whole, *whole.markets:
        scenario.save(tmp_path / "saved.toml")
        for again in load(tmp_path / "saved.toml"), changed(scenario, {}):
            assert (again.terms, again.relay_name) == (scenario.terms, scenario.relay_name)
            assert list(again.relays) == list(scenario.relays)
            np.testing.assert_array_equal(rounds_of(again)[1], rounds_of(scenario)[1])


@pytest.mark.parametrize(
    ("overrides", "said"),
    [
        ({"radio.pilots": 64}, "a radio carries the signal of one relay"),
        ({"relaying": "df"}, "add up only under af"),
        ({"relays": 33}, "32"),
        ({"relays.nort.cost": 1}, "Did you mean north?"),
        ({"relays.south.name": "north"}, "two relays are named 'north'"),
        ({"users.ada.a": {"north": 1}}, "no value for the relay 'south'"),
        ({"users.ada.a": {"north": 1, "suoth": 1}}, "no relay is named 'suoth'"),
        ({"users.ada.a": {"north": 1, "south": -1}}, "a.south: -1 is negative"),
        ({"users.ada.d": {"north": 1, "south": 1}}, "the same towards every relay"),
        ({"buy_from": "cheapest"}, "Choose one of all, strongest"),
    ],
)
def test_what_cannot_be_meant_is_refused(write, refusal, overrides, said):
    assert said in refusal(write("two.toml", RELAYS + STATED), overrides)


def test_relay_cannot_stand_beside_relays(write, refusal):
    assert "in place of [relay]" in refusal(write("both.toml", "[relay]\npower = 1\n" + RELAYS + STATED))


def test_a_researchers_function_names_one_relay_some_or_none():
    channels = {"north": Channel(4, 0.6), "south": Channel(2, 0.9)}
    for answer, chosen in ("south", ["south"]), ({"south", "north"}, ["north", "south"]), (None, []):
        assert load_choice(lambda channels, last, answer=answer: answer)(channels, {}) == chosen
    with pytest.raises(RuleError, match="returned 'east'"):
        load_choice(lambda channels, last: "east")(channels, {})
