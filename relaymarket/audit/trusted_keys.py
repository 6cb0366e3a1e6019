"""The public keys that an auditor trusts, retired ones included."""

from pathlib import Path

from protocol import codec
from protocol.keys import PublicKey, public_files, read_key, read_public


class TrustedKeys:
    def __init__(self, folder: Path) -> None:
        self.relay = read_public(folder, None)
        self.users: dict[str, list[PublicKey]] = {}
        for path in public_files(folder, retired=True):
            if (key := read_key(path, PublicKey)).name is not None:
                self.users.setdefault(key.name, []).append(key)

    def signed_by_user(self, name: str, body: bytes, signature: bytes) -> bool:
        return any(codec.verify(body, signature, key) for key in self.users.get(name, ()))
