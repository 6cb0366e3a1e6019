"""Key files: making, reading and retiring them.

PyNaCl is imported on first use, so that a node without keys starts faster.
"""

import logging
import os
import struct
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import Annotated

import msgspec
import zmq
from zmq.utils import z85

from protocol.errors import BadInput
from protocol.node import RELAY, Node
from protocol.text import check_name, file_stem

log = logging.getLogger("relaymarket.keys")

FORMAT_VERSION = 1
SIGNATURE_SIZE = 64
_Z85 = Annotated[str, msgspec.Meta(min_length=40, max_length=40)]
_Hex = Annotated[str, msgspec.Meta(pattern=r"^[0-9a-fA-F]{64}\Z")]


def verifies(key: bytes, data: bytes, signature: bytes) -> bool:
    # PyNaCl's key classes wrap these bindings, at a cost that shows in a large round.
    from nacl.bindings import crypto_sign_open
    from nacl.exceptions import CryptoError

    try:
        crypto_sign_open(signature + data, key)
    except CryptoError:
        return False
    return len(signature) == SIGNATURE_SIZE


class PublicKey(msgspec.Struct, dict=True, tag_field="format", tag="relaymarket-public-key"):
    version: int
    name: str | None
    curve: _Z85
    signing: _Hex

    def __post_init__(self) -> None:
        for text in self.curve, getattr(self, "curve_secret", ""):
            try:
                z85.decode(text)
            except KeyError, struct.error:
                raise ValueError("a CURVE key is not in Z85") from None

    @property
    def owner(self) -> Node:
        return Node.from_stored(self.name)

    @cached_property
    def _verifier(self) -> Callable[[bytes, bytes], bool]:
        # Users that share a process are all sent the same PRICE.
        return lru_cache(maxsize=1)(partial(verifies, bytes.fromhex(self.signing)))

    def verify(self, data: bytes, signature: bytes) -> bool:
        return self._verifier(data, signature)


class SecretKey(PublicKey, tag="relaymarket-secret-key"):
    curve_secret: _Z85
    signing_seed: _Hex

    def __repr__(self) -> str:
        return f"SecretKey({self.name!r})"

    @classmethod
    def generate(cls, owner: Node) -> SecretKey:
        from nacl.signing import SigningKey

        curve, curve_secret = zmq.curve_keypair()
        signer = SigningKey.generate()
        signing = bytes(signer.verify_key).hex()
        secrets = curve_secret.decode(), bytes(signer).hex()
        return cls(FORMAT_VERSION, owner.stored_name, curve.decode(), signing, *secrets)

    @property
    def public(self) -> PublicKey:
        return PublicKey(self.version, self.name, self.curve, self.signing)

    @cached_property
    def _signer(self) -> Callable[[bytes], bytes]:
        from nacl.bindings import crypto_sign, crypto_sign_seed_keypair

        _, key = crypto_sign_seed_keypair(bytes.fromhex(self.signing_seed))
        return lambda data: crypto_sign(data, key)[:SIGNATURE_SIZE]

    def sign(self, data: bytes) -> bytes:
        return self._signer(data)


def public_path(folder: Path, owner: Node) -> Path:
    return folder / f"{owner.stem}.pub"


def secret_path(folder: Path, owner: Node) -> Path:
    return folder / f"{owner.stem}.key"


def keys_of_relay(folder: Path, relay: str | None) -> Path:
    """Each of several relays has a whole folder of keys, under its name. `folder` may also be that one itself."""
    return folder / file_stem(relay) if relay and (folder / file_stem(relay)).is_dir() else folder


def quoted(owner: Node) -> str:
    return f"'{owner.name}'" if owner.role == "user" else str(owner)


def read_key[Key: PublicKey](path: Path, kind: type[Key]) -> Key:
    with path.open("rb") as file:
        data = file.read(65536).removeprefix(b"\xef\xbb\xbf")
    try:
        fields = msgspec.json.decode(data, type=dict[str, object])
        if fields.get("version", FORMAT_VERSION) != FORMAT_VERSION:
            raise BadInput(f"{path} is a key of format version {fields['version']}. Upgrade relaymarket to read it.")
        return msgspec.convert(fields, kind)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise BadInput(f"{path} is not a key of the right kind ({error}). Copy it again.") from None


def _read_owned[Key: PublicKey](path: Path, kind: type[Key], owner: Node) -> Key:
    if not path.is_file():
        half = "secret" if kind is SecretKey else "public"
        raise BadInput(
            f"the {half} key of {quoted(owner)} is missing: there is no {path}. "
            "Copy it there, or make keys with `relaymarket keys DIR NAME...`."
        )
    key = read_key(path, kind)
    if key.owner != owner:
        raise BadInput(
            f"{path} is the key of {quoted(key.owner)}, not of {quoted(owner)}. A key speaks for its own name."
        )
    return key


def read_public(folder: Path, owner: Node) -> PublicKey:
    return _read_owned(public_path(folder, owner), PublicKey, owner)


def read_secret(folder: Path, owner: Node) -> SecretKey:
    path = secret_path(folder, owner)
    key = _read_owned(path, SecretKey, owner)
    if path.stat().st_mode & 0o077:
        log.warning("others can read the secret key %s; chmod 600 it", path)
    return key


def public_files(folder: Path, retired: bool = False) -> list[Path]:
    places = [folder, folder / "retired"] if retired else [folder]
    return sorted(path for place in places for path in place.glob("*.pub") if not path.name.startswith("."))


def make_keys(folder: Path, names: Iterable[str]) -> dict[Node, bool]:
    """Make keys for the relay and each name that has none. Says for each whether it did."""
    owners = dict.fromkeys([RELAY, *(Node.user(check_name(name)) for name in names)], False)
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    for owner in owners:
        secret, public = secret_path(folder, owner), public_path(folder, owner)
        if public.exists():
            read_public(folder, owner)
            continue
        if not secret.exists():
            _write_new(secret, SecretKey.generate(owner), 0o600)
            owners[owner] = True
        _write_new(public, read_secret(folder, owner).public, 0o644)
    return owners


def _write_new(path: Path, key: PublicKey, mode: int) -> None:
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
    try:
        with os.fdopen(descriptor, "wb") as file:
            file.write(msgspec.json.format(msgspec.json.encode(key)) + b"\n")
    except OSError as error:
        path.unlink()
        raise BadInput(f"cannot write {path}: {error.strerror}.") from None


def retired_since(folder: Path, owner: Node, since: float) -> list[PublicKey]:
    """This owner's keys that were retired after that time. Moving a file sets its ctime."""
    keys = []
    for path in (folder / "retired").glob("*.pub"):
        with suppress(BadInput, OSError):
            if path.stat().st_ctime > since:
                keys.append(read_key(path, PublicKey))
    return [key for key in keys if key.owner == owner]


def retire_key(folder: Path, owner: Node) -> Path:
    """Move a user's key files into `retired/`, where audits still find the public one and relays do not."""
    key = read_public(folder, owner)
    kept = folder / "retired" / f"{owner.stem}.{key.signing[:16]}.pub"
    kept.parent.mkdir(exist_ok=True)
    if secret_path(folder, owner).exists():
        secret_path(folder, owner).rename(kept.with_suffix(".key"))
    return public_path(folder, owner).rename(kept)
