"""`relaymarket watch`."""

from itertools import count
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from protocol.program.output import print_json
from relaymarket.commands import JsonFlag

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
    json: JsonFlag = False,
) -> None:
    """Show a running market from the relay's feed.

    \b
    Example:
      relaymarket watch tcp://127.0.0.1:6555 --keys keys
    """
    from relaymarket.live.feed import follow_feed

    for shown, totals in zip(
        range(rounds) if rounds else count(), follow_feed(address, keys, name, patience), strict=False
    ):
        if json:
            fields = "round", "budget", "price", "k", "sold", "revenue", "present", "reported", "accepted", "seconds"
            print_json({field: getattr(totals, field) for field in fields})
            continue
        if shown % 20 == 0:
            print(_HEADINGS)
        market = (f"{value:.6g}" for value in (totals.price, totals.k, totals.sold, totals.budget))
        milliseconds = f"{1000 * totals.seconds:.1f}"
        print(_LINE.format(totals.round, *market, totals.present, totals.accepted, milliseconds), flush=True)
