"""What each host is sent beside its libraries: its nodes' commands and files, and only the keys that they need."""

import json
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec

from protocol.keys import public_path, secret_path
from protocol.node import RELAY, Node
from protocol.text import file_stem
from protocol.transport.address import Address
from relaymarket.launch import programs
from relaymarket.launch.running_node import Launch
from relaymarket.results.folder import RunFolder
from relaymarket.results.relay_folders import relay_folder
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
        secrets: dict[Path, Path] = {}
        public_keys: dict[Path, Path] = {}
        for relay in self.experiment.relays:
            there, here = KEYS / file_stem(relay), deployment.keys_of(relay)
            members = [placed for placed in nodes if placed.role != "relay" or placed.relay == relay]
            # The air has no key of its own, and takes the relay's.
            owners = {placed.node if placed.role == "user" else RELAY for placed in members}
            secrets |= {secret_path(there, owner): secret_path(here, owner) for owner in owners}
            public_keys |= {public_path(there, peer): public_path(here, peer) for peer in self._peers(members)}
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
        return everyone if any(market.terms.open_book for market in scenario.markets) else [RELAY]

    def _files_of(self, placed: PlacedNode) -> dict[Path, Path]:
        if placed.role == "air":
            return {AIR_SCENARIO / place: source for place, source in placed.own_files.sources.items()}
        files = {programs.folder_of(placed.node) / place: source for place, source in placed.own_files.sources.items()}
        return files | {_channel_place(placed, relay): source for relay, source in placed.channels.items()}

    def _entry(self, placed: PlacedNode, folder: Path, python: str) -> dict[str, Any]:
        """A node as the plan on its host describes it."""
        stem = LOGS / placed.node.stem
        entry = {
            "name": placed.relay or placed.node.stored_name,
            "role": placed.role,
            "launch": msgspec.to_builtins(self._launch(placed, folder, python)),
            # Our nodes exit 1 after a run with a rejection, but a script exits 1 on any exception.
            "crashes_with_1": bool(placed.program.command),
            "output": f"{stem}.jsonl",
            "log": f"{stem}.log",
        }
        if placed.role == "user":
            entry["receipts"] = str(RunFolder(Path()).receipts_of(placed.node.name))
        if placed.relay:
            entry["ledger"] = str(relay_folder(Path(), placed.relay) / LEDGER)
        return entry

    def _launch(self, placed: PlacedNode, folder: Path, python: str) -> Launch:
        if placed.role == "user" and self.experiment.scenario.relays:
            command = [python, "-m", "user_node", "--json", *self._flags_for_several_relays(placed, folder)]
            return Launch(
                command=command, beside=[], variables={}, folder=str(folder / programs.folder_of(placed.node))
            )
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

    def _flags_for_several_relays(self, user: PlacedNode, folder: Path) -> list[str]:
        """Those for all relays come first. Then each relay's own follow its --relay."""
        groups: dict[str, dict[str, object]] = {"": {"keys": folder / KEYS, "receipts": folder, "patience": "inf"}}
        for relay, listener in self.experiment.relays.items():
            connect = _as_seen_from(user, listener, self.addresses.relays[relay])
            groups[relay] = {"relay": relay, "connect": connect, "channel": folder / _channel_place(user, relay)}
        for setting, value in (user.settings | user.own_files.rules).items():
            relay, _, key = setting.rpartition("/")
            groups[relay][key] = value
        return [flag for settings in groups.values() for flag in programs.as_flags(settings)]

    def _settings_of(self, placed: PlacedNode, folder: Path) -> dict[str, object]:
        """`folder` holds the node's keys, channel and results."""
        settings: dict[str, object] = {"keys": folder / KEYS / file_stem(placed.relay)}
        if self.addresses.air:
            air = self.experiment.nodes[-1]
            if placed is air:
                return settings | {"bind": listening_address(self.addresses.air)}
            settings["air"] = _as_seen_from(placed, air, self.addresses.air)
        if placed.role == "relay":
            return self._relay_settings(placed, folder) | settings | placed.own_files.rules
        connect = _as_seen_from(placed, self.experiment.relays[""], self.addresses.relays[""])
        return {"connect": connect, **self._user_settings(placed, folder), **settings, **placed.own_files.rules}

    def _relay_settings(self, placed: PlacedNode, folder: Path) -> dict[str, object]:
        deployment = self.experiment.deployment
        bind = listening_address(self.addresses.relays[placed.relay])
        feed = self.addresses.feeds.get(placed.relay)
        return {
            **placed.settings,
            "relay": placed.relay,
            "bind": bind,
            "feed": feed and bind._replace(port=feed.port),
            "users": sum(host not in deployment.without for host in deployment.users.values()),
            "ledger": relay_folder(folder, placed.relay) / LEDGER,
        }

    def _user_settings(self, placed: PlacedNode, folder: Path) -> dict[str, object]:
        with placed.channels[""].open() as lines:
            first = json.loads(lines.readline())
        return {
            **placed.settings,
            **{key: first[key] for key in ("a", "b", "d")},
            "channel_file": folder / _channel_place(placed, ""),
            "receipts": RunFolder(folder).receipts_of(placed.node.name),
            "patience": programs.ENDLESS_PATIENCE,
        }


def _channel_place(user: PlacedNode, relay: str) -> Path:
    return CHANNELS / file_stem(relay) / f"{user.node.stem}.jsonl"


def _as_seen_from(caller: PlacedNode, listener: PlacedNode, address: Address) -> Address:
    return own_address(address) if caller.host and caller.host == listener.host else address
