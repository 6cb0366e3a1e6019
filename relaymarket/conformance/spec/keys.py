"""The keys, key files and signatures of section 10."""

import json
from dataclasses import dataclass
from pathlib import Path

import zmq
from nacl.exceptions import BadSignatureError
from nacl.signing import SigningKey, VerifyKey
from zmq.utils import z85

from protocol.errors import BadInput
from protocol.text import file_stem
from relaymarket.conformance.spec.encodings import Encoder, pack
from relaymarket.conformance.spec.messages import Message, message

PREFIX = b"relaymarket/1\x00"


@dataclass(frozen=True)
class PublicKeys:
    name: str | None  # None for the relay
    curve: bytes  # Z85
    signing: VerifyKey

    def signed(self, received: Message) -> bool:
        try:
            return bool(received.signature and self.signing.verify(PREFIX + received.body, received.signature))
        except BadSignatureError:
            return False

    def write(self, folder: Path, **secrets: str) -> Path:
        stem = "relay" if self.name is None else file_stem(self.name)
        kind, suffix = ("secret", "key") if secrets else ("public", "pub")
        public = {"name": self.name, "curve": self.curve.decode(), "signing": bytes(self.signing).hex()}
        content = {"format": f"relaymarket-{kind}-key", "version": 1, **public, **secrets}
        path = folder / f"{stem}.{suffix}"
        path.touch(0o600)
        path.write_text(json.dumps(content, ensure_ascii=False), encoding="utf-8")
        return path


@dataclass(frozen=True)
class SecretKeys:
    public: PublicKeys
    curve: bytes
    signing: SigningKey

    @classmethod
    def new(cls, name: str | None) -> SecretKeys:
        (public, secret), signing = zmq.curve_keypair(), SigningKey.generate()
        return cls(PublicKeys(name, public, signing.verify_key), secret, signing)

    def sign(self, body: bytes) -> bytes:
        return self.signing.sign(PREFIX + body).signature

    def write(self, folder: Path) -> None:
        self.public.write(folder)
        self.public.write(folder, curve_secret=self.curve.decode(), signing_seed=bytes(self.signing).hex())


def to_frame(body: bytes, keys: SecretKeys | None, encode: Encoder = pack) -> bytes:
    """The frame that carries an encoded REPORT or PRICE: SIGNED with keys, and otherwise the body itself."""
    return encode(message("signed", body=body, signature=keys.sign(body))) if keys else body


def make_untidy(folder: Path) -> None:
    """Rewrites a folder of keys in a way that section 10 allows, and that differs from how we write them."""
    for path in sorted(folder.iterdir()):
        content = json.loads(path.read_bytes())
        content |= {name: content[name].upper() for name in ("signing", "signing_seed") if name in content}
        path.write_text(json.dumps(content, indent=2, sort_keys=True), encoding="utf-8")
    (folder / "README.txt").write_text("These are keys.")


def read_folder(folder: Path) -> tuple[PublicKeys, list[SecretKeys]]:
    """The relay's public keys and the users' secret ones, for a relay that is already running."""
    advice = "Give --keys a folder with relay.pub and the .key files of two or more users on the relay's list."
    path = folder / "relay.pub"
    try:
        relay = _public(json.loads(path.read_bytes()))
        users = []
        for path in sorted(set(folder.glob("*.key")) - {folder / "relay.key"}):
            found = json.loads(path.read_bytes())
            signing = SigningKey(bytes.fromhex(found["signing_seed"]))
            users.append(SecretKeys(_public(found), _curve(found["curve_secret"]), signing))
    except OSError as error:
        raise BadInput(f"{path}: {error.strerror}. {advice}") from None
    except ValueError, KeyError, TypeError, AttributeError:
        raise BadInput(f"{path} is not a key file. {advice}") from None
    if len(users) < 2:
        raise BadInput(f"{folder} holds the secret keys of fewer than two users. {advice}")
    return relay, users


def _public(found: dict[str, str]) -> PublicKeys:
    return PublicKeys(found["name"], _curve(found["curve"]), VerifyKey(bytes.fromhex(found["signing"])))


def _curve(text: str) -> bytes:
    if len(text) != 40 or not set(text.encode()) <= set(z85.Z85CHARS):
        raise ValueError(text)
    return text.encode()
