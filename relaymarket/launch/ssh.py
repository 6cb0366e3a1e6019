"""Runs commands on another machine, through the user's own OpenSSH set-up."""

import os
import re
import shlex
import subprocess
from collections.abc import Sequence
from contextlib import suppress
from typing import IO, Any

from protocol.errors import BadInput
from relaymarket.launch.process import Process, end_of_log

SSH_FAILED = 255  # The exit status of ssh itself. Any other is the command's.
MOST_JUMPS = 8  # A configuration may lead in a circle.

# These come before the user's configuration, and so overrule whatever there suits only a person at a terminal.
_ALWAYS = (
    "RemoteCommand=none",
    "ServerAliveInterval=10",
    "IgnoreUnknown=*",  # OpenSSH before 8.7 does not know the next three.
    "SessionType=default",
    "StdinNull=no",
    "ForkAfterAuthentication=no",
)
_UNATTENDED = (
    "BatchMode=yes",
    "RequestTTY=no",
    "ClearAllForwardings=yes",
    "ControlMaster=no",  # A shared connection that is open is used, but none is left behind.
)
# A jump host ignores BatchMode. Without a terminal or a dialogue, it cannot ask questions either.
_NO_DIALOGUE = {"SSH_ASKPASS": "false", "SSH_ASKPASS_REQUIRE": "force"}

# A signal to ssh would not reach the program. So each line of input names a signal for the program's process group,
# and the end of the input kills that group. The input also ends if we die or the connection is lost.
# Dropbear puts all the commands of a connection in one group, so there the program first gets a group of its own.
_RUN_PROGRAM = """
exec 3<&0
send() { kill -"$1" -$$ || kill -"$1" $$; }
(trap '' TERM; while read signal; do send "$signal"; done; send KILL) <&3 >/dev/null 2>&1 &
kill -0 -$$ 2>/dev/null && in_own_group= || in_own_group=$(command -v setsid)
exec $in_own_group env "$@" </dev/null 3<&-
"""


class Ssh:
    """The way to one host. `config` stands in for ~/.ssh/config, and `flags` are more words for `program`."""

    def __init__(
        self,
        host: str,
        config: str | None = None,
        *,
        connect_timeout: float | str = 15,
        program: str = "ssh",
        flags: Sequence[str] = (),
    ) -> None:
        self.host = host
        self._program, self._flags = program, flags
        self._config = ["-F", config] if config else []
        self._options = [*_ALWAYS, f"ConnectTimeout={connect_timeout}"]

    def start(self, script: str, *arguments: str, **options: Any) -> Process:
        """Runs a shell script on the host, and asks nobody anything. The options are those of `Process`."""
        words = [*self._unshared_jump(), "-T", self.host, _shell(script, arguments)]
        return self._start(Process, _UNATTENDED, words, **options)

    def start_program(self, arguments: Sequence[str], **options: Any) -> Process:
        """Like `start`, for a program that can be ended from here. The arguments are those of `env`."""
        return self._start(_RemoteProgram, _UNATTENDED, ["-T", self.host, _shell(_RUN_PROGRAM, arguments)], **options)

    def start_shared(self, script: str, **options: Any) -> Process:
        """Like `start`, but later commands share its connection, whose socket `flags` has to name with -S.

        It keeps our terminal, where the user may have to type a password.
        """
        # With a terminal on the host, both ends send small packets at once. Without, each message may wait for 40 ms.
        words = ["-M", "-tt", self.host, _shell(script, ())]
        return self._start(Process, ["ControlPersist=no"], words, env=None, start_new_session=False, **options)

    def tell_shared(self, *request: str, **options: Any) -> Process:
        """Makes a request of the shared connection, such as "forward", "-L", PORTS."""
        return self._start(Process, [], ["-O", *request, self.host], **options)

    def by_hand(self, *command: str) -> str:
        """What a person would type to try this host."""
        return shlex.join(["ssh", *self._config, self.host, *command])

    def _unshared_jump(self) -> list[str]:
        """Keeps the ssh to a jump host from carrying other hosts' sessions, which would be cut when this one ends.

        No -o option reaches that ssh, so we write out its command.
        """
        command = self._proxy_command([*self._flags, self.host], MOST_JUMPS)
        return ["-o", f"ProxyCommand={command}"] if command else []

    def _proxy_command(self, destination: list[str], jumps_left: int) -> str | None:
        settings = self._settings_for(destination) if jumps_left else {}
        if (command := settings.get("proxycommand", "")).startswith("ssh "):
            return command.replace("ssh ", "ssh -o ControlMaster=no ", 1)
        if "proxyjump" not in settings:
            return None
        earlier, _, last = settings["proxyjump"].rpartition(",")
        jump = f"ssh://{last}" if re.search(r":\d+$", last) else last
        words = [self._program, "-o", "ControlMaster=no", *self._config]
        if before := self._proxy_command(["-J", earlier, jump] if earlier else [jump], jumps_left - 1):
            words += ["-o", f"ProxyCommand={before}"]
        return f"{shlex.join(words).replace('%', '%%')} -W '[%h]:%p' {shlex.quote(jump).replace('%', '%%')}"

    def _settings_for(self, destination: list[str]) -> dict[str, str]:
        """What the configuration says of a host. If ssh cannot tell, the login will say why."""
        with suppress(OSError, subprocess.TimeoutExpired):
            words = [self._program, "-G", *self._config, *destination]
            shown = subprocess.run(words, stdin=subprocess.DEVNULL, capture_output=True, timeout=15).stdout
            return dict(re.findall(r"^(\w+) (.*)", os.fsdecode(shown), re.MULTILINE))
        return {}

    def _start(self, kind: type[Process], settings: Sequence[str], words: Sequence[str], **options: Any) -> Process:
        command = [self._program]
        for setting in *settings, *self._options:
            command += ["-o", setting]
        command += [*self._flags, *self._config, *words]
        options.setdefault("env", os.environ | _NO_DIALOGUE)
        try:
            return kind(command, bufsize=0, **options)
        except OSError as error:
            raise BadInput(f"cannot run {self._program} here: {error.strerror}. Install OpenSSH's client.") from None


class _RemoteProgram(Process):
    """The process here is ssh. `_RUN_PROGRAM` turns its input into signals on the host."""

    def ask_to_end(self) -> None:
        self.send(b"TERM\n")

    def kill(self) -> None:
        self.stdin.close()
        self.ends_within(10)
        self.kill_alone()


def complaint(errors: IO[bytes]) -> str:
    """The end of what ssh wrote to this file, as one line."""
    words = re.sub(r"@{5,}", "", end_of_log(errors)).split()
    return " ".join(words)[-400:].rstrip(".") or "the connection was closed"


def _shell(script: str, arguments: Sequence[str]) -> str:
    """One line for the account's shell, whichever that is."""
    one_line = "; ".join(script.strip().splitlines()).replace("&; ", "& ")
    return shlex.join(["exec", "/bin/sh", "-c", one_line, "sh", *arguments])
