"""Turns what is installed on the controller back into wheels, so that hosts run the very same code."""

import csv
import io
import re
import zipfile
from base64 import urlsafe_b64encode
from hashlib import sha256
from importlib import metadata, resources
from pathlib import Path

from packaging.tags import Tag, parse_tag

from relaymarket.scenario.needed_files import OUR_PACKAGES

INSTALLERS_OWN = ("INSTALLER", "RECORD", "REQUESTED", "direct_url.json")


def portable_tags(installed: metadata.Distribution) -> frozenset[Tag]:
    """Where a copy would work: nowhere, if it was built for this machine alone or is not all in one place."""
    if (installed.read_text("INSTALLER") or "").strip() not in ("pip", "uv") or not installed.files:
        return frozenset()
    if '"editable"' in (installed.read_text("direct_url.json") or ""):
        return frozenset()
    stated = re.findall(r"^Tag: (\S+)", installed.read_text("WHEEL") or "", re.MULTILINE)
    return frozenset(tag for text in stated for tag in parse_tag(text) if not tag.platform.startswith("linux_"))


def wheel_name(installed: metadata.Distribution) -> str:
    tags = portable_tags(installed)
    parts = (".".join(sorted({getattr(tag, part) for tag in tags})) for part in ("interpreter", "abi", "platform"))
    return f"{_stem(installed)}-{'-'.join(parts)}.whl"


def repack(installed: metadata.Distribution, wheel: Path) -> None:
    files = {
        file.as_posix(): file.read_binary()
        for file in installed.files or []
        if file.parts[0] != ".."
        and file.suffix != ".pyc"
        and not (file.parts[0].endswith(".dist-info") and file.name in INSTALLERS_OWN)
    }
    _write(wheel, files)


def our_wheel(folder: Path) -> Path:
    """This very installation, whether it is editable or came from a wheel."""
    installed = metadata.distribution("relaymarket")
    files = {
        f"{_stem(installed)}.dist-info/{name}": text.encode()
        for name in ("METADATA", "WHEEL", "entry_points.txt", "licenses/LICENSE")
        if (text := installed.read_text(name))
    }
    for package in OUR_PACKAGES:
        root = Path(str(resources.files(package)))
        for path in sorted(root.rglob("*")):
            if path.is_file() and path.suffix != ".pyc":
                files[path.relative_to(root.parent).as_posix()] = path.read_bytes()
    wheel = folder / f"{_stem(installed)}-py3-none-any.whl"
    _write(wheel, files)
    return wheel


def _stem(installed: metadata.Distribution) -> str:
    return f"{re.sub(r'[-_.]+', '_', installed.name).lower()}-{installed.version}"


def _write(wheel: Path, files: dict[str, bytes]) -> None:
    record = next(name for name in files if re.fullmatch(r"[^/]+\.dist-info/WHEEL", name))[:-5] + "RECORD"
    listing = io.StringIO()
    rows = csv.writer(listing)
    with zipfile.ZipFile(wheel, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
            digest = urlsafe_b64encode(sha256(content).digest()).rstrip(b"=").decode()
            rows.writerow([name, f"sha256={digest}", len(content)])
        rows.writerow([record, "", ""])
        archive.writestr(record, listing.getvalue())
