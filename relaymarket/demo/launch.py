"""Runs a demo from its first round to its last, and shows each."""

from collections.abc import Callable

from relaymarket.demo.market import DemoMarket
from relaymarket.demo.options import Options
from relaymarket.results.progress import StallWatch
from relaymarket.results.rows import RoundRow, true_channels
from relaymarket.scenario import Scenario


def run_demo(scenario: Scenario, options: Options, show: Callable[[RoundRow], object]) -> bool:
    """Returns whether a node saw a check fail, or most rounds were empty."""
    with DemoMarket(scenario, options) as market:
        market.start()
        relays = market.relays
        channels = {name: relay.scenario.channels() for name, relay in relays.items()}
        progress = {
            name: StallWatch(relay.settings["interval"], relay.settings["deadline"], name)
            for name, relay in relays.items()
        }
        while not market.has_ended:
            for row in market.next_rounds(0.2):
                name = row.relay or ""
                row.add_true_channels(true_channels(scenario.names, *next(channels[name])), relays[name].valuation)
                show(row)
                progress[name].take(row)
            for name, relay in relays.items():
                if progress[name].is_overdue() and relay.process:
                    progress[name].warn_of_stall(relay.process.last_words())
    if market.failure:
        raise market.failure
    have_traded = [each.check_trade() for each in progress.values()]
    return not all(have_traded) or market.disputed
