"""Finds the rows of a users table that are statistics of the others, such as a spreadsheet's totals."""

import logging
import re
import unicodedata
from collections import Counter
from decimal import Decimal

import numpy as np

from relaymarket.scenario.sections.section import Section

log = logging.getLogger("relaymarket.scenario")

MOST_ROWS = 12  # No more rows than this are held against the others.

# These are the labels of statistics in the languages of common spreadsheets.
_LABEL = re.compile(
    r"""\b(?:(?:sub)?tota(?:l[esi]?|al|ux)|sum(?:m?a|me|mary)?|som+[ae]?|gesamt\w*|ergebnis|razem|celkem|toplam|yhteensä
    |mean|average|avg|overall|mittel(?:wert)?|durchschnitt|moyenne|m[eé]dia|promedio|gemiddelde?|średnia|průměr|átlag
    |medel(?:värde)?|gj?ennoms?nitt?|gennemsnit|keskiarvo|ortalama|m[eé]dia+n[ae]?|m[aá]x(?:imum|imo)?|massimo
    |m[ií]n(?:imum|imo)?|std?\.?\ ?dev\w*|std|sd|deviation|standardabweichung|[eé]cart|varian(?:ce|z|za)|count|anzahl
    |geomean|percentile|quartile|quantile|iqr|range|spannweite|rms|stderr|standard\ error|sem|cv|\d\d\ ?%\ ci
    |итого?|всего|сумма|среднее|медиана|макс\w*|мин(?:имум)?|σύνολο|μέσος|المجموع|المتوسط|ממוצע|कुल|औसत)\b
    |^(?:[σøμ∑⌀]|\d\d%)$
    |合計|合计|总计|總計|总和|平均|最大|最小|中央値|中位数|標準偏差|标准差|합계|평균|최대|최소""",
    re.VERBOSE,
)
_ALSO_A_NAME = re.compile(r"max|min|sum|som|media|sd|sem|cv|rms|count")
_MAY_BE_A_QUANTILE = re.compile(r"q[13]|p(?:5|10|25|50|75|90|95|99)")
_TAILS = (5, 10, 90, 95, 99)  # The percentiles that tables show beside the quartiles.
_COMMON = ("sum", "mean", "count", "min", "25%", "median", "75%", "max", "variance", "std", "population std")

Columns = dict[str, list[float]]


def check_summary_rows(users: list[Section]) -> None:
    """Refuses rows that are clearly statistics, and warns of those that may be. Words and numbers both count."""
    labelled = [index for index, user in enumerate(users) if _is_labelled(user, users)]
    certain, possible = _by_label(users, labelled if len(labelled) <= 50 * MOST_ROWS else [])
    if not certain:
        certain, by_value = _by_value(users)
        possible = possible or by_value
    certain = certain or _subtotals(users)
    if certain:
        others = "".join(f", and so does {_where(user)}" for user in certain[1:MOST_ROWS])
        raise certain[0].error(
            "name",
            f"this row sums up the others ({certain[0].values.get('name')!r:.40}){others}. Delete such rows, or they "
            "would buy power. A real user can stand under [[users]] in a scenario.",
        )
    for user in possible[:3]:
        log.warning("%s: %.40r looks like a statistic of the other rows, but is read as a user.", *_placed(user))


def _is_labelled(user: Section, users: list[Section]) -> bool:
    if _MAY_BE_A_QUANTILE.fullmatch(_name(user)):
        return not any(re.fullmatch(r"[pq](2|4|\d*[1678])", _name(other)) for other in users[:100] if other is not user)
    return bool(_LABEL.search(_name(user)))


def _subtotals(users: list[Section]) -> list[Section]:
    """Looks under any name for rows that cut the whole table into groups, and each sum up the group above them."""
    found, sums, size = [], Counter[str](), 0
    for user in users:
        numbers = _numbers(user)
        if size > 1 and len(numbers) > 1 and all(_shows(numbers[key], sums[key], loosely=False) for key in numbers):
            found.append(user)
            sums, size = Counter(), 0
        else:
            sums.update(numbers)
            size += 1
    members = [user for user in users[:100] if user not in found]
    is_clear = len(found) > 1 and not size and not any(_is_named_like(user, members) for user in found[:MOST_ROWS])
    return found if is_clear else []


def _by_label(users: list[Section], labelled: list[int]) -> tuple[list[Section], list[Section]]:
    """Holds each labelled row against the unlabelled ones: all of them, and its own group as for a subtotal."""
    unlabelled = sorted(set(range(len(users))) - set(labelled))
    everyone = _statistics(_columns([users[index] for index in unlabelled]))
    certain, possible = [], []
    group_start = 0
    for index in labelled:
        user, name = users[index], _name(users[index])
        group = _statistics(_columns(users[group_start:index]))
        group_start = index + 1
        label = _LABEL.search(name)
        may_be_name = bool(_ALSO_A_NAME.fullmatch(label[0] if label else name))
        matches = [
            _shows_any(value, [everyone[key], group.get(key, {})], only_common=may_be_name)
            for key, value in _numbers(user).items()
            if key in everyone and (len(unlabelled) > 1 or not _ALSO_A_NAME.fullmatch(name))
        ]
        is_only_label = bool(_LABEL.fullmatch(name.strip(" :."))) and not _ALSO_A_NAME.fullmatch(name)
        varies = any(known["min"] < known["max"] for known in everyone.values())
        if (matches and all(matches) and (varies or is_only_label)) or (
            is_only_label and _shows_sum_or_mean(user, everyone)
        ):
            certain.append(user)
        elif not may_be_name:
            possible.append(user)
    return certain, possible


def _shows_any(value: float, statistics: list[dict[str, float]], only_common: bool) -> bool:
    """Among many statistics one fits by chance, so a user called Max is held against the common ones alone."""
    candidates = [each for known in statistics for name, each in known.items() if name in _COMMON or not only_common]
    return any(_shows(value, each, loosely=True) for each in candidates)


def _shows_sum_or_mean(user: Section, statistics: dict[str, dict[str, float]]) -> bool:
    return any(
        _shows(value, known[statistic], loosely=False)
        for key, value in _numbers(user).items()
        if (known := statistics.get(key)) and known["min"] < known["max"]
        for statistic in ("sum", "mean")
    )


def _by_value(users: list[Section]) -> tuple[list[Section], list[Section]]:
    """Looks under any name for last rows, or a first one, that each show one statistic of the rest in all columns."""
    splits = [(users[-count:], users[:-count]) for count in range(min(MOST_ROWS, len(users) - 2), 0, -1)]
    if len(users) > 3:
        splits.append((users[:1], users[1:]))
    for suspects, others in splits:
        if any(_is_named_like(user, others[:100]) for user in suspects):
            continue
        statistics = _statistics(_columns(others))
        shown = [_statistic_shown(user, statistics) for user in suspects]
        rows = [_numbers(user) for user in others] if all(shown) else []
        if not rows or all(_numbers(user) in rows for user in suspects):
            continue  # A copy of the best or worst user is common, and shows nothing.
        # With few users and round numbers, one may well be the sum or mean of the others by chance.
        varying = sum(known["min"] < known["max"] for known in statistics.values())
        is_unlikely = varying > 1 and len(others) > 2 and suspects[0] is not users[0] and shown != ["median"]
        if is_unlikely or len(set(shown)) > 2 or all(_stands_out(user, others) for user in suspects):
            return suspects, []
        return [], suspects
    return [], []


def _statistic_shown(user: Section, statistics: dict[str, dict[str, float]]) -> str | None:
    varying = {key: known for key, known in statistics.items() if known["min"] < known["max"]}
    values = {key: value for key, value in _numbers(user).items() if key in varying}
    for statistic in ("sum", "mean", "median", "min", "max", "std", "population std") if values else ():
        if all(_shows(value, varying[key][statistic], loosely=False) for key, value in values.items()):
            return statistic
    return None


def _statistics(columns: Columns) -> dict[str, dict[str, float]]:
    found = {}
    for key, values in columns.items():
        column = np.clip(values, -1e100, 1e100)
        least, lower, median, upper, most, *tails = np.percentile(column, [0, 25, 50, 75, 100, *_TAILS])
        variance = column.var(ddof=1) if len(column) > 1 else 0.0
        found[key] = {
            "sum": column.sum(),
            "mean": column.mean(),
            "count": len(column),
            "min": least,
            "25%": lower,
            "median": median,
            "75%": upper,
            "max": most,
            "variance": variance,
            "std": np.sqrt(variance),
            "population std": column.std(),
            "standard error": np.sqrt(variance / len(column)),
            "range": most - least,
            "interquartile range": upper - lower,
            "root mean square": np.sqrt(np.mean(column**2)),
            **{f"{share}%": value for share, value in zip(_TAILS, tails, strict=True)},
        }
        if least > 0:
            found[key]["geometric mean"] = np.exp(np.log(column).mean())
            found[key]["coefficient of variation"] = np.sqrt(variance) / column.mean()
    return found


def _shows(value: float, statistic: float, loosely: bool) -> bool:
    """Whether the value may be the statistic, rounded to the digits that it has."""
    half_a_digit = 0.5001 * 10.0 ** min(int(Decimal(repr(value)).normalize().as_tuple().exponent), 0)
    tolerance = min(half_a_digit, abs(statistic) * (0.05 if loosely else 0.01))
    return abs(value - statistic) <= max(tolerance, abs(statistic) * 1e-9)


def _is_named_like(user: Section, others: list[Section]) -> bool:
    """Whether the name is one of a series, as u3 is after u1 and u2, or C after A and B."""

    def pattern(user: Section) -> str:
        return re.sub(r"\d+|\b[a-z]\b", "0", _name(user))

    return pattern(user) in map(pattern, others)


def _stands_out(user: Section, others: list[Section]) -> bool:
    """Whether the name is written in another script or case than all the others."""

    def style(user: Section) -> tuple[str, bool, bool]:
        name = str(user.values.get("name", "?"))
        return unicodedata.name(name[0], "?").split()[0], name[0].isupper(), name.isupper()

    styles = set(map(style, others))
    return len(styles) == 1 and style(user) not in styles


def _columns(users: list[Section]) -> Columns:
    columns: Columns = {}
    for user in users:
        for key, value in _numbers(user).items():
            columns.setdefault(key, []).append(value)
    return columns


def _numbers(user: Section) -> dict[str, float]:
    return {key: value for key, value in user.values.items() if isinstance(value, float) and abs(value) < 1e100}


def _name(user: Section) -> str:
    return unicodedata.normalize("NFKC", str(user.values.get("name", ""))[:200]).lower()


def _placed(user: Section) -> tuple[str, object]:
    return user.place, user.values.get("name")


def _where(user: Section) -> str:
    return f"{user.place.rpartition(', ')[2]} ({user.values.get('name')!r:.40})"
