"""What a run has left untested, so that its pass is not taken for more than it is."""

from collections.abc import Sequence

from protocol.text import counted
from relaymarket.conformance.cases.catalogue import Case, rules_of
from relaymarket.conformance.exchanges.catalogue import Exchange
from relaymarket.conformance.reports.results import Result

UNJUDGED = "skipped", "inconclusive"


def gaps(role: str, chosen: Sequence[Case], results: Sequence[Result]) -> list[str]:
    """A sentence for each kind of gap. `chosen` also has the cases that were left out for want of keys."""
    judged = {result.case for result in results if result.outcome not in UNJUDGED and result.started}
    not_offered = {result.case: result.not_offered for result in results if result.not_offered}
    by_rule: dict[str, list[bool]] = {}
    for case in chosen:
        if case.level == "MUST" and not isinstance(case, Exchange) and case not in not_offered:
            by_rule.setdefault(case.rule, []).append(case in judged)
    untested = [rule for rule, were_judged in by_rule.items() if not any(were_judged)]
    in_part = [rule for rule, were_judged in by_rule.items() if any(were_judged) and not all(were_judged)]
    chosen_rules = {case.rule for case in chosen}
    not_chosen = [rule for rule, case in rules_of(role).items() if case.level == "MUST" and rule not in chosen_rules]
    not_played = [case for case in chosen if isinstance(case, Exchange) and case not in judged]
    late = dict.fromkeys(result.case.id for result in results if result.outcome == "inconclusive")

    sentences = []
    if late:
        sentences.append(
            "The kit was late, so this run is no pass. Repeat on a quieter machine, with fewer --jobs or a larger "
            f"--time-scale: --only {','.join(late)}"
        )
    if untested:
        sentences.append(f"MUSTs that went untested: {', '.join(untested)}.")
    if in_part:
        sentences.append(f"MUSTs that were tested only in part: {', '.join(in_part)}.")
    if not_chosen:
        names = ", ".join(reversed(not_chosen)) if len(not_chosen) <= 12 else f"{len(not_chosen)} of them"
        sentences.append(f"MUSTs that were not chosen, and so went untested: {names}.")
    if not_played:
        sentences.append(f"Not played: {counted(len(not_played), 'random exchange')}.")
    if not_offered:
        sentences.append(
            f"Extensions that the {role} does not offer: {', '.join(dict.fromkeys(not_offered.values()))}."
        )
    return sentences
