"""The lab's own files that travel to a node's host: those of `files`, its rules, and the air's scenario."""

import ast
import os
import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

from protocol.errors import BadInput
from relaymarket.launch.plan import PlannedNode
from relaymarket.launch.programs import files_of, files_under
from relaymarket.readers.files.kinds import FileKind, kind_of
from relaymarket.rules.rule import Rule
from relaymarket.scenario import Scenario
from relaymarket.scenario.sections.rules import rule_file
from relaymarket.testbed.libraries.repack import OUR_PACKAGES
from relaymarket.testbed.libraries.wheels import OPTIONAL

SAVED_SCENARIO = "scenario.toml"


@dataclass(frozen=True)
class OwnFiles:
    """Each place is a path from the folder in which the node runs."""

    sources: dict[Path, Path]  # By place.
    rules: dict[str, str]  # By setting, such as "price": the rule as it is named from that folder.

    @classmethod
    def of(cls, planned: PlannedNode, scenario_folder: Path) -> "OwnFiles":
        """Each rule is loaded, so that a bad one reaches no host."""
        own = cls(files_of(planned.program, scenario_folder), {})
        for setting, text in planned.own_rules.items():
            Rule.load(text)
            own.rules[setting] = own._add_rule(text, scenario_folder)
        return own

    @classmethod
    def of_scenario(cls, scenario: Scenario, folder: Path) -> "OwnFiles":
        """Saves the scenario in a new folder, with the files that it reads."""
        folder.mkdir()
        scenario.save(folder / SAVED_SCENARIO)
        return cls({place: folder / place for place in files_under(folder)}, {})

    def optional_libraries(self) -> set[str]:
        """Those that the Python files import, and SciPy if there is a MATLAB file to read."""
        files = self.sources.values()
        libraries = {name for file in files for name in _imports(file) if name in OPTIONAL}
        if any(kind_of(file) is FileKind.MAT for file in files):
            libraries.add("scipy")
        return libraries

    def _add_rule(self, text: str, scenario_folder: Path) -> str:
        home, _, attribute = text.rpartition(":")
        if not rule_file(text):
            package = home.partition(".")[0]
            spec = find_spec(package)
            if spec and package not in (*OUR_PACKAGES, *sys.stdlib_module_names):
                for location in spec.submodule_search_locations or [spec.origin or ""]:
                    self._add_with_imports(Path(location), Path())
            return text
        source, folder = Path(os.path.normpath(home)), Path(os.path.normpath(scenario_folder.absolute()))
        place = source.relative_to(folder) if source.is_relative_to(folder) else Path(source.name)
        self._add_with_imports(source, place.parent)
        return f"{place}:{attribute}"

    def _add_with_imports(self, module: Path, place: Path) -> None:
        """Adds a file or a package, and the modules beside it that it imports, and so on."""
        waiting, seen = [module], {module}
        while waiting:
            source = waiting.pop()
            files = {place / source.name / inner: source / inner for inner in files_under(source)}
            for its_place, file in files.items():
                if not (other := self.sources.setdefault(its_place, file)).samefile(file):
                    raise BadInput(f"{other} and {file} would both become {its_place} on a host. Rename one of them.")
            if source.parent.name not in ("site-packages", "dist-packages"):
                neighbours = set(_modules_in(source.parent, files.values())) - seen
                waiting += neighbours
                seen |= neighbours


def _modules_in(folder: Path, importers: Iterable[Path]) -> Iterator[Path]:
    for name in {name for importer in importers for name in _imports(importer)}:
        if name not in (*OUR_PACKAGES, *sys.stdlib_module_names):
            if (folder / f"{name}.py").is_file():
                yield folder / f"{name}.py"
            elif any((folder / name).glob("*.py")):
                yield folder / name


def _imports(file: Path) -> Iterator[str]:
    if file.suffix != ".py":
        return
    try:
        tree = ast.parse(file.read_bytes())
    except (SyntaxError, ValueError):
        return  # It may be for another Python. If it is wrong, its node will say where.
    for statement in ast.walk(tree):
        if isinstance(statement, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in statement.names)
        elif isinstance(statement, ast.ImportFrom) and statement.module and not statement.level:
            yield statement.module.partition(".")[0]
