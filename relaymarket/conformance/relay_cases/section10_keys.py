from collections.abc import Callable
from functools import partial
from time import monotonic

import zmq

from relaymarket.conformance.bench import HANDSHAKE_FAILED, require
from relaymarket.conformance.case import Section, title_of
from relaymarket.conformance.keys import SecretKeys, enclose
from relaymarket.conformance.played_user import PlayedUser
from relaymarket.conformance.relay_bench import RelayBench
from relaymarket.conformance.spelling import pack, widest
from relaymarket.conformance.wire import message

section = Section(10, "Keys", keys="with")


def _is_kept_out(bench: RelayBench, keys: SecretKeys | None) -> None:
    stranger = bench.user()
    [ann] = bench.start(1)
    stranger.keys = keys
    refusals = bench.watch(stranger.socket, HANDSHAKE_FAILED | zmq.EVENT_DISCONNECTED)
    bench.connect(stranger).hello()
    bench.round(ann)
    bench.wait(lambda: refusals or stranger.heard, bench.slack)  # a relay is also free to say nothing
    for found in stranger.heard:
        require(found.type == "error", "a refusal", found)


@section.must("R-curve")
def unlisted_key(bench: RelayBench) -> None:
    """A key that is not on the list cannot join, even under a listed name."""
    _is_kept_out(bench, SecretKeys.new("stranger"))


@section.must("R-curve")
def no_key(bench: RelayBench) -> None:
    """A connection without CURVE cannot join."""
    _is_kept_out(bench, None)


@section.must("R-key-name")
def other_name(bench: RelayBench) -> None:
    """A listed key cannot take another user's name, or a new one."""
    borrower = bench.user()
    [ann] = bench.start(1)
    bench.connect(borrower)
    for name in ann.name, "nobody's name":
        borrower.hello(name=name)
        answer = borrower.take(lambda found: found.type in ("welcome", "error"), "ERROR `key`", None)
        require(answer.fields.get("code") == "key", "ERROR `key`", answer)
    bench.round(ann)


def bare(sender: PlayedUser, other: PlayedUser) -> bytes:
    """A REPORT that is not inside SIGNED"""
    return pack(sender.draft())


def other_signer(sender: PlayedUser, other: PlayedUser) -> bytes:
    """A REPORT signed by another listed user"""
    return enclose(pack(sender.draft()), other.keys)


def other_bytes(sender: PlayedUser, other: PlayedUser) -> bytes:
    """A REPORT whose signature is over another encoding of it"""
    assert sender.keys
    report = sender.draft()
    return pack(message("signed", body=widest(report), signature=sender.keys.sign(pack(report))))


def no_prefix(sender: PlayedUser, other: PlayedUser) -> bytes:
    """A REPORT whose signature lacks the protocol's prefix"""
    assert sender.keys
    body = pack(sender.draft())
    return pack(message("signed", body=body, signature=sender.keys.signing.sign(body).signature))


def _wipe_the_slate(bench: RelayBench, *users: PlayedUser) -> None:
    """A running relay remembers a name's faults from case to case. An honest round breaks the series."""
    if bench.running:
        bench.round(*users)


def _is_left_out(bench: RelayBench, forge: Callable[[PlayedUser, PlayedUser], bytes]) -> None:
    ann, sender = bench.start()
    bench.open(ann, sender)
    sender.send_frames(forge(sender, ann))
    sender.send("pass")
    ann.report()
    bench.finish(ann)
    _wipe_the_slate(bench, ann, sender)


for forge in bare, other_signer, other_bytes, no_prefix:
    name, title = forge.__name__.replace("_", "-"), f"{title_of(forge)} stays out of the book"
    section.add("R-verify", name, title, partial(_is_left_out, forge=forge))


@section.should("R-verify-error")
def says_why(bench: RelayBench) -> None:
    """A bare REPORT and a wrongly signed one get ERROR `signature`."""
    ann, ben = bench.start()
    bench.open(ann, ben)
    ann.send_frames(bare(ann, ben))
    ben.send_frames(other_signer(ben, ann))
    ann.error("signature")
    ben.error("signature")
    ann.send("pass")
    ben.send("pass")
    _wipe_the_slate(bench, ann, ben)


@section.must("R-sign")
def each_price(bench: RelayBench) -> None:
    """Each PRICE bears the relay's signature."""
    [ann] = bench.start(1)
    bench.round(ann)
    bench.round(ann)
    for price in ann.got("price"):
        require(bench.relay_keys and bench.relay_keys.signed(price), "PRICE with the relay's signature", price)


@section.should("R-retire")
def open_connection(bench: RelayBench) -> None:
    """A user whose file is taken out of the folder is no longer served."""
    bench.needs_control("its list of keys")
    ann, retired = bench.start()
    assert retired.keys
    bench.race()
    retired.keys.public.write(bench.key_folder).unlink()
    bench.note("kit", f"takes the key of {retired.label} off the list")
    limit = monotonic() + 3 * bench.subject.time_scale + bench.slack
    while True:
        late = monotonic() > limit
        retired.send("ping")
        if not bench.wait(lambda: retired.unanswered_pings <= 0 or retired.got("error"), bench.slack):
            break
        if retired.unanswered_pings > 0:
            break
        require(not late, "no PONG three seconds after the key was retired", "PONG")
        bench.pause(0.2)
    ann.barrier()
