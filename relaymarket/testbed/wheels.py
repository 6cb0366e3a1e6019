"""Finds the wheels that a host needs: in the controller's own installation, else in the cache, else through pip.

We walk the requirements ourselves because pip tests their conditions against the Python that runs it, not the host's.
"""

import logging
import os
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet
from packaging.utils import InvalidWheelFilename, canonicalize_name, parse_wheel_filename

from protocol.errors import BadInput
from relaymarket.testbed import repack
from relaymarket.testbed.host_python import HostPython

log = logging.getLogger(__name__)

CONTROLLER_ONLY = {"jinja2", "matplotlib", "rich", "scipy", "typer"}
RELAY_ONLY = {"numpy"}


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "relaymarket" / "wheels"


def wheels_for(python: HostPython, relay: bool) -> list[Path]:
    """All that the nodes and supervisord import, except our own wheel."""
    ours = metadata.distribution("relaymarket")
    left_out = CONTROLLER_ONLY if relay else CONTROLLER_ONLY | RELAY_ONLY
    wanted = [need for need in _needs(ours, python, []) if need.name not in left_out]
    wanted += [need for need in _needs(ours, python, ["testbed"]) if need.name == "supervisor"]
    allowed: dict[str, SpecifierSet] = {}
    chosen: dict[str, Path] = {}
    while wanted:
        need = wanted.pop(0)
        name = canonicalize_name(need.name)
        allowed[name] = allowed.get(name, SpecifierSet()) & need.specifier
        wheel = _wheel(name, allowed[name], python)
        if chosen.get(name) != wheel or need.extras:
            chosen[name] = wheel
            wanted += _needs(_contents(wheel), python, need.extras)
    return list(chosen.values())


def _needs(package: metadata.Distribution, python: HostPython, extras: Iterable[str]) -> Iterator[Requirement]:
    for need in map(Requirement, package.requires or []):
        if not need.marker or any(need.marker.evaluate({**python.markers(), "extra": one}) for one in ("", *extras)):
            yield need


def _contents(wheel: Path) -> metadata.Distribution:
    return metadata.PathDistribution(next(p for p in zipfile.Path(wheel).iterdir() if p.name.endswith(".dist-info")))


def _runs_on(package: metadata.Distribution, python: HostPython) -> bool:
    return all(python.full_version in SpecifierSet(text) for text in package.metadata.get_all("Requires-Python", []))


def _wheel(name: str, allowed: SpecifierSet, python: HostPython) -> Path:
    cache_folder().mkdir(parents=True, exist_ok=True)
    return _repacked(name, allowed, python) or _cached(name, allowed, python) or _downloaded(name, allowed, python)


_tags = cache(HostPython.wheel_tags)


def _repacked(name: str, allowed: SpecifierSet, python: HostPython) -> Path | None:
    installed = next(iter(metadata.distributions(name=name)), None)
    if not installed or not repack.portable_tags(installed) & _tags(python):
        return None
    if not allowed.contains(installed.version, prereleases=True) or not _runs_on(installed, python):
        return None
    wheel = cache_folder() / repack.wheel_name(installed)
    if not zipfile.is_zipfile(wheel):
        with tempfile.TemporaryDirectory(dir=cache_folder()) as drafts:
            repack.repack(installed, Path(drafts, wheel.name))
            Path(drafts, wheel.name).replace(wheel)
    return wheel


def _cached(name: str, allowed: SpecifierSet, python: HostPython) -> Path | None:
    found = []
    for wheel in cache_folder().glob("*.whl"):
        with suppress(InvalidWheelFilename, zipfile.BadZipFile):
            its_name, version, _, tags = parse_wheel_filename(wheel.name)
            if its_name == name and version in allowed and tags & _tags(python) and _runs_on(_contents(wheel), python):
                found.append((version, wheel))
    return max(found)[1] if found else None


def _downloaded(name: str, allowed: SpecifierSet, python: HostPython) -> Path:
    log.info("downloading %s for %s", name, python)
    with tempfile.TemporaryDirectory(dir=cache_folder()) as drafts:
        download = [sys.executable, "-m", "pip", "download", "--quiet", "--no-input", "--disable-pip-version-check"]
        download += ["--no-deps", "--only-binary=:all:", "--dest", drafts, "--implementation=cp", f"--abi={python.abi}"]
        download += [f"--python-version={python.full_version}", *(f"--platform={tag}" for tag in python.platforms())]
        done = subprocess.run([*download, f"{name}{allowed}"], capture_output=True, text=True, errors="replace")
        for wheel in Path(drafts).glob("*.whl"):
            return wheel.replace(cache_folder() / wheel.name)
    said = (done.stderr.strip().splitlines() or ["nothing"])[-1]
    raise BadInput(
        f"found no wheel of {name}{allowed} for {python} (pip says: {said}). "
        f"Put one in {cache_folder()}, or choose another Python with --python."
    )
