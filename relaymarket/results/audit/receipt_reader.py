"""Reads users' receipts a few rounds at a time, and as far as they can be read."""

from collections.abc import Container, Iterator
from pathlib import Path

import msgspec

from protocol.errors import BadInput
from protocol.limits import MAX_FRAME
from protocol.messages import Stamped
from user_node.receipts import Receipt, VerdictReceipt, read_owner

_decode = msgspec.json.Decoder(Receipt).decode


def subject(receipt: Receipt) -> Stamped:
    """The message whose stamp says which round the receipt is about."""
    return receipt.verdict if isinstance(receipt, VerdictReceipt) else receipt


class ReceiptReader:
    """One user's file. It is open only during a call, since a run may have more users than a process may have files."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.owner = ""  # It is empty if the file, or the rest of it, cannot be used.
        self.damage = ""  # a sentence on the first thing that is wrong with the file
        self.has_gaps = False  # whether a receipt may be missing before one that was read
        self.next_round: int | None = None  # of the receipt at which the last call stopped
        self.of_other_runs = 0
        self._header = b""
        self._offset, self._line = 0, 1
        try:
            with path.open("rb") as file:
                self._header = file.readline(MAX_FRAME)
            self.owner = read_owner(path)
            self._offset = len(self._header)
        except OSError as error:
            self.damage = f"{path} cannot be read: {error.strerror}."
        except BadInput as error:
            self.damage = str(error) if self._header else f"{path} is empty."

    def skip_to_last(self, size: int) -> None:
        """Go on from the first line that starts within this many bytes of the end."""
        if self.owner:
            with self.path.open("rb") as file:
                file.seek(max(self._offset - 1, file.seek(0, 2) - size))
                file.readline(MAX_FRAME)
                self._offset, self.has_gaps = file.tell(), True

    def read(self, runs: Container[str] | None = None, last: float = float("inf")) -> Iterator[Receipt]:
        """The next receipts of these runs, or of any, up to the first that is of a later round than `last`."""
        if not self.owner or (self.next_round or 0) > last:
            return
        self.next_round = None
        try:
            with self.path.open("rb") as file:
                file.seek(self._offset)
                while (line := file.readline(MAX_FRAME)) and not self._is_cut(line):
                    receipt = self._parse(line)
                    if not self.owner:
                        return
                    if receipt:
                        about = subject(receipt)
                        if runs is not None and about.run not in runs:
                            self.of_other_runs += 1
                        elif about.round > last:
                            self.next_round = about.round
                            return
                        else:
                            yield receipt
                    self._offset += len(line)
                    self._line += 1
        except OSError as error:
            self.damage = self.damage or f"{self.path} cannot be read: {error.strerror}."

    def _is_cut(self, line: bytes) -> bool:
        if line.endswith(b"\n") or len(line) == MAX_FRAME:
            return False
        self.damage = self.damage or f"{self.path} is cut off in the middle of line {self._line + 1}."
        return True

    def _parse(self, line: bytes) -> Receipt | None:
        try:
            receipt: Receipt = _decode(line)
            name = receipt.reported.name if isinstance(receipt, VerdictReceipt) else self.owner
        except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
            # Two processes that started together may both have written the header.
            if line.strip() and line != self._header:
                self.damage = self.damage or f"{self.path}, line {self._line + 1}: not a receipt ({error})."
                self.has_gaps = True
            return None
        if name != self.owner:
            # A SETTLE names no user, so the rest of the file cannot be used either.
            self.damage = f"{self.path} is headed {self.owner}, but line {self._line + 1} is a receipt of {name}."
            self.owner = ""
        return receipt


def damage_notes(readers: list[ReceiptReader]) -> list[str]:
    return [f"{reader.damage} The audit went on without that part." for reader in readers if reader.damage]


def without_repeats(readers: list[ReceiptReader], runs: Container[str], last: float) -> Iterator[tuple[str, Receipt]]:
    """The next receipts of all files with their owners. One that comes again, in any file, is passed over."""
    seen: dict[object, Receipt] = {}
    for reader in readers:
        for receipt in reader.read(runs, last):
            about = subject(receipt)
            key = reader.owner, type(receipt), about.restart, about.round
            if seen.get(key) != receipt:
                seen[key] = receipt
                yield reader.owner, receipt
