"""The random exchanges: what they find, how a failure is cut down and repeated, and the soak."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from conformance.deep_faults import FAULTS, command
from programs import RELAYMARKET, rows

from relaymarket.conformance.exchanges.catalogue import all_exchanges
from relaymarket.conformance.exchanges.script import Script, Step
from relaymarket.conformance.exchanges.shrinking import shrink
from relaymarket.conformance.harness.node import NodeUnderTest
from relaymarket.conformance.runner import judge


@pytest.mark.long
@pytest.mark.timeout(1200)
@pytest.mark.parametrize("role", ["relay", "user"])
def test_faults_that_show_late_or_in_combination_are_found(role):
    exchanges = {exchange.name: exchange for exchange in all_exchanges(role)}

    def outcome(name):
        exchange = exchanges[FAULTS[role][name][1]]
        result = judge(NodeUnderTest(role, command(role, name)), exchange, exchange.modes(None)[0])
        assert result.steps, f"{name}: {result.output}"
        return result.outcome

    with ThreadPoolExecutor(6) as pool:
        outcomes = dict(zip(FAULTS[role], pool.map(outcome, FAULTS[role]), strict=True))
    assert outcomes == dict.fromkeys(FAULTS[role], "failed")


@pytest.mark.long
def test_a_failure_is_cut_down_names_its_rule_and_repeats_from_its_seed(cli):
    node = "--json", "--", *command("user", "trusts held rounds")
    [first] = rows(cli("conform", "user", "--seed=7", "--only=random/mixed-1", *node, status=1).stdout)
    assert first["broken"].startswith("U-check-")
    assert len(first["steps"]) <= 2 < first["cut_from"]
    [again] = rows(cli("conform", "user", *first["repeat"].split(), *node, status=1).stdout)
    assert [again[field] for field in ("broken", "steps", "cut_from")] == [
        first[field] for field in ("broken", "steps", "cut_from")
    ]


def test_shrinking_keeps_just_the_steps_and_the_count_that_matter():
    steps = [Step(print, seed) for seed in range(60)]
    steps[11], steps[47] = Step(min, 11), Step(max, 47, count=1000)

    def failing_step(script):
        """It fails at a `max` of at least 257 that comes after a `min`."""
        actions = [step.action for step in script.steps]
        for place, step in enumerate(script.steps):
            if step.action is max and step.count >= 257 and min in actions[:place]:
                return place + 1
        return None

    short = shrink(Script(0, tuple(steps), {}), failing_step, may_go_on=lambda: True)
    assert short.steps == (Step(min, 11), Step(max, 47, count=257))


@pytest.mark.parametrize("role", ["relay", "user"])
def test_a_seed_always_gives_the_same_scripts_and_another_seed_others(role):
    def scripts(seed):
        return [exchange.script for exchange in all_exchanges(role, seed)]

    assert scripts(5) == scripts(5)
    assert all(one != other for one, other in zip(scripts(5), scripts(6), strict=True))


@pytest.mark.long
def test_a_soak_goes_on_with_fresh_seeds(nodes):
    kit = nodes.start(*RELAYMARKET, "conform", "user", "--only=U-salt", "--soak=600", "--seed=40", "--json")
    soaked = kit.row(lambda result: "seed" in result)
    kit.terminate()
    assert (soaked["seed"] > 40, soaked["outcome"], kit.status()) == (True, "passed", 130)


@pytest.mark.long
def test_a_soak_says_how_far_its_long_run_got(cli):
    results = rows(cli("conform", "user", "--only=U-salt", "--soak=8", "--seed=40", "--json").stdout)
    soaked = {result["id"]: result for result in results if "seed" in result}
    assert "the soak's time ran out" in soaked.pop("random/marathon")["reason"]
    assert [result for result in soaked.values() if result["seed"] <= 40 or result["outcome"] != "passed"] == []
