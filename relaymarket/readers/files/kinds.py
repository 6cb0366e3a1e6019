"""Tells what a file is from its first bytes, so that one in the wrong place is named for what it is."""

import re
import zipfile
from enum import Enum
from pathlib import Path

START = 4096  # This many bytes are enough to tell.

_UNDER_CHANNELS = "Name it as file under [channels] in a scenario"
_REPACK = "Unpack it, or pack it with gzip"


class FileKind(Enum):
    """The value says what the file is and what to do with it. It follows the words "FILE is"."""

    WORKBOOK = "a workbook, which can only be a users table. For anything else, save the sheet as CSV"
    MAT = f"a MATLAB file. {_UNDER_CHANNELS}"
    NPZ = f"a NumPy .npz file of arrays. {_UNDER_CHANNELS}"
    NPY = 'a NumPy array. Name it under [channels] in a scenario, as in f = "f.npy"'
    MAT_7_3 = (
        "a MATLAB 7.3 file, which cannot be read. Save it again with save('channels.mat', 'f', 'g', 'h', '-v7'), "
        "and name that as file under [channels]"
    )
    OCTAVE = "in Octave's own format. Save it with save -v7, and name that as file under [channels]"
    HDF5 = "an HDF5 file. Save its arrays with numpy.savez or MATLAB's save -v7, for [channels]"
    PICKLE = "a Python pickle, which could run code and is never loaded. Save arrays with numpy.savez, or a CSV table"
    COLUMNAR = "a Parquet or Arrow table. Save it as CSV"
    SQLITE = "an SQLite database, such as a ledger. Name a scenario, or export the table as CSV"
    CAPTURE = "a packet capture. Export its times, addresses and strengths as CSV"
    PICTURE = "a picture. Give the numbers behind it as CSV"
    PDF = "a PDF. Save its table as CSV"
    RICH_TEXT = "rich text. Save it as plain text"
    ZIP = "a zip archive or a workbook that cannot be opened as one. Unpack it, or save the sheet as CSV"
    ARCHIVE = "an archive of several files. Unpack it"
    BZIP2 = f"packed with bzip2. {_REPACK}"
    XZ = f"packed with xz. {_REPACK}"
    ZSTD = f"packed with zstd. {_REPACK}"
    POINTER = "a Git LFS or git-annex pointer, and not the data. Fetch that with git lfs pull or git annex get"
    WEB_PAGE = "a web page or other markup. Download the raw file, or save its table as CSV"
    BINARY = "binary data, such as raw samples, and not text. Give a table, or name a .mat or .npz under [channels]"


_SIGNATURES = {
    rb"MATLAB 7\.3 MAT|MATLAB.{118}(\0\x02IM|\x02\0MI)": FileKind.MAT_7_3,
    rb"MATLAB \d\.\d MAT": FileKind.MAT,
    rb"# Created by Octave|Octave-1-": FileKind.OCTAVE,
    rb"\x93NUMPY": FileKind.NPY,
    rb"\x89HDF": FileKind.HDF5,
    rb"\x80[\x02-\x05]": FileKind.PICKLE,
    rb"PAR1\x15|ARROW1\0": FileKind.COLUMNAR,
    rb"SQLite format 3\0": FileKind.SQLITE,
    rb"\xd4\xc3\xb2\xa1|\xa1\xb2\xc3\xd4|\n\r\r\n.{4}M<\+\x1a": FileKind.CAPTURE,
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": FileKind.PICTURE,
    rb"%PDF-": FileKind.PDF,
    rb"\{\\rtf": FileKind.RICH_TEXT,
    rb"\xd0\xcf\x11\xe0": FileKind.WORKBOOK,
    rb"PK\x03\x04|PK\x05\x06": FileKind.ZIP,
    rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar[ \0]": FileKind.ARCHIVE,
    rb"BZh\d1AY": FileKind.BZIP2,
    rb"\xfd7zXZ": FileKind.XZ,
    rb"\x28\xb5\x2f\xfd": FileKind.ZSTD,
    rb"version https://git-lfs\.|[./]*(git/)?annex/objects/": FileKind.POINTER,
    rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype|!--|\?xml|html|head|body|meta)": FileKind.WEB_PAGE,
}


def kind_of_start(start: bytes) -> FileKind | None:
    return next((kind for signature, kind in _SIGNATURES.items() if re.match(signature, start, re.DOTALL)), None)


def kind_of(path: Path) -> FileKind | None:
    """None for what may be text, and for a pipe, whose first bytes can be read only once."""
    try:
        if not path.is_file():
            return None
        with path.open("rb") as file:
            start = file.read(START)
    except OSError:
        return None  # Whoever reads the file reports this.
    kind = kind_of_start(start)
    if kind is None and path.suffix.lower() == ".mat" and b"\0" in start:
        return FileKind.MAT  # Version 4 has no signature.
    return _kind_of_zip(path) if kind is FileKind.ZIP else kind


def _kind_of_zip(path: Path) -> FileKind:
    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    except zipfile.BadZipFile, OSError, ValueError, NotImplementedError:
        return FileKind.NPZ if path.suffix.lower() == ".npz" else FileKind.ZIP
    if "content.xml" in names or any(name.startswith("xl/") for name in names):
        return FileKind.WORKBOOK
    if any(name.endswith(".pkl") for name in names):
        return FileKind.PICKLE
    return FileKind.NPZ if all(name.endswith(".npy") for name in names) else FileKind.ZIP
