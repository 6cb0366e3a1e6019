"""The keys that a relay serves: the users' public keys in its folder, as they are now."""

import logging
import os
import time
from pathlib import Path
from typing import NamedTuple

from protocol.errors import BadInput
from protocol.keys import PublicKey, read_key, read_secret
from protocol.node import RELAY

log = logging.getLogger("relaymarket.relay")

_REST = 50  # After a look at every file, an unchanged folder is left alone for this many times as long.


class _KeyFile(NamedTuple):
    version: tuple[int, ...]  # It changes whenever the file does.
    key: PublicKey


class KeyList:
    def __init__(self, folder: Path) -> None:
        self.own = read_secret(folder, RELAY)
        self.listed: dict[str, PublicKey] = {}  # The users' keys by their CURVE key. It is changed in place.
        self._folder = folder
        self._files: dict[str, _KeyFile] = {}
        self._folder_changed_at = 0
        self._look_again_at = 0.0
        self._troubles: set[str] = set()
        if troubles := self._read():
            raise BadInput(min(troubles))

    def refresh(self) -> bool:
        """Take in what has changed. True if a key has gone. What cannot be read stays as it was."""
        before = self.listed.copy()
        troubles = self._read()
        for trouble in troubles - self._troubles:
            log.warning("keeps the keys that it has, and cannot read a new one: %s", trouble)
        self._troubles = troubles
        return before != self.listed and any(self.listed.get(curve) != key for curve, key in before.items())

    def _read(self) -> set[str]:
        """Returns what went wrong."""
        began = time.monotonic()
        try:
            # A file that is overwritten in place does not change its folder's time, so look at all now and then.
            changed_at = self._folder.stat().st_mtime_ns
            if changed_at == self._folder_changed_at and began < self._look_again_at:
                return self._troubles
            with os.scandir(self._folder) as listing:
                found = [file for file in listing if file.name.endswith(".pub") and not file.name.startswith(".")]
        except OSError as error:
            return {f"{self._folder}: {error.strerror}."}
        versions = {file.path: _version_of(file) for file in found}
        self._folder_changed_at = changed_at
        self._look_again_at = began + _REST * (time.monotonic() - began)

        troubles = set()
        self._files = {path: file for path, file in self._files.items() if path in versions}
        for path, version in versions.items():
            if path not in self._files or self._files[path].version != version:
                try:
                    self._files[path] = _KeyFile(version, read_key(Path(path), PublicKey))
                except BadInput as error:
                    troubles.add(str(error))
                except OSError as error:
                    troubles.add(f"{path}: {error.strerror}.")
        self.listed.clear()
        self.listed.update({file.key.curve: file.key for file in self._files.values() if file.key.owner != RELAY})
        return troubles


def _version_of(file: os.DirEntry[str]) -> tuple[int, ...]:
    try:
        status = file.stat()
    except OSError:
        return ()
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
