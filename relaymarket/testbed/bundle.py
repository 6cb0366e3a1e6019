"""What each host is sent: its wheels, its nodes' command lines and channels, and only the keys that they need."""

import json
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from hashlib import sha256
from importlib import resources
from pathlib import Path
from typing import Any

from protocol.keys import public_path, secret_path
from protocol.text import file_stem
from protocol.transport.address import Address
from relaymarket.runs.folder import RunFolder
from relaymarket.scenario import Scenario
from relaymarket.testbed import agent
from relaymarket.testbed.agent.folder import KEYS, LEDGER, LOGS, PLAN
from relaymarket.testbed.deployment import Deployment
from relaymarket.testbed.relay_address import listening_address, own_address


def observer_name(scenario: Scenario) -> str:
    """Whose key `watch` uses."""
    name = "observer"
    while name in scenario.names:
        name += "_"
    return name


@dataclass(frozen=True)
class Bundles:
    scenario: Scenario
    deployment: Deployment
    channels: Sequence[Path]  # in the order of the users

    def market_flags(self) -> list[str]:
        scenario, pace = self.scenario, self.deployment.pace
        flags = {
            "--power": repr(float(scenario.budget)),
            "--price": scenario.policy,
            "--reprice-every": scenario.reprice_every,
            "--users": len(scenario.names),
            "--rounds": self.deployment.last_round,
            "--interval": pace.interval,
            "--deadline": pace.deadline,
        }
        return [str(word) for flag, value in flags.items() if value is not None for word in (flag, value)]

    def digest(self) -> str:
        scenario = self.scenario
        channels = [sha256(path.read_bytes()).hexdigest() for path in self.channels]
        places = [scenario.relay_host, scenario.relay_address, *scenario.hosts]
        return sha256(json.dumps([self.market_flags(), list(scenario.names), places, channels]).encode()).hexdigest()

    def programs(self, host: str) -> list[str]:
        relay = ["relay_node"] if host == self.deployment.relay_host else []
        return relay + (["user_node"] if host in self.scenario.hosts else [])

    def write(self, path: Path, host: str, wheels: Sequence[Path], address: Address, feed_port: int) -> None:
        scenario = self.scenario
        files = {f"wheels/{wheel.name}": wheel for wheel in wheels}
        nodes = []
        peers: list[str | None] = [None]
        if host == self.deployment.relay_host:
            bind = listening_address(address)
            flags = ["--bind", bind, "--feed", bind._replace(port=feed_port), "--ledger", LEDGER, *self.market_flags()]
            nodes.append(_node(None, "relay_node", flags))
            peers += [*scenario.names, observer_name(scenario)]
        connect = own_address(address) if nodes else address
        for name, its_host, channel in zip(scenario.names, scenario.hosts, self.channels, strict=True):
            if its_host == host:
                its_channel, receipts = f"channels/{file_stem(name)}.jsonl", RunFolder(Path()).receipts_of(name)
                files[its_channel] = channel
                flags = ["--name", name, "--connect", connect, "--channel", its_channel, "--receipts", receipts]
                nodes.append({**_node(name, "user_node", [*flags, "--patience", "inf"]), "receipts": str(receipts)})
        keys = self.deployment.keys
        secrets = {str(secret_path(KEYS, node["name"])): secret_path(keys, node["name"]) for node in nodes}
        public_keys = {str(public_path(KEYS, name)): public_path(keys, name) for name in peers}
        plan = {"format": 1, "run": self.deployment.run, "nodes": nodes}
        plan |= {"secrets": list(secrets), "public_keys": list(public_keys)}
        with zipfile.ZipFile(path, "w", strict_timestamps=False) as bundle:
            for name, source in {**files, **secrets, **public_keys}.items():
                bundle.write(source, name)
            bundle.writestr("launch.py", (resources.files(agent) / "launch.py").read_bytes())
            bundle.writestr(str(PLAN), json.dumps(plan))


def _node(name: str | None, program: str, flags: Sequence[object]) -> dict[str, Any]:
    stem = LOGS / ("relay" if name is None else file_stem(name))
    arguments = ["-m", program, *map(str, flags), "--keys", str(KEYS), "--json"]
    return {"name": name, "arguments": arguments, "output": f"{stem}.jsonl", "log": f"{stem}.log"}
