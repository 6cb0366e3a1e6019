"""The public signing keys that an auditor trusts, retired ones included."""

from pathlib import Path

from protocol.keys import PublicKey, public_files, read_key, read_public
from protocol.node import RELAY


class TrustedKeys:
    def __init__(self, folder: Path) -> None:
        self.relay = [bytes.fromhex(read_public(folder, RELAY).signing)]
        self.users: dict[str, list[bytes]] = {}
        for path in public_files(folder, retired=True):
            key = read_key(path, PublicKey)
            if key.owner != RELAY:
                self.users.setdefault(key.owner.name, []).append(bytes.fromhex(key.signing))
