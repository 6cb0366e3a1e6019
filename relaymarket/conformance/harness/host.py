"""Another machine, on which the program under test runs. The kit reaches it through one shared SSH connection."""

import io
import shlex
import shutil
import subprocess
import tarfile
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory

from protocol.errors import BadInput, Unreachable

READY = "relaymarket-folder:"
STEP_LIMIT = 120  # This is in seconds.

# This session lasts as long as the kit holds its input, and then removes the folder with the keys and the ledgers.
HOLD_FOLDER = f"""
folder=$(mktemp -d "${{TMPDIR:-/tmp}}/relaymarket-conform-XXXXXX") || exit
trap 'rm -rf "$folder"' EXIT
trap exit HUP TERM
echo "{READY}$folder"
read line
"""

# A signal to ssh would not reach the program. So each line of input names a signal for the session's process group,
# and the end of the input kills that group. The input also ends if the kit dies or the connection is lost.
RUN_PROGRAM = """
exec 3<&0
(trap '' TERM; while read signal; do kill -s "$signal" 0; done; kill -s KILL 0) <&3 >/dev/null 2>&1 &
exec env "$@" </dev/null 3<&-
"""


class Host(ExitStack):
    """Entering the `with` block logs in. Leaving it removes whatever the kit has put on the host."""

    folder: PurePosixPath

    def __init__(self, name: str) -> None:
        super().__init__()
        if not name or name.startswith("-"):
            raise BadInput(f"--host is {name!r}. Give a host as you would to ssh, such as pi@192.168.1.20.")
        if not shutil.which("ssh"):
            raise BadInput("--host needs the program ssh, which is not on PATH. Install OpenSSH's client.")
        self.name = name
        self._options: list[str] = []

    def __enter__(self) -> "Host":
        try:
            self._log_in()
        except BaseException:
            self.close()
            raise
        return self

    def _log_in(self) -> None:
        # A socket's path has to be short, which one under TMPDIR need not be.
        local = Path(self.enter_context(TemporaryDirectory(prefix="relaymarket-ssh-", dir="/tmp")))
        self._options = ["-S", str(local / "socket"), "-o", "ControlPersist=no", "-o", "ConnectTimeout=15"]
        self._options += ["-o", "RemoteCommand=none"]
        # With a terminal, both ends send small packets at once. Without one, each message may wait for 40 ms.
        words = ["ssh", *self._options, "-M", "-tt", "-o", "ServerAliveInterval=10", self.name, _shell(HOLD_FOLDER)]
        errors = self.enter_context((local / "errors").open("wb"))
        master = self.enter_context(
            subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=errors, bufsize=0)
        )
        assert master.stdin and master.stdout
        self.callback(_log_out, master)
        said = ""
        for line in master.stdout:
            said = line.decode(errors="replace").strip()
            if READY in said:
                self.folder = PurePosixPath(said.partition(READY)[2])
                return
        said = said or (local / "errors").read_text(errors="replace").strip()
        raise Unreachable(f"cannot run a command on {self.name} ({said}). Check that `ssh {self.name} true` works.")

    def command(self, words: Sequence[str], variables: Mapping[str, str]) -> list[str]:
        """The words that run a program on the host, in the home folder. An empty variable is unset."""
        unset = [word for name, value in variables.items() if not value for word in ("-u", name)]
        assignments = [f"{name}={value}" for name, value in variables.items() if value]
        return self._session(RUN_PROGRAM, *unset, *assignments, *words)

    def path_of(self, case_folder: Path, path: Path) -> PurePosixPath:
        """Where a file in a case's folder lies on the host."""
        return self.folder / path.relative_to(case_folder.parent)

    def copy(self, case_folder: Path) -> None:
        """Copies a case's folder. Its secret keys travel as input, so that no list of processes shows them."""
        archive = io.BytesIO()
        with tarfile.open(fileobj=archive, mode="w", format=tarfile.GNU_FORMAT) as tar:
            tar.add(case_folder, arcname=case_folder.name)
        self._run(self._session('cd "$1" && tar xmof -', str(self.folder)), "copy the keys", archive.getvalue())

    def remove(self, path: PurePosixPath) -> None:
        self._run(self._session('rm -f "$1"', str(path)), "remove a key")

    def forward(self, way: str, listen: int, target: int, action: str = "forward") -> None:
        """Joins two ports on 127.0.0.1. With the way -L this machine listens, and with -R the host does."""
        ports = f"127.0.0.1:{listen}:127.0.0.1:{target}"
        words = ["ssh", *self._options, "-O", action, way, ports, self.name]
        self._run(words, f"{action} a port; its sshd has to allow TCP forwarding")

    def _session(self, script: str, *arguments: str) -> list[str]:
        options = "-T", "-o", "ControlMaster=no", "-o", "BatchMode=yes", "-o", "LogLevel=ERROR"
        return ["ssh", *self._options, *options, self.name, _shell(script, *arguments)]

    def _run(self, words: list[str], purpose: str, input: bytes = b"") -> None:
        try:
            done = subprocess.run(words, input=input, capture_output=True, start_new_session=True, timeout=STEP_LIMIT)
        except subprocess.TimeoutExpired:
            raise Unreachable(f"{self.name}: cannot {purpose} within {STEP_LIMIT} s.") from None
        if done.returncode:
            said = done.stderr.decode(errors="replace").strip()
            raise Unreachable(f"{self.name}: cannot {purpose} ({said}).")


def _shell(script: str, *arguments: str) -> str:
    """One line for the account's shell, whichever that is."""
    one_line = "; ".join(script.strip().splitlines()).replace("&; ", "& ")
    return shlex.join(["exec", "sh", "-c", one_line, "sh", *arguments])


def _log_out(master: subprocess.Popen[bytes]) -> None:
    try:
        master.communicate(b"\n", timeout=5)
    except subprocess.TimeoutExpired:
        master.kill()
