"""Run the relay: price the power, share it, and keep the ledger."""

import os
import sys
from pathlib import Path
from typing import Any

from protocol.errors import BadInput
from protocol.keys import keys_of_relay
from protocol.terms import Terms, flags_of
from protocol.text import check_name, first_few, plain
from protocol.values import flag_of
from relay_node.records import Round
from relaymarket.cli.exit import CHECK_FAILED
from relaymarket.cli.node_flags import Flags, in_flags
from relaymarket.cli.node_output import Output
from relaymarket.cli.output import json_line
from relaymarket.cli.signals import stop_on_signals
from relaymarket.readers.channel_keys import POWER_KEYS, read_power
from relaymarket.rules.rule import with_loaded_rules


def main(program: str, words: list[str]) -> None:
    # NumPy would start a thread for each core, which the relay never uses. It reads this when it is imported.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from relay_node.settings import Settings
    from relaymarket.launch.run_relay import open_relay

    given = _flags(program).read(words, alternatives=[[key] for key in POWER_KEYS])
    planned = {}
    if "scenario" in given:
        from relaymarket.launch.by_hand import relay_settings

        planned = relay_settings(given["scenario"], given)
    named = {"relay": check_name(given["relay"])} if "relay" in given else {}
    if named and "keys" in given:
        given["keys"] = keys_of_relay(Path(given["keys"]), given["relay"])
    settings = Settings.pick(with_loaded_rules(planned | given | _budget(given)))

    with stop_on_signals() as stop:
        output = Output(stop, given["json"], meanwhile="the market stands still")
        as_line = (lambda record: json_line(record.as_row() | named)) if given["json"] else _describe
        with open_relay(settings) as server:
            rejections = server.serve(lambda record: output.print(as_line(record)), stop)
    if rejections:
        sys.exit(CHECK_FAILED)


def _flags(program: str) -> Flags:
    from relay_node.settings import NETWORK_SCHEMES, Settings

    flags = Flags(program, __doc__, "--bind tcp://127.0.0.1:5555 --power 31.6 --users 2 --ledger ledger.sqlite")
    flags.value("--power", "P", float, "The budget of transmit power, linear.")
    flags.value("--power-db", "DB", float, "Or the budget in dB over the noise.")
    flags.value("--power-dbm", "DBM", float, "Or the budget in dBm, beside --noise-dbm.")
    flags.value("--noise-dbm", "DBM", float, "The noise floor. Powers are then in mW.")
    flags.value("--scenario", "FILE", Path, "Or take the budget and the market's other terms from here.")
    flags.value("--relay", "NAME", str, "Which of several relays this is.", from_variable=False)
    for settings in Terms, Settings:
        for name, how in flags_of(settings).items():
            help = how.help.format(schemes=", ".join(NETWORK_SCHEMES))
            default = getattr(settings, name)
            flags.value(flag_of(name), how.metavar, how.kind, help, default, from_variable=name != "insecure")
    return flags


def _budget(given: dict[str, Any]) -> dict[str, float]:
    if "power_db" in given or "power_dbm" in given:
        with in_flags():
            return {"power": read_power(given, given.get("noise_dbm"))}
    if "power" not in given and "scenario" not in given:
        raise BadInput("the budget is required. Give --power, --power-db, --power-dbm or --scenario FILE.")
    return {}


def _describe(record: Round) -> str:
    accepted = sum(entry.verdict == "accepted" for entry in record.users)
    line = (
        f"round {record.round}: price {record.price:.6g}, k {record.k:.4g}, "
        f"sold {record.sold:.6g} of {record.budget:.6g}, revenue {record.revenue:.6g}, "
        f"{accepted} of {len(record.users) + len(record.absent)} users accepted"
    )
    if record.missing:
        line += f"; missing: {plain(first_few(record.missing, 5))}"
    return line
