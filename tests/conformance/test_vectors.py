"""The vectors against outside sources; then the kit, and our own codec, checks and solver, against the vectors."""

import json
from hashlib import sha256
from importlib.resources import files

import exact_market
import msgpack
import msgspec
import pytest
from conformance import make_vectors
from nacl.signing import SigningKey
from programs import ROOT, rows

import relay_game
from protocol import codec, commitment
from protocol.extensions import EXTENSIONS
from protocol.keys import SecretKey
from relaymarket.conformance.spec import merkle, messages, schemes, solver
from relaymarket.conformance.spec.keys import PublicKeys
from user_node.account import Account
from user_node.channel import Channel
from user_node.checks.buyer import Buyer
from user_node.checks.open_book import BookChecker

TEXT = files("relaymarket.conformance").joinpath("vectors.json").read_text()
VECTORS = json.loads(TEXT)
DECODERS = {"user": codec.FROM_USER, "relay": codec.FROM_RELAY}
unhex = bytes.fromhex


def test_the_kit_gives_the_vectors_that_ship(cli):
    assert make_vectors.as_text() == TEXT == cli("conform", "vectors").stdout


# Messages


def test_valid_frames_decode_to_their_fields():
    for vector in VECTORS["valid"]:
        frame, fields = unhex(vector["frame"]), vector["fields"]
        assert fields.items() <= make_vectors.shown(msgpack.unpackb(frame, strict_map_key=False)).items()
        assert make_vectors.shown(messages.read(frame, vector["from"], keys=False).fields) == fields
        ours = codec.decode(frame, DECODERS[vector["from"]])[0]
        assert make_vectors.shown(msgpack.unpackb(codec.encode(ours))) == fields, vector["name"]


def test_a_frame_spelled_out_from_the_messagepack_specification():
    frame = b"\x85\xa7version\x01\xa4type\xa4ping\xa3run\xd9\x20" + make_vectors.RUN.encode()
    frame += b"\xa7restart\x00\xa5round\x01"
    assert frame.hex() in {vector["frame"] for vector in VECTORS["valid"]}


def test_invalid_frames_are_refused_with_their_code():
    for vector in VECTORS["invalid"]:
        with pytest.raises(messages.Malformed) as kit:
            messages.read(unhex(vector["frame"]), vector["from"], keys=False)
        assert (kit.value.code, kit.value.field) == (vector["code"], vector["field"]), vector["name"]
        with pytest.raises(codec.Malformed) as ours:
            codec.decode(unhex(vector["frame"]), DECODERS[vector["from"]])
        assert ours.value.code == vector["code"], vector["name"]


def test_the_kit_refuses_a_key_that_stands_twice():
    frame = msgspec.msgpack.encode({"version": 1, "type": "hello", "name": "ann", "nbme": "ben"})
    with pytest.raises(messages.Malformed, match="twice"):
        messages.read(frame.replace(b"nbme", b"name"), "user", keys=False)


# Markets


def test_markets_agree_with_mpmath():
    for market in VECTORS["markets"]:
        a, b, budget, price = (market[name] for name in ("a", "b", "budget", "price"))
        clearing, optimal = map(float, exact_market.prices(a, b, budget))
        value = market["policy_value"]
        right = {"optimal": optimal, "clearing": clearing, "multiple": value * optimal, "fixed": value}[
            market["policy"]
        ]
        assert (market["clearing_price"], price) == pytest.approx((clearing, right), rel=1e-15, abs=0), market["name"]
        k, grants = exact_market.bargain(a, b, budget, price)
        ideal = [exact_market.ideal(*user, budget, price) for user in zip(a, b, strict=True)]
        found = [market["k"], *market["grants"], *market["ideal"]]
        assert found == pytest.approx([*map(float, [k, *grants, *ideal])], rel=1e-13, abs=0), market["name"]


def test_our_solver_gives_the_markets():
    for market in VECTORS["markets"]:
        a, b, budget, value = (market[name] for name in ("a", "b", "budget", "policy_value"))
        policy = {"multiple": f"{value}x", "fixed": value}.get(market["policy"], market["policy"])
        ours = relay_game.solve(a, b, budget, policy)
        prices = market["clearing_price"], market["price"]
        assert (ours.clearing_price, ours.price) == pytest.approx(prices, rel=1e-12, abs=0), market["name"]
        ours = relay_game.solve(a, b, budget, market["price"])
        found = [ours.k, *ours.grants, *ours.ideal]
        assert found == pytest.approx([market["k"], *market["grants"], *market["ideal"]], rel=0, abs=1e-12 * budget)


def test_the_kit_gives_the_reference_markets():
    for market in rows((ROOT / "tests" / "game" / "markets.jsonl").read_text()):
        book, budget, right = list(zip(market["a"], market["b"], strict=True)), market["budget"], market["expected"]
        clearing = float(solver.clearing_price(book, budget))
        assert clearing == pytest.approx(right["clearing_price"], rel=1e-15, abs=0), market["name"]
        if market["policy"] == "optimal":
            assert float(solver.optimal_price(book, budget)) == pytest.approx(right["price"], rel=1e-15, abs=0)
            assert solver.is_optimal(book, budget, right["price"]), market["name"]
            assert not any(solver.is_optimal(book, budget, right["price"] * off) for off in (0.999, 1.001))
        k, grants = solver.bargain(book, budget, right["price"])
        assert k == pytest.approx(right["k"], rel=0, abs=1e-13), market["name"]
        assert grants == pytest.approx(right["grants"], rel=0, abs=1e-13 * budget), market["name"]


def test_either_of_two_peaks_that_tie_is_optimal():
    book = [(1.0, 100.0), (0.8, 1.0)]  # S₁²/4S₂ is 1/4 for the first user, at 25, and 1/4 for both, at 25/81
    assert [solver.is_optimal(book, 1e6, price) for price in (25.0, 25 / 81, 1.0)] == [True, True, False]


# Trees and signatures

# The test tree of Certificate Transparency, for RFC 6962.
CT_ENTRIES = ["", "00", "10", "2021", "3031", "40414243", "5051525354555657", "606162636465666768696a6b6c6d6e6f"]
CT_ROOTS = {
    0: "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855",
    1: "6e340b9cffb37a989ca544e6bb780a2c78901d3fb33738768511a30617afa01d",
    3: "aeb6bcfe274b70a14fb067a5e5578264db0fa9b51af5e0ba159158f329e06e77",
    5: "4e3bbb1f7b478dcfe71fb631631519a3bca12c9aefca1612bfce4c13a86264d4",
    6: "76e67dadbcdf1e10e1b74ddc608abd2f98dfb16fbce75277b5232a127f2087ef",
    7: "ddb89be403809e325750d3d263cd78929c2942b7942a34b77e122c9594a74c8c",
    8: "5dc9da79a70659a9ad559cb701ded9a2ab9d823aad2f4960cfe370eff4604328",
}


def test_the_kits_tree_is_that_of_rfc_6962():
    for size, root in CT_ROOTS.items():
        leaves = [sha256(b"\0" + unhex(entry)).digest() for entry in CT_ENTRIES[:size]]
        assert merkle.root(leaves).hex() == root
        for index, leaf in enumerate(leaves):
            assert merkle.root_from_proof(leaf, index, size, merkle.proof(leaves, index)).hex() == root
    one, half = "3ff0000000000000", "3fe0000000000000"
    assert merkle.leaf(1.0, 0.5, b"\x80") == sha256(unhex(f"00{one}{half}80")).digest()


def test_our_commitment_gives_the_trees():
    for vector in VECTORS["trees"]:
        book = vector["book"]
        leaves = [commitment.leaf(unhex(entry["report"]), entry["grant"], entry["payment"]) for entry in book]
        assert leaves == [unhex(entry["leaf"]) for entry in book]
        assert commitment.commit(leaves) == (unhex(vector["commitment"]), [unhex(entry["proof"]) for entry in book])


def test_signatures_are_by_the_first_key_of_rfc_8032():
    for vector in VECTORS["signatures"]:
        assert vector["signing"] == "d75a980182b10ab7d54bfed3c964073a0ee172f3daa62325af021a68f707511a"
        assert SigningKey(unhex(vector["signing_seed"])).sign(b"").signature.hex() == (
            "e5564300c360ac729086e2cc806e828a84877f1eb8e5d974d873e06522490155"
            "5fb8821590a33bacc61e39701cf9b46bd25bf5f0595bbe24655141438e7a100b"
        )


def test_the_kit_and_our_codec_sign_and_verify_as_the_vectors_do():
    for vector in VECTORS["signatures"]:
        frame, body, signature = (unhex(vector[name]) for name in ("frame", "body", "signature"))
        kit = PublicKeys(None, b"", SigningKey(unhex(vector["signing_seed"])).verify_key)
        assert kit.signed(messages.read(frame, vector["from"], keys=True)) == vector["valid"]
        key = SecretKey(1, None, "0" * 40, vector["signing"], "0" * 40, vector["signing_seed"])
        assert codec.decode(frame, DECODERS[vector["from"]], True)[1:] == (body, signature)
        assert codec.verify(body, signature, key) == (codec.sign(body, key) == signature) == vector["valid"]


def test_our_user_gives_the_demands():
    for vector in VECTORS["demands"]:
        quote, *_ = codec.decode(unhex(vector["quote"]), codec.FROM_RELAY)
        demand, *_ = codec.decode(unhex(vector["demand"]), codec.FROM_USER)
        assert list(demand.powers) == vector["powers"]
        powers = Buyer(vector["a"], vector["b"]).demands(vector["budget"], quote.quotes)
        assert powers == pytest.approx(demand.powers, rel=1e-9, abs=0), vector["name"]


def test_our_user_gives_the_verdicts(monkeypatch):
    for vector in VECTORS["verdicts"]:
        body = unhex(vector["report"])
        report = msgpack.unpackb(body)
        account = Account(report["name"])
        opened, price, grant = (
            codec.decode(unhex(vector[type]), codec.FROM_RELAY) for type in ("open", "price", "grant")
        )
        with monkeypatch.context() as patched:  # the commitment covers the vector's bytes, not our encoding
            patched.setattr(codec, "encode", lambda _, body=body: body)
            account.answer(opened[0])
            account.measured(opened[0], Channel(report["a"], report["b"], 0.0))
        account.judge(*price)
        assert msgpack.unpackb(account.judge(*grant)).get("rule") == vector["rule"], vector["name"]


# Extensions


def test_every_extension_has_frames_that_the_kit_and_our_codec_read_alike():
    assert {vector["extension"] for vector in VECTORS["extended"]} == {known.name for known in EXTENSIONS}
    for vector in VECTORS["extended"]:
        frame = unhex(vector["frame"])
        if "fields" in vector:
            assert make_vectors.shown(messages.read(frame, vector["from"], keys=False).fields) == vector["fields"]
            ours = codec.decode(frame, DECODERS[vector["from"]])[0]
            assert make_vectors.shown(msgpack.unpackb(codec.encode(ours))) == vector["fields"], vector["name"]
        else:
            with pytest.raises(messages.Malformed, match=vector["field"]):
                messages.read(frame, vector["from"], keys=False)
            with pytest.raises(codec.Malformed):
                codec.decode(frame, DECODERS[vector["from"]])


def test_only_a_secret_with_the_reports_hash_is_charged():
    found = [sha256(unhex(vector["secret"])).hexdigest() == vector["secret_hash"] for vector in VECTORS["secrets"]]
    assert found == [vector["charged"] for vector in VECTORS["secrets"]] == [True, False, False]


def test_our_solver_gives_the_schemes():
    for vector in VECTORS["schemes"]:
        ours = relay_game.solve(*(vector[name] for name in ("a", "b", "budget", "policy_value", "scheme")))
        found, due = (
            [ours.price, *ours.grants, *ours.payments],
            [vector["price"], *vector["grants"], *vector["payments"]],
        )
        assert found == pytest.approx(due, rel=1e-9, abs=0), vector["name"]


def test_the_kits_nash_bargain_holds_where_users_are_nearly_sated():
    """At the price 0 the slope of a sated user's log surplus is a/(b·p²), so the grants go as √(a/b)."""
    grants = schemes.nash_grants([(1e-20, 1e10), (9e-20, 1e10)], 1.0, 0.0)
    assert grants == pytest.approx([0.25, 0.75], rel=1e-12)


def test_our_user_judges_the_open_books():
    for vector in VECTORS["open_books"]:
        price, *pages = (
            codec.decode(unhex(frame), codec.FROM_RELAY)[0] for frame in (vector["price"], *vector["books"])
        )
        seen = {int(round): unhex(hash) for round, hash in vector["seen"].items()}
        rejection = BookChecker(None, None).check(price, [entry for page in pages for entry in page.entries], seen)
        assert (rejection and rejection.rule) == vector["rule"], vector["name"]
