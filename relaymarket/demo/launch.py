"""Runs a demo from its first round to its last, and shows each."""

from collections.abc import Callable

from relaymarket.demo.market import DemoMarket
from relaymarket.demo.options import Options
from relaymarket.results.progress import Progress
from relaymarket.results.rows import RoundRow, true_channels
from relaymarket.scenario import Scenario


def run_demo(scenario: Scenario, options: Options, show: Callable[[RoundRow], object]) -> bool:
    """Returns whether a node saw a check fail, or most rounds were empty."""
    channels = scenario.channels()
    with DemoMarket(scenario, options) as market:
        market.start()
        progress = Progress(market.settings["interval"], market.settings["deadline"])
        while not market.has_ended:
            for row in market.next_rounds(0.2):
                row.add_true_channels(true_channels(scenario.names, *next(channels)), market.valuation)
                show(row)
                progress.take(row)
            if progress.is_overdue() and market.relay:
                progress.warn_of_stall(market.relay.last_words())
    return not progress.check_trade() or market.disputed
