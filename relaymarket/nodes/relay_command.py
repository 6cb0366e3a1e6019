"""Run the relay: price the power, share it, and keep the ledger."""

import os
import sys
from pathlib import Path

from protocol.program.exit import CHECK_FAILED
from protocol.program.flags import Flags
from protocol.program.output import print_json
from relay_node.records import Round


def main(program: str, words: list[str]) -> None:
    flags = Flags(program, __doc__, "--bind tcp://127.0.0.1:5555 --power 31.6 --users 2 --ledger ledger.sqlite")
    flags.value("--bind", "ADDRESS", str, "Where to listen for users.", "tcp://127.0.0.1:5555")
    flags.value("--power", "P", float, "The budget of transmit power, linear.", required=True)
    flags.value("--price", "POLICY", str, "optimal, clearing, a number, or a multiple such as 0.5x.", "optimal")
    flags.value("--reprice-every", "N", int, "Hold each price for N rounds.", 1)
    flags.value("--users", "N", int, "Wait for this many users before round 1.", 1)
    flags.value("--rounds", "R", int, "End the run after round R. [default: never]")
    flags.value("--interval", "S", float, "Seconds from the start of a round to the next.", 1)
    flags.value("--deadline", "S", float, "Seconds allowed for reports, and again for verdicts.", 2)
    flags.value("--ledger", "FILE", Path, "Keep the rounds here, and carry on from them.")
    flags.value("--keys", "DIR", Path, "Folder with relay.key and the users' .pub files.")
    flags.value("--feed", "ADDRESS", str, "Where to publish prices and totals for `watch`.")
    flags.add_argument("--insecure", action="store_true", help="Listen beyond this machine even without keys.")
    given = vars(flags.read(words))
    show = (lambda record: print_json(record.as_row())) if given.pop("json") else _print_line

    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # NumPy would start a thread a core, which we never use
    from relay_node.serve import run_relay

    if run_relay(**given, on_round=show):
        sys.exit(CHECK_FAILED)


def _print_line(record: Round) -> None:
    accepted = sum(entry.verdict == "accepted" for entry in record.users)
    print(
        f"round {record.round}: price {record.price:.6g}, k {record.k:.4g}, "
        f"sold {record.sold:.6g} of {record.budget:.6g}, revenue {record.revenue:.6g}, "
        f"{accepted} of {len(record.users) + len(record.absent)} users accepted",
        flush=True,
    )
