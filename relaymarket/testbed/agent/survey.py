"""Finds out, before anything is installed, whether a host can take part. Nothing here outlives its order."""

import os
import platform
import shutil
import socket
import sys
import sysconfig
import time
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from relaymarket.testbed.agent.folder import Problem

# Parts of the standard library that a Python built by hand may lack.
NEEDED = ("ctypes", "pyexpat", "sqlite3", "zlib")
WAIT_FOR_LISTENER = 10.0


def facts(folder: Path) -> dict[str, Any]:
    nearest = next(path for path in (folder, *folder.parents) if path.exists())
    libc, libc_version = platform.libc_ver()
    return {
        "python": {
            "implementation": platform.python_implementation(),
            "version": sys.version_info[:3],
            "abiflags": sys.abiflags,
            "system": platform.system(),
            "machine": platform.machine(),
            "bits": 64 if sys.maxsize > 2**32 else 32,
            "libc": "musl" if "musl" in (sysconfig.get_config_var("HOST_GNU_TYPE") or "") else libc,
            "release": platform.mac_ver()[0] or libc_version,
        },
        "lacks": [module for module in NEEDED if not _has(module)],
        "free": shutil.disk_usage(nearest).free,
        "writable": nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK),
        "ssh_address": next(iter(os.environ.get("SSH_CONNECTION", "").split()[2:]), None),
    }


def _has(module: str) -> bool:
    try:
        import_module(module)
    except ImportError:
        return False
    return True


def _bind(interface: str, port: int) -> socket.socket:
    if ":" in interface:
        return socket.create_server((interface, port), family=socket.AF_INET6, dualstack_ipv6=interface == "::")
    return socket.create_server((interface, port))


def port_fault(interface: str, port: int) -> str | None:
    """Why the relay could not listen there."""
    try:
        _bind(interface, port).close()
    except OSError as error:
        return os.strerror(error.errno) if error.errno else str(error)
    return None


def listen(interface: str, port: int, feed: int, callers: int, word: str) -> int:
    """Stands in for the relay, saying `word` to each caller. Returns a free port for the feed: `feed`, if that is."""
    with _bind(interface, port) as server:
        server.settimeout(WAIT_FOR_LISTENER)
        with suppress(TimeoutError):
            for _ in range(callers):
                with server.accept()[0] as caller, suppress(ConnectionError):
                    caller.sendall(word.encode())
        try:
            spare = _bind(interface, feed)
        except (OSError, OverflowError):
            spare = _bind(interface, 0)
        with spare:
            return int(spare.getsockname()[1])


def call(address: str, port: int, word: str) -> None:
    """Connects to the relay's port, where the stand-in may not be listening yet."""
    give_up = time.monotonic() + WAIT_FOR_LISTENER
    while True:
        try:
            with socket.create_connection((address, port), timeout=5) as line, line.makefile("rb") as heard:
                if heard.read(len(word)) == word.encode():
                    return
            cause, final = "something else answers there", True
        except OSError as error:
            cause, final = error.strerror or "no answer", not isinstance(error, ConnectionRefusedError | TimeoutError)
        if final or time.monotonic() > give_up:
            raise Problem(
                f"cannot reach the relay at {address}, port {port}: {cause}. "
                "Open that TCP port, or set the relay's `address` to one that this host can reach."
            )
        time.sleep(0.1)
