"""A scenario as it is written: its sections, read from TOML or a users table, and written back."""

import os
import re
import unicodedata
from dataclasses import dataclass, field, replace
from pathlib import Path

import msgspec

from protocol.errors import BadInput
from protocol.limits import MAX_RELAYS, MAX_USERS
from protocol.terms import TERM_FLAGS
from protocol.text import check_name
from protocol.values import read_count
from relaymarket.readers.channel_keys import POWER_KEYS, hint_at_sign
from relaymarket.readers.files.cells import INVISIBLE, MINUSES
from relaymarket.readers.files.kinds import FileKind, kind_of
from relaymarket.readers.files.text import MAX_SCENARIO, read_lines
from relaymarket.readers.section import PROGRAM_KEYS, RECORDED_KEYS, USER_KEYS, Section, unknown_key
from relaymarket.readers.users_table import read_users, read_users_workbook

VERSION = 1

FILE_KEYS = ("version", "users_file", "users_sheet")  # No override can change these.
TOP_KEYS = (
    *FILE_KEYS,
    *("noise_dbm", "rounds", "round_s", "path_loss_exponent", "carrier_hz", "buy_from", "only_relay"),
    *(name for name, how in TERM_FLAGS.items() if not how.table),
)
TABLE_KEYS = {
    "relay": (
        *POWER_KEYS,
        *(name for name, how in TERM_FLAGS.items() if how.table == "relay"),
        *("position", "velocity", "node", "host", "address"),
        *PROGRAM_KEYS,
    ),
    "defaults": USER_KEYS,
    "fading": ("model", "seed", "correlation", "k_factor", "k_factor_db", "m", "shadowing_db"),
    "trace": (
        *("file", "tx_power_dbm", "channel", "step_s", "max_age_s"),
        *("columns", "rows", "symmetric", "path_loss", "unheard", "sender", "receiver", "time_format"),
    ),
    "channels": ("file", "round", "name", *RECORDED_KEYS),
    "radio": ("engine", "pilots", "symbols", "seed", "host", "address", "tolerance_db"),
}
RELAYS_KEYS = ("name", "column", *TABLE_KEYS["relay"])  # These are for each table of [[relays]].

_TOML_LINE = re.compile(r"\s*(\[\[?\s*\w+\s*\]|(?!sep=)[a-z_.]+\s*=)")
# This finds what a word processor has changed. Strings and comments come first, so that they are skipped whole.
_TYPESET = re.compile(
    r'''(?P<kept>"""[\s\S]*?"""|"(?:[^"\\\n]|\\.)*"?|'{3}[\s\S]*?'{3}|'[^'\n]*'|\#.*)'''
    r"|[“„”](?P<quoted>[^“”\"\n]{0,300})[“”]"
    r"|(?P<decimal>= *[-+MINUSES]?(?:0,\d+|\d+,(?!\d{3}\b)\d+))(?=[ \t]*(?:\#|$))"
    f"|(?P<sign>[MINUSES])|(?P<space>[\xa0\u2009\u202f\u3000])|[{INVISIBLE}]".replace("MINUSES", MINUSES),
    re.MULTILINE,
)


@dataclass
class Document:
    path: Path
    top: Section
    tables: dict[str, Section]  # It always has relay and defaults.
    users: list[Section]
    folder: Path  # The paths in a scenario start here.
    array_width: int | None = None  # The number of users before an override changed it.
    relays: list[Section] = field(default_factory=list)  # These are the [[relays]], which leave [relay] empty.
    array_depth: int | None = None  # The number of relays before an override changed it.
    # For users that are those of the table of channels: the overrides that have changed them so far.
    overrides_of_table_users: dict[str, object] | None = None

    def copy(self) -> Document:
        tables = {name: table.copy() for name, table in self.tables.items()}
        users, relays = ([node.copy() for node in nodes] for nodes in (self.users, self.relays))
        return replace(self, top=self.top.copy(), tables=tables, users=users, relays=relays)

    def file(self, section: Section, key: str) -> Path:
        """The file that a key names, from the scenario's folder."""
        section.need(key, "Name the file.")
        written = section.text(key) or ""
        for spelling in written, written.replace("\\", "/"):
            if os.path.exists(path := self.path.parent / spelling):  # noqa: PTH110, as pathlib raises on a long name
                return path
        raise section.error(key, f"there is no file {path}. Give its path from the scenario's folder.")


def read_document(path: Path) -> Document:
    is_workbook = kind_of(path) is FileKind.WORKBOOK
    lines = [] if is_workbook else list(read_lines(path, MAX_SCENARIO))
    suffixes = {suffix.lower() for suffix in path.suffixes[-2:]}
    is_toml = ".toml" in suffixes or (not suffixes & {".csv", ".tsv"} and any(map(_TOML_LINE.match, lines)))
    is_toml = is_toml and not is_workbook
    tables = {name: Section(f"{path}, [{name}]") for name in ("relay", "defaults")}
    users = [] if is_toml else read_users_workbook(path) if is_workbook else read_users(path, lines)
    document = Document(path, top=Section(str(path)), tables=tables, users=users, folder=path.absolute().parent)
    if is_toml:
        _read_sections(document, _decode(path, lines))
    if "users_file" in document.top.values:
        document.users += _read_users_file(document)
    if not document.users and "channels" not in tables:
        remedy = "Add a [[users]] table, or rows to a users_file" if is_toml else "Add a row for each under the header"
        raise BadInput(f"{path} has no users. {remedy}.")
    if len(document.users) > MAX_USERS:
        raise BadInput(f"{path} has more than {MAX_USERS:,} users, which is the limit. Take some out.")
    if len(document.relays) > MAX_RELAYS:
        raise BadInput(f"{path} has more than {MAX_RELAYS} relays, which is the limit. Take some out.")
    check_names(document.users)
    check_names(document.relays, "relay")
    return document


def _read_users_file(document: Document) -> list[Section]:
    path, sheet = document.file(document.top, "users_file"), document.top.text("users_sheet")
    if kind_of(path) is FileKind.WORKBOOK:
        return read_users_workbook(path, sheet)
    if sheet is not None:
        raise document.top.error("users_sheet", f"{path} is no workbook, and has no sheets. Take this key out.")
    return read_users(path, list(read_lines(path, MAX_SCENARIO)))


def check_names(nodes: list[Section], noun: str = "user") -> None:
    """Gives each user, or each relay, its name as text in one Unicode form, and sees that no two are the same."""
    seen: dict[str, Section] = {}
    for node in nodes:
        written = node.need("name", f"Give each {noun} a name of its own.")
        if isinstance(written, bool) or not isinstance(written, str | int):
            raise node.error("name", f"{written!r:.40} is no name. Write it in quotes.")
        try:
            name = node.values["name"] = check_name(unicodedata.normalize("NFC", str(written)))
        except BadInput as error:
            raise node.error("name", str(error)) from None
        if (first := seen.setdefault(name, node)) is not node:
            raise node.error("name", f"two {noun}s are named {name!r}; the other is at {first.place}. Rename one.")


def _decode(path: Path, lines: list[str]) -> dict[str, object]:
    try:
        return msgspec.toml.decode(_TYPESET.sub(_mend, "".join(lines)), type=dict[str, object])
    except RecursionError:
        raise BadInput(f"{path} nests brackets too deeply to be a scenario. Is it the right file?") from None
    except (msgspec.DecodeError, ValueError) as error:
        found = re.fullmatch(r"(.*) \(at line (\d+), column (\d+)\)", str(error), re.DOTALL)
        place, cause, shown = str(path), str(error), ""
        if found:
            place, cause = f"{path}, line {found[2]}, column {found[3]}", found[1]
            shown = f" in {lines[min(int(found[2]), len(lines)) - 1].strip()!r:.80}"
        raise BadInput(
            f"{place}: this is not TOML: {cause:.100}{shown}. Give each key once, with text in quotes, "
            "numbers as 1234.5 and paths with /."
        ) from None


def _mend(found: re.Match[str]) -> str:
    """What a word processor or a decimal comma made of a piece of TOML, put back."""
    match found.lastgroup:
        case "kept":
            return found[0]
        case "quoted":
            return f'"{found["quoted"]}"'
        case "decimal" | "sign":
            return re.sub(f"[{MINUSES}]", "-", found[0]).replace(",", ".")
        case "space":
            return " "
    return ""


def _read_sections(document: Document, written: dict[str, object]) -> None:
    path, top = document.path, document.top
    top.values = {key: value for key, value in written.items() if key not in (*TABLE_KEYS, "users", "relays")}
    with top.reading() as values:
        if (version := read_count("version", values.pop("version", VERSION), 1, 10**6)) > VERSION:
            raise top.error("version", f"this relaymarket reads version {VERSION}, not {version}. Install a newer one.")
    _check_keys(top, (*TOP_KEYS, *TABLE_KEYS, "users", "relays"))
    for name, known in TABLE_KEYS.items():
        if name in written:
            if not isinstance(table := written[name], dict):
                raise top.error(name, f"it must be one table. Write [{name}] on a line, and its keys below.")
            document.tables[name] = _check_keys(Section(f"{path}, [{name}]", table), known)
    document.users += _read_nodes(top, "user", written.get("users", []), USER_KEYS)
    document.relays += _read_nodes(top, "relay", written.get("relays", []), RELAYS_KEYS)
    if document.relays and "relay" in written:
        raise top.error("relays", "[[relays]] stands in place of [relay]. Move the keys of [relay] to each relay.")


def _read_nodes(top: Section, noun: str, tables: object, known: tuple[str, ...]) -> list[Section]:
    if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise top.error(f"{noun}s", f"it must be a list of tables. Write [[{noun}s]] above each {noun}'s keys.")
    nodes = []
    for number, table in enumerate(tables, 1):
        named = f" ({table['name']!r:.40})" if "name" in table else ""
        nodes.append(_check_keys(Section(f"{top.place}, {noun} {number}{named}", table), known))
    return nodes


def _check_keys(section: Section, known: tuple[str, ...]) -> Section:
    for key in section.values:
        if key in known:
            continue
        if key in TOP_KEYS:
            raise section.error(key, "it belongs at the top of the file. Move it above the first [table].")
        if homes := [f"[{name}]" for name, keys in TABLE_KEYS.items() if key in keys and not hint_at_sign(key, known)]:
            raise section.error(key, f"there is no such key here. Move it under {' or '.join(homes)}.")
        raise section.error(key, unknown_key(key, known))
    return section
