"""`relaymarket relay`, and `python -m relay_node`."""

from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from protocol.program import CHECK_FAILED, JsonFlag, print_json, setting
from relay_node.records import Round


def command(
    power: Annotated[float, setting("POWER", "P", "The budget of transmit power, linear.")],
    bind: Annotated[str, setting("BIND", "ADDRESS", "Where to listen for users.")] = "tcp://127.0.0.1:5555",
    price: Annotated[str, setting("PRICE", "POLICY", "optimal, clearing, a number, or a multiple: 0.5x.")] = "optimal",
    reprice_every: Annotated[int, setting("REPRICE_EVERY", "N", "Hold each price for N rounds.")] = 1,
    users: Annotated[int, setting("USERS", "N", "Wait for this many users before round 1.")] = 1,
    rounds: Annotated[int | None, setting("ROUNDS", "R", "End the run after round R.  [default: never]")] = None,
    interval: Annotated[float, setting("INTERVAL", "S", "Seconds from the start of a round to the next.")] = 1.0,
    deadline: Annotated[float, setting("DEADLINE", "S", "Seconds allowed for reports, and again for verdicts.")] = 2.0,
    ledger: Annotated[Path | None, setting("LEDGER", "FILE", "Keep the rounds here, and carry on from it.")] = None,
    keys: Annotated[Path | None, setting("KEYS", "DIR", "Folder with relay.key and the users' .pub files.")] = None,
    feed: Annotated[str | None, setting("FEED", "ADDRESS", "Where to publish prices and totals.")] = None,
    insecure: Annotated[bool, Option("--insecure", help="Listen beyond this machine even without keys.")] = False,
    json: JsonFlag = False,
) -> None:
    """Run the relay: price the power, share it, and keep the ledger.

    \b
    Example:
      relaymarket relay --bind tcp://127.0.0.1:5555 --power 31.6 --users 2 --ledger ledger.sqlite
    """
    from relay_node.serve import run_relay

    if run_relay(
        bind,
        power,
        price=price,
        users=users,
        rounds=rounds,
        interval=interval,
        deadline=deadline,
        reprice_every=reprice_every,
        ledger=ledger,
        keys=keys,
        feed=feed,
        insecure=insecure,
        on_round=(lambda record: print_json(record.as_row())) if json else _print_line,
    ):
        raise Exit(CHECK_FAILED)


def _print_line(record: Round) -> None:
    accepted = sum(entry.verdict == "accepted" for entry in record.users)
    print(
        f"round {record.round}: price {record.price:.6g}, k {record.k:.4g}, "
        f"sold {record.sold:.6g} of {record.budget:.6g}, revenue {record.revenue:.6g}, "
        f"{accepted} of {len(record.users) + len(record.absent)} users accepted",
        flush=True,
    )
