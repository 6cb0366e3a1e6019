"""The books that the kit reports, as (a, b) for each user."""

from relaymarket.conformance.spec.solver import Book

BUDGET = 8.0

PLAIN: Book = ((3.7, 1.3), (5.9, 0.83), (2.3, 2.9))
PAPER: Book = [
    (0.042735042735042736, 0.0012054001928640309),
    (0.1, 0.0036363636363636364),
    (0.29411764705882354, 0.0066844919786096255),
]
LONE: Book = [(40.0, 0.7)]
TWINS: Book = [(6.1, 0.9)] * 3
SATED: Book = [(0.21, 1.7), (0.13, 0.6), (0.4, 0.9)]  # at the optimal price they want less than the budget
ONE_PRICED_OUT: Book = [(30.0, 4.1), (22.0, 3.3), (5.0, 0.002)]
UNLINKED: Book = [(0.0, 9.0), (4.4, 0.0), (3.7, 1.3)]
NOBODY: Book = [(0.0, 2.0), (3.0, 0.0), (0.0, 0.0)]
ORDINARY = [PLAIN, PAPER, LONE, TWINS, SATED, ONE_PRICED_OUT, UNLINKED]

# Revenue has a peak near each b.
HIGH_PEAK_WINS: Book = [(1.0, 400.0), (0.8, 1.0)]
TIED_PEAKS: Book = [(1.0, 400.0), (0.9, 1.0)]  # the lower price is the optimal one
LOW_PEAK_WINS: Book = [(1.0, 400.0), (1.1, 1.0)]
THREE_PEAKS: Book = [(1.0, 1e6), (1.3, 1e3), (0.8, 1.0)]
PEAKS = [HIGH_PEAK_WINS, TIED_PEAKS, LOW_PEAK_WINS, THREE_PEAKS]

FAINT: Book = [(3e-9, 2e-10), (8e-9, 5e-10), (1e-8, 9e-10)]
STRONG: Book = [(3e8, 2e7), (8e7, 5e7), (1e8, 9e6)]
MIXED: Book = [(1e8, 3e-4), (2e-6, 4e5), (7.0, 1e-3)]
THIRSTY: Book = [(3e7, 1.0), (5e7, 1.00000002), (2e7, 0.99999999)]  # S₂ is ten million budgets
EDGES: Book = [(1e30, 1e30), (1e-30, 1e-30), (1e30, 1e29)]
EXTREME = [FAINT, STRONG, MIXED, THIRSTY, EDGES]

# At a price of 0, the w of section 6 is about 1e-4, 1e-8 and 1e-12.
SATURATED: list[Book] = [[(3.7 * scale, 1.3), (5.9 * scale, 0.83)] for scale in (1e-8, 1e-16, 1e-24)]
