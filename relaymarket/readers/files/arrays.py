"""Reads arrays of numbers from .npy, .npz and .mat files. Nothing is unpickled, and sizes are checked first."""

import math
import warnings
import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Any, NamedTuple

from numpy.lib import format as npy
from numpy.typing import NDArray

from protocol.errors import BadInput
from protocol.text import plain
from relaymarket.readers.files.isolated import read_isolated
from relaymarket.readers.files.text import MIB

MAX_VALUES = 10_000_000  # In one array.
MAX_FILE = 1024 * MIB
MATLAB_OBJECT = "a MATLAB object, such as a string or a table"

Numbers = NDArray[Any]  # Real or complex.


class Variable(NamedTuple):
    shape: tuple[int, ...]
    holds: str  # What its values are, if they are no numbers.
    values: Numbers | None = None  # None if it was not wanted, holds no numbers or is too large.

    def numbers(self, place: str) -> Numbers:
        if self.holds:
            raise BadInput(f"{place}: it holds {self.holds}. Save it as a plain array of numbers, of rounds × users.")
        if self.values is None:
            raise BadInput(
                f"{place}: its shape is {self.shape}, and the limit is {MAX_VALUES:,} values. Save fewer rounds."
            )
        return self.values


def read_npy(path: Path) -> Variable:
    with _reading(path), path.open("rb") as file:
        return _read_array(file, wanted=True)


def read_npz(path: Path, wanted: Collection[str]) -> dict[str, Variable]:
    variables = {}
    with _reading(path), zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            name = member.removesuffix(".npy")
            with archive.open(member) as file:
                variables[name] = _read_array(file, name in wanted)
    return variables


def read_mat(path: Path, wanted: Collection[str]) -> dict[str, Variable]:
    remedy = "Save the channels alone with save(..., '-v7')."
    with _reading(path), TemporaryDirectory() as folder:
        out = Path(folder, "variables.npz")
        memory = 2048 * MIB + 2 * path.stat().st_size  # The file is copied as it is taken apart.
        listed = read_isolated(
            "mat", path, memory=memory, remedy=remedy, wanted=list(wanted), most_values=MAX_VALUES, out=str(out)
        )
        loaded = read_npz(out, [f"variable {name}" for name in wanted])
    variables = {}
    for name, (shape, its_class) in listed.items():
        is_numeric = its_class in ("double", "single") or "int" in its_class
        holds = MATLAB_OBJECT if its_class == "object" else f"a MATLAB {plain(its_class)} array"
        unread = Variable(tuple(shape), holds="" if is_numeric else holds)
        variables[name] = loaded.get(f"variable {name}", unread)
    return variables


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        if path.stat().st_size > MAX_FILE:
            raise BadInput(f"{path} is too large: the limit is {MAX_FILE // MIB:,} MiB. Save the channels alone.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # NumPy parses a header as Python, and warns of a damaged one's syntax.
            yield
    except BadInput:
        raise
    except Exception as error:  # Damage shows as any of a dozen errors of zipfile, zlib, tokenize and NumPy.
        raise BadInput(f"{path} cannot be read ({plain(str(error)):.100}). Copy or save it again.") from None


def _read_array(file: IO[bytes], wanted: bool) -> Variable:
    version = npy.read_magic(file)
    start = file.tell()
    if int.from_bytes(file.read(2 if version == (1, 0) else 4), "little") > 10_000:
        raise ValueError("its header is too long for a plain array")
    file.seek(start)
    read_header = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.kind not in "iufc":
        holds = "Python objects, which would need a pickle to be loaded" if dtype.hasobject else f"values of {dtype}"
        return Variable(shape, holds)
    if not wanted or math.prod(shape) > MAX_VALUES:
        return Variable(shape, holds="")
    file.seek(0)
    values = npy.read_array(file, allow_pickle=False)
    file.read(1)  # A zip file checks a member's sum only at its end.
    return Variable(shape, holds="", values=values.astype(complex if dtype.kind == "c" else float, copy=False))
