"""What each host is sent beside its libraries: its nodes' commands and files, and only the keys that they need."""

import json
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec

from protocol.keys import public_path, secret_path
from protocol.text import file_stem
from protocol.transport.address import Address
from relaymarket.launch import programs
from relaymarket.launch.running_node import Launch
from relaymarket.results.folder import RunFolder
from relaymarket.testbed.addresses import Addresses, listening_address, own_address
from relaymarket.testbed.agent.folder import CHANNELS, KEYS, LEDGER, LOGS, PLAN
from relaymarket.testbed.experiment import Experiment, PlannedNode
from relaymarket.testbed.own_files import SAVED_SCENARIO

AIR_SCENARIO = Path("air")  # The folder on the air's host that holds the scenario and its channels.
AIR_STEM = "relay+air"  # No user's files can have this name.


def stem_of(role: str, name: str | None) -> str:
    """The name of a node's files, without their suffix."""
    return file_stem(name) if name is not None else AIR_STEM if role == "air" else "relay"


@dataclass(frozen=True)
class Bundles:
    experiment: Experiment
    addresses: Addresses

    def write(self, path: Path, host: str, folder: Path, python: str) -> None:
        """`folder` is the deployment's on the host, and `python` the host's interpreter."""
        deployment, nodes = self.experiment.deployment, self.experiment.nodes_on(host)
        owners = {node.name for node in nodes}  # The air has no key of its own, and takes the relay's.
        secrets = {secret_path(KEYS, name): secret_path(deployment.keys, name) for name in owners}
        public_keys = {public_path(KEYS, name): public_path(deployment.keys, name) for name in self._peers(nodes)}
        files = secrets | public_keys
        for node in nodes:
            files |= self._files_of(node)
        plan = {
            "format": 2,
            "run": deployment.run,
            "nodes": [self._entry(node, folder, python) for node in nodes],
            "secrets": list(map(str, secrets)),
            "public_keys": list(map(str, public_keys)),
        }
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1, strict_timestamps=False) as bundle:
            for place, source in files.items():
                bundle.write(source, place)
            bundle.writestr(str(PLAN), json.dumps(plan))

    def hand_out(self, node: PlannedNode) -> str:
        """Puts an external node's keys and channel in a folder here, and returns the line that says how to start it."""
        deployment = self.experiment.deployment
        folder = deployment.folder / "external" / stem_of(node.role, node.name)
        programs.copy_own_keys(deployment.keys, node.name, folder / KEYS)
        programs.copy_files(self._files_of(node), folder)
        settings = self._settings_of(node, folder) | {"receipts": None, "ledger": None}
        for setting, rule in node.own_files.rules.items():
            if ".py:" in rule:
                settings[setting] = folder / programs.folder_of(node.name) / rule
        return programs.external_instructions(node.name, settings)

    def _peers(self, nodes: list[PlannedNode]) -> list[str | None]:
        """Those whose public keys the nodes need."""
        scenario = self.experiment.scenario
        if any(node.role != "user" for node in nodes):
            return [None, *scenario.names, self.experiment.deployment.observer]
        return [None, *scenario.names] if scenario.open_book else [None]

    def _files_of(self, node: PlannedNode) -> dict[Path, Path]:
        if node.role == "air":
            return {AIR_SCENARIO / place: source for place, source in node.own_files.sources.items()}
        files = {programs.folder_of(node.name) / place: source for place, source in node.own_files.sources.items()}
        return files | ({_channel_place(node): node.channel} if node.channel else {})

    def _entry(self, node: PlannedNode, folder: Path, python: str) -> dict[str, Any]:
        """A node as the plan on its host describes it."""
        stem = LOGS / stem_of(node.role, node.name)
        entry = {
            "name": node.name,
            "role": node.role,
            "launch": msgspec.to_builtins(self._launch(node, folder, python)),
            # Our nodes exit 1 after a run with a rejection, but a script exits 1 on any exception.
            "crashes_with_1": bool(node.program.command),
            "output": f"{stem}.jsonl",
            "log": f"{stem}.log",
        }
        return entry | ({"receipts": str(RunFolder(Path()).receipts_of(node.name))} if node.name else {})

    def _launch(self, node: PlannedNode, folder: Path, python: str) -> Launch:
        settings = self._settings_of(node, folder)
        if node.role == "air":
            scenario = folder / AIR_SCENARIO / SAVED_SCENARIO
            command = [python, "-m", "relaymarket", "air", str(scenario), *programs.flags_of(settings)]
            return Launch(command=command, beside=[], variables={}, folder=str(folder))
        launch = programs.launch_of(node.program, settings, python, folder / programs.folder_of(node.name))
        if node.program.command:
            return launch
        if node.role == "user":
            channel_file = settings.pop("channel_file")
            settings |= {"a": None, "b": None, "d": None, "patience": "inf"}
            settings |= {"channel": None if self.addresses.air else channel_file}
        command = [python, "-m", f"{node.role}_node", *programs.flags_of(settings), "--json"]
        return msgspec.structs.replace(launch, command=command, variables=launch.variables if launch.beside else {})

    def _settings_of(self, node: PlannedNode, folder: Path) -> dict[str, object]:
        """`folder` holds the node's keys, channel and results."""
        relay = self.experiment.nodes[0]
        settings: dict[str, object] = {"keys": folder / KEYS}
        if self.addresses.air:
            air = self.experiment.nodes[-1]
            if node is air:
                return settings | {"bind": listening_address(self.addresses.air)}
            settings["air"] = _as_seen_from(node, air, self.addresses.air)
        if node is relay:
            return self._relay_settings(folder) | settings | node.own_files.rules
        connect = _as_seen_from(node, relay, self.addresses.relay)
        return {"connect": connect, **self._user_settings(node, folder), **settings, **node.own_files.rules}

    def _relay_settings(self, folder: Path) -> dict[str, object]:
        deployment = self.experiment.deployment
        bind = listening_address(self.addresses.relay)
        return {
            **vars(self.experiment.settings),
            "bind": bind,
            "feed": self.addresses.feed and bind._replace(port=self.addresses.feed.port),
            "users": sum(host not in deployment.without for host in deployment.users.values()),
            "ledger": folder / LEDGER,
        }

    def _user_settings(self, node: PlannedNode, folder: Path) -> dict[str, object]:
        assert node.name and node.channel
        scenario = self.experiment.scenario
        with node.channel.open() as lines:
            first = json.loads(lines.readline())
        return {
            "name": node.name,
            **{key: first[key] for key in ("a", "b", "d")},
            "channel_file": folder / _channel_place(node),
            "receipts": RunFolder(folder).receipts_of(node.name),
            "patience": programs.ENDLESS_PATIENCE,
            "scheme": scenario.scheme,
            "open_book": scenario.open_book,
        }


def _channel_place(user: PlannedNode) -> Path:
    return CHANNELS / f"{stem_of(user.role, user.name)}.jsonl"


def _as_seen_from(caller: PlannedNode, listener: PlannedNode, address: Address) -> Address:
    return own_address(address) if caller.host and caller.host == listener.host else address
