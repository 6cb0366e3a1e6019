"""Runs a demo from its first round to its last, and shows each."""

from collections.abc import Callable

from relaymarket.demo.market import Market
from relaymarket.demo.options import Options
from relaymarket.results.rows import Row, true_channels
from relaymarket.scenario import Scenario


def run_demo(scenario: Scenario, options: Options, show: Callable[[Row], object]) -> bool:
    """Returns whether a node saw a check fail."""
    channels = scenario.channels()
    with Market(scenario, options) as market:
        market.start()
        while not market.has_ended:
            for settled in market.next_rounds(0.2):
                show(settled.row(true_channels(scenario.names, *next(channels))))
    return market.disputed
