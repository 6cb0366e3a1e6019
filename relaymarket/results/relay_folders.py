"""A run's folder with several relays: the scenario, the users' logs, and an ordinary run for each relay."""

from pathlib import Path
from urllib.parse import unquote

from protocol.text import file_stem
from relaymarket.results.folder import RunFolder

RELAYS = "relays"


def create_whole(path: Path) -> RunFolder:
    folder = RunFolder.create(path)
    folder.receipts.rmdir()  # Each relay's run has its own.
    (path / RELAYS).mkdir(exist_ok=True)
    return folder


def relay_folder(whole: Path, relay: str | None) -> Path:
    """A relay without a name is the only one, and has the whole folder."""
    return whole / RELAYS / file_stem(relay) if relay else whole


def relay_runs(whole: Path) -> dict[str, RunFolder]:
    """Each relay's run, by its name. It is empty for the run of one relay."""
    if RunFolder(whole).holds_run():
        return {}
    return {unquote(path.name): RunFolder(path) for path in sorted((whole / RELAYS).glob("[!.]*")) if path.is_dir()}
