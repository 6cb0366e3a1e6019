"""`relaymarket demo --live`: a steered demo, and the page that steers it."""

from collections.abc import Callable
from functools import partial

from relaymarket.demo.market import DemoMarket
from relaymarket.demo.options import Options
from relaymarket.results.live.board import Board
from relaymarket.results.live.page import Page
from relaymarket.results.live.player import Player
from relaymarket.results.live.server import PageServer
from relaymarket.results.rows import RoundRow
from relaymarket.scenario import Scenario


def play_demo(
    scenario: Scenario,
    options: Options,
    port: int | None,
    show: Callable[[RoundRow], object],
    say: Callable[[str], object],
) -> bool:
    """Returns whether a node saw a check fail."""
    board = Board()
    with PageServer(port) as server, DemoMarket(scenario, options) as market:
        market.start()
        player = Player(market, board, show)
        server.start(partial(Page, board=board, player=player))
        with board.showing(when_done="The market has held its last round.", when_stopped="The market was stopped."):
            say(f"The market is live at {server.address}")
            player.play()
    return market.disputed
