from collections.abc import Callable
from functools import partial
from time import monotonic

import zmq

from relaymarket.conformance.cases.catalogue import SpecSection, title_of
from relaymarket.conformance.harness.base import HANDSHAKE_FAILED, require
from relaymarket.conformance.harness.played_user import PlayedUser
from relaymarket.conformance.harness.relay import RelayHarness
from relaymarket.conformance.samples.texts import TWINS
from relaymarket.conformance.spec.encodings import pack, widest
from relaymarket.conformance.spec.keys import SecretKeys, make_untidy, to_frame
from relaymarket.conformance.spec.messages import message

section = SpecSection(10, "Keys", keys="with")


def _is_kept_out(kit: RelayHarness, keys: SecretKeys | None) -> None:
    stranger = kit.user()
    [ann] = kit.start(1)
    stranger.keys = keys
    refusals = kit.watch(stranger.socket, HANDSHAKE_FAILED | zmq.EVENT_DISCONNECTED)
    kit.connect(stranger).hello()
    kit.round(ann)
    kit.wait(lambda: refusals or stranger.heard, kit.slack)  # a relay is also free to say nothing
    for found in stranger.heard:
        require(found.type == "error", "a refusal", found)


@section.must("R-curve")
def unlisted_key(kit: RelayHarness) -> None:
    """A key that is not on the list cannot join, even under a listed name."""
    _is_kept_out(kit, SecretKeys.new("stranger"))


@section.must("R-curve")
def no_key(kit: RelayHarness) -> None:
    """A connection without CURVE cannot join."""
    _is_kept_out(kit, None)


@section.must("R-curve")
def untidy_folder(kit: RelayHarness) -> None:
    """Listed keys are admitted from files with escaped names and upper-case digits."""
    kit.needs_control("its list of keys")
    users = kit.user("a/b"), kit.user()
    make_untidy(kit.key_folder)
    kit.round(*kit.start(users))


@section.must("R-key-name")
def other_name(kit: RelayHarness) -> None:
    """A listed key cannot take another user's name, or a new one."""
    borrower, absent = kit.user(), kit.user()
    [ann] = kit.start(1)
    kit.connect(borrower)
    for name in ann.name, absent.name, "nobody's name":
        borrower.hello(name=name)
        answer = borrower.take(lambda found: found.type in ("welcome", "error"), "ERROR `key`", None)
        require(answer.fields.get("code") == "key", "ERROR `key`", answer)
    kit.round(ann)


@section.must("R-key-name")
def similar_name(kit: RelayHarness) -> None:
    """Nor can it take a name that is only like its own."""
    kit.needs_control("its list of keys")
    borrowers = {kit.user(own): other for own, other in TWINS}
    kit.start(1)
    for borrower, name in borrowers.items():
        kit.connect(borrower).hello(name=name)
        answer = borrower.take(lambda found: found.type in ("welcome", "error"), "ERROR `key`", None)
        require(
            answer.fields.get("code") == "key", f"ERROR `key` for {name!r} with the key of {borrower.name!r}", answer
        )


def bare(sender: PlayedUser, other: PlayedUser) -> bytes:
    """A REPORT that is not inside SIGNED"""
    return pack(sender.draft())


def other_signer(sender: PlayedUser, other: PlayedUser) -> bytes:
    """A REPORT signed by another listed user"""
    return to_frame(pack(sender.draft()), other.keys)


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


def _clear_the_record(kit: RelayHarness, *users: PlayedUser) -> None:
    """A running relay remembers a name's faults from case to case. An honest round breaks the series."""
    if kit.running:
        kit.round(*users)


def _is_left_out(kit: RelayHarness, forge: Callable[[PlayedUser, PlayedUser], bytes]) -> None:
    ann, sender = kit.start()
    kit.open(ann, sender)
    sender.send_frames(forge(sender, ann))
    sender.send("pass")
    ann.report()
    kit.finish(ann)
    _clear_the_record(kit, ann, sender)


for forge in bare, other_signer, other_bytes, no_prefix:
    name, title = forge.__name__.replace("_", "-"), f"{title_of(forge)} stays out of the book"
    section.add("R-verify", name, title, partial(_is_left_out, forge=forge))


@section.should("R-verify-error")
def says_why(kit: RelayHarness) -> None:
    """A bare REPORT and a wrongly signed one get ERROR `signature`."""
    ann, ben = kit.start()
    kit.open(ann, ben)
    ann.send_frames(bare(ann, ben))
    ben.send_frames(other_signer(ben, ann))
    ann.error("signature")
    ben.error("signature")
    ann.send("pass")
    ben.send("pass")
    _clear_the_record(kit, ann, ben)


@section.must("R-sign")
def each_price(kit: RelayHarness) -> None:
    """Each PRICE bears the relay's signature."""
    [ann] = kit.start(1)
    kit.round(ann)
    kit.round(ann)
    for price in ann.got("price"):
        require(kit.relay_keys and kit.relay_keys.signed(price), "PRICE with the relay's signature", price)


def _retires(kit: RelayHarness, is_replaced: bool) -> None:
    kit.needs_control("its list of keys")
    ann, retired = kit.start()
    assert retired.keys
    kit.depends_on_timing()
    if is_replaced:
        kit.list_key(retired.name)
        kit.copy_to_host()
    else:
        kit.remove_file(retired.keys.public.write(kit.key_folder))
    kit.note(f"takes the key of {retired.label} off the list")
    limit = monotonic() + 3 * kit.node.time_scale + kit.slack
    while True:
        late = monotonic() > limit
        retired.send("ping")
        if not kit.wait(lambda: retired.unanswered_pings <= 0 or retired.got("error"), kit.slack):
            break
        if retired.unanswered_pings > 0:
            break
        require(not late, "no PONG three seconds after the key was retired", "PONG")
        kit.pause(0.2)
    again = kit.user(same_as=retired)
    refusals = kit.watch(again.socket, HANDSHAKE_FAILED | zmq.EVENT_DISCONNECTED)
    kit.connect(again).hello()
    kit.wait(lambda: refusals or again.heard, kit.slack)
    require(not again.got("welcome"), "no WELCOME for the retired key on a new connection", "WELCOME")
    ann.barrier()


@section.should("R-retire")
def open_connection(kit: RelayHarness) -> None:
    """A user whose file is taken out of the folder is no longer served."""
    _retires(kit, is_replaced=False)


@section.should("R-retire")
def replaced_key(kit: RelayHarness) -> None:
    """Nor is one whose file now holds another key."""
    _retires(kit, is_replaced=True)
