import json
import pickle

import numpy as np
import pytest
from programs import ROOT

from relay_game import Policy, parse_policy
from relaymarket import BadInput, Channel
from relaymarket.readers.measurements import Measurements
from relaymarket.scenario import example, load

RELAY = "[relay]\npower = 2\n"
USER = '[[users]]\nname = "x"\n'
SMALL = RELAY + USER + "a = 1\nb = 2\n"
GAINS = "gain_to_relay = 1\ngain_from_relay = 1\n"
PLACED = RELAY + "position = [0, 0]\n" + USER + "power = 1\n"
MIXED = """\
version = 1
path_loss_exponent = 3
users_file = "more.csv"
relay = {power_db = 10, price = 0.25, position = [0, 0], host = "gate", address = "10.0.0.1", reprice_every = 2}
defaults = {power = 8, gain_to_relay_db = 0, gain_from_relay = 0.5, destination = [1, 0], host = "pi"}
users = [
    {name = "stated", a = 0.3, b = 0.7, host = "own"},
    {name = "default"},
    {name = "v1.2", power_db = 0, gain_to_relay = 3, gain_direct = 2},
    {name = "placed", position = [-2, 0, 0]},
]
"""


@pytest.fixture
def mixed(write):
    write("more.csv", "name,a,b,d\nlisted,1,2,3\n")
    return write("mixed.toml", MIXED)


def test_each_user_takes_the_defaults_that_suit_it(mixed):
    scenario = load(mixed)
    [channels] = scenario.channels()
    expected = [[0.3, 0.7, 0], [8, 4 / 9, 0], [3, 3 / 8, 2], [1, 1 / 2, 8 / 27], [1, 2, 3]]
    np.testing.assert_allclose(np.transpose(channels), expected, rtol=1e-15)
    assert channels.b[0] == 0.7
    assert scenario.names == ("stated", "default", "v1.2", "placed", "listed")
    assert scenario.hosts == ("own", "pi", "pi", "pi", "pi")
    assert (scenario.budget, parse_policy(scenario.terms.price), scenario.terms.reprice_every) == (
        10,
        Policy("fixed", 0.25),
        2,
    )
    assert (scenario.relay_host, scenario.relay_address) == ("gate", "10.0.0.1")
    assert (scenario.rounds, scenario.rounds_stated) == (1, False)


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r").encode("utf-16"),
        lambda text: ("# été\r\n" + text.replace("-", "–")).encode("cp1252"),
        lambda text: text.replace("-", "−").replace(" = ", "\xa0= ").replace('"far"', "“far”"),
        lambda text: text.replace("= 10", "= 10,0  # dB"),
    ],
)
def test_a_scenario_as_editors_save_it_gives_the_same_market(write, market, save):
    assert market(write("saved", save(example("static").read_text()))) == market("static")


def test_typeset_signs_in_a_name_are_kept(write):
    assert load(write("s.toml", SMALL.replace('"x"', '"a–b “c” = 1,5"'))).names == ("a–b “c” = 1,5",)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (RELAY, "s.toml has no users"),
        (SMALL + USER + "a = 1\nb = 1", "user 2 ('x'), key name: two users are named 'x'"),
        (SMALL.replace("power", "powr"), "s.toml, [relay], key powr: there is no such key. Did you mean power?"),
        (SMALL.replace("users", "user"), "s.toml, key user: there is no such key. Did you mean users?"),
        (SMALL.replace("[[users]]", "[users]"), "key users: it must be a list of tables"),
        (SMALL + "rounds = 3", "user 1 ('x'), key rounds: it belongs at the top"),
        ("price = 1\n" + SMALL, "key price: there is no such key here. Move it under [relay]"),
        ("version = 2\nnovelty = 1\n" + SMALL, "key version: this relaymarket reads version 1, not 2"),
        ("rounds = 0\n" + SMALL, "key rounds: 0 will not do"),
        (SMALL + "d = 1,234", "s.toml, line 7, column 6: this is not TOML"),
        (SMALL + "a = 3\n", "s.toml, line 7, column 6: this is not TOML"),
        pytest.param(SMALL + "d = " + "[" * 5000, "s.toml nests brackets too deeply", id="deep"),
        (SMALL + "d = nan", "key d: nan is not finite"),
        (SMALL + "d = true", "key d: True is no number"),
        (SMALL + "host = 5", "key host: 5 will not do"),
        (SMALL + "power = 1", "key power: it has no use for a user that is stated by its a and b"),
        (SMALL + "gain_direct = 1", "key gain_direct: it cannot stand beside a"),
        (SMALL.replace("power = 2", "power = 0"), "[relay], key power: a budget of 0 is out of range"),
        (SMALL.replace("power = 2", ""), "[relay]: the relay has no power to sell"),
        (SMALL.replace("power = 2", 'power = 2\nprice = "cheap"'), "key price: price 'cheap' is not a policy"),
        (SMALL.replace("power", "power_dbm"), "key power_dbm: it is ambiguous without noise_dbm"),
        ("noise_dbm = -90\n" + SMALL.replace("power", "power_db"), "key power_db: it is ambiguous beside noise_dbm"),
        (RELAY + USER, "user 1 ('x'): this user has no channel"),
        (RELAY + USER + GAINS, "user 1 ('x'), key power: it is missing"),
        (RELAY + USER + GAINS + "power = 1\npower_db = 0", "key power_db: power states the same thing"),
        (RELAY + USER + GAINS + "power_db = 400", "it gives an SNR above 1e+30"),
        (RELAY + USER + GAINS + "power = 1\ngain_direct_db = -inf", "key gain_direct_db: -inf is not finite"),
        (RELAY + USER + GAINS + "[defaults]\npower = -3", "s.toml, [defaults], key power: -3 is negative"),
        (RELAY + "node = 3\n" + USER + "power = 1\nnode = 1\ndestination = 2", "key node: a node needs a trace"),
        (PLACED + "position = [0, 0]\ndestination = [1, 1]", "key position: [0, 0] is the relay's position"),
        (PLACED + "position = [1e-200, 0]\ndestination = [1, 1]", "the gain is infinite"),
        (PLACED + "position = [1, 0]\ndestination = 4", "key destination: 4 is no position"),
        (SMALL + '[fading]\nmodel = "rice"', "[fading], key model: 'rice' is not a known model"),
        (SMALL + '[fading]\nmodel = "rayleigh"\ncorrelation = 1.5', "key correlation: 1.5 will not do"),
    ],
    ids=lambda value: "" if "\n" in value else value,
)
def test_bad_input_names_the_file_and_the_place(write, refusal, content, message):
    refused = refusal(write("s.toml", content))
    assert message in refused and refused.startswith("s.toml")


@pytest.mark.parametrize(
    ("top", "gain_db", "warning"),
    [
        ("noise_dbm = 95", -80, "key noise_dbm: 95 dBm is a very loud noise floor"),
        ("noise_dbm = -95", 80, "key gain_to_relay_db: 80 dB amplifies the signal. If it is a path loss, write -80."),
        ("", 80, "80 dB amplifies the signal"),
        ("", -80, "Is noise_dbm missing?"),
        ("noise_dbm = -95", -80, ""),
        ("", 13, ""),
    ],
)
def test_a_likely_slip_of_sign_or_unit_gets_a_warning(write, caplog, top, gain_db, warning):
    load(write("s.toml", f"{top}\n{RELAY}{USER}power = 1\ngain_to_relay_db = {gain_db}\ngain_from_relay_db = -90"))
    assert warning in caplog.text and len(caplog.records) == bool(warning)


def test_an_override_replaces_the_key_in_any_spelling(mixed):
    overrides = {"relay.power": np.float64(3), "defaults.gain_to_relay": 2, "users.v1.2.power": 5, "rounds": 2.0}
    scenario = load(mixed, overrides)
    assert (scenario.budget, scenario.rounds, scenario.rounds_stated) == (3, 2, True)
    assert next(scenario.channels()).a.tolist() == [0.3, 16, 15, 1, 1]


def test_the_number_of_users_takes_the_first_or_repeats_them(write, market):
    path = write("s.toml", SMALL + '[[users]]\nname = "x-2"\na = 5\nb = 5')
    assert market(path, {"users": 1})[0] == ("x",)
    names, [(a, _, _)] = market(path, {"users": 5, "users.x-3.a": 7})
    assert (names, a) == (("x", "x-2", "x-3", "x-2-2", "x-4"), [1, 5, 7, 5, 1])


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"relay.powr_db": 1}, "override relay.powr_db: there is no such key. Did you mean relay.power_db?"),
        ({"seed": 1}, "Did you mean fading.seed or radio.seed?"),
        ({"zzz": 1}, "users.NAME.KEY"),
        ({"users.plaecd.power": 1}, "no user is named 'plaecd'. Did you mean placed?"),
        ({"users.placed.powr": 1}, "Did you mean power?"),
        ({"users": 2.5}, "override users: 2.5 will not do"),
        ({"relay.power": -1}, "override relay.power: -1 is negative"),
        ({"users": 1, "defaults.power": 1}, "no user takes this default"),
        ({"fading.correlation": 0.5}, "[fading], key model: it is missing"),
    ],
)
def test_a_bad_override_is_explained(mixed, refusal, overrides, message):
    assert message in refusal(mixed, overrides)


def test_a_scenario_survives_saving_and_pickling(mixed, market, tmp_path):
    overrides = {"users": 7, "fading.model": "rayleigh", "relay.price": Policy("multiple", 0.5), "rounds": np.int64(3)}
    (tmp_path / "run").mkdir()
    pickle.loads(pickle.dumps(load(mixed, overrides))).save(saved := tmp_path / "run" / "scenario.toml")
    assert market(saved) == market(mixed, overrides)
    assert (parse_policy(load(saved).terms.price), load(saved).hosts) == (
        Policy("multiple", 0.5),
        load(mixed, overrides).hosts,
    )


def test_channel_files_replay_the_scenario_exactly(tmp_path):
    scenario = load("fading", {"users": 60, "rounds": 900, "users.ada.name": "../ada"})
    paths = scenario.write_channels(tmp_path)
    assert sorted(paths) == sorted(tmp_path.iterdir())
    first, last = Measurements(paths[0]), Measurements(paths[-1])
    for round, (a, b, d) in enumerate(scenario.channels(), 1):
        assert (first(round), last(round)) == (Channel(a[0], b[0], d[0]), Channel(a[-1], b[-1], d[-1]))


def test_a_channel_that_never_changes_takes_one_line(write, tmp_path):
    [path] = load(write("s.toml", SMALL), {"rounds": 10**12}).write_channels(tmp_path / "channels")
    assert json.loads(path.read_text()) == {"round": 1, "a": 1, "b": 2, "d": 0}


@pytest.mark.parametrize("path", [*sorted((ROOT / "examples").glob("*.toml")), ROOT / "examples/users.csv"])
def test_every_example_ships_and_loads_by_its_name(path, caplog):
    assert example(path.stem).read_bytes() == path.read_bytes()
    assert len(load(path.stem, {"relay.power": 1}).names) == 3
    assert not caplog.text


def test_a_file_comes_before_the_example_of_its_name(write, refusal, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("static", SMALL)
    assert load("static").names == ("x",)
    assert "lab.toml: there is no such file" in refusal("lab.toml")
    with pytest.raises(BadInput, match="stale-price"):
        example("../cli")
