"""Shows one round to a person: its price and totals, and a row for each user."""

from typing import Any

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table
from rich.text import Text

from protocol.text import plain
from relaymarket.cli.output import print_text, results

MAX_ROWS = 30  # A larger market shows those who did not accept, and then the largest buyers.
MAX_NOTES = 10
_AMOUNTS = {
    "ideal": "ideal",
    "grant": "grant",
    "payment": "payment",
    "rate": "rate",
    "delivered_snr": "SNR",
    "ber": "BER",
}
_VERDICT_STYLES = {"accepted": "green", "rejected": "bold red", "silent": "yellow"}


def print_round(row: dict[str, Any]) -> None:
    """Prints a round, given as its JSON object. Columns that its users lack are left out."""
    console = Console(file=results(), markup=False, emoji=False, highlight=False)
    users = row["users"]
    sold = f"{_number(row['sold'])} of {_number(row['budget'])}"
    totals = f"price {_number(row['price'])}  k {_k_text(row['k'])}  sold {sold}  revenue {_number(row['revenue'])}"
    # Rich would end the program in its own way on a closed pipe, so it only renders.
    with console.capture() as capture:
        console.print(Text.assemble((f"Round {row['round']}", "bold"), "  ", totals), soft_wrap=True)
        if users:
            console.print(_table(_worth_showing(users), console.width))
        for note in _notes(row):
            console.print(_printable(note), soft_wrap=True)
    print_text(capture.get())


def _worth_showing(users: list[dict[str, Any]]) -> list[dict[str, Any]]:
    def rank(index: int) -> tuple[bool, float]:
        return users[index].get("verdict", "accepted") == "accepted", -(users[index].get("grant") or 0)

    return [users[index] for index in sorted(sorted(range(len(users)), key=rank)[:MAX_ROWS])]


def _table(users: list[dict[str, Any]], width: int) -> Table:
    shown = [key for key in _AMOUNTS if any(key in user for user in users)]
    columns = {_AMOUNTS[key]: [_number(user.get(key)) for user in users] for key in shown}
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    names = [_printable(user["name"]) for user in users]
    room = width - sum(max(map(len, [key, *figures])) + 3 for key, figures in columns.items()) - len("   accepted")
    table.add_column("user", overflow="fold", width=max(4, min(max(map(cell_len, names)), room)))
    for key in columns:
        table.add_column(key, justify="right", overflow="fold")
    if judged := any("verdict" in user for user in users):
        table.add_column("verdict", overflow="fold")
    for index, user in enumerate(users):
        verdict = [Text(user.get("verdict", ""), _VERDICT_STYLES.get(user.get("verdict", ""), ""))] if judged else []
        table.add_row(Text(names[index]), *(figures[index] for figures in columns.values()), *verdict)
    return table


def _notes(row: dict[str, Any]) -> list[str]:
    users, notes = row["users"], []
    if len(users) > MAX_ROWS:
        counts = [f"{sum(bool(user.get('grant')) for user in users):,} with a grant"]
        verdicts = [user.get("verdict") for user in users]
        counts += [f"{verdicts.count(verdict):,} {verdict}" for verdict in _VERDICT_STYLES if verdict in verdicts]
        notes.append(f"{MAX_ROWS} of {len(users):,} users ({', '.join(counts)}); --json has all.")
    if "sum_rate" in row:
        notes.append(f"{row['scheme']}: sum-rate {_number(row['sum_rate'])}, rate spread {_number(row['rate_spread'])}")
    rejected = [user for user in users if user.get("verdict") == "rejected"]
    for user in rejected[:MAX_NOTES]:
        notes.append(f"{user['name']} rejected its grant ({user.get('rule', 'no rule')}): {user.get('reason', '')}")
    if len(rejected) > MAX_NOTES:
        notes.append(f"{len(rejected) - MAX_NOTES:,} more rejected theirs.")
    notes += [_shortfall(user) for user in users if user.get("delivery") == "short"][:MAX_NOTES]
    notes += [_lie(user) for user in users if _has_lied(user)][:MAX_NOTES]
    if absent := row.get("absent"):
        more = f" and {len(absent) - MAX_NOTES:,} more" if len(absent) > MAX_NOTES else ""
        notes.append(f"Absent: {', '.join(absent[:MAX_NOTES])}{more}")
    return notes


def _shortfall(user: dict[str, Any]) -> str:
    promised, delivered = _number(user.get("promised_snr")), _number(user.get("delivered_snr"))
    return f"{user['name']} finds its deliveries short: it paid for an SNR of {promised}, and {delivered} came."


def _has_lied(user: dict[str, Any]) -> bool:
    """With a radio a report is an estimate, and so never the true channel."""
    return "delivery" not in user and any(user.get(f"true_{key}", user.get(key)) != user.get(key) for key in "ab")


def _lie(user: dict[str, Any]) -> str:
    a, b, true_a, true_b, utility = (_number(user.get(key)) for key in ("a", "b", "true_a", "true_b", "utility"))
    return f"{user['name']} reported a = {a} and b = {b} for {true_a} and {true_b}. Its true utility is {utility}."


def _number(value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:.0f}" if 9999 < abs(value) < 1e9 else f"{value:.4g}"


def _k_text(k: float) -> str:
    """With as many digits as it takes to tell a bargain from none."""
    return next(text for digits in range(4, 18) if (text := f"{k:.{digits}g}") != "1" or k == 1)


def _printable(text: str) -> str:
    """Escaped before it is measured, so that columns stay straight in an ASCII locale too."""
    encoding = getattr(results(), "encoding", None) or "utf-8"
    return plain(text).encode(encoding, "backslashreplace").decode(encoding)
