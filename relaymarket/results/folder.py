"""Where a demo or testbed run keeps its files."""

import logging
from dataclasses import dataclass
from pathlib import Path

from protocol.errors import BadInput
from protocol.text import file_stem

log = logging.getLogger("relaymarket.runs")


@dataclass(frozen=True)
class RunFolder:
    path: Path
    ledger_name: str = "ledger.sqlite"
    named_receipts: Path | None = None  # a file that stands in for all the receipts

    @classmethod
    def create(cls, path: Path) -> RunFolder:
        """A new folder for a run. It may exist already, but only empty."""
        folder = cls(path)
        try:
            path.mkdir(parents=True, exist_ok=True)
            if not is_empty(path):
                raise FileExistsError
            folder.logs.mkdir()  # This fails for the second of two runs that start together.
        except FileExistsError:
            raise BadInput(f"{path} already holds something, and is left as it is. Give --out a new folder.") from None
        folder.receipts.mkdir()
        return folder

    @classmethod
    def open(cls, path: Path) -> RunFolder:
        """The folder of a run that has a ledger or receipts. Naming the ledger, or the receipts, will do."""
        if path.is_file():
            folder = cls._around_receipts(path) if _holds_json(path) else cls(path.parent, ledger_name=path.name)
        elif path.name == "receipts" and not cls(path).holds_run():
            folder = cls(path.parent)
        else:
            folder = cls(path)
        if not folder.holds_run():
            raise BadInput(
                f"{path} holds no run: there is no {folder.ledger}, and no receipt in {folder.receipts}. "
                "Name a folder made by `demo --out` or `testbed collect`, a ledger, or a file of receipts."
            )
        if path.is_dir() and folder.has_ledger():
            for rescued in sorted(folder.path.glob("ledger.rescued*.sqlite")):
                log.warning("%s is read, and not %s. If the run went on in that, name it.", folder.ledger, rescued.name)
        return folder

    @classmethod
    def _around_receipts(cls, file: Path) -> RunFolder:
        home = file.parent.parent if file.parent.name == "receipts" else file.parent
        return cls(home, named_receipts=file)

    def holds_run(self) -> bool:
        return self.has_ledger() or bool(self.receipt_files())

    def has_ledger(self) -> bool:
        return self.ledger.is_file()

    def receipt_files(self) -> list[Path]:
        if self.named_receipts:
            return [self.named_receipts]
        return sorted(path for path in self.receipts.glob("[!.]*") if path.is_file() and path.suffix != ".lock")

    @property
    def scenario(self) -> Path:
        return self.path / "scenario.toml"

    @property
    def ledger(self) -> Path:
        return self.path / self.ledger_name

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


def _holds_json(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(1) == b"{"


def is_empty(folder: Path) -> bool:
    """macOS leaves a .DS_Store in any folder that it has shown."""
    return all(path.name == ".DS_Store" for path in folder.iterdir())
