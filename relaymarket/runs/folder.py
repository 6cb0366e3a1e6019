"""Where a demo or testbed run keeps its files."""

from dataclasses import dataclass
from pathlib import Path

from protocol.errors import BadInput
from protocol.text import file_stem


@dataclass(frozen=True)
class RunFolder:
    path: Path

    @classmethod
    def create(cls, path: Path) -> "RunFolder":
        """A new folder for a run. It may exist already, but only empty."""
        folder = cls(path)
        try:
            path.mkdir(parents=True, exist_ok=True)
            if any(path.iterdir()):
                raise FileExistsError
            folder.logs.mkdir()  # This fails for the second of two runs that start together.
        except FileExistsError:
            raise BadInput(f"{path} already holds something, and is left as it is. Give --out a new folder.") from None
        folder.receipts.mkdir()
        return folder

    @classmethod
    def open(cls, path: Path) -> "RunFolder":
        """The folder of a run that has a ledger. Naming the ledger will do."""
        folder = cls(path.parent if path.is_file() and path == cls(path.parent).ledger else path)
        if not folder.ledger.is_file():
            raise BadInput(
                f"{path} holds no run: there is no {folder.ledger}. "
                "Name a folder made by `demo --out` or `testbed collect`, or put a relay's ledger there."
            )
        return folder

    @property
    def scenario(self) -> Path:
        return self.path / "scenario.toml"

    @property
    def ledger(self) -> Path:
        return self.path / "ledger.sqlite"

    @property
    def keys(self) -> Path:
        """Public keys only."""
        return self.path / "keys"

    @property
    def logs(self) -> Path:
        return self.path / "logs"

    @property
    def receipts(self) -> Path:
        return self.path / "receipts"

    def receipts_of(self, name: str) -> Path:
        return self.receipts / f"{file_stem(name)}.jsonl"
