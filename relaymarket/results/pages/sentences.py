"""Puts a round into plain words. The results are text, which the template escapes."""

import re
from collections.abc import Sequence
from math import sqrt

from protocol.text import counted, plain
from relaymarket.results.audit.finding import Finding
from relaymarket.results.rows import RoundRow, UserRow
from user_node.checks.schemes import checks_by_name
from user_node.checks.valuation import BUILT_IN, Valuation

_LONG_NUMBER = re.compile(r"\d+\.\d{5,}(e[-+]?\d+)?")

# What a broken rule of the audit means. Any other rule is only named.
_DEEDS = {
    "surplus": "The relay gave {user} the wrong amount of power.",
    "payment": "The relay billed {user} wrongly.",
    "totals": "The relay announced totals that do not add up.",
    "withheld-power": "The relay held back power that it should have sold.",
    "price-policy": "The relay asked another price than its policy gives.",
    "altered-report": "The ledger does not hold the report that {user} sent.",
    "phantom-user": "The book holds {user}, who is not a known user.",
    "split-view": "The relay showed {user} another market than it recorded.",
    "false-verdict": "The relay recorded an answer that {user} did not give.",
    "short-delivery": "The relay sent {user} less than it paid for.",
    "ledger-edited": "The ledger was changed afterwards.",
}


def figure(value: float) -> str:
    """Three digits, which is as many as an audience reads."""
    return f"{value:,.0f}" if 999 < abs(value) < 1e9 else f"{value:.3g}"


def as_percent(share: float) -> str:
    """With as many digits as it takes to tell a share from the whole."""
    digits = next((digits for digits in range(4) if round(100 * share, digits) < 100), 0)
    return f"{share:.{digits}%}"


def short_name(name: str, longest: int = 16) -> str:
    name = plain(name)
    return name if len(name) <= longest else f"{name[: longest - 5]}…{name[-4:]}"


def short_names(names: Sequence[str], longest: int = 16) -> list[str]:
    """Where two would be cut to the same text, the long names lose instead the words that they all have.

    >>> short_names(["ada", "building-7-floor-1-north", "building-7-floor-2-north"])
    ['ada', '…1…', '…2…']
    """
    whole = [plain(name) for name in names]
    cut = [short_name(name, longest) for name in names]
    if len(set(cut)) == len(set(whole)):
        return cut
    words = {name: re.split(r"[-_=/ ]", name) for name in whole if len(name) > longest}
    shared = set.intersection(*map(set, words.values()))
    own = {name: " ".join("…" if word in shared else word for word in its) for name, its in words.items()}
    cut = [re.sub(r" ?…[… ]*", "…", own[name]) if name in own else name for name in whole]
    return cut if len(set(cut)) == len(set(whole)) else whole


def with_short_numbers(text: str) -> str:
    return _LONG_NUMBER.sub(lambda number: f"{float(number[0]):.4g}", plain(text))


def is_auction(scheme: str | None) -> bool:
    return checks_by_name(scheme or "ksbs").auction


def meaning_of_k(scheme: str | None) -> str:
    """Only the paper's bargain gives every buyer the same share of its best surplus."""
    return "each buyer's share" if scheme in ("ksbs", None) else "the smallest share"


def headline(row: RoundRow) -> str:
    """What happened in the round, for someone who has not read the paper."""
    users = row.users
    if not (users or row.reported):
        return "No user took part in this round."
    sold = as_percent(min(1.0, row.sold / row.budget + 1e-9))
    if not users:
        return (
            f"{row.accepted:,} of {counted(row.reported or 0, 'user', ',')} accepted, and bought {sold} of the power."
        )
    buyers = [user for user in users if user.transmit > 0]
    if not any(user.grant > 0 for user in users):
        return "The price is more than the relay's power is worth to anyone, so nobody buys."

    if len(users) == 1:
        who = "The one user buys" if buyers else "Nobody buys"
    else:
        who = f"{len(buyers):,} of {len(users):,} users {'buys' if len(buyers) == 1 else 'buy'}"
    said = f"{who} {sold} of the relay's power."
    if any(user.verdict != "accepted" for user in users):
        return said
    if is_auction(row.scheme):
        return f"{said} In this auction a fixed price is only the reserve, and each pays for its harm to the others."
    if all(user.grant >= user.ideal * (1 - 1e-6) for user in users):
        return f"{said} At this price every buyer gets all that it wants."
    if row.scheme in ("ksbs", None):
        share = as_percent(row.k)
        return f"{said} They want more than there is, so they bargain: each gets {share} of its best surplus."
    return f"{said} Under the scheme “{row.scheme}”, some get less than they want."


def complaint(user: UserRow, row: RoundRow) -> str:
    """Why a user is unhappy: what was owed, and what came. Empty if it has no complaint."""
    if user.measured and user.is_short:
        came = "nothing" if user.measured.delivered_snr is None else figure(user.measured.delivered_snr)
        said = f"It paid for an SNR of {figure(user.measured.promised_snr)}, and {came} came."
        return f"{said} By its evidence, {user.measured.why_short}." if user.measured.failed_test else said
    if user.objection is not None:
        return f"It rejected its grant, but the relay recorded that it accepted, and charged it {figure(user.charged)}."
    if user.verdict != "rejected":
        return ""
    rule, grant = user.rule, user.grant
    if (due := _due_grant(user, row)) is not None:
        owed, came = _told_apart(due, grant)
        return f"It was owed {owed} units of power, and {came} came."
    if rule == "payment" and not is_auction(row.scheme):
        owed, billed = _told_apart(row.price * grant, user.payment)
        return f"It owed {owed} for its power, and was billed {billed}."
    if rule == "commitment":
        return "The relay changed this user's report."
    return f"Its check “{rule}” failed: {with_short_numbers(user.reason or '')}."


def audit_result(findings: Sequence[Finding]) -> str:
    """What the audit of a round says, when the relay cheated in it."""
    if not findings:
        return "The audit finds nothing wrong with this round."
    return f"The audit catches it. {what_was_done(findings[0])}"


def what_was_done(finding: Finding, complaint: str = "") -> str:
    """A finding of the audit. The user's `complaint`, if it has one, takes the place of the audit's reason."""
    user = "a user" if finding.user is None else f"“{short_name(finding.user, 40)}”"
    other = "The check “{rule}” failed" + ("." if finding.user is None else " for {user}.")
    deed = _DEEDS.get(finding.rule, other).format(user=user, rule=finding.rule)
    if complaint:
        return f"{deed} {complaint}"
    return f"{deed.removesuffix('.')}: {with_short_numbers(finding.reason).removesuffix('.')}."


def _due_grant(user: UserRow, row: RoundRow) -> float | None:
    """The grant that the failed check asks for, if it asks for one."""
    valuation = Valuation(*row.valuation or ())
    if user.rule == "surplus" and user.ideal > 0 and valuation in BUILT_IN and not row.steps:
        buyer = valuation.buyer(user.a, user.b, user.d, user.weight)
        return buyer.power_for_share(row.budget, row.price, w=sqrt(max(0.0, 1 - row.k)))
    if user.rule == "share" and row.scheme == "even":
        return min(user.ideal, row.budget / len(row.users))
    if user.rule == "grant-range" and is_auction(row.scheme):
        return user.ideal
    return None


def _told_apart(one: float, other: float) -> tuple[str, str]:
    digits = next((digits for digits in range(3, 17) if f"{one:.{digits}g}" != f"{other:.{digits}g}"), 3)
    return f"{one:.{digits}g}", f"{other:.{digits}g}"
