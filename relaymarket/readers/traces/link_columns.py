"""Finds the columns of a long table of links: by their usual headings, or as `columns` gives them."""

from collections.abc import Iterable
from itertools import product
from pathlib import Path

from protocol.errors import BadInput
from protocol.values import read_count
from relaymarket.readers.files import cells, times
from relaymarket.readers.files.table import Headings, Table, comment_sign, delimiters_of, split
from relaymarket.readers.section import Section, unknown_key
from relaymarket.readers.traces.levels import is_level

MEASURES = ("rssi", "path_loss", "gain")
ROLES = ("time", "src", "dst", "channel", *MEASURES, "pdr", "per", "status", "tx_power", "date")
EXAMPLE = "columns = {time = 1, src = 2, dst = 3, rssi = 4} under [trace], by heading or by place from 1"
END_KEYS = {"src": "sender", "dst": "receiver"}  # These keys of [trace] name a node that the rows leave out.

SENDERS = ("src", "source", "sender", "transmitter", "tx", "from", "origin")
RECEIVERS = ("dst", "destination", "dest", "receiver", "rx", "to", "target", "gateway", "gw")
PERCENT = ("percent", "pct")
_OTHER_UNITS = ("dbw", "dbuv", "dbμv", "mw", "w", "watt", "watts")


def _spelt(key: str, *words: Iterable[str]) -> dict[str, str]:
    return {" ".join(heading).strip(): key for heading in product(*words)}


_OF_NODE = ("", "id", "node", "node id", "name", "addr", "address", "mac", "mac address", "eui", "device", "mote")
_AVERAGED = ("", "mean", "avg", "average", "median")
_STRENGTHS = ("rssi", "rss", "rsrp", "signal", "signal strength", "signal level", "strength", "rx power", "rx level")
_TIMES = ("time", "timestamp", "t", "ts", "unix", "unix time", "unix timestamp", "epoch", "epoch time", "elapsed", "")

# Where two columns could be the same thing, one with a heading of the k7 format goes first.
_K7 = Headings(
    ("channel", "pdr"),
    _spelt("time", ("datetime", "time", "timestamp"))
    | _spelt("rssi", ("mean rssi", "rssi"), ("", "dbm"))
    | _spelt("src", SENDERS[:2])
    | _spelt("dst", RECEIVERS[:2]),
)
_USUAL = (
    _spelt("time", (*_TIMES, "elapsed time", "datetime", "date time"), ("", "utc", "iso", *times.UNITS))
    | _spelt("src", SENDERS, _OF_NODE)
    | _spelt("dst", RECEIVERS, _OF_NODE)
    | _spelt("channel", ("channel", "channels", "chan", "ch"), ("", "id", "no", "nr", "num", "number", "idx", "index"))
    | _spelt("channel", ("frequency", "freq"), ("", "hz", "mhz"))
    | _spelt(
        "rssi", (*_STRENGTHS, "received power", "received signal strength", "rx rssi"), _AVERAGED, ("", "dbm", "db")
    )
    | _spelt("path_loss", ("path loss", "pathloss", "attenuation", "loss db", "pl db"), _AVERAGED, ("", "db"))
    | _spelt("gain", ("gain db", "path gain db", "channel gain db"), _AVERAGED)
    | _spelt("pdr", ("pdr", "prr", "delivery ratio", "packet delivery ratio", "rx count", "packets received"))
    | _spelt("per", ("per", "plr", "packet loss", "loss rate", "packet loss rate", "packet error rate"), ("", *PERCENT))
    | _spelt("status", ("status", "link status", "link state"))
    | _spelt("tx_power", ("tx power", "tx pwr", "tx level", "ptx", "transmit power"), ("", "dbm", *_OTHER_UNITS))
    | {"date": "date", "received": "pdr", "dbm": "rssi", "rx dbm": "rssi"}
)
_USUAL = {heading: key for heading, key in _USUAL.items() if len(heading) > 1 or heading == "t"}
HEADINGS = Headings(ROLES[:5], _USUAL)


def find_link_table(path: Path, head: list[str], section: Section, may_be_matrix: bool) -> Table | None:
    """The table, with a role as the key of each column that is read. None if the file is no long table."""
    stated = _stated_columns(section)
    by_heading = {heading: role for role, heading in stated.items() if isinstance(heading, str)}
    if stated and not by_heading:
        table = _find_by_place(path, head, {role: int(place) - 1 for role, place in stated.items()})
    else:
        table = Table.find(path, head, Headings((), _USUAL | by_heading) if stated else HEADINGS)
    if table is None and stated:
        raise section.error("columns", f"no line of {path} has these columns. Check them against the file.")
    if table is None or (may_be_matrix and not stated and not _is_long_table(table)):
        return None
    chosen = {role: _column_of(table, role, column, section) for role, column in stated.items()}
    if len(set(chosen.values())) < len(chosen):
        raise section.error("columns", "two of them are the same column. Give each its own.")
    measure = next((role for role in MEASURES if role in chosen), None)
    for role in ROLES:
        if role not in chosen and not (measure and role in MEASURES):
            column = _usual_column(table, role, taken=list(chosen.values()))
            if column is not None:
                chosen[role] = column
                measure = role if role in MEASURES else measure
    if "date" in chosen and "time" not in chosen:
        chosen["time"] = chosen.pop("date")
    ends = [role for role, key in END_KEYS.items() if key not in section.values]
    if missing := [role for role in (*ends, measure or "rssi") if role not in chosen]:
        lacking = " and ".join(missing).replace("rssi", "mean_rssi or rssi, the strength in dBm, or path_loss in dB")
        raise BadInput(
            f"{path}, line {max(table.header_line, 1)}: the header lacks {lacking}. "
            f"Say which column is which, as in {EXAMPLE}.{hint_at_ends(missing)}"
        )
    for role in ("rssi", "tx_power") if "tx_power" in stated else ("rssi",):
        if role in chosen:
            _check_unit(table, chosen[role])
    roles = {column: role for role, column in chosen.items()}
    table.keys = [roles.get(column) for column in range(max(len(table.headings), max(roles) + 1))]
    return table


def hint_at_ends(roles: Iterable[str]) -> str:
    keys = [END_KEYS[role] for role in roles if role in END_KEYS]
    return "".join(f' If all rows have one {key}, name it under [trace]: {key} = "NODE".' for key in keys)


def states_column(section: Section, role: str) -> bool:
    return role in _stated_columns(section)


def _check_unit(table: Table, column: int) -> None:
    if not set(_OTHER_UNITS).isdisjoint(cells.heading_words(table.column_name(column))):
        raise BadInput(f"{table.place(table.header_line, column)}: its unit is not dBm. Convert the column to dBm.")


def _is_long_table(table: Table) -> bool:
    """A link matrix may have RSSI in its corner, and nodes called source and destination."""
    measures = [role for role in MEASURES if role in table.keys]
    if not measures:
        return {"time", "src", "dst"} <= set(table.keys)
    return table.keys[0] not in measures or any(map(is_level, table.sample(measures)))


def _stated_columns(section: Section) -> dict[str, int | str]:
    written = section.values.get("columns", {})
    if not isinstance(written, dict):
        raise section.error("columns", f"{written!r:.60} will not do. Write {EXAMPLE}.")
    stated: dict[str, int | str] = {}
    for key, column in written.items():
        role = key if key in ROLES else "path_loss" if key == "loss" else HEADINGS.key(key)
        if role is None:
            raise section.error("columns", f"{key!r:.40}: {unknown_key(key, ROLES, 'column')}")
        with section.reading():
            stated[role] = column if isinstance(column, str) else read_count("columns", column, 1, 10_000)
    if sum(role in stated for role in MEASURES) > 1:
        raise section.error("columns", f"give only one of {', '.join(MEASURES)}.")
    return stated


def _column_of(table: Table, role: str, column: int | str, section: Section) -> int:
    if isinstance(column, int):
        return column - 1
    matches = [index for index, heading in enumerate(table.headings) if heading == column] or [
        index for index, heading in enumerate(table.headings) if Headings([column], {}).key(heading)
    ]
    if len(matches) != 1:
        raise section.error(
            "columns",
            f"{table.path}, line {table.header_line} has {len(matches) or 'no'} columns {column!r:.40} for {role}. "
            f"Its headings are {', '.join(table.headings)!r:.200}. Give one of them, or a place from 1.",
        )
    return matches[0]


def _usual_column(table: Table, role: str, taken: list[int]) -> int | None:
    for known in _K7, HEADINGS:
        columns = [index for index, heading in enumerate(table.headings) if known.key(heading) == role]
        columns = [column for column in columns if column not in taken]
        if len(columns) > 1:
            raise BadInput(
                f"{table.place(table.header_line, columns[1])}: columns {columns[0] + 1} and {columns[1] + 1} could "
                f"both be {role}. Choose one, as in columns = {{{role} = {columns[0] + 1}}} under [trace]."
            )
        if columns:
            return columns[0]
    return None


def _find_by_place(path: Path, head: list[str], places: dict[str, int]) -> Table | None:
    """The rows begin at the first line with a number for the strength. A line before it may be a header."""
    level_at = next((places[role] for role in MEASURES if role in places), None)
    if level_at is None:
        return Table.find(path, head, HEADINGS, least=1)
    for delimiter in delimiters_of(head, ";\t|, "):
        header_line, headings = 0, list[str]()
        for number, line in enumerate(head, 1):
            sign = comment_sign(line, delimiter)
            row = split([line.removeprefix(sign)], delimiter)
            if len(row) <= max(places.values()) or not any(row) or line.lstrip().startswith(("{", '"{')):
                continue
            looks_like_row = is_level(row[level_at]) and any(map(cells.is_number, row))
            if not sign and (looks_like_row or sum(map(cells.is_number, row)) > 1):
                return Table(path, head, header_line or number - 1, delimiter, headings)
            if not sign or sum(bool(HEADINGS.key(cell)) for cell in row) > 1:
                header_line, headings = number, row
    return None
