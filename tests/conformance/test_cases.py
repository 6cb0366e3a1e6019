"""The cases against the specification's rules, and choosing among them."""

import re

import pytest
from programs import ROOT

from protocol.errors import BadInput
from relaymarket.conformance.cases.catalogue import all_cases, choose
from relaymarket.conformance.samples.rounds import DISHONEST, HONEST
from relaymarket.conformance.spec.encodings import float32, pack
from relaymarket.conformance.spec.messages import message, read, unpack
from relaymarket.conformance.spec.offers import failed_checks

PAGES = [(ROOT / "docs" / name).read_text(encoding="utf-8") for name in ("protocol.md", "extensions.md")]
SPECIFICATION = "".join(page[re.search(r"\n## \d", page).start() :] for page in PAGES)
RULE = re.compile(r"^\| ([RU]-[a-z-]+) \| .*?\b(MUST|SHOULD)\b.*$", re.MULTILINE)
SECTION = re.compile(r"^## (\d+)\. (.*?)$(.*?)(?=^## |\Z)", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("role", ["relay", "user"])
def test_every_must_and_should_has_a_case_at_its_level_and_in_its_section(role):
    rules = {
        (int(number), title, rule, level)
        for number, title, text in SECTION.findall(SPECIFICATION)
        for rule, level in RULE.findall(text)
        if rule[0] == role[0].upper()
    }
    assert {(case.section.number, case.section.title, case.rule, case.level) for case in all_cases(role)} == rules


def test_no_requirement_stands_outside_the_tables_of_rules():
    rest = RULE.sub("", SPECIFICATION)
    assert re.findall(".*(?:MUST|SHOULD).*", rest) == []


@pytest.mark.parametrize("role", ["relay", "user"])
def test_cases_are_distinct(role):
    cases = all_cases(role)
    assert len({case.id for case in cases}) == len({case.title for case in cases}) == len(cases) >= 40
    assert all(case.title for case in cases)


@pytest.mark.parametrize(("check", "samples"), [(None, HONEST), *DISHONEST.items()], ids=["honest", *DISHONEST])
def test_a_dishonest_offer_fails_one_check_and_no_other(check, samples):
    """Otherwise a user that lacks the check would still pass the case."""
    for sample in samples.values():
        stamp, (a, b) = ("0" * 32, 0, sample.round), sample.book[0]
        report = read(pack(message("report", stamp, name="ann", a=a, b=b, salt=bytes(16))), "user", keys=False)
        opened = message("open", stamp, **(sample.terms | sample.opened))
        assert failed_checks(opened, report, sample.offer(report.body)) == ([check] if check else []), sample.title


@pytest.mark.parametrize(
    ("only", "exclude", "chosen"),
    [
        (["4/R-stale/wrong-state"], [], ["4/R-stale/wrong-state"]),
        (["R-stale"], [], ["4/R-stale/other-stamp", "4/R-stale/wrong-state"]),
        (["4/R-stale/"], ["*/wrong-*"], ["4/R-stale/other-stamp"]),
        (["8", "R-pong,R-end/last*"], [], ["4/R-pong/every-state", "4/R-end/last-round", "8/R-commitment/each-size"]),
        ([], ["2", "4", "6", "9", "1?", "2?"], ["8/R-commitment/each-size"]),
    ],
)
def test_cases_are_chosen_by_id_rule_or_section(only, exclude, chosen):
    assert [case.id for case in choose("relay", only, exclude)] == chosen


def test_a_mistyped_id_is_refused_with_the_nearest():
    with pytest.raises(BadInput, match=r"Did you mean R-stale\?"):
        choose("relay", exclude=["R-stail"])


def test_the_shorter_format_for_reals_is_used_only_where_it_is_exact():
    fields = {"exact": 0.5, "inexact": 0.1, "too large": 1e60}
    assert unpack(float32(fields)) == fields
    assert b"exact\xca\x3f\x00\x00\x00" in float32(fields)
