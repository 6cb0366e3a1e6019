"""What the paper says of its fading experiments."""

import numpy as np

from relay_game.market import Floats
from relaymarket.paper.fading_network import POWERS_DB, FadingResults
from relaymarket.paper.verdicts import CLOSE, Assessment, Claim, beside, rises, whether
from relaymarket.study.sweep import Row, column


def fading_claims(results: FadingResults) -> list[Claim]:
    def means(scheme: str, measure: str) -> Floats:
        return np.array(column(results.by_power, scheme, measure))

    spread = means("ksbs", "rate_spread")
    from_even = np.abs(spread / means("even", "rate_spread") - 1).max()
    over_optimum = spread - means("sum-rate", "rate_spread")
    more_rate, more_revenue = (means("ksbs", name) / means("even", name) - 1 for name in ("sum_rate", "revenue"))
    # How much more power the even split needs for the sum-rate of the KSBS, wherever it gets there by 40 dB.
    needed = np.interp(means("ksbs", "sum_rate"), means("even", "sum_rate"), POWERS_DB, right=np.nan)
    lead = (needed - POWERS_DB)[np.isfinite(needed)]
    return [
        Claim(
            "supply",
            "As the relay's power goes from 10 to 40 dB, the price falls, and power sold and revenue rise.",
            _trends(results.by_power, price_rises=False),
        ),
        Claim(
            "demand",
            "As the variance of f goes from 1 to 20, price, power sold and revenue all rise.",
            _trends(results.by_variance, price_rises=True),
        ),
        Claim(
            "users",
            "As the users go from 5 to 15, price, power sold and revenue all rise.",
            _trends(results.by_users, price_rises=True),
        ),
        Claim(
            "ksbs-gap",
            "The KSBS's sum-rate stays within 3.5% of the optimum.",
            _gap_within(0.035, results.sum_rate_gap("ksbs")),
        ),
        Claim(
            "even-gap",
            "The even split's sum-rate stays within 13% of the optimum.",
            _gap_within(0.13, results.sum_rate_gap("even")),
        ),
        Claim(
            "beats-even",
            "The KSBS gives a higher sum-rate and more revenue than the even split.",
            whether(
                min(more_rate.min(), more_revenue.min()) > 0,
                f"Sum-rate {more_rate.min():+.2%} to {more_rate.max():+.1%}; "
                f"revenue {more_revenue.min():+.1%} to {more_revenue.max():+.0%}.",
            ),
        ),
        Claim(
            "five-db",
            "The KSBS is about 5 dB ahead of the even split.",
            beside(
                "5",
                float(np.median(lead)),
                f"For the same sum-rate the even split needs a median of {np.median(lead):.1f} dB more "
                f"({lead.min():.1f} to {lead.max():.1f} dB).",
            ),
        ),
        Claim(
            "fair-as-even",
            "The KSBS is about as fair as the even split.",
            whether(from_even <= CLOSE, f"Their rate spreads are at most {from_even:.1%} apart."),
        ),
        Claim(
            "fairer-than-optimum",
            "The KSBS is fairer than the sum-rate optimum.",
            whether(
                over_optimum.max() < 0,
                f"Its rate spread is {over_optimum.min():+.3f} to {over_optimum.max():+.3f} from the optimum's; "
                "lower is fairer.",
            ),
        ),
    ]


def _trends(rows: list[Row], price_rises: bool) -> Assessment:
    holds, parts = True, []
    for measure, sign in ("price", 1 if price_rises else -1), ("sold", 1), ("revenue", 1):
        means = np.array(column(rows, "ksbs", measure))
        holds &= rises(sign * means, column(rows, "ksbs", f"{measure}_se"))
        parts.append(f"{measure} {means[0]:.3g} to {means[-1]:.3g}")
    return whether(holds, "; ".join(parts).capitalize() + ".")


def _gap_within(bound: float, gaps: Floats) -> Assessment:
    ends = (f"{gaps[index]:.1%} at {POWERS_DB[index]:g} dB" for index in (gaps.argmin(), gaps.argmax()))
    return whether(gaps.max() <= bound, f"The gap runs from {' to '.join(ends)}.")
