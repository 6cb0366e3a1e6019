"""The host's store of unpacked wheels. It outlasts a deployment, so that a library is copied to a host only once."""

import json
import re
import shutil
import zipfile
from pathlib import Path
from tempfile import TemporaryDirectory

from relaymarket.testbed.agent.folder import INCOMING, LIBRARY
from relaymarket.testbed.agent.replies import show_progress

STORE = "libraries"  # This folder lies beside the deployments' folders.
SIZES = ".sizes.json"  # Each library lists its files here, so that one damaged by a power cut is noticed.


def _is_whole(library: Path) -> bool:
    try:
        sizes = json.loads((library / SIZES).read_bytes())
        return all((library / name).stat().st_size == size for name, size in sizes.items())
    except (OSError, ValueError):
        return False


def missing_libraries(folder: Path, names: list[str]) -> list[str]:
    return [name for name in names if not _is_whole(folder.parent / STORE / name)]


def add_library(folder: Path, name: str) -> None:
    """Unpacks a wheel that has been sent, without pip."""
    library = folder.parent / STORE / name
    library.parent.mkdir(exist_ok=True)
    with zipfile.ZipFile(INCOMING / name) as wheel, TemporaryDirectory(dir=INCOMING) as drafts:
        draft = Path(drafts, name)
        sizes = {}
        for number, member in enumerate(wheel.infolist()):
            member.filename = re.sub(r"^[^/]+\.data/(purelib|platlib)/", "", member.filename)
            if member.filename and not member.is_dir():
                wheel.extract(member, draft)
                sizes[member.filename] = member.file_size
            if number % 50 == 0:
                show_progress()
        (draft / SIZES).write_text(json.dumps(sizes))
        _put_in_place(draft, library)
    (INCOMING / name).unlink()


def _put_in_place(draft: Path, library: Path) -> None:
    """Another host that shares the home folder may be adding the same library."""
    if library.exists() and not _is_whole(library):
        shutil.rmtree(library, ignore_errors=True)
    try:
        draft.rename(library)
    except OSError:
        if not _is_whole(library):
            raise


def link_libraries(folder: Path, names: list[str]) -> None:
    shutil.rmtree(LIBRARY, ignore_errors=True)
    LIBRARY.mkdir()
    for name in names:
        for entry in (folder.parent / STORE / name).iterdir():
            if entry.name not in (SIZES, "__pycache__") and not (LIBRARY / entry.name).exists():
                (LIBRARY / entry.name).symlink_to(entry)


def remove_libraries(folder: Path) -> None:
    """Removes the store, unless a deployment on this host still uses it."""
    if not any(folder.parent.glob(f"*/{LIBRARY}")):
        shutil.rmtree(folder.parent / STORE, ignore_errors=True)
