"""The public signing keys that an auditor trusts, retired ones included."""

from pathlib import Path

from protocol.keys import PublicKey, public_files, read_key, read_public


class TrustedKeys:
    def __init__(self, folder: Path) -> None:
        self.relay = [bytes.fromhex(read_public(folder, None).signing)]
        self.users: dict[str, list[bytes]] = {}
        for path in public_files(folder, retired=True):
            if (key := read_key(path, PublicKey)).name is not None:
                self.users.setdefault(key.name, []).append(bytes.fromhex(key.signing))
