"""Keeps a spreadsheet's row of totals from buying power unnoticed."""

import logging
import math
import re
from collections import defaultdict

from relaymarket.readers.section import Section

log = logging.getLogger("relaymarket.scenario")

MOST_WARNINGS = 3

_PLAIN_LABEL = re.compile(r"(grand |sub)?totals?|sum|mean|average|gesamt|summe|mittelwert|moyenne|合计|合計|平均")
_STATISTIC = re.compile(
    rf"\b({_PLAIN_LABEL.pattern}|avg|overall|median|minimum|maximum|count|range|variance|std|stdev|deviation"
    r"|percentile|quartile|iqr|ci)\b"
)
_EXTREMES = {"min": min, "max": max}


class _Columns:
    """The numbers of some users, by key."""

    def __init__(self) -> None:
        self.values: dict[str, list[float]] = defaultdict(list)
        self.sums: dict[str, float] = defaultdict(float)

    def add(self, user: Section) -> None:
        for key, value in _numbers(user).items():
            self.values[key].append(value)
            self.sums[key] += value

    def has_sum(self, key: str, value: float) -> bool:
        return len(self.values[key]) > 1 and math.isclose(value, self.sums[key], rel_tol=0.01)

    def has_mean(self, key: str, value: float) -> bool:
        count = len(self.values[key])
        return count > 1 and math.isclose(value, self.sums[key] / count, rel_tol=0.01)

    def distinctive(self, user: Section) -> dict[str, float]:
        """The user's numbers, without those that everybody has, which show nothing."""
        numbers = _numbers(user).items()
        return {key: value for key, value in numbers if any(other != value for other in self.values[key])}


def check_summary_rows(users: list[Section]) -> None:
    """Refuses a row with a plain label that its numbers bear out. A row with only one of the two gets a warning."""
    everyone = _Columns()
    for user in users:
        if not _PLAIN_LABEL.fullmatch(_name(user)):
            everyone.add(user)

    above, doubtful = _Columns(), []
    for user in users:
        if _PLAIN_LABEL.fullmatch(_name(user)) and (_has_a_total(user, everyone) or _has_a_total(user, above)):
            raise user.error(
                "name",
                f"this row sums up the others ({user.values['name']!r:.40}). Delete such rows, or they would buy "
                "power. A real user can stand under [[users]] in a scenario.",
            )
        if _is_labelled(user, everyone) or _has_only_totals(user, above, is_last=user is users[-1]):
            doubtful.append(user)
        above.add(user)
    for user in doubtful[:MOST_WARNINGS]:
        log.warning(
            "%s: %.40r looks like a statistic of the other rows, but is read as a user. If it is none, delete it.",
            *(user.place, user.values.get("name")),
        )


def _has_a_total(user: Section, others: _Columns) -> bool:
    return any(others.has_sum(*cell) or others.has_mean(*cell) for cell in others.distinctive(user).items())


def _has_only_totals(user: Section, above: _Columns, is_last: bool) -> bool:
    """Many users lie near the mean, so a mean counts in the last row alone. A numbered name is a user's."""
    cells = _numbers(user).items()
    are_sums = all(above.has_sum(*cell) for cell in cells)
    are_means = is_last and all(above.has_mean(*cell) for cell in cells)
    return (are_sums or are_means) and bool(above.distinctive(user)) and not re.search(r"\d", _name(user))


def _is_labelled(user: Section, everyone: _Columns) -> bool:
    """Min and Max are also people's names, so they count only beside the least or greatest number of a column."""
    if extreme := _EXTREMES.get(_name(user)):
        return any(value == extreme(everyone.values[key]) for key, value in everyone.distinctive(user).items())
    return bool(_STATISTIC.search(_name(user)))


def _numbers(user: Section) -> dict[str, float]:
    return {key: value for key, value in user.values.items() if isinstance(value, float)}


def _name(user: Section) -> str:
    return str(user.values.get("name", "")).casefold().strip(" :.")
