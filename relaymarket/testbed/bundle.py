"""What each host is sent beside its libraries: its nodes' commands and files, and only the keys that they need."""

import json
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec

from protocol.keys import public_path, secret_path
from protocol.node import RELAY, Node
from protocol.transport.address import Address
from relaymarket.launch import programs
from relaymarket.launch.running_node import Launch
from relaymarket.results.folder import RunFolder
from relaymarket.testbed.addresses import Addresses, listening_address, own_address
from relaymarket.testbed.agent.folder import CHANNELS, KEYS, LEDGER, LOGS, PLAN
from relaymarket.testbed.experiment import Experiment, PlacedNode
from relaymarket.testbed.own_files import SAVED_SCENARIO

AIR_SCENARIO = Path("air")  # The folder on the air's host that holds the scenario and its channels.


@dataclass(frozen=True)
class Bundles:
    experiment: Experiment
    addresses: Addresses

    def write(self, path: Path, host: str, folder: Path, python: str) -> None:
        """`folder` is the deployment's on the host, and `python` the host's interpreter."""
        deployment, nodes = self.experiment.deployment, self.experiment.nodes_on(host)
        # The air has no key of its own, and takes the relay's.
        owners = {RELAY if placed.role == "air" else placed.node for placed in nodes}
        secrets = {secret_path(KEYS, owner): secret_path(deployment.keys, owner) for owner in owners}
        public_keys = {public_path(KEYS, peer): public_path(deployment.keys, peer) for peer in self._peers(nodes)}
        files = secrets | public_keys
        for placed in nodes:
            files |= self._files_of(placed)
        plan = {
            "format": 2,
            "run": deployment.run,
            "nodes": [self._entry(placed, folder, python) for placed in nodes],
            "secrets": list(map(str, secrets)),
            "public_keys": list(map(str, public_keys)),
        }
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1, strict_timestamps=False) as bundle:
            for place, source in files.items():
                bundle.write(source, place)
            bundle.writestr(str(PLAN), json.dumps(plan))

    def hand_out(self, placed: PlacedNode) -> str:
        """Puts an external node's keys and channel in a folder here, and returns the line that says how to start it."""
        deployment = self.experiment.deployment
        folder = deployment.folder / "external" / placed.node.stem
        programs.copy_own_keys(deployment.keys, placed.node, folder / KEYS)
        programs.copy_files(self._files_of(placed), folder)
        settings = self._settings_of(placed, folder) | {"receipts": None, "ledger": None}
        for setting, rule in placed.own_files.rules.items():
            if ".py:" in rule:
                settings[setting] = folder / programs.folder_of(placed.node) / rule
        return programs.external_instructions(placed.node, settings)

    def _peers(self, nodes: list[PlacedNode]) -> list[Node]:
        """Those whose public keys the nodes need."""
        scenario = self.experiment.scenario
        everyone = [RELAY, *map(Node.user, scenario.names)]
        if any(placed.role != "user" for placed in nodes):
            return [*everyone, Node.user(self.experiment.deployment.observer)]
        return everyone if scenario.terms.open_book else [RELAY]

    def _files_of(self, placed: PlacedNode) -> dict[Path, Path]:
        if placed.role == "air":
            return {AIR_SCENARIO / place: source for place, source in placed.own_files.sources.items()}
        files = {programs.folder_of(placed.node) / place: source for place, source in placed.own_files.sources.items()}
        return files | ({_channel_place(placed): placed.channel} if placed.channel else {})

    def _entry(self, placed: PlacedNode, folder: Path, python: str) -> dict[str, Any]:
        """A node as the plan on its host describes it."""
        stem = LOGS / placed.node.stem
        entry = {
            "name": placed.node.stored_name,
            "role": placed.role,
            "launch": msgspec.to_builtins(self._launch(placed, folder, python)),
            # Our nodes exit 1 after a run with a rejection, but a script exits 1 on any exception.
            "crashes_with_1": bool(placed.program.command),
            "output": f"{stem}.jsonl",
            "log": f"{stem}.log",
        }
        if placed.role == "user":
            entry["receipts"] = str(RunFolder(Path()).receipts_of(placed.node.name))
        return entry

    def _launch(self, placed: PlacedNode, folder: Path, python: str) -> Launch:
        settings = self._settings_of(placed, folder)
        if placed.role == "air":
            scenario = folder / AIR_SCENARIO / SAVED_SCENARIO
            command = [python, "-m", "relaymarket", "air", str(scenario), *programs.as_flags(settings)]
            return Launch(command=command, beside=[], variables={}, folder=str(folder))
        launch = programs.launch_of(placed.program, settings, python, folder / programs.folder_of(placed.node))
        if placed.program.command:
            return launch
        if placed.role == "user":
            channel_file = settings.pop("channel_file")
            settings |= {"a": None, "b": None, "d": None, "patience": "inf"}
            settings |= {"channel": None if self.addresses.air else channel_file}
        command = [python, "-m", f"{placed.role}_node", *programs.as_flags(settings), "--json"]
        return msgspec.structs.replace(launch, command=command, variables=launch.variables if launch.beside else {})

    def _settings_of(self, placed: PlacedNode, folder: Path) -> dict[str, object]:
        """`folder` holds the node's keys, channel and results."""
        relay = self.experiment.nodes[0]
        settings: dict[str, object] = {"keys": folder / KEYS}
        if self.addresses.air:
            air = self.experiment.nodes[-1]
            if placed is air:
                return settings | {"bind": listening_address(self.addresses.air)}
            settings["air"] = _as_seen_from(placed, air, self.addresses.air)
        if placed is relay:
            return self._relay_settings(folder) | settings | placed.own_files.rules
        connect = _as_seen_from(placed, relay, self.addresses.relay)
        return {"connect": connect, **self._user_settings(placed, folder), **settings, **placed.own_files.rules}

    def _relay_settings(self, folder: Path) -> dict[str, object]:
        deployment = self.experiment.deployment
        bind = listening_address(self.addresses.relay)
        return {
            **self.experiment.nodes[0].settings,
            "bind": bind,
            "feed": self.addresses.feed and bind._replace(port=self.addresses.feed.port),
            "users": sum(host not in deployment.without for host in deployment.users.values()),
            "ledger": folder / LEDGER,
        }

    def _user_settings(self, placed: PlacedNode, folder: Path) -> dict[str, object]:
        assert placed.channel
        with placed.channel.open() as lines:
            first = json.loads(lines.readline())
        return {
            **placed.settings,
            **{key: first[key] for key in ("a", "b", "d")},
            "channel_file": folder / _channel_place(placed),
            "receipts": RunFolder(folder).receipts_of(placed.node.name),
            "patience": programs.ENDLESS_PATIENCE,
        }


def _channel_place(user: PlacedNode) -> Path:
    return CHANNELS / f"{user.node.stem}.jsonl"


def _as_seen_from(caller: PlacedNode, listener: PlacedNode, address: Address) -> Address:
    return own_address(address) if caller.host and caller.host == listener.host else address
