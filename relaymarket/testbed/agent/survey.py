"""Describes a host: whether it can take part, and what a run's folder records of it."""

import os
import platform
import re
import shutil
import sys
import sysconfig
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from relaymarket.testbed.agent.folder import LIBRARY

# A Python that was built by hand may lack these parts of the standard library.
NEEDED = ("ctypes", "pyexpat", "sqlite3", "zlib")


def survey(folder: Path) -> dict[str, Any]:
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
        "executable": sys.executable,
        "folder": str(folder),
        "lacks": [module for module in NEEDED if not _has(module)],
        "has_gnuradio": shutil.which("grcc") is not None,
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


def describe() -> dict[str, Any]:
    """The machine, and the libraries that are installed in the deployment's folder."""
    libraries = sorted(path.stem.partition("-") for path in LIBRARY.glob("*.dist-info"))
    return {
        "hostname": platform.node(),
        "system": f"{platform.system()} {platform.release()}",
        "python": f"{platform.python_implementation()} {platform.python_version()}",
        "machine": platform.machine(),
        "processor": _processor(),
        "cores": os.cpu_count(),
        "libraries": {name.lower(): version for name, _, version in libraries},
    }


def _processor() -> str:
    with suppress(OSError):
        about = Path("/proc/cpuinfo").read_text(errors="replace")
        if found := re.search(r"^(?:model name|Model|Hardware|uarch)\s*: (.+)", about, re.MULTILINE):
            return found[1]
    return platform.processor() or platform.machine()
