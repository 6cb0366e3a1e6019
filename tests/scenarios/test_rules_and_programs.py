"""The keys that say what runs: rules, a lab's own programs and the radio."""

import shutil

import pytest

from relaymarket.scenario import Program, Radio, load

RELAY = "[relay]\npower = 2\n"
USER = '[[users]]\nname = "x"\na = 1\nb = 2\n'


def test_rules_are_found_from_the_scenarios_folder_and_never_run(write, tmp_path):
    write("mine.py", "raise SystemExit('it ran')")
    terms = 'price = "mine.py:price"\nscheme = "lab.rules:scheme"\nopen_book = true\n'
    scenario = load(write("s.toml", RELAY + terms + USER + 'strategy = "mine.py:Liar"'))
    assert (scenario.terms.price, scenario.terms.scheme) == (f"{tmp_path}/mine.py:price", "lab.rules:scheme")
    assert (scenario.terms.open_book, scenario.strategies) == (True, (f"{tmp_path}/mine.py:Liar",))


def test_a_rule_in_a_flag_is_found_from_the_working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert load("static", {"relay.scheme": "mine.py:scheme"}).terms.scheme == f"{tmp_path}/mine.py:scheme"


def test_a_saved_scenario_takes_its_rules_along_under_their_own_names(write, tmp_path):
    for folder in "other", "run":
        (tmp_path / folder).mkdir()
    write("mine.py", "# first")
    write("other/mine.py", "# second")
    scenario = load(write("s.toml", RELAY + 'price = "mine.py:p"\nscheme = "other/mine.py:s"\n[radio]\n' + USER))
    scenario.save(tmp_path / "run" / "scenario.toml")
    shutil.move(tmp_path / "run", moved := tmp_path / "moved")
    saved = load(moved / "scenario.toml")
    assert (saved.terms.price, saved.terms.scheme) == (f"{moved}/inputs/mine.py:p", f"{moved}/inputs/1/mine.py:s")
    assert (moved / "inputs/1/mine.py").read_text() == "# second"
    assert saved.radio == Radio()


def test_a_user_takes_the_default_program_unless_it_is_external(write):
    defaults = '[defaults]\ncommand = ["node", "user.mjs", 3]\nfiles = ["user.mjs"]\n'
    users = USER + USER.replace("x", "y") + "external = true\nfiles = []"
    scenario = load(write("s.toml", RELAY + 'beside = [["python", "radio.py"]]\n' + defaults + users))
    assert scenario.relay_program == Program(beside=(("python", "radio.py"),))
    assert scenario.programs == (Program(("node", "user.mjs", "3"), files=("user.mjs",)), Program(external=True))


def test_the_radio_is_off_without_its_table_and_takes_the_seed():
    assert load("static").radio is None
    assert load("static", {"fading.seed": 5, "radio.engine": "gnuradio"}).radio == Radio("gnuradio", seed=5)
    assert load("fading", {"fading.seed": 6, "radio.pilots": 64}).radio == Radio(pilots=64, seed=6)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('scheme = "fair"', "key scheme: 'fair' is no scheme"),
        ('open_book = "yes"', "key open_book: 'yes' will not do"),
        ('command = "python relay.py"', "key command: 'python relay.py' is no command. Write a list of words"),
        ("command = []", "key command: [] is no command"),
        ('command = ["a", ["b"]]', "key command: ['b'] is no word"),
        ('command = ["a"]\nexternal = true', "nothing is started for an external node"),
        ('beside = ["python a.py", "python b.py"]', "key beside: 'python a.py' is no command"),
        ('files = "a.py"', "key files: 'a.py' will not do"),
        ('[defaults]\nstrategy = "liar"', "[defaults], key strategy: 'liar' names no rule"),
        ('[radio]\nengine = "usrp"', "key engine: 'usrp' is not a known engine"),
        ("[radio]\npilots = 0", "key pilots: 0 will not do"),
    ],
)
def test_a_bad_key_is_explained(write, refusal, keys, message):
    assert message in refusal(write("s.toml", f"{RELAY}{keys}\n{USER}"))
