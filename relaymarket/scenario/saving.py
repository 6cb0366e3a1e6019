"""Writes a scenario to another folder, with a copy of each file that its market depends on."""

import filecmp
import os
import shutil
from itertools import count
from pathlib import Path

import msgspec

from protocol.rule_names import is_own_rule
from relaymarket.output_files import writing_to
from relaymarket.readers.section import Section
from relaymarket.scenario.needed_files import (
    START_MARK,
    files_under,
    is_installed,
    place_of,
    source_of,
    sources_of_module,
    with_imports,
)
from relaymarket.scenario.sections.document import FILE_KEYS, VERSION, Document
from relaymarket.scenario.sections.rules import RULE_KEYS, from_folder, rule_file

INPUTS = "inputs"  # The copies go into this folder, beside the saved scenario.


def save(document: Document, path: Path, with_programs: bool) -> None:
    """The users are written out. Measurements and rules are copied, and with `with_programs` so are all `files`."""
    inputs = _Inputs(path.parent, document.folder)
    nodes = [*document.relays, *document.users]
    has_files = any(section.values.get("files") for section in (*document.tables.values(), *nodes))

    def moved(section: Section) -> dict[str, object]:
        values = dict(section.values)
        for key, value in section.values.items():
            if key == "file" or (section is document.tables.get("channels") and str(value).lower().endswith(".npy")):
                values[key] = inputs.add_file(document.file(section, key))
            elif key == "files" and isinstance(value, list):
                values[key] = inputs.add_programs_files(value) if with_programs else []
            elif key in RULE_KEYS and rule_file(value):
                file, _, name = from_folder(str(value), document.folder).rpartition(":")
                values[key] = f"{inputs.add_rule(Path(file), has_files) if Path(file).is_file() else file}:{name}"
            elif key in RULE_KEYS and isinstance(value, str) and is_own_rule(value):
                values[key] = inputs.add_module(value)
        return values

    with writing_to(path.parent):
        top = {key: value for key, value in moved(document.top).items() if key not in FILE_KEYS}
        tables = {name: moved(table) for name, table in document.tables.items() if table.values or name != "defaults"}
        if document.relays:
            del tables["relay"]
        relays = {"relays": [moved(relay) for relay in document.relays]} if document.relays else {}
        users = [moved(user) for user in document.users]
        path.write_bytes(msgspec.toml.encode({"version": VERSION, **top, **tables, **relays, "users": users}))


class _Inputs:
    """Makes the copies. Each method returns what the saved scenario says in place of the original's path."""

    def __init__(self, folder: Path, scenario_folder: Path) -> None:
        self._folder = folder
        self._scenario_folder = scenario_folder
        self._copied: dict[tuple[Path, Path], Path] = {}  # Many users may name the same source for the same place.

    def add_file(self, file: Path) -> str:
        return (self._copy(file, Path(file.name)) / file.name).as_posix()

    def add_rule(self, file: Path, keeps_path: bool) -> str:
        """It keeps its name, by which it is known. With `keeps_path` it also finds its data where it did."""
        written = os.path.relpath(file, self._scenario_folder)
        place = place_of(written, self._scenario_folder) if keeps_path else Path(file.name)
        return (self._copy(file, place, is_module=True) / place).as_posix()

    def add_module(self, rule: str) -> str:
        """A module of one file is then named as that file. A package keeps its name, which its own imports use."""
        module, _, name = rule.rpartition(":")
        for source in sources_of_module(module):
            if not is_installed(source):
                copy = self.add_rule(source, keeps_path=False)
                if source.suffix == ".py":
                    return f"{copy}:{name}"
        return rule

    def add_programs_files(self, paths: list[str]) -> list[str]:
        saved = []
        for written in paths:
            source, place = source_of(written, self._scenario_folder), place_of(written, self._scenario_folder)
            if not source.exists():
                saved.append(str(source))
            elif any(files_under(source)):
                saved.append(f"{self._copy(source, place).as_posix()}{START_MARK}{place.as_posix()}")
        return saved

    def _copy(self, source: Path, place: Path, is_module: bool = False) -> Path:
        """Copies into the first of inputs, inputs/1 and so on where no other file is in the way, and returns that."""
        if not is_module and (source, place) in self._copied:
            return self._copied[source, place]
        if is_module:
            files = {place.parent / file.relative_to(source.parent): file for file in with_imports(source)}
        else:
            files = {place / inner: source / inner for inner in files_under(source)}
        homes = (Path(INPUTS, str(serial or "")) for serial in count())
        home = next(home for home in homes if _has_room_for(files, self._folder / home))
        for its_place, file in files.items():
            if not (copy := self._folder / home / its_place).exists():
                copy.parent.mkdir(parents=True, exist_ok=True)
                shutil.copy(file, copy)
        self._copied[source, place] = home
        return home


def _has_room_for(files: dict[Path, Path], home: Path) -> bool:
    return all(
        not (home / place).exists() or filecmp.cmp(file, home / place, shallow=False) for place, file in files.items()
    )
