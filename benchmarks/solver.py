"""The solver beside the plain NumPy, SciPy and CVXPY baselines, on Rayleigh markets that have to bargain."""

import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from statistics import median
from typing import Any

import numpy as np

from benchmarks.solvers import cvxpy_grants, numpy_price, scipy_grants
from relay_game import solve
from relay_game.market import Floats
from relaymarket.rules.rule import Rule

POWER_PER_USER = 10 / 3  # three users share 10 dB, the low end of the paper's range
BATCH = 100_000
SLICES = 10  # the loop over the batch is timed a slice at a time, with the whole batch between the slices


def measure() -> Iterator[tuple[str, float, str, bool]]:
    """The work, how many times faster than the baseline we are, the target, and whether it is met."""
    for grants, name, users, markets, target in (
        (scipy_grants, "SciPy", 3, 500, 1.0),
        (scipy_grants, "SciPy", 1_000, 200, 1.2),
        (scipy_grants, "SciPy", 1_000_000, 1, 1.2),
        (cvxpy_grants, "CVXPY", 3, 20, 30),
        (cvxpy_grants, "CVXPY", 1_000, 3, 30),
    ):
        a, b, budget = rayleigh(markets, users)
        ratios = [
            seconds(partial(baseline, grants, a, b, budget)) / seconds(partial(one_by_one, a, b, budget))
            for _ in range(7)
        ]
        yield row(f"solve(price='0.5x'), {users:,} users, against {name}", median(ratios), target)

    a, b, budget = rayleigh(BATCH, 3)
    ratios = [
        SLICES
        * seconds(partial(baseline, scipy_grants, a[first::SLICES], b[first::SLICES], budget))
        / seconds(partial(solve, a, b, budget, "0.5x"))
        for first in range(SLICES)
    ]
    yield row(f"{BATCH:,} three-user markets as a batch, against a SciPy loop", median(ratios), 40)

    # The KSBS is fastest where few users buy, and the other two are slowest beside it there.
    [a], [b], budget = rayleigh(1, 100_000)
    for scheme in "nash", "vcg":
        slowest = max(
            median(
                seconds(partial(solve, a, b, budget * share, price, scheme))
                / seconds(partial(solve, a, b, budget * share, price))
                for _ in range(7)
            )
            for share in (0.001, 1)
            for price in ("optimal", "0.5x")
        )
        yield (
            f"{scheme} at 100,000 users, over the KSBS's time; worst of 4 markets",
            slowest,
            "at most 20",
            slowest <= 20,
        )

    yield from other_utilities()


def other_utilities() -> Iterator[tuple[str, float, str, bool]]:
    """Each one's time over that of the paper's market on the same channels, where users bargain."""

    def slower(markets: int, users: int, repeats: int, scheme: str = "ksbs", utility: Any = "rate") -> float:
        a, b, budget = rayleigh(markets, users)
        d = np.random.default_rng(0).exponential(10, a.shape)
        papers = partial(solve, a.squeeze(), b.squeeze(), budget, "0.5x", scheme)
        other = partial(papers, d=d.squeeze(), utility=utility)
        return median(seconds(other) / seconds(papers) for _ in range(repeats))

    function = Rule.of(lambda snr: np.log2(1 + snr))
    for markets, users, size in (1, 100_000, "100,000 users"), (BATCH, 3, f"{BATCH:,} three-user markets"):
        ratio = slower(markets, users, repeats=5)
        yield f"rate, {size}, over the paper's time", ratio, "at most 30", ratio <= 30
    for markets, users, size in (1, 100_000, "100,000 users"), (2000, 3, "2,000 three-user markets"):
        ratio = slower(markets, users, repeats=1, utility=function)
        yield f"rate as a function, {size}, over the paper's time", ratio, "none", True
    yield "vcg under rate, 1,000 users, over the paper's time", slower(1, 1000, 3, "vcg"), "none", True


def rayleigh(markets: int, users: int) -> tuple[Floats, Floats, float]:
    """a, b and the budget, for users who send at 10 dB."""
    to_relay, from_relay = np.random.default_rng(users).exponential(size=(2, markets, users))
    a = 10 * to_relay
    return a, a * from_relay / (a + 1), POWER_PER_USER * users


def one_by_one(a: Floats, b: Floats, budget: float) -> None:
    for market in zip(a, b, strict=True):
        solve(*market, budget, "0.5x")


def baseline(grants: Callable[..., Floats], a: Floats, b: Floats, budget: float) -> None:
    for market in zip(a, b, strict=True):
        grants(*market, budget, 0.5 * numpy_price(*market, budget))


def seconds(work: Callable[[], object]) -> float:
    """Processor time, which other programs on the machine disturb least."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")  # CVXPY's, at 1,000 users
        start = time.process_time()
        work()
        return time.process_time() - start


def row(work: str, ratio: float, target: float) -> tuple[str, float, str, bool]:
    return work, ratio, f"at least {target:g} times faster", ratio >= target
