"""`relaymarket user`, and `python -m user_node`."""

from contextlib import ExitStack, closing
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from protocol.errors import BadInput
from protocol.program import CHECK_FAILED, JsonFlag, print_json, setting
from user_node.channel import Channel
from user_node.serve import run_user
from user_node.settlement import Settlement


def command(
    name: Annotated[str, setting("NAME", "NAME", "This user's name.")],
    connect: Annotated[str, setting("CONNECT", "ADDRESS", "The relay's address.")] = "tcp://127.0.0.1:5555",
    a: Annotated[float | None, setting("A", "A", "SNR at the relay, linear.")] = None,
    b: Annotated[float | None, setting("B", "B", "SNR bought by the first unit of power, linear.")] = None,
    d: Annotated[float | None, Option("--d", metavar="D", help="SNR of the direct link, linear.  [default: 0]")] = None,
    channel: Annotated[
        Path | None, Option(metavar="FILE", help="Follow measurements in JSON Lines; - is standard input.")
    ] = None,
    max_age: Annotated[
        float | None, Option(metavar="S", help="Sit out while the latest measurement is older than this.")
    ] = None,
    patience: Annotated[float, setting("PATIENCE", "S", "Give up after this long without a relay.")] = 60.0,
    receipts: Annotated[Path | None, Option(metavar="FILE", help="Keep verdicts and settlements here.")] = None,
    keys: Annotated[Path | None, setting("KEYS", "DIR", "Folder with this user's .key and relay.pub.")] = None,
    json: JsonFlag = False,
) -> None:
    """Run one user: report a channel, and check each grant.

    \b
    Example:
      relaymarket user --connect tcp://127.0.0.1:5555 --name near --a 0.29 --b 0.0067
    """
    show = (lambda settlement: print_json(settlement.as_row())) if json else _print_line
    with ExitStack() as stack:
        if channel is not None and a is None and b is None and d is None:
            from user_node.measurements import Measurements

            source: Channel | Measurements = stack.enter_context(closing(Measurements(channel, max_age)))
        elif channel is None and max_age is None and a is not None and b is not None:
            source = Channel(a, b, d or 0.0)
        else:
            raise BadInput("give the channel one way: --a and --b (and --d), or --channel FILE (and --max-age).")
        disputes = run_user(connect, name, source, patience=patience, receipts=receipts, keys=keys, on_settlement=show)
    if disputes:
        raise Exit(CHECK_FAILED)


def _print_line(final: Settlement) -> None:
    print(
        f"round {final.round}: price {final.price:.6g}, k {final.k:.4g}, ideal {final.ideal:.6g}, "
        f"grant {final.grant:.6g}, payment {final.payment:.6g}, rate {final.rate:.4g}, {final.verdict}",
        flush=True,
    )
