"""Starts, asks and stops this host's supervisord.

Whether a process lives is told by the lock that it holds, since after a reboot its id may be somebody else's.
"""

import fcntl
import http.client
import os
import signal
import socket
import subprocess
import time
import xmlrpc.client
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from relaymarket.testbed.agent.folder import LOCKS, LOGS, NODE_ENVIRONMENT, PYTHON, Problem, last_lines, read_plan

SUPERVISOR_LOCK = LOCKS / "supervisord"
SUPERVISOR_LOG = Path("supervisord.log")
SOCKET = "supervisord.sock"

# Exit statuses 0 and 1 end a run, and 2 is bad input, which a restart would not mend.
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
command = ./python -I launch.py %(process_num)d
numprocs = {nodes}
process_name = %(process_num)d
startsecs = 0
autorestart = unexpected
exitcodes = 0,1,2
stdout_logfile = NONE
stderr_logfile = NONE
"""


class _Connection(http.client.HTTPConnection):
    def connect(self) -> None:
        self.sock = socket.socket(socket.AF_UNIX)
        self.sock.settimeout(30)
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
    if not (starts := _starts(lock)):
        return None
    with lock.open("rb") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return starts[-1]
    return None


def wait_until(done: Callable[[], object], seconds: float, pause: float = 0.05) -> bool:
    give_up = time.monotonic() + seconds
    while not done():
        if time.monotonic() > give_up:
            return False
        time.sleep(pause)
    return True


def is_supervised() -> bool:
    return _holder(SUPERVISOR_LOCK) is not None


def nodes() -> list[dict[str, Any]]:
    supervised = _supervised()
    found = []
    for number, node in enumerate(read_plan()["nodes"]):
        lock = LOCKS / str(number)
        pid, process = _holder(lock), supervised.get(number)
        ended = process["exitstatus"] if process and process["statename"] == "EXITED" else None
        if pid:
            state = "running"
        elif process is None:
            state = "stopped"
        elif ended in (0, 1):
            state = "finished"
        else:
            state = "failed" if ended == 2 or process["statename"] == "FATAL" else "starting"
        restarts = max(0, len(_starts(lock)) - 1)
        found.append({"name": node["name"], "state": state, "pid": pid, "restarts": restarts})
    return found


def start() -> None:
    """Starts whatever is not running."""
    if is_supervised():
        for number, node in enumerate(nodes()):
            if node["state"] in ("failed", "finished"):
                _supervisor().startProcess(f"node:{number}", False)
        return
    stop()  # nodes that outlived their supervisord
    count = len(read_plan()["nodes"])
    # supervisord makes the socket's path absolute, and in a deep home folder that is too long for a socket.
    path = f"/proc/self/cwd/{SOCKET}" if Path("/proc/self/cwd").exists() else SOCKET
    Path("supervisord.conf").write_text(
        CONFIGURATION.format(socket=path, log=SUPERVISOR_LOG, logs=LOGS, nodes=count, descriptors=max(1024, 8 * count))
    )
    with SUPERVISOR_LOCK.open("w") as lock, SUPERVISOR_LOG.open("a") as log:
        fcntl.flock(lock, fcntl.LOCK_EX)
        supervisord = subprocess.Popen(
            [f"./{PYTHON}", "-m", "supervisor.supervisord", "-c", "supervisord.conf"],
            env={**os.environ, **NODE_ENVIRONMENT},
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            pass_fds=[lock.fileno()],
            start_new_session=True,
        )
        print(supervisord.pid, file=lock)
    wait_until(lambda: supervisord.poll() is not None or _supervised(), 120)
    if not _supervised():
        raise Problem(f"supervisord did not start: {' '.join(last_lines(SUPERVISOR_LOG, 3))}")


def stop() -> None:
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
