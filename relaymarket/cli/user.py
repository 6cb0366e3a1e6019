"""Run one user: report a channel, and check each grant."""

import sys
from collections.abc import Callable
from contextlib import ExitStack, closing
from inspect import signature
from pathlib import Path
from typing import Any

from protocol.errors import BadInput
from protocol.terms import TERM_FLAGS
from protocol.values import flag_of
from relaymarket.cli.exit import CHECK_FAILED
from relaymarket.cli.node_flags import Flags, in_flags
from relaymarket.cli.node_output import Output
from relaymarket.cli.output import json_line
from relaymarket.cli.signals import stop_on_signals
from relaymarket.launch.run_user import BY_RELAY, receipts_at, run_user
from relaymarket.readers.channel_keys import GAIN_KEYS, POWER_KEYS, read_channel
from user_node.bookkeeper import WaitingOutput
from user_node.channel import GAINS, SNR_KEYS, Channel
from user_node.receipts import refuse_if_in_use
from user_node.settlement import Settlement

LINKS = ("the link to the relay", "the relay's link to the destination", "the direct link")
BY_GAINS = (*POWER_KEYS, *GAIN_KEYS, "noise_dbm")
# These are the ways to give a channel. Where only variables give several, the first wins.
WAYS = [["air"], ["channel", "channel_file", "max_age"], list(SNR_KEYS), list(BY_GAINS), ["scenario"]]


def main(program: str, words: list[str]) -> None:
    given, by_relay = _read_flags(_flags(program), words)
    with stop_on_signals() as stop, ExitStack() as stack:
        output = Output(stop, given["json"], meanwhile="this user sits out")
        as_line = (lambda final: json_line(final.as_row())) if given["json"] else _describe
        planned: dict[str, dict[str, Any]] = {relay: {} for relay in by_relay or [""]}
        if "scenario" in given:
            from relaymarket.launch.by_hand import users_relays

            planned = users_relays(given["scenario"], given, by_relay)
        for relay in planned:
            # A second start of this command must end before it takes a line from the first one's --channel.
            refuse_if_in_use(receipts_at(relay, given.get("receipts"), given["name"]))
        files = [by_relay.get(relay, given).get("channel") for relay in planned]
        if any(file and files.count(file) > 1 and (str(file) == "-" or file.is_fifo()) for file in files):
            raise BadInput("each line of a pipe can go to one relay only. Give a --channel after each --relay.")
        sessions = {relay: _arguments(by_relay.get(relay, given), planned[relay], stack) for relay in planned}
        arguments = next(iter(sessions.values()))
        if "" not in sessions:
            arguments = arguments | {key: {relay: sessions[relay][key] for relay in sessions} for key in BY_RELAY}
        show = WaitingOutput(output.wait, lambda final: output.print(as_line(final)))
        disputes = run_user(**arguments, on_settlement=show, stop=stop)
    if disputes:
        sys.exit(CHECK_FAILED)


def _read_flags(flags: Flags, words: list[str]) -> tuple[dict[str, Any], dict[str, dict[str, Any]]]:
    """What holds for the user as a whole, and all that holds towards each relay that --relay names."""
    common, groups = flags.split_at("--relay", words)
    own = {flag_of(key) for key in (*BY_RELAY, *WAYS[1], *SNR_KEYS, *BY_GAINS)}
    # A flag that cannot differ from relay to relay holds for all, wherever it stands.
    common += [word for group in groups.values() for word in group if word.partition("=")[0] not in own]
    by_relay = {relay: flags.read(common + group, alternatives=WAYS) for relay, group in groups.items()}
    return flags.read(common, alternatives=WAYS), by_relay


def _arguments(given: dict[str, Any], planned: dict[str, Any], stack: ExitStack) -> dict[str, Any]:
    """Those of `run_user`, towards one relay."""
    parameters = signature(run_user).parameters
    arguments = {key: parameters[key].default for key in BY_RELAY} | {"connect": "tcp://127.0.0.1:5555"} | planned
    arguments |= {key: value for key, value in given.items() if key in parameters}
    return arguments | {"channel": _channel(given, planned.get("channel"), stack)}


def _flags(program: str) -> Flags:
    flags = Flags(program, __doc__, "--connect tcp://127.0.0.1:5555 --name near --a 0.29 --b 0.0067")
    flags.value("--connect", "ADDRESS", str, "The relay's address.", "tcp://127.0.0.1:5555")
    flags.value("--name", "NAME", str, "This user's name.", required=True)
    flags.value("--a", "A", float, "SNR at the relay, linear.")
    flags.value("--b", "B", float, "SNR bought by the first unit of power, linear.")
    flags.value("--d", "D", float, "SNR of the direct link, linear. [default: 0]")
    flags.value("--weight", "W", float, "How much this user cares: its utility is multiplied by W.", 1)
    # RELAYMARKET_POWER and RELAYMARKET_PRICE are the relay's variables, and may well be set in the same shell.
    flags.value("--power", "P", float, "Or this user's own power, with its gains.", from_variable=False)
    flags.value("--power-db", "DB", float, "That power in dB over the noise.", from_variable=False)
    flags.value("--power-dbm", "DBM", float, "That power in dBm, beside --noise-dbm.", from_variable=False)
    flags.value("--noise-dbm", "DBM", float, "The noise floor. Powers are then in mW.", from_variable=False)
    for gain, link in zip(GAINS, LINKS, strict=True):
        flags.value(flag_of(gain), "G", float, f"Power gain of {link}.", from_variable=False)
        flags.value(flag_of(f"{gain}_db"), "DB", float, "That gain in dB.", from_variable=False)
    flags.value("--channel", "FILE", Path, "Or follow measurements in JSON Lines; - is standard input.")
    flags.value("--channel-file", "FILE", Path, None)
    flags.value("--max-age", "S", float, "Sit out while the latest measurement is older than this.")
    flags.value("--scenario", "FILE", Path, "Or be the user of this name in a scenario.", from_variable=False)
    flags.value("--air", "ADDRESS", str, "Or estimate the channel, and send a signal, through this air.")
    flags.value("--record", "DIR", Path, "With --air, keep the samples heard and sent here, as SigMF.")
    flags.value("--tolerance-db", "DB", float, "With --air, a shortfall within this is never `short`. [default: 0]")
    for name, how in TERM_FLAGS.items():
        if how.user_help:
            flags.value(flag_of(name), how.metavar, how.kind, how.user_help, from_variable=name != "price")
    flags.value("--strategy", "RULE", str, "Report what FILE.py:NAME makes of the true channel.")
    flags.value("--relay", "NAME", str, "One of several relays. Its flags follow it.", from_variable=False)
    flags.value("--buy-from", "RULE", str, "Which of several relays: all, strongest or FILE.py:NAME.", "all")
    flags.value("--patience", "S", float, "Give up after this long without a relay; may be inf.", 60)
    flags.value("--receipts", "FILE", Path, "Keep verdicts and settlements here, and carry on from them.")
    flags.value("--keys", "DIR", Path, "Folder with this user's .key and relay.pub; for an open book, every .pub.")
    flags.value("--trace", "FILE", Path, "Write every message here, decoded.")
    return flags


def _channel(given: dict[str, Any], of_scenario: Any, stack: ExitStack) -> Channel | Callable[..., Any] | None:
    file = given.get("channel") or given.get("channel_file")
    keys = {key: given[key] for key in (*SNR_KEYS, *BY_GAINS) if key in given}
    ways = sum(map(bool, (file, keys, given.get("air"))))
    lacks_a_or_b = len(keys.keys() & SNR_KEYS) > 0 and not {"a", "b"} <= keys.keys()
    if ways > 1 or not (ways or of_scenario) or lacks_a_or_b or ("max_age" in given and not file):
        raise BadInput(
            "give the channel one way: --a and --b (and --d), a power with gains, --channel FILE (and --max-age), "
            "--scenario FILE, or --air ADDRESS."
        )
    if file:
        from relaymarket.readers.measurements import Measurements

        return stack.enter_context(closing(Measurements(file, given.get("max_age"))))
    if keys:
        with in_flags():
            return read_channel(keys, given.get("noise_dbm"))
    return None if "air" in given else of_scenario


def _describe(final: Settlement) -> str:
    where = f", {final.relay}" if final.relay else ""
    line = (
        f"round {final.round}{where}: price {final.price:.6g}, k {final.k:.4g}, ideal {final.ideal:.6g}, "
        f"grant {final.grant:.6g}, payment {final.payment:.6g}, rate {final.rate:.4g}, {final.verdict}"
    )
    if final.delivered_snr is not None:
        line += f"; SNR {final.delivered_snr:.4g} of {final.promised_snr:.4g} promised, bit errors {final.ber:.3g}"
    if final.measured and final.delivery == "short":
        return f"{line}, delivery short: {final.measured.why_short}"
    return f"{line}, delivery {final.delivery}" if final.delivery else line
