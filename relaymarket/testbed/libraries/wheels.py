"""Finds the wheels that a host needs: in the controller's own installation, else in the cache, else through pip.

We walk the requirements ourselves because pip tests their conditions against the Python that runs it, not the host's.
"""

import logging
import os
import shlex
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from functools import cache
from hashlib import sha256
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet
from packaging.utils import InvalidWheelFilename, canonicalize_name, parse_wheel_filename

from protocol.errors import BadInput
from relaymarket.testbed.libraries import repack
from relaymarket.testbed.libraries.host_python import HostPython

log = logging.getLogger(__name__)

# A plain user imports none of these, so a host gets one only if something there asks for it.
OPTIONAL = frozenset(("jinja2", "matplotlib", "numpy", "python-calamine", "python-dateutil", "rich", "scipy", "typer"))


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "relaymarket" / "wheels"


def wheels_for(python: HostPython, optional: Collection[str]) -> list[Path]:
    """All that the nodes and supervisord import, except our own wheel. The error lists every wheel that is missing."""
    cache_folder().mkdir(parents=True, exist_ok=True)
    ours = metadata.distribution("relaymarket")
    wanted = [need for need in _needs(ours, python, []) if need.name not in OPTIONAL or need.name in optional]
    wanted += [need for need in _needs(ours, python, ["testbed"]) if need.name == "supervisor"]
    allowed: dict[str, SpecifierSet] = {}
    chosen: dict[str, Path] = {}
    missing: dict[str, str] = {}  # What pip said of each.
    while wanted:
        need = wanted.pop(0)
        name = canonicalize_name(need.name)
        allowed[name] = allowed.get(name, SpecifierSet()) & need.specifier
        if name in missing:
            continue
        try:
            wheel = _wheel(name, allowed[name], python)
        except _NoWheel as failure:
            missing[name] = str(failure)
            # The controller's own copy shows what the missing wheel would have asked for.
            for installed in metadata.distributions(name=name):
                wanted += _needs(installed, python, need.extras)
            continue
        if chosen.get(name) != wheel or need.extras:
            chosen[name] = wheel
            wanted += _needs(_contents(wheel), python, need.extras)
    if missing:
        raise BadInput(
            f"found no wheel of {', '.join(missing)} for {python} (pip says: {next(iter(missing.values()))}). "
            f"Choose another Python with --python, or put the wheels in {cache_folder()}. "
            f"{_how_to_get([f'{name}{allowed[name]}' for name in missing], python)}"
        )
    return list(chosen.values())


def _how_to_get(requirements: list[str], python: HostPython) -> str:
    version = ".".join(map(str, python.version[:2]))
    build = shlex.join([f"python{version}", "-m", "pip", "wheel", "--wheel-dir", "wheels", *requirements])
    on_the_host = f"On that host or one like it, with internet and a compiler, this builds them:\n    {build}"
    if python.bits == 32:
        return f"Few are published for a 32-bit system, so a 64-bit one is easier. {on_the_host}"
    fetch = shlex.join(["pip", "download", *_flags_for(python), "--dest", "wheels", *requirements])
    return f"{on_the_host}\nIf this machine is only offline, this fetches them on one with internet:\n    {fetch}"


class _NoWheel(Exception):
    """pip could not download a wheel. The text is pip's."""


def _needs(package: metadata.Distribution, python: HostPython, extras: Iterable[str]) -> Iterator[Requirement]:
    for need in map(Requirement, package.requires or []):
        if not need.marker or any(need.marker.evaluate({**python.markers(), "extra": one}) for one in ("", *extras)):
            yield need


def _contents(wheel: Path) -> metadata.Distribution:
    return metadata.PathDistribution(next(p for p in zipfile.Path(wheel).iterdir() if p.name.endswith(".dist-info")))


def _runs_on(package: metadata.Distribution, python: HostPython) -> bool:
    return all(python.full_version in SpecifierSet(text) for text in package.metadata.get_all("Requires-Python", []))


def _wheel(name: str, allowed: SpecifierSet, python: HostPython) -> Path:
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


def _flags_for(python: HostPython) -> list[str]:
    """The flags with which `pip download` fetches wheels for that Python."""
    flags = ["--no-deps", "--only-binary=:all:", "--implementation=cp", f"--abi={python.abi}"]
    return [*flags, f"--python-version={python.full_version}", *(f"--platform={tag}" for tag in python.platforms())]


def _downloaded(name: str, allowed: SpecifierSet, python: HostPython) -> Path:
    log.info("downloading %s for %s", name, python)
    download = [sys.executable, "-m", "pip", "download", "--quiet", "--no-input", "--disable-pip-version-check"]
    download += ["--retries=1", *_flags_for(python)]  # With more, an offline controller takes minutes to say so.
    with tempfile.TemporaryDirectory(dir=cache_folder()) as drafts:
        download += ["--dest", drafts, f"{name}{allowed}"]
        done = subprocess.run(download, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace")
        for wheel in Path(drafts).glob("*.whl"):
            return wheel.replace(cache_folder() / wheel.name)
    raise _NoWheel((done.stderr.strip().splitlines() or ["nothing"])[-1])


def library_name(wheel: Path) -> str:
    """The name under which a host stores the wheel. It differs whenever the wheel's files do."""
    with zipfile.ZipFile(wheel) as archive:
        files = sorted((file.filename, file.CRC, file.file_size) for file in archive.infolist())
    package, version, *_ = wheel.name.split("-")
    return f"{package}-{version}-{sha256(repr(files).encode()).hexdigest()[:12]}"
