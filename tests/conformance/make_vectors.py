"""Writes the test vectors: `python tests/conformance/make_vectors.py`. test_vectors.py checks them."""

import json
from hashlib import sha256
from math import fsum
from pathlib import Path

from nacl.signing import SigningKey

from relaymarket.conformance import books, exact, tree
from relaymarket.conformance.deals import DISHONEST, HONEST, USUAL
from relaymarket.conformance.keys import PREFIX
from relaymarket.conformance.malformed import SPOILERS, not_a_map, too_large
from relaymarket.conformance.offer import part, policy_price, terms
from relaymarket.conformance.spelling import ENCODINGS, UNKNOWN_FIELDS, pack, widest
from relaymarket.conformance.wire import FROM_USER, MAX_COUNT, message

RUN = "00112233445566778899aabbccddeeff"
STAMP = RUN, 0, 1
SEED = bytes.fromhex("9d61b19deffd5a60ba844af492ec2cc44449c5697b326919703bac031cae7f60")  # RFC 8032, test 1


def report(a, b, round=1, name="near"):
    return message("report", (RUN, 0, round), name=name, a=a, b=b, salt=sha256(name.encode()).digest()[:16])


REPORT = report(300.0, 1.75)
OFFER = USUAL.offer(pack(report(*USUAL.book[0])))
OPEN = message("open", STAMP, **terms(), deadline=2.0)
PRICE, GRANT = part("price", STAMP, OFFER), part("grant", STAMP, OFFER)
HELLO = message("hello", name="Zoë-用户-🛰")
VERDICT = message("verdict", STAMP, accepted=False, rule="surplus", reason="a tenth short")
OTHERS = [
    *(message(type, STAMP) for type in ("pass", "recall", "ping", "bye", "pong", "end")),
    message("welcome", (RUN, 2**32, MAX_COUNT), ping=1.0),
    part("settle", STAMP, OFFER | {"verdict": "accepted"}),
    message("error", code="rate", reason="more than 200 messages in a second"),
]


def sender(fields):
    return "user" if fields["type"] in FROM_USER else "relay"


def shown(fields):
    return {name: value.hex() if isinstance(value, bytes) else value for name, value in fields.items()}


def valid():
    spelled = [(fields, "usual", pack) for fields in (HELLO, REPORT, VERDICT, OPEN, PRICE, GRANT, *OTHERS)]
    spelled += [(fields, *way) for fields in (REPORT, OPEN, PRICE) for way in (ENCODINGS | UNKNOWN_FIELDS).items()]
    for fields, how, spell in spelled:
        name = f"{fields['type']}: {how}"
        yield {"name": name, "from": sender(fields), "frame": spell(fields).hex(), "fields": shown(fields)}


def invalid():
    for fields in REPORT, HELLO, OPEN, GRANT:
        entry = {"from": sender(fields), "code": "malformed", "field": None}
        for spoil in SPOILERS.values():
            if fields is REPORT or spoil not in (too_large, not_a_map):
                for what, field, frame in spoil(fields):
                    fault = {"code": "too-large"} if spoil is too_large else {"field": field}
                    yield {"name": f"{fields['type']}: {what}", **entry, **fault, "frame": frame.hex()}
        later = {"code": "version", "field": "version", "frame": pack(fields | {"version": 2}).hex()}
        yield {"name": f"{fields['type']}: version 2", **entry, **later}


def markets():
    named = {name.lower().replace("_", " "): book for name, book in vars(books).items() if name.isupper()}
    for name, book in named.items():
        if book in [*books.ORDINARY, *books.PEAKS, *books.EXTREME, books.NOBODY]:
            for policy in terms(), terms("clearing"), terms("multiple", 0.5), terms("fixed", 0.0):
                price = policy_price(policy, book)
                k, grants = exact.bargain(book, books.BUDGET, price)
                yield {
                    "name": f"{name}: {policy['policy']}",
                    "a": [a for a, _ in book],
                    "b": [b for _, b in book],
                    **{key: policy[key] for key in ("budget", "policy", "policy_value")},
                    "clearing_price": exact.round_up(exact.clearing_price(book, books.BUDGET)),
                    "price": price,
                    "k": k,
                    "ideal": [float(exact.ideal(channel, books.BUDGET, price)) for channel in book],
                    "grants": grants,
                    "allocated": fsum(grants),
                }


def trees():
    for size in 0, 1, 2, 3, 5, 6, 7:
        entries = [(pack(report(1.0 + i, 0.5, name=f"user-{i}")), i / 3, i / 12) for i in range(size)]
        leaves = [tree.leaf(grant, payment, body) for body, grant, payment in entries]
        book = [
            shown(
                {"report": body, "grant": grant, "payment": payment, "leaf": leaves[i], "proof": tree.proof(leaves, i)}
            )
            for i, (body, grant, payment) in enumerate(entries)
        ]
        yield {"name": f"a book of {size}", "book": book, "commitment": tree.root(leaves).hex()}


def signatures():
    key = SigningKey(SEED)
    for fields in REPORT, PRICE:
        body = pack(fields)
        right = key.sign(PREFIX + body).signature
        for what, sent, signature, good in [
            ("signed", body, right, True),
            ("another encoding, signed", widest(fields), key.sign(PREFIX + widest(fields)).signature, True),
            ("the signature of another encoding", widest(fields), right, False),
            ("the signature of another round", pack(fields | {"round": 2}), right, False),
            ("signed without the prefix", body, key.sign(body).signature, False),
        ]:
            keys = {"signing_seed": SEED, "signing": bytes(key.verify_key)}
            signed = {"body": sent, "signature": signature}
            entry = {"name": f"{fields['type']}: {what}", "from": sender(fields), "valid": good}
            yield entry | shown(keys | signed | {"frame": pack(message("signed", **signed))})


def verdicts():
    for rule, deals in {None: HONEST, **DISHONEST}.items():
        for deal in deals.values():
            stamp, body = (RUN, 0, deal.round), pack(report(*deal.book[0], deal.round))
            frames = {
                "open": pack(message("open", stamp, **(deal.terms | deal.opened), deadline=2.0)),
                "report": body,
                **{type: pack(part(type, stamp, deal.offer(body))) for type in ("price", "grant")},
            }
            yield {"name": deal.title.replace("`", ""), "rule": rule, **shown(frames)}


def as_text():
    """JSON with a line for each vector."""
    lists = [
        f' "{make.__name__}": [\n' + ",\n".join(f"  {json.dumps(vector)}" for vector in make()) + "\n ]"
        for make in (valid, invalid, markets, trees, signatures, verdicts)
    ]
    return '{\n "format": "relaymarket-vectors",\n "version": 1,\n' + ",\n".join(lists) + "\n}\n"


if __name__ == "__main__":
    Path(tree.__file__).with_name("vectors.json").write_text(as_text())
