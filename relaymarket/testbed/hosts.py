"""Gives orders to the agent on each host, through Ansible and the user's own OpenSSH set-up."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import threading
import zlib
from base64 import b64encode
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from importlib import resources
from pathlib import Path
from queue import SimpleQueue
from typing import Any, Generic, TypeVar

import ansible_runner
import msgspec

from protocol.errors import BadInput, Unreachable
from relaymarket.testbed import agent

Answer = TypeVar("Answer")
Order = dict[str, Any]  # "do" names a function of agent/orders.py, and the rest are its arguments

PYTHONS = ["python3", *(f"python3.{minor}" for minor in range(15, 9, -1)), "python"]
NO_PYTHON = 97  # exit status
ANSWER = "relaymarket answers "  # starts the agent's line, among whatever a login prints

# Runs on the host, and makes modules of the agent's source, which its first argument holds.
LOADER = (
    "import base64,json,sys,types,zlib;"
    "sources,order=json.loads(zlib.decompress(base64.b64decode(sys.argv[1])));"
    "[exec(text,vars(module:=sys.modules.setdefault(name,types.ModuleType(name)))) for name,text in sources];"
    f'print("\\n{ANSWER}"+json.dumps(module.obey(**order)))'
)
# `python -m ansible`, except that it ends when its terminal closes. ansible-runner has it ignore that,
# and it would then outlive a killed controller for ever.
ANSIBLE = (
    "import os,runpy,signal;"
    "signal.signal(signal.SIGHUP,lambda *_:os.kill(os.getpid(),signal.SIGTERM));"
    "runpy.run_module('ansible',run_name='__main__')"
)


@dataclass
class Problems:
    """What is wrong, by host, to be reported all together."""

    by_host: dict[str, list[str]] = field(default_factory=dict)
    unreachable: bool = False

    def add(self, host: str, text: str, unreachable: bool = False) -> None:
        self.by_host.setdefault(host, []).append(text)
        self.unreachable |= unreachable

    def check(self, headline: str) -> None:
        if self.by_host:
            lines = [f"  {host}: {text}" for host, texts in self.by_host.items() for text in texts]
            raise (Unreachable if self.unreachable else BadInput)("\n".join([headline, *lines]))


class _Reply(msgspec.Struct, Generic[Answer]):
    answer: Answer | None = None
    problem: str | None = None
    unreachable: bool = False
    folder: str = ""


class Hosts:
    """Open connections to the hosts of one deployment. `folders` are relative to each host's home folder."""

    def __init__(self, folders: Mapping[str, str], pythons: Mapping[str, str], ssh_config: str | None) -> None:
        self._folders, self._pythons, self._ssh_config = folders, pythons, ssh_config
        self._reached_as: dict[str, str] = {}  # each folder, from where SSH logs in
        self._labels = {host: f"host{number}" for number, host in enumerate(folders)}
        self.scratch = Path(tempfile.mkdtemp(prefix="relaymarket-"))
        self._sockets = Path(tempfile.mkdtemp(prefix="relaymarket-", dir="/tmp"))  # a socket's path must be short
        self._sources = [
            (f"{agent.__name__}.{name}", (resources.files(agent) / f"{name}.py").read_text("utf-8"))
            for name in agent.MODULES
        ]
        for host in folders:
            self.desk(host).mkdir()

    def __enter__(self) -> "Hosts":
        return self

    def __exit__(self, *_: object) -> None:
        self._hang_up()
        for folder in self.scratch, self._sockets:
            shutil.rmtree(folder, ignore_errors=True)

    def desk(self, host: str) -> Path:
        """Where the host's bundle.zip waits to be sent, and where its parts/ arrive."""
        return self.scratch / self._labels[host]

    def ask(
        self,
        orders: Mapping[str, Order],
        kind: type[Answer],
        problems: Problems,
        send: bool = False,
        parts: Mapping[str, int] | None = None,
    ) -> dict[str, Answer]:
        """The answers of the hosts that did as they were told. The others are added to `problems`."""
        answers, failed = {}, set()
        if orders:
            with self._play(orders, send=send, parts=parts or {}) as results:
                for host, result in results:
                    reply = self._read(host, result, kind)
                    if reply.problem is not None and host not in failed:
                        problems.add(host, reply.problem, reply.unreachable)
                        failed.add(host)
                    elif reply.answer is not None:
                        answers[host] = reply.answer
        return {host: answers[host] for host in orders if host not in failed}

    def keep_asking(self, host: str, order: Callable[[], Order], kind: type[Answer]) -> Generator[Answer, None, None]:
        """Answers without end. An order may be obeyed once more before the next takes its place."""
        while True:
            with self._play({host: order()}, repeats=30) as results:
                for _, result in results:
                    reply = self._read(host, result, kind)
                    if reply.answer is None:
                        raise (Unreachable if reply.unreachable else BadInput)(f"{host}: {reply.problem}")
                    yield reply.answer
                    self._write_order(host, self._command(host, order()))

    def _command(self, host: str, order: Order) -> str:
        sent = json.dumps([self._sources, {"folder": self._folders[host], **order}])
        payload = b64encode(zlib.compress(sent.encode())).decode()
        named = self._pythons.get(host)
        pythons = " ".join(
            f"~/{shlex.quote(python[2:])}" if python.startswith("~/") else shlex.quote(python)
            for python in ([named] if named else PYTHONS)
        )
        return (
            f'for python in {pythons}; do "$python" -ESc "import sys; sys.exit(sys.version_info < (3, 10))" 2>/dev/null'
            f' && exec "$python" -I -X utf8 -c {shlex.quote(LOADER)} {payload}; done; exit {NO_PYTHON}'
        )

    def _write_order(self, host: str, command: str) -> None:
        draft = self.desk(host) / "draft"
        draft.write_text(command, "utf-8")
        draft.replace(self.desk(host) / "order")

    def _read(self, host: str, result: dict[str, Any], kind: type[Answer]) -> _Reply[Answer]:
        for line in reversed(result.get("stdout", "").splitlines()):
            if line.startswith(ANSWER):
                reply: _Reply[Answer] = msgspec.json.decode(line[len(ANSWER) :], type=_Reply[kind])  # type: ignore[valid-type]
                if not re.fullmatch(r"[\w./-]+", reply.folder, re.ASCII):
                    return _Reply(
                        problem=f"SSH does not log in to the home folder, and so cannot reach {reply.folder}."
                    )
                self._reached_as[host] = reply.folder
                return reply
        if result.get("rc") == NO_PYTHON:
            tried = f"as {self._pythons[host]}" if host in self._pythons else "on its PATH"
            return _Reply(problem=f"has no Python 3.10 or newer {tried}. Install one, or name it with --python.")
        said = result.get("stderr") or result.get("module_stderr") or result.get("msg") or "no answer"
        said = " ".join(re.sub(r"(?s)^.*?via ssh: |@{5,}", "", said).split())[-400:].rstrip(".")
        if result.get("unreachable"):
            ssh = shlex.join(["ssh", *(["-F", self._ssh_config] if self._ssh_config else []), host])
            return _Reply(problem=f"SSH failed: {said}. Try `{ssh}`, which has to work unprompted.", unreachable=True)
        return _Reply(problem=f"{said}.")

    @contextmanager
    def _play(
        self, orders: Mapping[str, Order], repeats: int = 1, send: bool = False, parts: Mapping[str, int] = {}
    ) -> Iterator[Iterator[tuple[str, dict[str, Any]]]]:
        """Runs the playbook, and gives each answer or failure as it comes. Leaving early ends the play."""
        inventory = {}
        for host, order in orders.items():
            self._write_order(host, self._command(host, order))
            folder = self._reached_as.get(host, self._folders[host])
            inventory[self._labels[host]] = {
                "ansible_host": host,
                "ansible_connection": "ssh",
                "ansible_control_path": f"%(directory)s/{self._labels[host]}",
                "ansible_python_interpreter": f"{folder}/python",
                "ansible_remote_tmp": f"{folder}/tmp",
                "folder": folder,
                "repeats": repeats,
                "parts": parts.get(host, 0),
            }
        (self.scratch / "hosts.json").write_text(json.dumps({"all": {"hosts": inventory}}))
        events: SimpleQueue[dict[str, Any] | None] = SimpleQueue()
        tag = "send" if send else "fetch" if parts else "always"
        player = threading.Thread(target=self._run_ansible, args=[events, tag], daemon=True)
        player.start()
        try:
            yield self._results(events, set(orders))
        except BaseException:
            for host in orders:
                self._write_order(host, "")
            self._hang_up()
            raise
        finally:
            player.join()

    def _results(
        self, events: "SimpleQueue[dict[str, Any] | None]", silent: set[str]
    ) -> Iterator[tuple[str, dict[str, Any]]]:
        hosts = {label: host for host, label in self._labels.items()}
        printed = ""
        while (event := events.get()) is not None:
            kind, data = event["event"], event.get("event_data", {})
            answered = kind == "runner_item_on_ok" and data["task_action"].endswith("raw")
            if answered or kind in ("runner_item_on_failed", "runner_on_failed", "runner_on_unreachable"):
                silent.discard(hosts[data["host"]])
                yield hosts[data["host"]], data["res"]
            printed = (printed + " " + event.get("stdout", ""))[-600:]
        if silent:
            raise BadInput(f"Ansible did not run: {' '.join(printed.split())}")

    def _run_ansible(self, events: "SimpleQueue[dict[str, Any] | None]", tag: str) -> None:
        playbook = resources.files("relaymarket.testbed") / "ask.yml"
        try:
            ansible_runner.run(
                private_data_dir=str(self.scratch),
                host_cwd=str(Path.cwd()),
                binary=sys.executable,  # the installation's scripts may not be on PATH
                cmdline=shlex.join(["-I", "-c", ANSIBLE, "playbook", str(playbook)]),
                inventory=str(self.scratch / "hosts.json"),
                tags=tag,
                envvars=self._environment(),
                settings={"suppress_output_file": True, "pexpect_timeout": 0.2},
                suppress_env_files=True,
                rotate_artifacts=1,
                quiet=True,
                event_handler=events.put,
            )
        finally:
            events.put(None)

    def _environment(self) -> dict[str, str]:
        options = ["-o", "BatchMode=yes", "-o", "ServerAliveInterval=10"]
        options += ["-F", self._ssh_config] if self._ssh_config else []
        unless_set = {
            "ANSIBLE_HOST_KEY_CHECKING": "True",  # ansible-runner would turn it off
            "ANSIBLE_SSH_TRANSFER_METHOD": "piped",  # needs no SFTP server, and no program but ssh
            "ANSIBLE_SSH_ARGS": "-C -o ControlMaster=auto -o ControlPersist=10s",
            "ANSIBLE_FORKS": "32",
        }
        return {
            **{name: os.environ.get(name, value) for name, value in unless_set.items()},
            "RELAYMARKET_DESK": str(self.scratch),
            "ANSIBLE_SSH_COMMON_ARGS": f"{os.environ.get('ANSIBLE_SSH_COMMON_ARGS', '')} {shlex.join(options)}",
            "ANSIBLE_SSH_CONTROL_PATH_DIR": str(self._sockets),
            "ANSIBLE_SSH_USETTY": "False",
            "ANSIBLE_PIPELINING": "True",
            "ANSIBLE_HOME": str(self.scratch / "ansible"),
            "ANSIBLE_INVENTORY_ENABLED": "yaml",
            "ANSIBLE_NOCOLOR": "True",
            "ANSIBLE_NO_TARGET_SYSLOG": "True",
            "MAX_EVENT_RES": str(2**30),  # ansible-runner drops a longer answer
            "LC_ALL": "en_US.UTF-8" if sys.platform == "darwin" else "C.UTF-8",  # Ansible runs under no other
            # A jump host ignores BatchMode, and would ask its questions on a terminal that nobody sees.
            "SSH_ASKPASS": "false",
            "SSH_ASKPASS_REQUIRE": "force",
        }

    def _hang_up(self) -> None:
        """Ends the shared connections, each of which would keep a process on its host for a while."""
        ssh = os.environ.get("ANSIBLE_SSH_EXECUTABLE", "ssh")
        for host, label in self._labels.items():
            if (socket := self._sockets / label).exists():
                with suppress(OSError, subprocess.TimeoutExpired):
                    end = [ssh, "-O", "exit", "-S", str(socket), host]
                    subprocess.run(end, stdin=subprocess.DEVNULL, capture_output=True, timeout=10)
