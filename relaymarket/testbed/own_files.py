"""The lab's own files that travel to a node's host: those of `files`, its rules, and the air's scenario."""

import os
from dataclasses import dataclass
from pathlib import Path

from protocol.errors import BadInput
from relaymarket.launch.plan import PlannedNode
from relaymarket.launch.programs import files_of
from relaymarket.readers.files.kinds import FileKind, kind_of
from relaymarket.rules.rule import Rule
from relaymarket.scenario import Scenario
from relaymarket.scenario.needed_files import START_MARK, files_under, imports_of, sources_of_module, with_imports
from relaymarket.scenario.sections.rules import rule_file
from relaymarket.testbed.libraries.wheels import OPTIONAL

SAVED_SCENARIO = "scenario.toml"


@dataclass(frozen=True)
class OwnFiles:
    """Each place is a path from the folder in which the node runs."""

    sources: dict[Path, Path]  # By place.
    rules: dict[str, str]  # By setting, such as "price": the rule as it is named from that folder.

    @classmethod
    def of(cls, planned: PlannedNode, scenario_folder: Path) -> OwnFiles:
        """Each rule is loaded, so that a bad one reaches no host."""
        own = cls(files_of(planned.program, scenario_folder), {})
        # A rule lies among the node's files as it does here, also where their paths start in another folder.
        starts = (written.partition(START_MARK)[0] for written in planned.program.files if START_MARK in written)
        start = scenario_folder / next(starts, "")
        for setting, text in planned.own_rules.items():
            Rule.load(text)
            own.rules[setting] = own._add_rule(text, start)
        return own

    @classmethod
    def of_scenario(cls, scenario: Scenario, folder: Path) -> OwnFiles:
        """Saves the scenario in a new folder, with the files that it reads."""
        folder.mkdir()
        scenario.save(folder / SAVED_SCENARIO, with_programs=False)
        return cls({place: folder / place for place in files_under(folder)}, {})

    def optional_libraries(self) -> set[str]:
        """Those that the Python files import, and SciPy if there is a MATLAB file to read."""
        files = self.sources.values()
        libraries = {name for file in files for name in imports_of(file) if name in OPTIONAL}
        if any(kind_of(file) is FileKind.MAT for file in files):
            libraries.add("scipy")
        return libraries

    def _add_rule(self, text: str, scenario_folder: Path) -> str:
        home, _, attribute = text.rpartition(":")
        if not rule_file(text):
            for source in sources_of_module(home):
                self._add_with_imports(source, Path())
            return text
        source, folder = Path(os.path.normpath(home)), Path(os.path.normpath(scenario_folder.absolute()))
        place = source.relative_to(folder) if source.is_relative_to(folder) else Path(source.name)
        self._add_with_imports(source, place.parent)
        return f"{place}:{attribute}"

    def _add_with_imports(self, module: Path, place: Path) -> None:
        """Adds a file or a package, and the modules beside it that it imports, and so on."""
        for file in with_imports(module):
            its_place = place / file.relative_to(module.parent)
            if not (other := self.sources.setdefault(its_place, file)).samefile(file):
                raise BadInput(f"{other} and {file} would both become {its_place} on a host. Rename one of them.")
