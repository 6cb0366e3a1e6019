"""One SSH session with the agent on a host, through the user's own OpenSSH set-up.

Orders go to the agent's standard input, and its answers come back as marked lines. So a host needs no SFTP server and
no temporary files, and whatever its login scripts print is passed over.
"""

import json
import os
import re
import selectors
import shlex
import signal
import subprocess
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import resources
from threading import Semaphore
from time import monotonic
from typing import Any

from protocol.errors import BadInput, Unreachable
from relaymarket.testbed import agent
from relaymarket.testbed.agent.replies import MARK

PYTHONS = ["python3", *(f"python3.{minor}" for minor in range(15, 9, -1)), "python"]
NO_PYTHON = 97  # The exit status of the remote command when none of them will do.
SSH_FAILED = 255
LONGEST_NOISE = 2**16  # The bytes that are kept of an unfinished line which is not the agent's.

# These come before the user's configuration, and so overrule whatever there suits only a person at a terminal.
OPTIONS = (
    "BatchMode=yes",
    "RequestTTY=no",
    "RemoteCommand=none",
    "ClearAllForwardings=yes",
    "ControlMaster=no",  # A shared connection that the user has opened is used, but none is left behind.
    "ServerAliveInterval=10",
    "IgnoreUnknown=*",  # OpenSSH before 8.7 does not know the next three.
    "SessionType=default",
    "StdinNull=no",
    "ForkAfterAuthentication=no",
)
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

_logins = Semaphore(8)  # An sshd, such as a jump host's, drops connections once ten are logging in.


class Session:
    """`timeout` is how many seconds the host may go without a sign of progress, in any step."""

    def __init__(self, host: str, python: str | None, ssh_config: str | None, timeout: float) -> None:
        self._host, self._python, self._timeout = host, python, timeout
        self._config = ["-F", ssh_config] if ssh_config else []
        self._errors = tempfile.TemporaryFile()  # noqa: SIM115, as `close` closes it
        self._process: subprocess.Popen[bytes] | None = None
        self._unread = b""
        self._greeting = b""  # The agent's source, which goes ahead of the first order.
        self._was_killed = False

    def open(self, folder: str) -> None:
        with _logins:
            if self._was_killed:
                raise Unreachable("the command was interrupted.")
            self._start_ssh()
            # Until the loader speaks, a login script may be the one that reads. Empty lines answer its questions.
            self._exchange(b"\n" * 10, lambda _: None, "logging in. See that it is up, and that no login script waits")
        self._greeting = json.dumps([_agent_modules(), folder]).encode() + b"\n"

    @property
    def is_open(self) -> bool:
        return self._process is not None and self._process.poll() is None

    def ask(self, order: dict[str, Any], on_piece: Callable[[Any], None]) -> dict[str, Any]:
        """Returns the agent's reply, which holds either "answer" or "problem"."""
        line, self._greeting = self._greeting + json.dumps(order).encode() + b"\n", b""
        return self._exchange(line, on_piece, f"the step `{order['do']}`. Allow more with --timeout")

    def kill(self) -> None:
        """May be called from any thread. Whoever is waiting for an answer then gets an error."""
        self._was_killed = True
        if self._process and self._process.returncode is None:
            with suppress(OSError):
                os.killpg(self._process.pid, signal.SIGKILL)  # The group also holds the ssh for a jump host.

    def close(self) -> None:
        if self._process:
            assert self._process.stdin and self._process.stdout
            self._process.stdin.close()
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(1)
            self.kill()
            self._process.wait()
            self._process.stdout.close()
        self._errors.close()

    def _start_ssh(self) -> None:
        connect_timeout = os.environ.get(TIMEOUT_VARIABLE) or max(15, round(self._timeout / 4))
        options = [*OPTIONS, f"ConnectTimeout={connect_timeout}"]
        if (retries := os.environ.get(RETRIES_VARIABLE, "")).isdecimal():
            options.append(f"ConnectionAttempts={int(retries) + 1}")
        command = [os.environ.get(PROGRAM_VARIABLE, "ssh"), *(word for option in options for word in ("-o", option))]
        for variable in OPTION_VARIABLES:
            command += shlex.split(os.environ.get(variable, ""))
        command += [*self._config, "-T", self._host, shlex.join(["/bin/sh", "-c", self._script()])]
        try:
            self._process = subprocess.Popen(
                command,
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._errors,
                # A jump host ignores BatchMode. Without a terminal or a dialogue, it cannot ask questions either.
                env={**os.environ, "SSH_ASKPASS": "false", "SSH_ASKPASS_REQUIRE": "force"},
                start_new_session=True,
            )
        except OSError as error:
            raise BadInput(f"cannot run {command[0]} here: {error.strerror}. Install OpenSSH's client.") from None
        assert self._process.stdin
        os.set_blocking(self._process.stdin.fileno(), False)

    def _script(self) -> str:
        pythons = " ".join(
            f"~/{shlex.quote(python[2:])}" if python.startswith("~/") else shlex.quote(python)
            for python in ([self._python] if self._python else PYTHONS)
        )
        is_new_enough = '"$python" -ESc "import sys; sys.exit(sys.version_info < (3, 10))" </dev/null 2>/dev/null'
        start_agent = f'exec "$python" -I -X utf8 -c {shlex.quote(LOADER)}'
        return f"for python in {pythons}; do {is_new_enough} && {start_agent}; done; exit {NO_PYTHON}"

    def _exchange(self, unsent: bytes, on_piece: Callable[[Any], None], step: str) -> dict[str, Any]:
        assert self._process and self._process.stdin and self._process.stdout
        to_host, from_host = self._process.stdin, self._process.stdout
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
        assert self._process and self._process.stdin
        try:
            return data[self._process.stdin.write(data) or 0 :]
        except BrokenPipeError:
            return b""  # Reading then finds the end of the connection, and its cause.

    def _read(self) -> list[dict[str, Any]]:
        """The agent's replies among what has arrived. An empty one is a sign of progress."""
        assert self._process and self._process.stdout
        if not (data := self._process.stdout.read(2**20)):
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
        assert self._process
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(5)
        if self._process.returncode == NO_PYTHON:
            tried = f"as {self._python}" if self._python else "on its PATH"
            return BadInput(f"has no Python 3.10 or newer {tried}. Install one, or name it with --python.")
        self._errors.seek(max(0, os.fstat(self._errors.fileno()).st_size - 2000))
        words = re.sub(r"@{5,}", "", self._errors.read().decode(errors="replace")).split()
        said = " ".join(words)[-400:].rstrip(".") or "the connection was closed"
        if self._process.returncode in (SSH_FAILED, None) or self._process.returncode < 0:
            by_hand = shlex.join(["ssh", *self._config, self._host])
            return Unreachable(f"SSH failed: {said}. Try `{by_hand}`, which has to work unprompted.")
        return BadInput(f"its login ended with status {self._process.returncode}: {said}.")


@cache
def _agent_modules() -> list[tuple[str, str]]:
    """The name and source of each module to make on the host, after empty ones for the packages around them."""
    packages = [(name, "") for name in ("relaymarket", "relaymarket.testbed", agent.__name__)]
    sources = resources.files(agent)
    return packages + [
        (f"{agent.__name__}.{name}", (sources / f"{name}.py").read_text("utf-8")) for name in agent.MODULES
    ]
