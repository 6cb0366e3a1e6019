"""A user's own record, as JSON Lines: a header, then each verdict before it is sent and each settlement as it came."""

import logging
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, count
from pathlib import Path
from typing import IO

import msgspec

from protocol import posix
from protocol.errors import BadInput
from protocol.limits import MAX_FRAME
from protocol.messages import Bid, Grant, Report, Settle, Verdict
from user_node.radio import Delivery

log = logging.getLogger("relaymarket.user")

FORMAT, FORMAT_VERSION = "relaymarket-receipts", 1


class ReceiptsHeader(msgspec.Struct):
    format: str
    version: int
    name: str = ""


class Answered(msgspec.Struct):
    """What a user that negotiated answered by, and told nobody."""

    a: float
    b: float
    d: float
    weight: float
    utility: str  # It is empty for a researcher's own.


class VerdictReceipt(msgspec.Struct, tag="judged", omit_defaults=True):
    """What the user said and was shown. `report` and `announcement` are the REPORT's and the PRICE's own bytes."""

    verdict: Verdict
    grant: Grant
    report: bytes
    announcement: bytes
    signature: bytes
    budget: float
    d: float
    true_a: float | None = None  # A user with a strategy keeps its true channel beside what it reported.
    true_b: float | None = None
    answered: Answered | None = None  # With this, `report` is a BID.

    @property
    def reported(self) -> Report:
        """For a negotiated round, the REPORT that would have said the same as the user's answers."""
        if self.answered is None:
            return msgspec.msgpack.decode(self.report, type=Report)
        bid = msgspec.msgpack.decode(self.report, type=Bid)
        return msgspec.convert(msgspec.structs.asdict(bid) | msgspec.structs.asdict(self.answered), Report)

    @property
    def true_channel(self) -> tuple[float, float, float]:
        if self.true_a is not None and self.true_b is not None:
            return self.true_a, self.true_b, self.d
        report = self.reported
        return report.a, report.b, self.d


class SettleReceipt(Settle, frozen=True, kw_only=True, tag="settle"):
    """A SETTLE as it came, with what the user's radio then measured."""

    delivery: Delivery | None = None


Receipt = VerdictReceipt | SettleReceipt
_decode = msgspec.json.Decoder(Receipt).decode
_encode = msgspec.json.Encoder().encode


class CutOff(BadInput):
    """The file ends inside a line, which starts at `offset`."""

    def __init__(self, path: Path, offset: int) -> None:
        super().__init__(f"{path} is cut off in the middle of its last line. Copy it again, or delete that line.")
        self.offset = offset


def read_owner(path: Path) -> str:
    """The name of the user whose receipts these are."""
    with path.open("rb") as file:
        line = file.readline(MAX_FRAME)
    try:
        header = msgspec.json.decode(line, type=ReceiptsHeader)
    except msgspec.DecodeError, UnicodeError, RecursionError:
        header = None
    if header is None or header.format != FORMAT or not line.endswith(b"\n"):
        raise BadInput(f"{path} is not a file of receipts, or is cut off in its first line. It is left as it is.")
    if header.version != FORMAT_VERSION:
        raise BadInput(f"{path} holds receipts of format version {header.version}. Upgrade relaymarket to read them.")
    return header.name


def read_receipts(path: Path) -> Iterator[Receipt]:
    with path.open("rb") as file:
        file.readline(MAX_FRAME)
        for number, line in enumerate(iter(lambda: file.readline(MAX_FRAME), b""), 2):
            if not line.endswith(b"\n") and len(line) < MAX_FRAME:
                raise CutOff(path, file.tell() - len(line))
            try:
                receipt: Receipt = _decode(line)
                if isinstance(receipt, VerdictReceipt):
                    _ = receipt.reported
            except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
                raise BadInput(f"{path}, line {number}: not a receipt ({error}). Restore it from a copy.") from None
            yield receipt


def refuse_if_in_use(path: Path | None) -> None:
    if path and path.is_file():
        with path.open("rb") as file:
            _lock(file, path)


def _lock(file: IO[bytes], path: Path) -> None:
    try:
        posix.lock(file)
    except BlockingIOError:
        raise BadInput(f"another process is writing the receipts {path}. Stop it, or name another file.") from None


class ReceiptFile:
    """Appends to a user's receipts. A receipt is with the operating system when `keep` returns."""

    def __init__(self, path: Path, name: str) -> None:
        self._path = path
        self._place = str(path.absolute())
        self._last_start = 0
        self._reader: IO[bytes] | None = None  # Through this, a file that has been deleted can still be saved.
        path.parent.mkdir(parents=True, exist_ok=True)
        self._file = path.open("ab", buffering=0)
        try:
            self._begin(name)
        except BaseException:
            self.close()
            raise

    @property
    def descriptor(self) -> int:
        """Whoever holds this holds the lock."""
        return self._file.fileno()

    def _begin(self, name: str) -> None:
        # A device such as /dev/null can be neither locked nor lost.
        if self._path.is_file():
            _lock(self._file, self._path)
            self._reader = self._path.open("rb", buffering=0)
        self._as_opened = os.fstat(self._file.fileno())
        self._size = self._as_opened.st_size
        if self._size == 0:
            self.keep(ReceiptsHeader(FORMAT, FORMAT_VERSION, name))
        elif (owner := read_owner(self._path)) != name:
            raise BadInput(
                f"{self._path} holds the receipts of '{owner}', not of '{name}'. Give each user its own file."
            )

    def earlier(self) -> Iterator[Receipt]:
        try:
            if self._reader:
                yield from read_receipts(self._path)
        except CutOff as cut:
            log.warning("%s ends in half a receipt, as after a power cut; that half is removed", self._path)
            self._cut_to(cut.offset)

    def keep(self, receipt: Receipt | ReceiptsHeader) -> None:
        self.check_in_place()
        line = _encode(receipt) + b"\n"
        self._last_start = self._size
        try:
            while line:
                written = self._file.write(line)
                self._size += written
                line = line[written:]
        except OSError as error:
            self.take_back_last()
            raise BadInput(
                f"cannot add to {self._path}: {error.strerror}. Its receipts are whole; make room and start again."
            ) from None

    def take_back_last(self) -> None:
        if self._reader:
            self._cut_to(self._last_start)

    def _cut_to(self, size: int) -> None:
        self._file.truncate(size)
        self._size = size

    def check_in_place(self) -> None:
        """Raises BadInput, after saving what it can, if the file has been deleted, replaced or overwritten."""
        if self._reader is None or self._is_as_left():
            return
        if os.fstat(self._file.fileno()).st_size != self._size:
            raise BadInput(
                f"{self._path} was overwritten while the user ran, so it stops. "
                "Restore its receipts from a copy, or start on a new file."
            )
        with _open_rescue_file(Path(self._place)) as saved:
            shutil.copyfileobj(self._reader, saved)
        raise BadInput(
            f"{self._path} was deleted, moved or replaced while the user ran, so it stops. Every receipt is saved "
            f"in {saved.name}. To carry on, give that as --receipts, or move it into the old place."
        )

    def _is_as_left(self) -> bool:
        try:
            found = os.stat(self._place)  # noqa: PTH116 (a Path would slow down every receipt)
        except FileNotFoundError, NotADirectoryError:
            return False
        return found.st_size == self._size and os.path.samestat(found, self._as_opened)

    def close(self) -> None:
        self._file.close()
        reader, self._reader = self._reader, None
        if reader:
            reader.close()


def _open_rescue_file(lost: Path) -> IO[bytes]:
    """A new file such as ada.rescued.jsonl beside the lost one, or else in the temporary folder."""
    with suppress(OSError):
        lost.parent.mkdir(parents=True, exist_ok=True)
        for number in chain([""], count(2)):
            with suppress(FileExistsError):
                return lost.with_stem(f"{lost.stem}.rescued{number}").open("xb")
    return tempfile.NamedTemporaryFile(prefix="relaymarket-rescued-", suffix=lost.suffix, delete=False)
