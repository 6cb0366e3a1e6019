"""Starts, asks and stops this host's supervisord.

Whether a process lives is told by the lock that it holds, since after a reboot its id may be somebody else's.
"""

import fcntl
import http.client
import os
import signal
import socket
import xmlrpc.client
from contextlib import suppress
from pathlib import Path
from subprocess import DEVNULL
from typing import Any

from relaymarket.launch.process import Process
from relaymarket.testbed.agent.folder import LOCKS, LOGS, PYTHON, last_lines, node_environment, read_notes, read_plan
from relaymarket.testbed.agent.replies import Problem, wait_until

SUPERVISOR_LOCK = LOCKS / "supervisord"
SUPERVISOR_LOG = Path("supervisord.log")
SOCKET = "supervisord.sock"

FINISHED = (0, 1)  # These exit statuses end a run.
FAILED = (2, 3)  # These mean bad input and a refusal by the relay, which a restart would not mend.

CONFIGURATION = """\
[unix_http_server]
file = {socket}
[rpcinterface:supervisor]
supervisor.rpcinterface_factory = supervisor.rpcinterface:make_main_rpcinterface
[supervisord]
nodaemon = true
silent = true
logfile = {log}
childlogdir = {logs}
minfds = {descriptors}
[program:node]
command = ./python -m relaymarket.testbed.launch %(process_num)d
numprocs = {nodes}
process_name = %(process_num)d
startsecs = 0
autorestart = unexpected
exitcodes = 0,1,2,3
stopwaitsecs = 15
stdout_logfile = NONE
stderr_logfile = NONE
"""


class _Connection(http.client.HTTPConnection):
    def connect(self) -> None:
        self.sock = socket.socket(socket.AF_UNIX)
        self.sock.settimeout(10)
        self.sock.connect(SOCKET)


class _Transport(xmlrpc.client.Transport):
    def make_connection(self, host: object) -> http.client.HTTPConnection:
        return _Connection("localhost")


def _supervisor() -> Any:
    return xmlrpc.client.ServerProxy("http://localhost", _Transport()).supervisor


def _supervised() -> dict[int, dict[str, Any]]:
    """What supervisord knows of each node, by its number; nothing if supervisord does not answer."""
    try:
        return {int(process["name"]): process for process in _supervisor().getAllProcessInfo()}
    except (OSError, xmlrpc.client.Error, http.client.HTTPException):
        return {}


def _starts(lock: Path) -> list[int]:
    return [int(pid) for pid in lock.read_bytes().split()] if lock.exists() else []


def _holder(lock: Path) -> int | None:
    """The id of the process that holds the lock. The lock's file lists one id for each start."""
    if not (starts := _starts(lock)):
        return None
    with lock.open("rb") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return starts[-1]
    return None


def is_supervised() -> bool:
    return _holder(SUPERVISOR_LOCK) is not None


def nodes() -> list[dict[str, Any]]:
    supervised = _supervised()
    found = []
    for number, node in enumerate(read_plan()["nodes"]):
        lock = LOCKS / str(number)
        launcher, process = _holder(lock), supervised.get(number)
        status = process["exitstatus"] if process and process["statename"] == "EXITED" else None
        if launcher:
            state = "running"
        elif process is None or (process["statename"] == "STOPPED" and process["stop"]):
            state = "stopped"
        elif status in FINISHED:
            state = "finished"
        elif status in FAILED or process["statename"] == "FATAL":
            state = "failed"
        else:
            state = "starting"
        notes = read_notes(number)
        is_current = launcher and notes.get("launcher") == launcher
        found.append(
            {
                "name": node["name"],
                "role": node["role"],
                "state": state,
                "pid": notes["pid"] if is_current else launcher,
                "restarts": max(0, len(_starts(lock)) - 1),
                "status": status,
                "trouble": notes["trouble"] if is_current else None,
                "last_crash": notes.get("last_crash"),
            }
        )
    return found


def await_end(seconds: float) -> None:
    """Gives the relay and the users some time to end by themselves. The air never does."""

    def all_have_ended() -> bool:
        return not any(node["pid"] for node in nodes() if node["role"] != "air")

    wait_until(all_have_ended, seconds, pause=0.2)


def start() -> None:
    """Starts whatever is not running."""
    if is_supervised():
        for number, node in enumerate(nodes()):
            if node["state"] in ("failed", "finished", "stopped"):
                _supervisor().startProcess(f"node:{number}", False)
        return
    stop()  # Nodes may have outlived their supervisord.
    count = len(read_plan()["nodes"])
    # supervisord makes the socket's path absolute, and in a deep home folder that is too long for a socket.
    path = f"/proc/self/cwd/{SOCKET}" if Path("/proc/self/cwd").exists() else SOCKET
    Path("supervisord.conf").write_text(
        CONFIGURATION.format(socket=path, log=SUPERVISOR_LOG, logs=LOGS, nodes=count, descriptors=max(1024, 8 * count))
    )
    with SUPERVISOR_LOCK.open("w") as lock, SUPERVISOR_LOG.open("a") as log:
        fcntl.flock(lock, fcntl.LOCK_EX)
        supervisord = Process(
            [f"./{PYTHON}", "-m", "supervisor.supervisord", "-c", "supervisord.conf"],
            env=node_environment(),
            stdin=DEVNULL,
            stdout=log,
            stderr=log,
            pass_fds=[lock.fileno()],
        )
        print(supervisord.pid, file=lock)
    wait_until(lambda: supervisord.poll() is not None or _supervised(), 120)
    if not _supervised():
        raise Problem(f"supervisord did not start: {' '.join(last_lines(SUPERVISOR_LOG, 3))}")


def stop() -> None:
    """Stops the relays first, so that their users can answer in the rounds that they are finishing."""
    relays = [number for number, node in enumerate(read_plan()["nodes"]) if node["role"] == "relay"]
    stopping = []
    for number in relays if _supervised() else ():
        with suppress(OSError, xmlrpc.client.Error):
            _supervisor().stopProcess(f"node:{number}", False)
            stopping.append(LOCKS / str(number))
    wait_until(lambda: not any(map(_holder, stopping)), 20)
    _end([SUPERVISOR_LOCK])
    _end(list(LOCKS.glob("[0-9]*")))


def _end(locks: list[Path]) -> None:
    for request in signal.SIGTERM, signal.SIGKILL:
        for pid in filter(None, map(_holder, locks)):
            with suppress(ProcessLookupError):
                os.kill(pid, request)
                os.kill(pid, signal.SIGCONT)
        if wait_until(lambda: not any(map(_holder, locks)), 20):
            return
    raise Problem(f"process {next(filter(None, map(_holder, locks)), '')} does not end, even when killed.")
