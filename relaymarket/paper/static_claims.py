"""What the paper says of its static network."""

import numpy as np

from relay_game import rate_spread
from relay_game.market import Floats
from relaymarket.paper import static_network as network
from relaymarket.paper.static_network import PRINTED, gap, play, price_grid, table
from relaymarket.paper.verdicts import CLOSE, Assessment, Claim, beside, rises, whether

ROUNDING = 1e-9


def price_claims() -> list[Claim]:
    """Each is judged twice: on the stated set-up, and on the budget and price grid that reproduce Table I."""
    stated = _judge(network.STATED_BUDGET, price_grid(20_000), network.STATED_PRICES)
    inferred = _judge(network.INFERRED_BUDGET, price_grid(10), network.INFERRED_PRICES)
    return [claim._replace(inferred=other.finding) for claim, other in zip(stated, inferred, strict=True)]


def _judge(budget: float, grid: Floats, table_prices: Floats) -> list[Claim]:
    ksbs, even = play("ksbs", budget, grid), play("even", budget, grid)
    ksbs_sells_all, even_sells_all = (grid[each.sold >= budget * (1 - ROUNDING)].max() for each in (ksbs, even))
    apart = np.abs(ksbs.grants - even.grants).max(axis=1) > ROUNDING
    alike_from = grid[np.flatnonzero(apart).max() + 1]
    between = (grid > even_sells_all) & (grid < alike_from)
    extra = ksbs.revenue[between] / even.revenue[between] - 1
    best, even_best = grid[ksbs.revenue.argmax()], grid[even.revenue.argmax()]
    share_sold = ksbs.sold[ksbs.revenue.argmax()] / budget
    ksbs_gap, even_gap = float(gap("ksbs", budget, table_prices[2])), float(gap("even", budget, table_prices[3]))
    least_gap = gap("even", budget, grid).min()
    spreads = rate_spread(table("ksbs", budget, table_prices)[:, :3])
    optimum = table("sum-rate", budget, table_prices)
    optimum_spread = rate_spread(optimum[0, :3])
    figures = {
        "ksbs-sells-all": ("The KSBS sells all the power up to a price of {}.", "0.0023", ksbs_sells_all),
        "even-sells-all": ("The even split sells all the power up to a price of {}.", "0.0007", even_sells_all),
        "alike": ("The KSBS and the even split allocate alike from a price of {}.", "0.0047", alike_from),
        "best-price": ("Revenue is highest at a price of {}.", "0.0027", best),
        "share-sold": ("At the highest revenue, {} of the power is sold.", "91%", share_sold),
        "gap-at-best": ("At 0.0027 the KSBS's sum-rate is about {} under the optimum.", "2%", ksbs_gap),
        "even-best-price": ("The even split earns most at a price of {}.", "0.0047", even_best),
        "even-gap-at-best": ("At 0.0047 the even split's sum-rate is {} under the optimum.", "23%", even_gap),
    }
    return [
        *(
            Claim(name, text.format(printed), beside(printed, value, format(value, ".1%" if "%" in printed else ".3g")))
            for name, (text, printed, value) in figures.items()
        ),
        Claim(
            "even-least-gap",
            "At no price is the even split's gap under 9%.",
            whether(least_gap >= 0.09, f"At least {least_gap:.2%}"),
        ),
        Claim(
            "earns-more",
            "From about 0.0007 to 0.0047, the KSBS earns more than the even split.",
            whether(extra.min() > 0, f"Up to {extra.max():.0%} more"),
        ),
        Claim(
            "table",
            "The even split and the KSBS give the rates in Table I.",
            _same_table(*((table(scheme, budget, table_prices), PRINTED[scheme]) for scheme in ("even", "ksbs"))),
        ),
        Claim(
            "table-optimum",
            "The sum-rate optimum gives the rates in Table I.",
            _same_table((optimum, PRINTED["sum-rate"])),
        ),
        Claim(
            "table-fairer",
            "At every price in Table I the KSBS is fairer than the optimum.",
            whether(spreads.max() < optimum_spread, f"Spread up to {spreads.max():.4f}; optimum {optimum_spread:.4f}"),
        ),
    ]


def _same_table(*pairs: tuple[Floats, Floats]) -> Assessment:
    computed, printed = np.concatenate(pairs, axis=1)
    if np.abs(computed - printed).max() <= 0.00005:
        return Assessment("Equal to four decimals", "holds")
    miss = np.abs(computed / printed - 1).max()
    return Assessment(f"Up to {miss:.1%} off", "close" if miss <= CLOSE else "differs")


def power_claims() -> list[Claim]:
    powers = network.POWERS_DB
    budgets = 10 ** (powers / 10)
    gaps, prices = gap("ksbs", budgets), play("ksbs", budgets).price
    small = gaps[powers <= 15].max()
    return [
        Claim(
            "scarce-power",
            "With little power to sell, the KSBS's sum-rate is almost the optimum.",
            whether(small < 0.01, f"At most {small:.2%} under it up to 15 dB; we take almost to mean under 1%."),
        ),
        Claim(
            "ample-power",
            "At 25 dB the KSBS's sum-rate is about 6% under the optimum.",
            beside("6%", gaps[-1], f"{gaps[-1]:.1%} at {powers[-1]:g} dB."),
        ),
        Claim(
            "price-falls",
            "The optimal price falls as the relay's power grows.",
            whether(
                rises(-prices), f"From {prices[0]:.3g} at {powers[0]:g} dB to {prices[-1]:.3g} at {powers[-1]:g} dB."
            ),
        ),
    ]
