"""Which price policy, scheme, utility and relaying the audit can work a round out by.

A researcher's rule runs only if the person auditing names it. The names in a ledger are labels, and never loaded.
"""

from collections import defaultdict

from protocol.messages import Price
from protocol.rule_names import is_own_rule
from protocol.terms import RELAYINGS, UTILITIES, check_valuation
from relay_game import SCHEMES, Policy
from relay_game.own_rules import OwnRule
from relay_node.records import Entry
from relaymarket.results.audit.arithmetic import check_arithmetic, check_negotiated, check_sums
from relaymarket.results.audit.checked_round import CheckedRound
from relaymarket.results.audit.finding import Finding
from relaymarket.results.audit.round_sets import RoundSet
from relaymarket.rules.game import parse_policy, parse_scheme
from relaymarket.rules.replaying import if_just_before, line_of, rules_for
from relaymarket.rules.rule import as_after_a_restart
from relaymarket.rules.valuation import valuation_of
from user_node.checks.replay import Rules
from user_node.checks.scheme import ReportedBook
from user_node.checks.valuation import Valuation

BUILT_IN_VALUES = {"utility": UTILITIES, "relaying": RELAYINGS}
_NEGOTIATED = (
    "The price and k were negotiated",
    "Users' answers are not kept, so it could not be checked that the price is the policy's best, that k is the "
    "largest that fits, or that each grant gives the share k. Each user checked that last for itself.",
)


def _is_built_in(scheme: str) -> bool:
    return scheme in SCHEMES and SCHEMES[scheme].voluntary


def policy_name(announced: Price) -> str:
    return announced.price_rule or str(Policy(announced.policy, announced.policy_value))


class AuditorsRules:
    """The rules that the auditor gave as flags. They are also what the run is expected to have used."""

    def __init__(
        self,
        price: str | None = None,
        scheme: str | None = None,
        utility: str | None = None,
        relaying: str | None = None,
    ) -> None:
        self._values = {"utility": utility, "relaying": relaying}
        check_valuation(utility or "rate", relaying or "af")
        self._own_values = valuation_of(utility, relaying)
        self._policy = None if price is None else parse_policy(price)
        self._scheme = None if scheme is None else parse_scheme(scheme)
        self.left_unchecked = False  # whether some round had a rule that could not be run
        self._has_used_own_policy = self._has_used_own_scheme = False
        self._last: Price | None = None
        self._last_book: ReportedBook | None = None
        self._has_seen_every_book = False  # since the relay's last start
        self._has_seen_whole_run = False
        # Each note's text before and after its list of rounds, and those rounds.
        self._notes: dict[tuple[str, str], RoundSet] = defaultdict(RoundSet)

    def check_terms(self, checked: CheckedRound, announced: Price, previous: Price | None) -> None:
        if previous and previous.terms == announced.terms:
            return
        if previous and previous.restart == announced.restart:
            before, after = dict(previous.terms), dict(announced.terms)
            changes = (f"{term} from {before[term]} to {after[term]}" for term in after if before[term] != after[term])
            checked.add("terms", f"they changed without a restart: {', '.join(changes)}")
        if reason := self._unexpected(announced):
            checked.add("terms", reason)

    def _unexpected(self, announced: Price) -> str | None:
        """Two rules of a researcher's own are told apart by their results, since a file may have been renamed.

        Such a rule is given so that it can be run. A run that has used it may go on to others, as a live demo does.
        """
        self._has_used_own_scheme |= not _is_built_in(announced.scheme)
        self._has_used_own_policy |= announced.policy == "rule"
        policy, scheme = Policy(announced.policy, announced.policy_value), announced.scheme
        if self._scheme and not (self._has_used_own_scheme if self._scheme.rule else scheme == self._scheme.name):
            return f"the scheme is {announced.scheme}, but the audit was given {self._scheme.name}"
        if self._policy and not (self._has_used_own_policy if self._policy.rule else policy == self._policy):
            return f"the price policy is {policy_name(announced)}, but the audit was given {self._policy}"
        for term, given in self._values.items():
            used = getattr(announced, term)
            if announced.negotiate and term == "utility":
                continue
            if given and given != used and not (is_own_rule(given) and used not in BUILT_IN_VALUES[term]):
                return f"the {term} is {used}, but the audit was given {given}"
        return None

    def valuation(self, announced: Price) -> Valuation | None:
        """None if the round used a researcher's function that the auditor did not name, or was negotiated."""
        if announced.negotiate:
            self._notes[_NEGOTIATED].add(announced.round)
            return None
        parts = {}
        for term, given in self._values.items():
            used = getattr(announced, term)
            if used in BUILT_IN_VALUES[term]:
                parts[term] = used
            elif is_own_rule(given):
                parts[term] = getattr(self._own_values, term)
                self._notes[f"The {term} {used} was taken to be {given}", ""].add(announced.round)
            else:
                advice = f"If you have that function and trust its code, name it with --{term}."
                self._notes[f"Prices and grants under the {term} {used} could not be checked", advice].add(
                    announced.round
                )
                self.left_unchecked = True
        return Valuation(**parts) if len(parts) == len(self._values) else None

    def check_book(
        self, entries: list[Entry], announced: Price, previous: Price | None, follows: bool
    ) -> list[Finding]:
        """Call it for each book in order, since a rule that learns must see the books that the relay's saw."""
        valuation = self.valuation(announced)
        if announced.negotiate:
            return list(check_negotiated(entries, announced, previous, follows))
        if valuation is None:
            return list(check_sums(entries, announced))
        rules = self._for_book(announced, valuation)
        self._last_book = ReportedBook(announced, [line_of(entry, valuation) for entry in entries], reserve=None)
        return list(check_arithmetic(entries, announced, previous, follows, rules, valuation))

    def _for_book(self, announced: Price, valuation: Valuation) -> Rules:
        self._follow(announced)
        price_rule = scheme_rule = None
        if announced.policy == "rule":
            given = self._policy.rule if self._policy else None
            price_rule = self._usable(given, announced, "--price", f"The prices of {policy_name(announced)}")
        if not _is_built_in(announced.scheme):
            given = self._scheme.rule if self._scheme else None
            scheme_rule = self._usable(given, announced, "--scheme", f"The grants and payments of {announced.scheme}")
        return rules_for(announced, price_rule, scheme_rule, valuation, if_just_before(self._last_book, announced))

    def notes(self) -> list[str]:
        return [f"{start} in {rounds}. {end}".strip() for (start, end), rounds in self._notes.items()]

    def _follow(self, announced: Price) -> None:
        """The relay loads its rules anew at each start, and so does the audit, but for one that remembers."""
        last, self._last = self._last, announced
        is_same_run = last is not None and last.run == announced.run
        follows = announced.round == (last.round if last and is_same_run else 0) + 1
        self._has_seen_whole_run = follows and (self._has_seen_whole_run or not is_same_run)
        if last and last.stamp[:2] == announced.stamp[:2]:
            self._has_seen_every_book &= announced.round == last.round + 1
            return
        self._has_seen_every_book = announced.round <= (last.round if last and last.run == announced.run else 0) + 1
        rules = [given.rule if given else None for given in (self._policy, self._scheme)]
        if is_same_run:
            rules = [None if rule and rule.remembers else rule for rule in rules]
        price_rule, scheme_rule = as_after_a_restart(*rules) if last else [rule and rule.fresh() for rule in rules]
        if price_rule:
            self._policy = parse_policy(price_rule)
        if scheme_rule:
            self._scheme = parse_scheme(scheme_rule)

    def _usable(self, rule: OwnRule | None, announced: Price, flag: str, what: str) -> OwnRule | None:
        """The rule, if it can be run for this round. Either way the round gets a note."""
        can_run = rule is not None and self._has_seen_what_it_did(rule, announced)
        if rule is None:
            note = f"{what} could not be checked", f"If you have that rule and trust its code, name it with {flag}."
        elif can_run:
            note = f"{what} were checked against {rule.location}", ""
        else:
            note = f"{what} could not be checked", "The rule learns, and a book that it learnt from is missing."
        self._notes[note].add(announced.round)
        self.left_unchecked |= not can_run
        return rule if can_run else None

    def _has_seen_what_it_did(self, rule: OwnRule, announced: Price) -> bool:
        """Whether the audit has had each book on which the rule's answer in this round may depend."""
        if rule.remembers:
            return self._has_seen_whole_run
        lacks_last = rule.takes_market and not if_just_before(self._last_book, announced)
        return self._has_seen_every_book or not (rule.keeps_state or lacks_last)
