"""A researcher's rule is found, called and moved to another process, and its faults point at its own line."""

import pickle
import subprocess
import sys
from functools import partial

import pytest

from relaymarket.rules.rule import Rule, RuleError

RULES = """\
from dataclasses import dataclass
import json

def double(x):
    return 2 * x

def broken(x):
    y = x + 1
    return json.loads("{")

@dataclass
class Counter:
    calls: int = 0

    def __call__(self):
        self.calls += 1
        return self.calls

class Mute:
    pass

def leaves():
    raise SystemExit(0)

LIMIT = 3
"""


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    path = tmp_path / "my rules.py"
    path.write_text(RULES)
    return path


def test_a_rule_has_one_name_however_it_is_given(file, monkeypatch):
    monkeypatch.chdir(file.parent)
    file = file.rename("lab_rules_of_a_test.py")
    loaded = Rule.load(f"{file}:double")
    ways = [loaded, Rule.load("lab_rules_of_a_test:double"), Rule.of(loaded.target), Rule.of(partial(loaded.target))]
    assert {rule.name for rule in ways} == {"lab_rules_of_a_test.py:double"}
    assert [(rule(4), rule.keeps_state) for rule in ways] == [(8, False)] * 4


def test_a_class_is_made_once_and_anew_when_asked(file):
    counter = Rule.load(f"{file}:Counter")
    assert counter.keeps_state
    assert [counter(), Rule.of(counter)(), counter.fresh()(), counter()] == [1, 2, 1, 3]


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("broken", [1], "my rules.py, line 9: broken raised JSONDecodeError"),
        ("double", [1, 2], "my rules.py, line 4: double raised TypeError: double.. takes 1"),
        ("leaves", [], "my rules.py, line 23: leaves raised SystemExit"),
        ("dubble", [], "has no dubble. Did you mean double?"),
        ("Mute", [], "my rules.py: Mute is a class that cannot be called"),
        ("LIMIT", [], "Name a function or a class"),
    ],
)
def test_a_fault_gives_the_file_and_the_line(file, name, arguments, message):
    with pytest.raises(RuleError, match=message):
        Rule.load(f"{file}:{name}")(*arguments)


@pytest.mark.parametrize("text", ["unloadable.py:f", "unloadable:f"])
@pytest.mark.parametrize(("code", "fault"), [("\ndef f(:", "SyntaxError"), ("\nimport not_there", "ModuleNotFound")])
def test_a_file_that_does_not_load_gives_its_line(file, monkeypatch, text, code, fault):
    monkeypatch.chdir(file.parent)
    file.with_name("unloadable.py").write_text(code)
    with pytest.raises(RuleError, match=f"unloadable.py, line 2: loading it raised {fault}"):
        Rule.load(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [("gone.py:f", "gone.py: No such file"), ("not_there.rules:f", "no module"), ("rules.py", "FILE.py:NAME")],
)
def test_what_names_no_rule(file, text, message):
    with pytest.raises(RuleError, match=message):
        Rule.load(text)


def test_a_rule_runs_in_a_process_that_lacks_its_file(file):
    packed = pickle.dumps(Rule.load(f"{file}:double"))
    file.unlink()
    program = "import pickle, sys; print(pickle.load(sys.stdin.buffer)(21), 'numpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", program], input=packed) == b"42 False\n"


def test_an_edited_file_is_read_again(file):
    assert Rule.load(f"{file}:double")(1) == 2
    file.write_text(RULES.replace("2 * x", "3 * x"))
    assert Rule.load(f"{file}:double")(1) == 3


def test_an_annotation_may_name_what_is_imported_only_for_a_type_checker():
    def price(a: Unknown, b, budget, market: Unknown):  # noqa: F821
        return 1.0

    assert Rule.of(price).takes_market
