"""Writes the test vectors: `python tests/conformance/make_vectors.py`. test_vectors.py checks them."""

import json
from hashlib import sha256
from math import fsum
from pathlib import Path
from random import Random

from nacl.signing import SigningKey

from relaymarket import conformance
from relaymarket.conformance.samples import channels
from relaymarket.conformance.samples import open_books as opened
from relaymarket.conformance.samples.malformed import CORRUPTIONS, not_a_map, out_of_range, too_large, wrong_types
from relaymarket.conformance.samples.rounds import DISHONEST, HONEST, PLAIN_ROUND
from relaymarket.conformance.spec import merkle, negotiation, solver
from relaymarket.conformance.spec import schemes as shared
from relaymarket.conformance.spec import utilities as valued
from relaymarket.conformance.spec.encodings import ENCODINGS, UNKNOWN_FIELDS, pack, widest
from relaymarket.conformance.spec.keys import PREFIX
from relaymarket.conformance.spec.messages import FROM_RELAY, FROM_USER, MAX_COUNT, SENDERS, message, read
from relaymarket.conformance.spec.offers import message_of, policy_price, terms

RUN = "00112233445566778899aabbccddeeff"
STAMP = RUN, 0, 1
SEED = bytes.fromhex("9d61b19deffd5a60ba844af492ec2cc44449c5697b326919703bac031cae7f60")  # RFC 8032, test 1


def report(a, b, round=1, name="near"):
    return message("report", (RUN, 0, round), name=name, a=a, b=b, salt=sha256(name.encode()).digest()[:16])


REPORT = report(300.0, 1.75)
OFFER = PLAIN_ROUND.offer(pack(report(*PLAIN_ROUND.book[0])))
OPEN = message("open", STAMP, **terms(), deadline=2.0)
PRICE, GRANT = message_of("price", STAMP, OFFER), message_of("grant", STAMP, OFFER)
HELLO = message("hello", name="Zoë-用户-🛰")
VERDICT = message("verdict", STAMP, accepted=False, rule="surplus", reason="a tenth short")
OTHERS = [
    *(message(type, STAMP) for type in ("pass", "recall", "ping", "bye", "pong", "end")),
    message("welcome", (RUN, 2**32, MAX_COUNT), ping=1.0),
    message_of("settle", STAMP, OFFER | {"verdict": "accepted"}),
    message("error", code="rate", reason="more than 200 messages in a second"),
]


def sender(fields):
    return "user" if fields["type"] in SENDERS["user"] else "relay"


def shown(fields):
    return {name: value.hex() if isinstance(value, bytes) else value for name, value in fields.items()}


def valid():
    encoded = [(fields, "usual", pack) for fields in (HELLO, REPORT, VERDICT, OPEN, PRICE, GRANT, *OTHERS)]
    encoded += [(fields, *way) for fields in (REPORT, OPEN, PRICE) for way in (ENCODINGS | UNKNOWN_FIELDS).items()]
    for fields, how, encode in encoded:
        name = f"{fields['type']}: {how}"
        yield {"name": name, "from": sender(fields), "frame": encode(fields).hex(), "fields": shown(fields)}


def invalid():
    for fields in REPORT, HELLO, OPEN, GRANT:
        entry = {"from": sender(fields), "code": "malformed", "field": None}
        for corrupt in CORRUPTIONS.values():
            if fields is REPORT or corrupt not in (too_large, not_a_map):
                for what, field, frame in corrupt(fields):
                    fault = {"code": "too-large"} if corrupt is too_large else {"field": field}
                    yield {"name": f"{fields['type']}: {what}", **entry, **fault, "frame": frame.hex()}
        later = {"code": "version", "field": "version", "frame": pack(fields | {"version": 2}).hex()}
        yield {"name": f"{fields['type']}: version 2", **entry, **later}


def markets():
    named = {name.lower().replace("_", " "): book for name, book in vars(channels).items() if name.isupper()}
    for name, book in named.items():
        if book in [*channels.ORDINARY, *channels.PEAKS, *channels.EXTREME, channels.NOBODY]:
            for policy in terms(), terms("clearing"), terms("multiple", 0.5), terms("fixed", 0.0):
                price = policy_price(policy, book)
                k, grants = solver.bargain(book, channels.BUDGET, price)
                yield {
                    "name": f"{name}: {policy['policy']}",
                    "a": [a for a, _ in book],
                    "b": [b for _, b in book],
                    **{key: policy[key] for key in ("budget", "policy", "policy_value")},
                    "clearing_price": solver.round_up(solver.clearing_price(book, channels.BUDGET)),
                    "price": price,
                    "k": k,
                    "ideal": [float(solver.ideal(channel, channels.BUDGET, price)) for channel in book],
                    "grants": grants,
                    "allocated": fsum(grants),
                }


def trees():
    for size in 0, 1, 2, 3, 5, 6, 7:
        entries = [(pack(report(1.0 + i, 0.5, name=f"user-{i}")), i / 3, i / 12) for i in range(size)]
        leaves = [merkle.leaf(grant, payment, body) for body, grant, payment in entries]
        book = [
            shown(
                {
                    "report": body,
                    "grant": grant,
                    "payment": payment,
                    "leaf": leaves[i],
                    "proof": merkle.proof(leaves, i),
                }
            )
            for i, (body, grant, payment) in enumerate(entries)
        ]
        yield {"name": f"a book of {size}", "book": book, "commitment": merkle.root(leaves).hex()}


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
    for rule, samples in {None: HONEST, **DISHONEST}.items():
        for sample in samples.values():
            stamp, body = (RUN, 0, sample.round), pack(report(*sample.book[0], sample.round))
            frames = {
                "open": pack(message("open", stamp, **(sample.terms | sample.opened), deadline=2.0)),
                "report": body,
                **{type: pack(message_of(type, stamp, sample.offer(body))) for type in ("price", "grant")},
            }
            yield {"name": sample.title.replace("`", ""), "rule": rule, **shown(frames)}


def utilities():
    for name, market in valued.MARKETS.items():
        book = valued.book_of(market)
        clearing = valued.clearing_price(book, channels.BUDGET)
        for price in 0.0, 0.02, 0.5:
            k, grants = valued.bargain(book, channels.BUDGET, price)
            yield {
                "name": f"{name}: at {price}",
                **dict(zip(("a", "b", "d", "weights"), zip(*valued.REPORTS, strict=True), strict=True)),
                **market,
                "budget": channels.BUDGET,
                "clearing_price": clearing,
                "price": price,
                "k": k,
                "ideal": [user.ideal(channels.BUDGET, price) for user in book],
                "grants": grants,
            }


def demands():
    quote = message("quote", STAMP, step=1, quotes=negotiation.QUOTES)
    for a, b in [*channels.PLAIN[:3], (1e-30, 1e30), (1e30, 1e-8), (0.0, 1.0)]:
        powers = negotiation.answers((a, b), channels.BUDGET, negotiation.QUOTES)
        frames = {"quote": pack(quote), "demand": pack(message("demand", STAMP, step=1, powers=powers))}
        numbers = {"a": a, "b": b, "budget": channels.BUDGET, "quotes": negotiation.QUOTES, "powers": powers}
        yield {"name": f"a = {a:g}, b = {b:g}", **numbers, **shown(frames)}


SECRET = bytes(range(16))
BID = message("bid", STAMP, name="near", salt=REPORT["salt"])
EXTENDED = {
    "provable-charges": [
        HELLO | {"extensions": ["provable-charges"]},
        message("welcome", STAMP, ping=1.0, extensions=["provable-charges"]),
        REPORT | {"secret_hash": sha256(SECRET).digest()},
        message("verdict", STAMP, accepted=True, secret=SECRET),
    ],
    "rules": [
        HELLO | {"extensions": ["rules"], "scheme": "any"},
        OPEN | {"scheme": "vcg", "policy": "rule", "price_rule": "rules.py:mine"},
    ],
    "open-book": [
        OPEN | {"open_book": True},
        report(300.0, 1.75, round=2) | {"last_round": 1, "last_price": sha256(pack(PRICE)).digest()},
    ],
    "radio": [HELLO | {"extensions": ["radio"]}, OPEN | {"radio": True}],
    "utilities": [
        HELLO | {"extensions": ["utilities"], "utility": "rate", "relaying": "df"},
        OPEN | {"utility": "rate", "relaying": "df", "cost": 0.25},
        REPORT | {"d": 0.5, "weight": 2.0},
    ],
    "negotiation": [
        OPEN | {"negotiate": True},
        BID,
        message("quote", STAMP, step=1, quotes=[[0.5, 1.0], [0.25, 0.5]]),
        message("demand", STAMP, step=1, powers=[1.5, 0.75]),
    ],
}


def extended():
    """Each message that an extension changes, and then that message with each fault in the extension's fields."""
    for extension, messages in EXTENDED.items():
        for fields in messages:
            entry = {"extension": extension, "from": sender(fields)}
            yield {"name": fields["type"], **entry, "frame": pack(fields).hex(), "fields": shown(fields)}
            of_base = {"version", "type", *OPEN, *(FROM_USER | FROM_RELAY).get(fields["type"], ())}
            for what, field, frame in *wrong_types(fields), *out_of_range(fields):
                if field and field not in of_base:
                    yield {"name": f"{fields['type']}: {what}", **entry, "frame": frame.hex(), "field": field}


def secrets():
    secret_hash = sha256(SECRET).digest()
    for name, secret in [("its own", SECRET), ("another", SECRET[::-1]), ("half of the hash", secret_hash[:16])]:
        yield {"name": name, **shown({"secret_hash": secret_hash, "secret": secret}), "charged": secret == SECRET}


def schemes():
    books = {"plain": channels.PLAIN, "paper": channels.PAPER, "one priced out": channels.ONE_PRICED_OUT}
    for name, book in (books | {"lone": channels.LONE, "faint": channels.FAINT, "strong": channels.STRONG}).items():
        clearing = solver.round_up(solver.clearing_price(book, channels.BUDGET))
        for scheme in "nash", "even", "vcg":
            for value in clearing / 4, clearing * 2:
                price = max(value, clearing) if scheme == "vcg" else value
                grants, payments = shared.allocation(scheme, book, terms("fixed", value), price)
                yield {
                    "name": f"{name}: {scheme} at {value:.3g}",
                    "a": [a for a, _ in book],
                    "b": [b for _, b in book],
                    "budget": channels.BUDGET,
                    "scheme": scheme,
                    "policy_value": value,
                    "price": price,
                    "grants": grants,
                    "payments": payments,
                }


def open_books():
    stamp, announced = (RUN, 0, 18), terms("multiple", 0.5) | {"open_book": True}
    seen = {round: sha256(b"%d" % round).digest() for round in (2, 17)}
    own = read(pack(report(*channels.PLAIN[0], round=18)), "user", keys=False)
    for fault, rule in {None: None, **opened.FAULTS}.items():
        if rule != "phantom-user":
            random = Random(str(fault))
            book = opened.OpenBook(random, opened.OtherUsers(random, "near", 3, None), own, 4, fault)
            offer = book.offer(announced, {}, seen, held_at=None)
            assert book.fault == fault
            yield {
                "name": fault or "honest",
                "rule": rule,
                "seen": shown(seen),
                "open": pack(message("open", stamp, **announced, deadline=2.0)).hex(),
                "report": own.body.hex(),
                "books": [pack(page).hex() for page in opened.pages(random, stamp, book.entries)],
                **{type: pack(message_of(type, stamp, offer)).hex() for type in ("price", "grant")},
            }


OF_EXTENSIONS = extended, secrets, schemes, open_books


def as_text():
    """JSON with a line for each vector."""
    lists = [
        f' "{make.__name__}": [\n' + ",\n".join(f"  {json.dumps(vector)}" for vector in make()) + "\n ]"
        for make in (valid, invalid, markets, trees, signatures, verdicts, utilities, demands, *OF_EXTENSIONS)
    ]
    return '{\n "format": "relaymarket-vectors",\n "version": 1,\n' + ",\n".join(lists) + "\n}\n"


if __name__ == "__main__":
    Path(conformance.__file__).with_name("vectors.json").write_text(as_text())
