"""The keys that a relay serves: the users' public keys in its folder, as they are now."""

import logging
import time
from pathlib import Path

from protocol.errors import BadInput
from protocol.keys import PublicKey, public_files, read_key, read_secret

log = logging.getLogger("relaymarket.relay")

_CLOCK_GRAIN = 2.0  # seconds; some file systems keep a folder's time no finer


class KeyList:
    def __init__(self, folder: Path) -> None:
        self.own = read_secret(folder, None)
        self._folder = folder
        self._files = {path: (path.stat().st_mtime_ns, read_key(path, PublicKey)) for path in public_files(folder)}
        self._read_as_of: float | None = None
        self.listed: dict[str, PublicKey] = {}  # by CURVE key
        self.refresh()

    def refresh(self) -> bool:
        """Read the folder again if it has changed. True if a key has gone."""
        try:
            changed_at = self._folder.stat().st_mtime
        except OSError:
            return False  # a folder that is briefly out of reach should not end the market
        if changed_at == self._read_as_of:
            return False
        self._read_as_of = changed_at if abs(time.time() - changed_at) > _CLOCK_GRAIN else None
        known, self._files = self._files, {}
        for path in public_files(self._folder):
            try:
                written = path.stat().st_mtime_ns
                unchanged = path in known and known[path][0] == written
                self._files[path] = known[path] if unchanged else (written, read_key(path, PublicKey))
            except (BadInput, OSError) as error:
                log.warning("passing over a key: %s", error)
        before = self.listed.copy()
        self.listed.clear()
        self.listed.update({key.curve: key for _, key in self._files.values() if key.name is not None})
        return any(self.listed.get(curve) != key for curve, key in before.items())
