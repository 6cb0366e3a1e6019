"""Writes a scenario to another folder, with a copy of each file that its market depends on."""

import filecmp
import shutil
from itertools import count
from pathlib import Path

import msgspec

from relaymarket.readers.section import Section
from relaymarket.scenario.sections.document import FILE_KEYS, VERSION, Document
from relaymarket.scenario.sections.rules import RULE_KEYS, from_folder, rule_file

INPUTS = "inputs"  # The copies go into this folder, beside the saved scenario.


def save(document: Document, path: Path) -> None:
    """The users are written out, and measurements and rules are copied. A program's `files` stay where they are."""
    copies: dict[Path, str] = {}

    def copy_of(file: Path) -> str:
        if file not in copies:
            copies[file] = _copy(file, path.parent)
        return copies[file]

    def moved(section: Section) -> dict[str, object]:
        values = dict(section.values)
        for key, value in section.values.items():
            if key == "file" or (section is document.tables.get("channels") and str(value).lower().endswith(".npy")):
                values[key] = copy_of(document.file(section, key))
            elif key == "files" and isinstance(value, list):
                values[key] = [str(document.folder / str(file)) for file in value]
            elif key in RULE_KEYS and rule_file(value):
                file, _, name = from_folder(str(value), document.folder).rpartition(":")
                values[key] = f"{copy_of(Path(file)) if Path(file).is_file() else file}:{name}"
        return values

    top = {key: value for key, value in moved(document.top).items() if key not in FILE_KEYS}
    tables = {name: moved(table) for name, table in document.tables.items() if table.values or name != "defaults"}
    users = [moved(user) for user in document.users]
    path.write_bytes(msgspec.toml.encode({"version": VERSION, **top, **tables, "users": users}))


def _copy(file: Path, folder: Path) -> str:
    """Returns the copy's path from the folder. It keeps its name, since a rule is known by the name of its file."""
    places = (Path(INPUTS, str(serial or ""), file.name) for serial in count())
    place = next(place for place in places if _is_free_for(file, folder / place))
    if not (folder / place).exists():
        (folder / place).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(file, folder / place)
    return place.as_posix()


def _is_free_for(file: Path, place: Path) -> bool:
    return not place.exists() or filecmp.cmp(file, place, shallow=False)
