"""Whole rounds, ledger commit included, in markets of several sizes."""

import subprocess
from statistics import median, quantiles
from tempfile import TemporaryDirectory
from timeit import repeat

from benchmarks.market import fading, run_market
from benchmarks.release import FIRST, SECOND, released_python
from protocol import codec
from protocol.keys import SecretKey
from protocol.messages import BookEntry, Open, Report, Stamp
from protocol.node import Node
from protocol.terms import Terms
from relay_node.records import Entry
from relay_node.seller import Seller
from user_node.checks.open_book import BookChecker

TURNS = 5  # ours and the baseline take turns, and each ratio is the median over the turns
ROUNDS = {3: 500, 100: 200, 1000: 25}
SOAK_ROUNDS = 100_000


def measure():
    cases = (1000, False), (100, False), (100, True), (1000, True), (3, False), (3, True)
    runs = {case: [] for case in cases}
    for users, keyed in cases * TURNS:  # what is compared runs back to back, since a machine's speed drifts
        runs[users, keyed].append(run_market(users, ROUNDS[users], keyed))

    print("users  keys  median ms  99th percentile ms  wire bytes a user  ledger bytes a user")
    for (users, keyed), turns in sorted(runs.items()):
        times = [time for run in turns for time in run.milliseconds]
        figures = f"{median(times):9.2f} {quantiles(times, n=100)[-1]:19.2f}"
        figures += f" {turns[0].wire_bytes:18.0f} {turns[0].ledger_bytes:20.0f}"
        print(f"{users:5}  {'yes' if keyed else 'no':4}  {figures}")

    turns = zip(runs[1000, False], runs[100, False], strict=True)
    ratio = median(median(large.milliseconds) / 10 / median(small.milliseconds) for large, small in turns)
    yield "time per user at 1,000 users, over that at 100", ratio, "at most 1.5", ratio <= 1.5
    peak = max(run.peak_megabytes for keyed in (False, True) for run in runs[1000, keyed])
    yield "the relay's memory at 1,000 users, MB", peak, "under 200", peak < 200


def beside_release():
    """Each release runs its own copy of this benchmark's market."""
    script = "import statistics, benchmarks.market as m; print(statistics.median(m.run_market(100, 200, True)[0]))"
    for release in FIRST, SECOND:
        with released_python(release) as python, TemporaryDirectory(dir=".") as elsewhere:
            if python is None:
                return
            ratios = []
            for _ in range(2 * TURNS - 1):
                theirs = float(subprocess.check_output([*python, "-c", script], cwd=elsewhere))
                ratios.append(median(run_market(100, 200, keyed=True).milliseconds) / theirs)
        ratio = median(ratios)
        yield f"a signed round of 100 users, over that of release {release}", ratio, "at most 1.1", ratio <= 1.1


def open_book():
    """Users in one process work a book out once between them. A lone user's share shows in the last column."""
    print("users  closed ms  open ms  closed bytes a user  open bytes a user  one user's checks ms")
    for users, rounds in (3, 300), (30, 100), (200, 20):
        closed = run_market(users, rounds, keyed=True)
        opened = run_market(users, rounds, keyed=True, open_book=True)
        times = f"{median(closed.milliseconds):10.1f} {median(opened.milliseconds):8.1f}"
        print(f"{users:5} {times} {closed.wire_bytes:20.0f} {opened.wire_bytes:18.0f} {book_check_ms(users):21.1f}")
    yield from ()


def negotiated():
    turns = [(run_market(100, 60, keyed=True), run_market(100, 20, keyed=True, negotiate=True)) for _ in range(TURNS)]
    print("100 signed users  median ms  wire bytes a user")
    for kind, runs in zip(("reported", "negotiated"), zip(*turns, strict=True), strict=True):
        print(f"{kind:16} {median(median(run.milliseconds) for run in runs):10.1f} {runs[0].wire_bytes:18.0f}")
    ratio = median(median(asked.milliseconds) / median(told.milliseconds) for told, asked in turns)
    yield "a negotiated, signed round of 100 users, over a reported one", ratio, "at most 8", ratio <= 8


def book_check_ms(users):
    """What it takes one user to check a signed book in which the users bargain."""
    seller = Seller(Terms(budget=100, price="0.5x", open_book=True), None)
    opened = Open(**Stamp("0" * 32, 0, 1).header, **seller.terms, deadline=1.0)
    keys = {f"user {number}": SecretKey.generate(Node.user(f"user {number}")) for number in range(users)}
    entries = []
    for name, key in keys.items():
        channel = fading(name)(1)
        body = codec.encode(Report(**opened.stamp.header, name=name, a=channel.a, b=channel.b, salt=bytes(16)))
        entries.append(Entry(name, channel.a, channel.b, body, codec.sign(body, key)))
    offer = seller.make_offer(opened, entries, seller.policy)
    price = seller.announce(opened, offer, bytes(32)).price
    book = [BookEntry(report=e.report, signature=e.signature, grant=e.grant, payment=e.payment) for e in offer.entries]

    def check():
        assert BookChecker(lambda name: [keys[name].public], None).check(price, book, {}) is None

    return 1e3 * median(repeat(check, number=1, repeat=9))


def soak():
    run = run_market(3, SOAK_ROUNDS, visitors=True)
    tenth = SOAK_ROUNDS // 10
    print(f"{run.names:,} users took part in {SOAK_ROUNDS:,} rounds.")
    grown = run.megabytes[-1] - run.megabytes[19]
    yield "the relay's growth from round 20,000 to 100,000, MB", grown, "under 2", grown < 2
    slowed = median(run.milliseconds[-2 * tenth :]) / median(run.milliseconds[: 2 * tenth])
    yield "round time in the last fifth, over that in the first", slowed, "at most 1.2", slowed <= 1.2
