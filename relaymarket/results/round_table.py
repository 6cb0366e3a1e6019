"""Shows one round to a person: its price and totals, and a row for each user.

The columns are laid out here, since a Rich table takes longer to draw than a round of a hundred users takes to run.
"""

from rich.cells import cell_len, chop_cells, set_cell_size
from rich.color import ColorSystem
from rich.console import Console
from rich.style import Style

from protocol.text import first_few, plain
from relaymarket.cli.output import print_text, results
from relaymarket.results.rows import RoundRow, UserRow
from user_node.radio import Delivery

MAX_ROWS = 30  # A larger market shows those who did not accept, and then the largest buyers.
MAX_NOTES = 10
_GAP = "   "
_AMOUNTS = {
    "ideal": "ideal",
    "grant": "grant",
    "payment": "payment",
    "rate": "rate",
    "delivered_snr": "SNR",
    "ber": "BER",
}
_VERDICT_STYLES = {"accepted": "green", "rejected": "bold red", "silent": "yellow"}


def print_round(row: RoundRow) -> None:
    """Prints a round. Columns that its users lack are left out."""
    console = Console(file=results())
    users = row.users
    sold = f"{_number(row.sold)} of {_number(row.budget)}"
    totals = f"price {_number(row.price)}  k {_k_text(row.k)}  sold {sold}  revenue {_number(row.revenue)}"
    if row.profit is not None and row.profit != row.revenue:
        totals += f"  profit {_number(row.profit)}"
    if row.steps:
        totals += f"  steps {len(row.steps)}"
    title = f"Round {row.round}" if row.relay is None else f"Round {row.round}, {_printable(row.relay)}"
    lines = [_styled(title, "bold", console) + "  " + totals]
    if users:
        lines += _table(_worth_showing(users), console)
    lines += map(_printable, _notes(row))
    print_text("\n".join(lines) + "\n")


def _worth_showing(users: list[UserRow]) -> list[UserRow]:
    def rank(index: int) -> tuple[bool, float]:
        return users[index].verdict in ("accepted", None), -users[index].grant

    return [users[index] for index in sorted(sorted(range(len(users)), key=rank)[:MAX_ROWS])]


def _table(users: list[UserRow], console: Console) -> list[str]:
    """Only a name is folded to fit the console, so that no figure loses a digit."""
    fields = [user.as_json() for user in users]
    columns = [
        _aligned([title, *(_number(known.get(key)) for known in fields)])
        for key, title in _AMOUNTS.items()
        if any(key in known for known in fields)
    ]
    taken = sum(len(_GAP + column[0]) for column in columns)
    if any(user.verdict for user in users):
        verdicts = [user.verdict or "" for user in users]
        styled = {verdict: _styled(verdict, style, console) for verdict, style in _VERDICT_STYLES.items()}
        columns.append(["verdict", *(styled.get(verdict, verdict) for verdict in verdicts)])
        taken += len(_GAP + "accepted")
    names = ["user", *(_printable(user.name) for user in users)]
    name_width = max(len("user"), min(max(map(cell_len, names)), console.width - taken))

    lines = []
    for name, *cells in zip(names, *columns, strict=True):
        start, *rest = chop_cells(name, name_width) or [""]
        lines.append(_GAP.join([set_cell_size(start, name_width), *cells]))
        lines += rest
    rule = "-" if console.options.ascii_only else "─"
    return [_styled(lines[0], "bold", console), rule * (name_width + taken), *lines[1:]]


def _aligned(cells: list[str]) -> list[str]:
    width = max(map(len, cells))
    return [cell.rjust(width) for cell in cells]


def _styled(text: str, style: str, console: Console) -> str:
    """Plain where the output is no terminal, and without colour under NO_COLOR."""
    if console.color_system is None:
        return text
    parsed = Style.parse(style)
    return (parsed.without_color if console.no_color else parsed).render(text, color_system=ColorSystem.STANDARD)


def _notes(row: RoundRow) -> list[str]:
    users, notes = row.users, []
    if len(users) > MAX_ROWS:
        counts = [f"{sum(bool(user.grant) for user in users):,} with a grant"]
        verdicts = [user.verdict for user in users]
        counts += [f"{verdicts.count(verdict):,} {verdict}" for verdict in _VERDICT_STYLES if verdict in verdicts]
        notes.append(f"{MAX_ROWS} of {len(users):,} users ({', '.join(counts)}); --json has all.")
    if row.sum_rate is not None:
        notes.append(f"{row.scheme}: sum-rate {_number(row.sum_rate)}, rate spread {_number(row.rate_spread)}")
    if row.settled is False:
        notes.append("The relays did not settle in this round. This is their last pass.")
    if row.rejected:
        notes.append(f"On a network, users would reject {row.rejected:,} of these grants as not worth their payment.")
    rejected = [user for user in users if user.verdict == "rejected"]
    for user in rejected[:MAX_NOTES]:
        notes.append(f"{user.name} rejected its grant ({user.rule}): {user.reason}")
    if len(rejected) > MAX_NOTES:
        notes.append(f"{len(rejected) - MAX_NOTES:,} more rejected theirs.")
    notes += [_shortfall(user.name, user.measured) for user in users if user.measured and user.is_short][:MAX_NOTES]
    notes += [_lie(user) for user in users if _has_lied(user)][:MAX_NOTES]
    if row.absent:
        notes.append(f"Absent: {first_few(row.absent, MAX_NOTES)}")
    return notes


def _shortfall(name: str, measured: Delivery) -> str:
    promised, delivered = _number(measured.promised_snr), _number(measured.delivered_snr)
    said = f"{name} finds its deliveries short: it paid for an SNR of {promised}, and {delivered} came."
    return f"{said} By its evidence, {measured.why_short}." if measured.failed_test else said


def _has_lied(user: UserRow) -> bool:
    """With a radio a report is an estimate, and so never the true channel."""
    return user.measured is None and user.true_a is not None and (user.true_a, user.true_b) != (user.a, user.b)


def _lie(user: UserRow) -> str:
    a, b, true_a, true_b, utility = map(_number, (user.a, user.b, user.true_a, user.true_b, user.utility))
    return f"{user.name} reported a = {a} and b = {b} for {true_a} and {true_b}. Its true utility is {utility}."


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
