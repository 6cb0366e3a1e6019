"""The files of a running demo. Secret keys and the users' channels lie in a scratch folder, which is never kept."""

import json
import pickle
import shutil
import sys
from collections.abc import Mapping, Sequence
from itertools import islice
from pathlib import Path

from protocol.keys import make_keys, public_path
from protocol.node import RELAY, Node
from relaymarket.demo.channel_file import write_channels
from relaymarket.demo.options import Options, is_foreign
from relaymarket.launch.plan import Plan
from relaymarket.launch.programs import copy_files, copy_own_keys, files_of, folder_of, launch_of
from relaymarket.launch.running_node import Launch
from relaymarket.output_files import writing_to
from relaymarket.results.folder import RunFolder
from relaymarket.results.rows import TrueChannel, true_channels
from relaymarket.scenario import Amplitudes, Channels, Program, Scenario


class RunFiles:
    def __init__(self, scenario: Scenario, plan: Plan, options: Options, scratch: Path) -> None:
        self.programs = {planned.node: planned.program for planned in plan.nodes if planned.program != Program()}
        sources = {node: files_of(program, scenario.folder) for node, program in self.programs.items()}

        self.channel_rounds = scenario.rounds if scenario.varies and not (options.live or scenario.radio) else 1
        if self.channel_rounds > 1 or (self.programs and not options.live):
            scenario.check_channels_fit()

        self._scratch = scratch
        self.folder = RunFolder(RunFolder.create(options.out or scratch / "run").path.absolute())
        # A live relay needs a ledger to come back to, and a foreign one's rounds are read from its ledger.
        self.keeps_records = bool(options.out or options.live or is_foreign(scenario.relay_program))
        if options.out or scenario.radio:
            scenario.save(self.folder.scenario)
        self.keys = None if options.insecure else scratch / "keys"
        self.add_keys(scenario.names)
        for node, files in sources.items():
            with writing_to(self.folder.path):
                copy_files(files, self.folder.path / folder_of(node))

        self.channels = scratch / "channels.bin"
        self.links = scratch / "links.pickle"
        with writing_to(self.channels):
            write_channels(self.channels, islice(scenario.channels(), self.channel_rounds))
        self._latest_channels = true_channels(scenario.names, *next(scenario.channels()))
        with writing_to(options.out or scratch):
            self.measurements = self._write_measurements(scenario, options)

    def add_keys(self, names: Sequence[str]) -> None:
        if self.keys:
            make_keys(self.keys, names)
        if self.keys and self.keeps_records:
            self.folder.keys.mkdir(exist_ok=True)
            for node in RELAY, *map(Node.user, names):
                shutil.copy(public_path(self.keys, node), self.folder.keys)

    def log_of(self, node: Node, suffix: str = ".log") -> Path:
        return self.folder.logs / f"{node.stem}{suffix}"

    def receipts_of(self, name: str) -> str | None:
        return str(self.folder.receipts_of(name)) if self.keeps_records else None

    def set_channels(self, round: int, names: Sequence[str], channels: Channels) -> None:
        """Give the users of a live demo their channels for the round that is about to open."""
        write_channels(self.channels, [channels])
        before, self._latest_channels = self._latest_channels, true_channels(names, *channels)
        for name, path in self.measurements.items():
            if self._latest_channels[name] != before[name]:
                _append_measurement(path, round, self._latest_channels[name])

    def set_links(self, names: Sequence[str], amplitudes: Amplitudes) -> None:
        """Give the air of a live demo its links for the round that is about to open."""
        draft = self.links.with_suffix(".new")
        draft.write_bytes(pickle.dumps((names, amplitudes)))
        draft.replace(self.links)

    def launch_of(self, node: Node, settings: Mapping[str, object]) -> tuple[Launch, dict[str, object]]:
        """How to start a node's own programs, and all the settings that they are given."""
        settings = dict(settings)
        if self.keys:
            own_keys = self._scratch / "keys-of" / node.stem
            copy_own_keys(self.keys, node, own_keys)
            settings["keys"] = own_keys
        if node.role == "user":
            name = node.name
            settings |= dict(zip("abd", self._latest_channels[name], strict=True))
            settings |= {"channel_file": self.measurements[name], "receipts": self.receipts_of(name)}
        return launch_of(self.programs[node], settings, sys.executable, self.folder.path / folder_of(node)), settings

    def _write_measurements(self, scenario: Scenario, options: Options) -> dict[str, Path]:
        """A user with programs of its own gets its channels as the JSON Lines that `user --channel` follows."""
        folder = (self.folder.path if options.out else self._scratch) / "channels"
        paths = {node.name: folder / f"{node.stem}.jsonl" for node in self.programs if node.role == "user"}
        if not paths:
            return {}
        if options.live:
            folder.mkdir()
            for name, path in paths.items():
                _append_measurement(path, 1, self._latest_channels[name])
        else:
            for unused in set(scenario.write_channels(folder)) - set(paths.values()):
                unused.unlink()
        return paths


def _append_measurement(path: Path, round: int, channel: TrueChannel) -> None:
    with path.open("a") as file:
        file.write(json.dumps({"round": round, **dict(zip("abd", channel, strict=True))}) + "\n")
