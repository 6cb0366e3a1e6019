"""One SSH session with the agent on a host.

Orders go to the agent's standard input, and its answers come back as marked lines. So a host needs no SFTP server and
no temporary files, and whatever its login scripts print is passed over.
"""

import json
import os
import selectors
import shlex
import sys
import tempfile
from collections.abc import Callable
from functools import cache
from importlib import resources
from time import monotonic
from typing import Any

from protocol.errors import BadInput, Unreachable
from relaymarket.launch.ssh import SSH_FAILED, Ssh, complaint
from relaymarket.testbed import agent
from relaymarket.testbed.agent.replies import MARK

# The controller's own version comes first, since its libraries then suit the host without a download.
PYTHONS = [f"python3.{sys.version_info.minor}", "python3", "python3.15", "python3.14", "python"]
# Nodes need Python 3.14. An older one will do for the agent, which then can still collect and clear a release's run.
MINOR_FOR_NODES, MINOR_FOR_AGENT = 14, 10
NO_PYTHON = 97  # The exit status of the remote command when none of them will do.
LONGEST_NOISE = 2**16  # The bytes that are kept of an unfinished line which is not the agent's.

# Labs set these variables for the first release, which reached its hosts through Ansible.
PROGRAM_VARIABLE = "ANSIBLE_SSH_EXECUTABLE"
TIMEOUT_VARIABLE = "ANSIBLE_SSH_TIMEOUT"
RETRIES_VARIABLE = "ANSIBLE_SSH_RETRIES"
OPTION_VARIABLES = ("ANSIBLE_SSH_ARGS", "ANSIBLE_SSH_COMMON_ARGS", "ANSIBLE_SSH_EXTRA_ARGS")

# This runs on the host. It says that it is ready, reads the agent's source, and makes modules of it.
LOADER = (
    "import json,sys,types;"
    f'print(chr(10)+"{MARK}"+json.dumps(dict(answer=None)),flush=True);'
    "modules,folder=json.loads(next(filter(bytes.strip,sys.stdin.buffer)));"
    "[exec(text,vars(sys.modules.setdefault(name,types.ModuleType(name)))) for name,text in modules];"
    "sys.modules[modules[-1][0]].serve(folder)"
)


class AgentSession:
    """`timeout` is how many seconds the host may go without a sign of progress, in any step."""

    def __init__(self, host: str, python: str | None, ssh_config: str | None, timeout: float) -> None:
        self._ssh = _ssh_to(host, ssh_config, timeout)
        self._python, self._timeout = python, timeout
        self._unread = b""
        self._greeting = b""  # The agent's source, which goes ahead of the first order.
        self._errors = tempfile.TemporaryFile()  # noqa: SIM115, as `close` closes it
        self.process = self._ssh.start(self._script(), stderr=self._errors)
        os.set_blocking(self.process.stdin.fileno(), False)

    def log_in(self, folder: str) -> None:
        # Until the loader speaks, a login script may be the one that reads. Empty lines answer its questions.
        self._exchange(b"\n" * 10, lambda _: None, "logging in. See that it is up, and that no login script waits")
        self._greeting = json.dumps([_agent_modules(), folder]).encode() + b"\n"

    @property
    def is_open(self) -> bool:
        return self.process.poll() is None

    def ask(self, order: dict[str, Any], on_piece: Callable[[Any], None]) -> dict[str, Any]:
        """Returns the agent's reply, which holds either "answer" or "problem"."""
        line, self._greeting = self._greeting + json.dumps(order).encode() + b"\n", b""
        return self._exchange(line, on_piece, f"the step `{order['do']}`. Allow more with --timeout")

    def kill(self) -> None:
        """May be called from any thread. Whoever is waiting for an answer then gets an error."""
        # The ssh that it started for a jump host is spared, since that may carry other hosts' sessions too.
        self.process.kill_alone()

    def close(self) -> None:
        self.process.stdin.close()
        self.process.ends_within(1)
        self.kill()
        self.process.wait()
        self.process.close_pipes()
        self._errors.close()

    def _script(self) -> str:
        pythons = " ".join(
            f"~/{shlex.quote(python[2:])}" if python.startswith("~/") else shlex.quote(python)
            for python in ([self._python] if self._python else PYTHONS)
        )
        is_new_enough = '"$python" -ESc "import sys; sys.exit(sys.version_info < (3, $minor))" </dev/null 2>/dev/null'
        start_agent = f'exec "$python" -I -X utf8 -c {shlex.quote(LOADER)}'
        try_each = f"for python in {pythons}; do {is_new_enough} && {start_agent}; done"
        return f"for minor in {MINOR_FOR_NODES} {MINOR_FOR_AGENT}; do {try_each}; done; exit {NO_PYTHON}"

    def _exchange(self, unsent: bytes, on_piece: Callable[[Any], None], step: str) -> dict[str, Any]:
        to_host, from_host = self.process.stdin, self.process.stdout
        with selectors.DefaultSelector() as selector:
            selector.register(from_host, selectors.EVENT_READ)
            selector.register(to_host, selectors.EVENT_WRITE)
            give_up = monotonic() + self._timeout
            while monotonic() < give_up:
                for ready, _ in selector.select(give_up - monotonic()):
                    if ready.fileobj is to_host:
                        unsent = self._write(unsent)
                        if not unsent:
                            selector.unregister(to_host)
                        give_up = monotonic() + self._timeout
                        continue
                    replies = self._read()
                    for reply in replies:
                        if "piece" in reply:
                            on_piece(reply["piece"])
                        elif reply:
                            return reply
                    if replies or self._unread.startswith(MARK.encode()):
                        give_up = monotonic() + self._timeout
        self.kill()
        raise Unreachable(f"no answer for {self._timeout:g} s in {step}.")

    def _write(self, data: bytes) -> bytes:
        """Returns what is left to write."""
        try:
            return data[self.process.stdin.write(data) or 0 :]
        except BrokenPipeError:
            return b""  # Reading then finds the end of the connection, and its cause.

    def _read(self) -> list[dict[str, Any]]:
        """The agent's replies among what has arrived. An empty one is a sign of progress."""
        if not (data := self.process.stdout.read(2**20)):
            raise self._failure()
        *lines, self._unread = (self._unread + data).split(b"\n")
        if not self._unread.startswith(MARK.encode()):
            self._unread = self._unread[-LONGEST_NOISE:]
        try:
            return [json.loads(line[len(MARK) :]) for line in lines if line.startswith(MARK.encode())]
        except ValueError:
            raise BadInput("its answer was garbled. See that no login script prints from the background.") from None

    def _failure(self) -> Exception:
        """Why the connection has ended."""
        self.process.ends_within(5)
        status = self.process.returncode
        if status == NO_PYTHON:
            tried = f"as {self._python}" if self._python else "on its PATH"
            remedy = "Install one, or name it with --python."
            return BadInput(f"has no Python 3.{MINOR_FOR_NODES} or newer {tried}. {remedy}")
        said = complaint(self._errors)
        if status in (SSH_FAILED, None) or status < 0:
            return Unreachable(f"SSH failed: {said}. Try `{self._ssh.by_hand()}`, which has to work unprompted.")
        return BadInput(f"its login ended with status {status}: {said}.")


def _ssh_to(host: str, config: str | None, timeout: float) -> Ssh:
    flags = []
    if (retries := os.environ.get(RETRIES_VARIABLE, "")).isdecimal():
        flags += ["-o", f"ConnectionAttempts={int(retries) + 1}"]
    for variable in OPTION_VARIABLES:
        flags += shlex.split(os.environ.get(variable, ""))
    connect_timeout = os.environ.get(TIMEOUT_VARIABLE) or max(15, round(timeout / 4))
    program = os.environ.get(PROGRAM_VARIABLE, "ssh")
    return Ssh(host, config, connect_timeout=connect_timeout, program=program, flags=flags)


@cache
def _agent_modules() -> list[tuple[str, str]]:
    """The name and source of each module to make on the host, after empty ones for the packages around them."""
    packages = ["relaymarket", "relaymarket.launch", "relaymarket.testbed", agent.__name__]
    modules = [("relaymarket.launch", "process"), *((agent.__name__, name) for name in agent.MODULES)]
    return [(package, "") for package in packages] + [
        (f"{package}.{name}", (resources.files(package) / f"{name}.py").read_text("utf-8")) for package, name in modules
    ]
