"""A user's own record, as JSON Lines: a header, then each verdict before it is sent and each settlement as it came."""

import logging
from collections.abc import Iterator
from pathlib import Path

import msgspec

from protocol.errors import BadInput
from protocol.limits import MAX_FRAME
from protocol.messages import Grant, Report, Settle, Verdict

log = logging.getLogger("relaymarket.user")

FORMAT, FORMAT_VERSION = "relaymarket-receipts", 1


class Header(msgspec.Struct):
    format: str
    version: int
    name: str = ""


class Judged(msgspec.Struct, tag="judged"):
    """What the user said and was shown. `report` and `announcement` are the REPORT's and the PRICE's own bytes."""

    verdict: Verdict
    grant: Grant
    report: bytes
    announcement: bytes
    signature: bytes
    budget: float
    d: float

    @property
    def reported(self) -> Report:
        return msgspec.msgpack.decode(self.report, type=Report)


Receipt = Judged | Settle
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
        header = msgspec.json.decode(line, type=Header)
    except (msgspec.DecodeError, UnicodeError, RecursionError):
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
                if isinstance(receipt, Judged):
                    _ = receipt.reported
            except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
                raise BadInput(f"{path}, line {number}: not a receipt ({error}). Restore it from a copy.") from None
            yield receipt


class ReceiptFile:
    """Appends to a user's receipts. A receipt is with the operating system when `keep` returns."""

    def __init__(self, path: Path, name: str) -> None:
        self._path = path
        is_new = not path.exists() or path.stat().st_size == 0
        if not is_new and (owner := read_owner(path)) != name:
            raise BadInput(f"{path} holds the receipts of '{owner}', not of '{name}'. Give each user its own file.")
        path.parent.mkdir(parents=True, exist_ok=True)
        self._file = path.open("ab", buffering=0)
        if is_new:
            self.keep(Header(FORMAT, FORMAT_VERSION, name))

    def earlier(self) -> Iterator[Receipt]:
        try:
            yield from read_receipts(self._path)
        except CutOff as cut:
            log.warning("%s ends in half a receipt, as after a power cut; that half is removed", self._path)
            self._file.truncate(cut.offset)

    def keep(self, receipt: Receipt | Header) -> None:
        line = _encode(receipt) + b"\n"
        written = 0
        try:
            while written < len(line):
                written += self._file.write(line[written:])
        except OSError as error:
            self._file.truncate(self._file.seek(0, 2) - written)
            raise BadInput(
                f"cannot add to {self._path}: {error.strerror}. Its receipts are whole; make room and start again."
            ) from None

    def close(self) -> None:
        self._file.close()
