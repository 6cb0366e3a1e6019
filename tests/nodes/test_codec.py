"""The decoder against msgpack's own encoder, arbitrary bytes and altered messages."""

import tracemalloc
from contextlib import suppress
from hashlib import sha256

import msgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from market_in_memory import Market

from protocol import codec, commitment
from protocol.keys import SecretKey
from protocol.node import Node
from relaymarket import Unreachable

REPORT = {"version": 1, "type": "report", "run": "a" * 32, "restart": 0, "round": 1}
REPORT |= {"name": "ada", "a": 1.0, "b": 0.5, "salt": bytes(16)}
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.floats() | st.text() | st.binary(),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3) | st.integers(0, 3), inner, max_size=3)
    ),
    max_leaves=4,
)


def fault(frame):
    with pytest.raises(codec.Malformed) as caught:
        codec.decode(frame, codec.FROM_USER)
    return caught.value.code, str(caught.value)


def test_other_encodings_mean_the_same():
    frames = [
        msgpack.packb(REPORT),
        msgpack.packb({**REPORT, "a": 1}),
        msgpack.packb(REPORT, use_single_float=True),
        msgpack.packb(dict(reversed(REPORT.items()))),
        msgpack.packb({**REPORT, "later": {"field": [1, None]}}),
    ]
    assert {codec.encode(codec.decode(frame, codec.FROM_USER)[0]) for frame in frames} == {
        msgpack.packb({"type": "report", **REPORT})
    }


@pytest.mark.parametrize(
    ("field", "value"),
    [("a", True), ("a", float("nan")), ("salt", "x" * 16), ("name", b"ada"), ("name", "a\x1b[2J"), ("name", "a\n"),
     ("name", "x" * 129), ("round", 1.0), ("round", -1), ("run", "a" * 32 + "\n"), ("version", True), ("type", "open")],
)  # fmt: skip
def test_an_error_names_its_field(field, value):
    code, reason = fault(msgpack.packb({**REPORT, field: value}))
    assert code == "malformed"
    assert f"$.{field}" in reason


def test_integer_keys_other_versions_and_long_messages_are_named_as_such():
    assert "key" in fault(msgpack.packb({**REPORT, 7: 1}))[1]
    assert fault(msgpack.packb({"version": 2, "type": "new"}))[0] == "version"
    assert fault(msgpack.packb({**REPORT, "padding": bytes(16_384)}))[0] == "too-large"


@pytest.mark.parametrize(
    "value", [b"\xdd\xff\xff\xff\xff", b"\xdf\xff\xff\xff\xff", b"\xc6\xff\xff\xff\xff", b"\x91" * 16_000]
)
def test_a_huge_or_deep_value_costs_nothing(value):
    tracemalloc.start()
    for frame in value, msgpack.packb({**REPORT, "later": None})[:-1] + value:
        assert fault(frame)[0] == "malformed"
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6


@settings(max_examples=500)
@given(st.binary(max_size=60), st.integers(0, 130), st.integers(0, 130))
def test_arbitrary_bytes_are_a_message_or_malformed(noise, start, end):
    good = msgpack.packb(REPORT)
    for frame in noise, good[:start] + noise + good[end:]:
        with suppress(codec.Malformed):
            message, *_ = codec.decode(frame, codec.FROM_USER)
            assert codec.decode(codec.encode(message), codec.FROM_USER)[0] == message


@settings(max_examples=40)
@given(st.randoms(use_true_random=True), st.lists(VALUES, min_size=1, max_size=8))
def test_altered_messages_harm_only_the_user_whose_link_alters_them(tmp_path_factory, random, values):
    def alter(name, message):
        value = random.choice([*values, 0, 1e-30, 1e30, 1e100, 2**53 - 1])
        return {**message, random.choice(list(message)): value} if name == "ben" and random.random() < 0.2 else message

    with Market(tmp_path_factory.mktemp("run"), ["ada", "ben"], price="0.5x") as market:
        market.run(1)
        market.meddle = alter
        with suppress(Unreachable):  # ben may be told that the relay speaks another version
            market.run(15)
        assert all({u.name: u.verdict for u in record.users}["ada"] == "accepted" for record in market.rounds)


def test_a_signature_covers_the_bytes_sent():
    key = SecretKey.generate(Node.user("ada"))
    body = msgpack.packb({**REPORT, "a": 1})
    message, sent, signature = codec.decode(codec.to_frame(body, codec.sign(body, key)), codec.FROM_USER, keyed=True)
    assert codec.verify(sent, signature, key.public)
    assert not codec.verify(codec.encode(message), signature, key.public)
    for field, value in ("run", "b" * 32), ("restart", 1), ("round", 2), ("type", "pass"):
        assert not codec.verify(msgpack.packb({**REPORT, "a": 1, field: value}), signature, key.public)


def rfc_6962_root(leaves):
    if len(leaves) < 2:
        return leaves[0] if leaves else sha256().digest()
    split = 1 << (len(leaves) - 1).bit_length() - 1
    return sha256(b"\1" + rfc_6962_root(leaves[:split]) + rfc_6962_root(leaves[split:])).digest()


@pytest.mark.parametrize("size", [0, 1, 2, 3, 5, 6, 8, 13, 100])
def test_each_proof_fits_its_own_leaf_and_place_only(size):
    leaves = [commitment.leaf(b"report", index, 1.0) for index in range(size)]
    root, proofs = commitment.commit(leaves)
    assert root == rfc_6962_root(leaves)
    for index, (leaf, proof) in enumerate(zip(leaves, proofs, strict=True)):
        assert [i for i in range(size + 2) if commitment.proves(leaf, i, size, proof, root)] == [index]
        assert not commitment.proves(commitment.leaf(b"report", index, 2.0), index, size, proof, root)
        assert not commitment.proves(leaf, index, size, proof + bytes(32), root)
