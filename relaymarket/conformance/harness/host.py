"""Another machine, on which the program under test runs. The kit reaches it through one shared SSH connection."""

import io
import tarfile
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from pathlib import Path, PurePosixPath
from subprocess import PIPE, STDOUT, TimeoutExpired
from tempfile import TemporaryDirectory

from protocol.errors import BadInput, Unreachable
from relaymarket.launch.process import Process
from relaymarket.launch.ssh import Ssh, complaint

READY, SERVER = "relaymarket-folder:", "relaymarket-server:"
STEP_LIMIT = 120  # This is in seconds.

# This session lasts as long as the kit holds its input, and then removes the folder with the keys and the ledgers.
HOLD_FOLDER = f"""
folder=$(mktemp -d "${{TMPDIR:-/tmp}}/relaymarket-conform-XXXXXX") || exit
trap 'rm -rf "$folder"' EXIT
trap exit HUP TERM
echo "{SERVER}$(cat /proc/$PPID/comm 2>/dev/null)"
echo "{READY}$folder"
read line
"""


class RemoteMachine(ExitStack):
    """Entering the `with` block logs in. Leaving it removes whatever the kit has put on the host."""

    folder: PurePosixPath
    # Dropbear may close a session that opens as another ends. It also cannot cancel -R, and allows only 20 of them.
    is_dropbear = False

    def __init__(self, name: str, ssh_config: Path | None = None) -> None:
        super().__init__()
        if not name or name.startswith("-"):
            raise BadInput(f"--host is {name!r}. Give a host as you would to ssh, such as pi@192.168.1.20.")
        self._name = name
        self._config = str(ssh_config) if ssh_config else None
        self.lasting_tunnels: dict[object, tuple[str, str]] = {}  # The addresses here and there, for Dropbear.

    def __enter__(self) -> RemoteMachine:
        try:
            self._log_in()
        except BaseException:
            self.close()
            raise
        return self

    def _log_in(self) -> None:
        # A socket's path has to be short, which one under TMPDIR need not be.
        local = Path(self.enter_context(TemporaryDirectory(prefix="relaymarket-ssh-", dir="/tmp")))
        self._ssh = Ssh(self._name, self._config, flags=["-S", f"{local}/socket", "-o", "LogLevel=ERROR"])
        errors = self.enter_context((local / "errors").open("w+b"))
        connection = self.enter_context(closing(self._ssh.start_shared(HOLD_FOLDER, stderr=errors)))
        self.callback(_log_out, connection)
        said = ""
        for line in connection.stdout:
            said = line.decode(errors="replace").strip()
            self.is_dropbear |= f"{SERVER}dropbear" in said
            if READY in said:
                self.folder = PurePosixPath(said.partition(READY)[2])
                return
        advice = f"Check that `{self._ssh.by_hand('true')}` works."
        raise Unreachable(f"cannot run a command on {self._name} ({said or complaint(errors)}). {advice}")

    def start(self, words: Sequence[str], variables: Mapping[str, str]) -> Process:
        """Runs a program in the home folder. An empty variable is unset."""
        unset = [word for name, value in variables.items() if not value for word in ("-u", name)]
        assignments = [f"{name}={value}" for name, value in variables.items() if value]
        return self._ssh.start_program([*unset, *assignments, *words], stderr=STDOUT)

    def path_of(self, case_folder: Path, path: Path) -> PurePosixPath:
        """Where a file in a case's folder lies on the host."""
        return self.folder / path.relative_to(case_folder.parent)

    def copy(self, case_folder: Path) -> None:
        """Copies a case's folder. Its secret keys travel as input, so that no list of processes shows them."""
        archive = io.BytesIO()
        with tarfile.open(fileobj=archive, mode="w", format=tarfile.GNU_FORMAT) as tar:
            tar.add(case_folder, arcname=case_folder.name)
        unpacking = self._ssh.start('cd "$1" && tar xmof -', str(self.folder), stderr=PIPE)
        self._finish(unpacking, "copy the keys", archive.getvalue())

    def remove(self, path: PurePosixPath) -> None:
        self._finish(self._ssh.start('rm -f "$1"', str(path), stderr=PIPE), "remove a key")

    def forward(self, way: str, listen: int, target: int, action: str = "forward") -> None:
        """Joins two ports on 127.0.0.1. With the way -L this machine listens, and with -R the host does."""
        if self.is_dropbear and (action, way) == ("cancel", "-R"):
            return
        request = self._ssh.tell_shared(action, way, f"127.0.0.1:{listen}:127.0.0.1:{target}", stderr=PIPE)
        self._finish(request, f"{action} a port; its sshd has to allow TCP forwarding")

    def _finish(self, step: Process, purpose: str, input: bytes = b"") -> None:
        with closing(step):
            try:
                _, errors = step.communicate(input, STEP_LIMIT)
            except TimeoutExpired:
                raise Unreachable(f"{self._name}: cannot {purpose} within {STEP_LIMIT} s.") from None
        if step.returncode:
            raise Unreachable(f"{self._name}: cannot {purpose} ({errors.decode(errors='replace').strip()}).")


def _log_out(connection: Process) -> None:
    connection.send(b"\n")
    connection.ends_within(5)
