"""Run the relay: price the power, share it, and keep the ledger."""

import os
import sys
from dataclasses import MISSING, fields

from protocol.program.exit import CHECK_FAILED
from protocol.program.flags import Flags
from protocol.program.output import print_json
from relay_node.records import Round


def main(program: str, words: list[str]) -> None:
    # NumPy would start a thread for each core, which the relay never uses. It reads this when it is imported.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from relay_node.server import RelayServer
    from relay_node.settings import Settings, flag_of

    flags = Flags(program, __doc__, "--bind tcp://127.0.0.1:5555 --power 31.6 --users 2 --ledger ledger.sqlite")
    for setting in fields(Settings):
        required = setting.default is MISSING
        default = None if required else setting.default
        flags.value(flag_of(setting.name), **setting.metadata, default=default, required=required)
    given = flags.read(words)
    show = (lambda record: print_json(record.as_row())) if given.json else _print_line
    with RelayServer(Settings.pick(vars(given))) as server:
        if server.serve(show):
            sys.exit(CHECK_FAILED)


def _print_line(record: Round) -> None:
    accepted = sum(entry.verdict == "accepted" for entry in record.users)
    print(
        f"round {record.round}: price {record.price:.6g}, k {record.k:.4g}, "
        f"sold {record.sold:.6g} of {record.budget:.6g}, revenue {record.revenue:.6g}, "
        f"{accepted} of {len(record.users) + len(record.absent)} users accepted",
        flush=True,
    )
