"""`relaymarket watch`."""

from contextlib import ExitStack, closing
from functools import partial
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from relaymarket.cli.app import JsonFlag
from relaymarket.cli.live_flags import PortFlag, check_live_flags, say
from relaymarket.cli.output import print_json, print_text
from relaymarket.cli.signals import stop_on_signals

if TYPE_CHECKING:
    from relaymarket.results.rows import RoundRow

_LINE = "{:>8} {:>12} {:>8} {:>12} {:>12} {:>7} {:>8} {:>9}"
_HEADINGS = _LINE.format("round", "price", "k", "sold", "budget", "users", "accepted", "time (ms)")


def command(
    address: Annotated[str, Argument(metavar="ADDRESS", help="What the relay was given as --feed.")],
    keys: Annotated[Path | None, Option(metavar="DIR", help="Folder with a listed .key and relay.pub.")] = None,
    name: Annotated[
        str | None, Option("--name", metavar="NAME", help="Whose key to use, if there are several.")
    ] = None,
    rounds: Annotated[int | None, Option(metavar="R", min=1, help="Stop after showing R rounds.")] = None,
    patience: Annotated[float, Option(metavar="S", min=0, help="Give up after this long without a relay.")] = 60.0,
    live: Annotated[bool, Option("--live", help="Show the market in a browser.")] = False,
    port: PortFlag = None,
    json: JsonFlag = False,
) -> None:
    """Show a running market from the relay's feed.

    \b
    Examples:
      relaymarket watch tcp://127.0.0.1:6555 --keys keys
      relaymarket watch tcp://127.0.0.1:6555 --keys keys --live
    """
    from relaymarket.results.live.feed import follow_feed

    check_live_flags(live, port)
    with stop_on_signals() as stop, ExitStack() as stack:
        heard = stack.enter_context(closing(follow_feed(address, keys, name, patience, stop)))
        if live:
            from relaymarket.results.live.watch import show_feed

            heard = stack.enter_context(closing(show_feed(heard, port, say=partial(say, json=json))))
        for shown, round in enumerate(islice(filter(None, heard), rounds)):
            if json:
                print_json(_as_json(round))
            elif not live:
                _print_line(round, with_headings=shown % 20 == 0)


def _as_json(row: RoundRow) -> dict[str, Any]:
    """The fields of TOTALS, and the users if the feed lists them."""
    left_out = ("scheme", "clearing_price") if row.users else ("scheme", "clearing_price", "users")
    return {field: value for field, value in row.as_json().items() if field not in left_out}


def _print_line(row: RoundRow, with_headings: bool) -> None:
    if with_headings:
        print_text(_HEADINGS)
    market = (f"{value:.6g}" for value in (row.price, row.k, row.sold, row.budget))
    milliseconds = f"{1000 * (row.seconds or 0):.1f}"
    print_text(_LINE.format(row.round, *market, row.present, row.accepted, milliseconds))
