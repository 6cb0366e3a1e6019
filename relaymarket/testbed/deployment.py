"""What the controller remembers of a scenario file's deployment, so that later commands need only the file's name."""

import fcntl
import logging
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from hashlib import sha256
from pathlib import Path
from typing import Literal

import msgspec

from protocol.errors import BadInput
from relaymarket.scenario import Scenario, load
from relaymarket.testbed.answers import HostState
from relaymarket.testbed.hosts import Hosts

log = logging.getLogger(__name__)

# What ssh takes as a destination, less whatever a shell, a template or ssh's own options could make something of.
SSH_NAME = re.compile(r"(ssh://)?\w[\w.@:+-]*|::[0-9a-fA-F:.]+")


class Access(msgspec.Struct, frozen=True):
    """The flags that say how to reach the hosts. Each holds until it is given anew."""

    ssh_config: Path | None = None
    pythons: list[str] = []  # each PATH or HOST=PATH


class Pace(msgspec.Struct, frozen=True):
    """The flags that shape a run; None where not given."""

    rounds: int | None = None
    interval: float | None = None
    deadline: float | None = None

    def over(self, earlier: "Pace") -> "Pace":
        given = {flag: value for flag, value in msgspec.structs.asdict(self).items() if value is not None}
        return msgspec.structs.replace(earlier, **given)


class Deployment(msgspec.Struct, kw_only=True):
    format: Literal[1] = 1
    file: str
    hosts: list[str]  # the relay's comes first
    run: str = ""  # tells this run's files from an earlier one's; empty until `up` or `collect`
    digest: str = ""  # of all that the nodes were given
    pace: Pace = Pace()
    last_round: int | None = None
    feed: str | None = None
    observer: str = ""  # the name on the key that the feed admits
    ssh_config: str | None = None
    pythons: dict[str, str] = {}
    out: str | None = None
    collected: dict[str, dict[str, int]] = {}  # by host, the extent of what is in `out`

    @classmethod
    def remembered(cls, file: Path) -> "Deployment | None":
        path = _record_folder(file) / "deployment.json"
        try:
            return msgspec.json.decode(path.read_bytes(), type=cls) if path.exists() else None
        except msgspec.DecodeError as error:
            raise BadInput(
                f"{path} is damaged, or from a newer relaymarket ({error}). Upgrade, or remove it."
            ) from None

    @classmethod
    def of(cls, scenario: Scenario, file: Path) -> "Deployment":
        placed = {"[relay]": scenario.relay_host}
        placed |= {f"the user {name}": host for name, host in zip(scenario.names, scenario.hosts, strict=True)}
        if homeless := [who for who, host in placed.items() if not host]:
            more = f" and {len(homeless) - 5} more" if len(homeless) > 5 else ""
            raise BadInput(
                f"{file}: no `host` for {', '.join(homeless[:5])}{more}. Give each the name that you would give ssh."
            )
        hosts = list(dict.fromkeys(filter(None, placed.values())))
        if odd := [f"  {host!r}" for host in hosts if not SSH_NAME.fullmatch(host)]:
            headline = f"{file}: a `host` is an SSH alias, a host name or user@host. These are not:"
            raise BadInput("\n".join([headline, *odd]))
        return cls(file=str(file.resolve()), hosts=hosts)

    @classmethod
    def find(cls, file: Path, access: Access) -> "Deployment":
        """The one remembered, whatever has become of the file since; else the one that the file describes."""
        if (deployment := cls.remembered(file)) is None:
            deployment = cls.of(load(file), file)
            log.info("no deployment of %s is on record here, nor its --ssh-config; asking its hosts", file)
        deployment.reach_by(access)
        return deployment

    def reach_by(self, access: Access) -> None:
        if access.ssh_config:
            self.ssh_config = str(access.ssh_config.resolve())
        for flag in sorted(access.pythons, key=lambda flag: "=" in flag):
            host, _, python = flag.partition("=") if "=" in flag else ("", "", flag)
            if host and host not in self.hosts:
                raise BadInput(f"--python {flag}: {host} is not one of the hosts, which are {', '.join(self.hosts)}.")
            self.pythons |= dict.fromkeys([host] if host else self.hosts, python)

    @property
    def relay_host(self) -> str:
        return self.hosts[0]

    @property
    def folder(self) -> Path:
        return _record_folder(Path(self.file))

    @property
    def keys(self) -> Path:
        return self.folder / "keys"

    @property
    def scenario_copy(self) -> Path:
        """The scenario as it was deployed."""
        return self.folder / "scenario.toml"

    def is_over(self, relay_host: HostState) -> bool:
        return relay_host.run == self.run and self.last_round is not None and relay_host.last_round >= self.last_round

    def collect_into(self, out: Path) -> None:
        if self.out != str(out.resolve()):
            self.out, self.collected = str(out.resolve()), {}

    def folder_on(self, host: str) -> str:
        """Relative to the home folder, which several hosts may share."""
        return f".relaymarket/{self.folder.name}-{sha256(host.encode()).hexdigest()[:6]}"

    def connect(self) -> Hosts:
        return Hosts({host: self.folder_on(host) for host in self.hosts}, self.pythons, self.ssh_config)

    def save(self) -> None:
        self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        draft = self.folder / "deployment.draft"
        draft.write_bytes(msgspec.json.encode(self))
        draft.replace(self.folder / "deployment.json")

    def forget(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)


def _record_folder(file: Path) -> Path:
    file = file.resolve()
    name = f"{re.sub(r'[^A-Za-z0-9]+', '_', file.stem)[:24]}-{sha256(os.fsencode(file)).hexdigest()[:10]}"
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state") / "relaymarket" / "testbeds" / name


@contextmanager
def sole_controller(file: Path) -> Iterator[None]:
    """Keeps two commands from changing one deployment at once."""
    path = _record_folder(file).with_suffix(".lock")
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise BadInput(f"another `relaymarket testbed` is at work on {file}. Let it finish.") from None
        yield
