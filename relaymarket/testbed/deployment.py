"""What the controller remembers of a scenario file's deployment, so that later commands need only the file's name."""

import fcntl
import logging
import os
import re
import shlex
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from hashlib import sha256
from pathlib import Path
from typing import Any, Literal

import msgspec

from protocol.errors import BadInput
from protocol.node import Node
from protocol.text import file_stem, first_few
from relay_node.settings import Settings
from relaymarket.output_files import writing_to
from relaymarket.results.progress import StallWatch
from relaymarket.results.relay_folders import RELAYS
from relaymarket.scenario import Scenario, load
from relaymarket.scenario.saving import INPUTS
from relaymarket.testbed.agent.folder import write_whole
from relaymarket.testbed.answers import HostState
from relaymarket.testbed.hosts import Host, Hosts, Problems

log = logging.getLogger(__name__)

# These are the destinations that ssh takes, except any that it could read as an option or hand to a shell.
SSH_NAME = re.compile(r"(ssh://)?\w[\w.@:+-]*|::[0-9a-fA-F:.]+")
DEFAULT_TIMEOUT = 60.0


class Access(msgspec.Struct, frozen=True):
    """The flags that say how to reach the hosts. Each holds until it is given anew."""

    ssh_config: Path | None = None
    pythons: list[str] = []  # Each is PATH or HOST=PATH.
    timeout: float | None = None
    without: list[str] = []


class Pace(msgspec.Struct, frozen=True):
    """The flags that set the length and the pace of a run. Each is None where it was not given."""

    rounds: int | None = None
    interval: float | None = None
    deadline: float | None = None

    def over(self, earlier: Pace) -> Pace:
        given = {flag: value for flag, value in msgspec.structs.asdict(self).items() if value is not None}
        return msgspec.structs.replace(earlier, **given)


class Deployment(msgspec.Struct, kw_only=True):
    """This is a stored format. A field may be added only with a default that is right for the records that lack it."""

    format: Literal[1] = 1
    file: str
    hosts: list[str]  # The relay's comes first, unless the relay is external.
    relay: Literal["ours", "command", "external"] = "ours"
    relays: dict[str, str] = {}  # The host of each of several relays, which are all ours.
    users: dict[str, str | None] = {}  # Each user's host, or None for an external user.
    without: list[str] = []  # The hosts that are left out for as long as they do not answer.
    run: str = ""  # It tells this run's files from an earlier one's, and is empty until `up` or `collect`.
    digest: str = ""  # Of all that the nodes were given.
    pace: Pace = Pace()
    overrides: dict[str, Any] = {}  # The scenario's keys that flags have replaced.
    last_round: int | None = None
    default_deadline: float = 2.0  # It holds unless the pace names one.
    feed: str | None = None  # The releases wrote this in place of `feeds`.
    feeds: dict[str, str] = {}  # By relay.
    observer: str = ""  # The name on the key that the feed admits.
    instructions: list[str] = []  # How to start each external node.
    ssh_config: str | None = None
    pythons: dict[str, str] = {}
    timeout: float = DEFAULT_TIMEOUT
    facts: dict[str, dict[str, Any]] = {}  # What the run's folder records of each host.
    out: str | None = None
    collected: dict[str, dict[str, int]] = {}  # By host, the extent of what is in `out`.

    def __post_init__(self) -> None:
        if self.feed:
            self.feeds, self.feed = {"": self.feed}, None

    @classmethod
    def remembered(cls, file: Path) -> Deployment | None:
        path = _record_folder(file) / "deployment.json"
        try:
            return msgspec.json.decode(path.read_bytes(), type=cls) if path.exists() else None
        except msgspec.DecodeError as error:
            raise BadInput(
                f"{path} is damaged, or from a newer relaymarket ({error}). Upgrade, or remove it."
            ) from None

    @classmethod
    def of(cls, scenario: Scenario, file: Path) -> Deployment:
        users = {
            name: None if program.external else host or ""
            for name, host, program in zip(scenario.names, scenario.hosts, scenario.programs, strict=True)
        }
        relay = scenario.relay_program
        for name, market in scenario.relays.items():
            if market.relay_program.command or market.relay_program.external:
                raise BadInput(
                    f"{file}: a testbed with several relays runs only our own, and {name} is another. "
                    "Take out its command or external, or start the nodes by hand."
                )
        placed = {f"the relay {name}": market.relay_host for name, market in scenario.relays.items()}
        if not (placed or relay.external):
            placed["[relay]"] = scenario.relay_host
        placed |= {f"the user {name}": host for name, host in users.items() if host is not None}
        if scenario.radio and (scenario.radio.host or relay.external):
            placed["[radio]"] = scenario.radio.host
        if relay.external and not scenario.relay_address:
            raise BadInput(f"{file}: the relay is external. Give its `address`, at which the users will reach it.")
        if not placed:
            raise BadInput(f"{file}: every node is external, so there is nothing to deploy. Give some a `host`.")
        if homeless := [who for who, host in placed.items() if not host]:
            names = first_few(homeless, 5)
            raise BadInput(f"{file}: no `host` for {names}. Give each the name that you would give ssh.")
        hosts = list(dict.fromkeys(filter(None, placed.values())))
        if odd := [f"  {host!r}" for host in hosts if not SSH_NAME.fullmatch(host)]:
            headline = f"{file}: a `host` is an SSH alias, a host name or user@host. These are not:"
            raise BadInput("\n".join([headline, *odd]))
        return cls(
            file=str(file.resolve()),
            hosts=hosts,
            relay="external" if relay.external else "command" if relay.command else "ours",
            relays={name: market.relay_host or "" for name, market in scenario.relays.items()},
            users=users,
        )

    @classmethod
    def find(cls, file: Path, access: Access) -> Deployment:
        """The one remembered, whatever has become of the file since; else the one that the file describes."""
        if (deployment := cls.remembered(file)) is None:
            deployment = cls.of(load(file), file)
            log.info("no deployment of %s is on record here, so the hosts that it names are asked", file)
        deployment.reach_by(access)
        return deployment

    def reach_by(self, access: Access) -> None:
        if access.ssh_config:
            self.ssh_config = str(access.ssh_config.resolve())
        self.timeout = access.timeout or self.timeout
        if unknown := set(access.without) - set(self.hosts):
            raise BadInput(f"--without {min(unknown)}: the hosts are {', '.join(self.hosts)}.")
        for flag in sorted(access.pythons, key=lambda flag: "=" in flag):
            host, _, python = flag.partition("=") if "=" in flag else ("", "", flag)
            if host and host not in self.hosts:
                raise BadInput(f"--python {flag}: {host} is not one of the hosts, which are {', '.join(self.hosts)}.")
            self.pythons |= dict.fromkeys([host] if host else self.hosts, python)

    @property
    def relay_hosts(self) -> dict[str, str]:
        """The host of each relay that is not external, by the relay's name, which is empty unless there are several."""
        return self.relays or ({} if self.relay == "external" else {"": self.hosts[0]})

    @property
    def present(self) -> list[str]:
        """The hosts that are not left out."""
        return [host for host in self.hosts if host not in self.without]

    @property
    def users_hosts(self) -> list[str]:
        """Those that are present, except the relays'."""
        return [host for host in self.present if host not in self.relay_hosts.values()]

    @property
    def has_external_nodes(self) -> bool:
        return self.relay == "external" or None in self.users.values()

    @property
    def folder(self) -> Path:
        return _record_folder(Path(self.file))

    @property
    def keys(self) -> Path:
        return self.folder / "keys"

    def keys_of(self, relay: str) -> Path:
        return self.keys / file_stem(relay)

    @property
    def scenario_copy(self) -> Path:
        """The scenario as it was deployed."""
        return self.folder / "scenario.toml"

    def scenario_files(self) -> dict[Path, Path]:
        """That scenario and the files that were saved with it, by their paths from its folder."""
        saved = [self.scenario_copy, *(self.folder / INPUTS).rglob("*"), *(self.folder / RELAYS).rglob("*")]
        return {path.relative_to(self.folder): path for path in saved if path.is_file()}

    def is_over(self, states: Mapping[str, HostState]) -> bool:
        """Whether these hosts' states show that every relay has ended its run."""
        hosts = self.relay_hosts
        return bool(hosts) and all(
            hosts[relay] in states and self.has_ended(relay, states[hosts[relay]]) for relay in hosts
        )

    def has_ended(self, relay: str, its_host: HostState) -> bool:
        if its_host.run != self.run:
            return False
        # A lab's own relay may keep no ledger that we can read.
        if self.relay == "command" and (node := its_host.find(Node.relay(relay))) and node.status == 0:
            return True
        return self.last_round is not None and its_host.last_round(relay) >= self.last_round

    def new_progress(self, relay: str) -> StallWatch:
        interval = Settings.interval if self.pace.interval is None else self.pace.interval
        return StallWatch(interval, self.pace.deadline or self.default_deadline, relay)

    def command(self, action: str, *flags: object) -> str:
        """A command line for this deployment, to be shown to a person."""
        return shlex.join(["relaymarket", "testbed", action, self.file, *map(str, flags)])

    def collect_into(self, out: Path) -> None:
        if self.out != str(out.resolve()):
            self.out, self.collected = str(out.resolve()), {}

    def folder_on(self, host: str) -> str:
        """Relative to the home folder, which several hosts may share."""
        return f".relaymarket/{self.folder.name}-{sha256(host.encode()).hexdigest()[:6]}"

    @contextmanager
    def connect(self, without: Sequence[str] = ()) -> Iterator[Hosts]:
        """Leaves out the hosts that are named, and takes back any that was left out before and answers again."""
        with Hosts(
            Host(name, self.folder_on(name), self.pythons.get(name), self.ssh_config, self.timeout)
            for name in self.hosts
        ) as hosts:
            left_out_before = [host for host in self.without if host not in without]
            back = hosts.each(left_out_before, Host.look, Problems())
            for host, state in list(back.items()):
                if state.has_results and state.run != self.run:
                    log.warning("%s holds the results of an earlier run, so it stays left out until `down`", host)
                    del back[host]
            self.without = [host for host in self.hosts if host in (*without, *self.without) and host not in back]
            if self.without:
                log.warning("going on without %s", ", ".join(self.without))
            yield hosts

    def save(self) -> None:
        self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with writing_to(self.folder):
            write_whole(self.folder / "deployment.json", msgspec.json.encode(self))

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
