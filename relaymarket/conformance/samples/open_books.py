"""Open books around one user's report: honest ones, and ones with a single fault. See section 17."""

from collections.abc import Mapping
from difflib import SequenceMatcher
from math import fsum
from pathlib import Path
from random import Random

from relaymarket.conformance.samples.extended_markets import ordinary_channel, with_weight
from relaymarket.conformance.samples.limits import WRAPS, flipped, other_stamps
from relaymarket.conformance.samples.malformed import out_of_range
from relaymarket.conformance.samples.texts import hard_names
from relaymarket.conformance.spec import merkle, schemes, solver
from relaymarket.conformance.spec.encodings import pack, padded
from relaymarket.conformance.spec.keys import SecretKeys
from relaymarket.conformance.spec.messages import MAX_OPEN_REPORT, REMEMBERED_PRICES, Fields, Message, Stamp, message
from relaymarket.conformance.spec.offers import policy_price
from relaymarket.conformance.spec.utilities import valuer_of

# Each fault, and the check that it fails.
FAULTS = {
    **dict.fromkeys(["not-committed", "swapped", "other-stamp", "malformed", "name-twice", "own-name"], "book"),
    **dict.fromkeys(["forged", "unsigned", "unlisted", "twins-key"], "phantom-user"),
    **dict.fromkeys(["latest-view", "oldest-view"], "split-view"),
    "clearing": "clearing-price",
    "markup": "price-policy",
    **dict.fromkeys(["shift", "overcharge"], "allocation"),
}


class OtherUsers:
    """The rest of the market. Its names are twins of each other, and of the tested user's."""

    def __init__(self, random: Random, own_name: str, count: int, key_folder: Path | None) -> None:
        self.names = [name for name in hard_names(random, count + 1) if name != own_name][:count]
        self.keys = {name: SecretKeys.new(name) for name in self.names} if key_folder else {}
        if key_folder:
            for keys in self.keys.values():
                keys.public.write(key_folder)


class OpenBook:
    """One round's entries, and the tested user's offer. `fault` is None afterwards if the round left no room for it."""

    def __init__(self, random: Random, others: OtherUsers, own: Message, size: int, fault: str | None) -> None:
        assert own.stamp
        self.random, self.others, self.own, self.stamp = random, others, own, own.stamp
        self.names = others.names[: size - 1]
        has_room = size >= 3 and (others.keys or FAULTS.get(fault or "") != "phantom-user")
        self.fault = fault if has_room else None
        self.entries: list[Fields] = []
        self._victim = random.choice([0, size - 2, random.randrange(size)]) % max(size - 1, 1)  # among the others

    def offer(self, terms: Fields, market: Fields, seen: Mapping[int, bytes | None], held_at: float | None) -> Fields:
        """`seen` has the hash of each PRICE that the user was sent, or None if it need not have counted that one."""
        reports = [self._report(name, market, seen) for name in self.names]
        book = [valuer_of(report)[:2] for report in [*reports, self.own.fields]]
        self._misstate(reports, seen)
        self.entries = [self._entry(place, report) for place, report in enumerate(reports)]
        self.entries.append(own := {"report": self.own.body, "signature": self.own.signature or b""})
        # A book with weights is checked by conditions, which a small shift of power hardly moves.
        numbers = self._share(terms, book, held_at, shift=terms["budget"] * (0.01 if "weights" in market else 1e-7))

        victim = self.entries[self._victim]
        self.random.shuffle(self.entries)
        leaves = [merkle.leaf(entry["grant"], entry["payment"], entry["report"]) for entry in self.entries]
        index = self.entries.index(own)
        place = {"size": len(book), "commitment": merkle.root(leaves), "index": index}
        if self.fault == "not-committed":
            victim["payment"] = victim["payment"] * (1 + 1e-12) or 1e-300
        elif self.fault == "swapped":
            self.entries[index - 1], self.entries[index - 2] = self.entries[index - 2], self.entries[index - 1]
        mine = {"proof": merkle.proof(leaves, index), "grant": own["grant"], "payment": own["payment"]}
        return terms | numbers | place | mine

    def _report(self, name: str, market: Fields, seen: Mapping[int, bytes | None]) -> Fields:
        """It may name a PRICE that the user never saw, or has to have forgotten, and then with any hash."""
        random, round = self.random, self.stamp[2]
        stated = with_weight(random, ordinary_channel(random), market)
        stated |= random.choice([{}] * 8 + [{"a": 0.0}, {"b": 0.0}])
        ages = 1, 1, 2, REMEMBERED_PRICES, REMEMBERED_PRICES + 1, REMEMBERED_PRICES + 1, 1 + random.choice(WRAPS)
        named = round - random.choice(ages)
        last_price = seen.get(named, bytes(32)) if round - named <= REMEMBERED_PRICES else bytes(32)
        if named > 0 and last_price:
            stated |= {"last_round": named, "last_price": last_price}
        return message("report", self.stamp, name=name, **stated, salt=random.randbytes(16))

    def _misstate(self, reports: list[Fields], seen: Mapping[int, bytes | None]) -> None:
        random, fault = self.random, self.fault
        if fault == "other-stamp":
            reports[self._victim] |= message("report", random.choice(other_stamps(random, self.stamp)))
        elif fault in ("name-twice", "own-name"):
            reports[self._victim]["name"] = self.own["name"] if fault == "own-name" else self.names[self._victim - 1]
        elif fault == "unlisted":
            reports[self._victim]["name"] = self.names[self._victim][:127] + "!"
        elif fault in ("latest-view", "oldest-view"):
            recent = {
                round: hash for round, hash in seen.items() if hash and self.stamp[2] - round <= REMEMBERED_PRICES
            }
            if recent:
                round = max(recent) if fault == "latest-view" else min(recent)
                reports[self._victim] |= {"last_round": round, "last_price": flipped(random, recent[round])}
            else:
                self.fault = None

    def _entry(self, place: int, report: Fields) -> Fields:
        random, fault = self.random, self.fault if place == self._victim else None
        body = padded(report, MAX_OPEN_REPORT) if random.random() < 0.1 else pack(report)
        if fault == "malformed":
            base = {name: report[name] for name in report if name not in ("last_round", "last_price")}
            body = random.choice([bad.frame for bad in out_of_range(base)] + [pack(report | {"type": "pass"})] * 4)
        keys = self.others.keys.get(report["name"], self.others.keys.get(self.names[place]))
        if fault == "forged":
            keys = SecretKeys.new(None)
        elif fault == "twins-key":
            rest = [name for name in self.others.names if name != report["name"]]
            keys = self.others.keys[max(rest, key=lambda name: SequenceMatcher(None, name, report["name"]).ratio())]
        if keys and fault != "unsigned":
            return {"report": body, "signature": keys.sign(body)}
        return {"report": body} | random.choice([{}, {"signature": b""}])

    def _share(self, terms: Fields, book: solver.Book, held_at: float | None, shift: float) -> Fields:
        """Gives each entry its grant and payment. Returns the numbers of PRICE."""
        scheme, budget, fault = terms.get("scheme", "ksbs"), terms["budget"], self.fault
        clearing = solver.round_up(solver.clearing_price(book, budget))
        price = policy_price(terms, book) if held_at is None else held_at
        if scheme == "vcg":
            price = max(schemes.reserve(terms), clearing)
        price *= 1.01 if fault == "markup" and held_at is None else 1
        if scheme == "ksbs":
            k, grants = solver.bargain(book, budget, price)
            payments = [price * grant for grant in grants]
        else:
            k, (grants, payments) = 1.0, schemes.allocation(scheme, book, terms, price)

        giver = max(range(len(book) - 1), key=grants.__getitem__, default=0)
        has_no_effect = {
            "markup": held_at is not None or price == 0,
            "overcharge": price == 0,
            "shift": grants[giver] < 2 * shift,
        }
        if has_no_effect.get(fault or ""):
            self.fault = None
        elif fault == "overcharge":
            payments[self._victim] += 1e-7 * budget * price
        elif fault == "shift":
            for place, by in (giver, -shift), (0 if giver else 1, shift):
                grants[place] += by
                payments[place] = payments[place] if scheme == "vcg" else price * grants[place]
        for entry, grant, payment in zip(self.entries, grants, payments, strict=True):
            entry |= {"grant": grant, "payment": payment}
        clearing *= 1 - 1e-7 if fault == "clearing" else 1
        totals = {"price": price, "clearing_price": clearing, "k": k, "allocated": fsum(grants)}
        return totals | {"held": held_at is not None}


def pages(random: Random, stamp: Stamp, entries: list[Fields]) -> list[Fields]:
    """The BOOKs that carry these entries. Seven of the longest fit in one."""
    at_once = random.choice([1, 2, 7, 7]) if len(entries) < 30 else 7
    firsts = range(0, len(entries), at_once)
    return [message("book", stamp, first=first, entries=entries[first : first + at_once]) for first in firsts]
