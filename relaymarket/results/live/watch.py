"""`relaymarket watch --live`: the page without its controls, filled from a relay's feed."""

from collections.abc import Callable, Generator, Iterable
from functools import partial

from protocol.text import natural_order
from relaymarket.results.live.board import Board
from relaymarket.results.live.page import Page
from relaymarket.results.live.server import PageServer
from relaymarket.results.rows import RoundRow
from user_node.checks.valuation import BUILT_IN, Valuation

FORGET_AFTER = 20  # rounds without a user, after which it leaves the page


def show_feed(
    rounds: Iterable[RoundRow | None], port: int | None, say: Callable[[str], object]
) -> Generator[RoundRow | None]:
    """Show the rounds on a page while passing them on. None says that the relay is out of reach."""
    board = Board()
    last_seen: dict[str, int] = {}
    endings = "The run is over, or the watch was stopped.", "The watch has ended."
    with PageServer(port) as server, board.showing(*endings):
        server.start(partial(Page, board=board))
        say(f"The market is live at {server.address}")
        for heard in rounds:
            if heard is None:
                board.post(relay_down=True)
            else:
                number = heard.round
                last_seen |= {user.name: number for user in heard.users}
                last_seen = {name: seen for name, seen in last_seen.items() if 0 <= number - seen < FORGET_AFTER}
                names = tuple(sorted(last_seen, key=natural_order))
                valuation = Valuation(*heard.valuation or ())
                cost = (heard.revenue - heard.profit) / heard.sold if heard.profit is not None and heard.sold else 0.0
                board.post_round(
                    heard,
                    names=names,
                    relay_down=False,
                    cost=cost,
                    valuation=valuation if valuation in BUILT_IN else None,
                )
            yield heard
