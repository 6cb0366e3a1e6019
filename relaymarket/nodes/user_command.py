"""Run one user: report a channel, and check each grant."""

import sys
from contextlib import ExitStack, closing
from pathlib import Path

from protocol.errors import BadInput
from protocol.program.exit import CHECK_FAILED
from protocol.program.flags import Flags
from protocol.program.output import print_json
from relaymarket.nodes.user import run_user
from user_node.channel import Channel
from user_node.settlement import Settlement


def main(program: str, words: list[str]) -> None:
    flags = Flags(program, __doc__, "--connect tcp://127.0.0.1:5555 --name near --a 0.29 --b 0.0067")
    flags.value("--connect", "ADDRESS", str, "The relay's address.", "tcp://127.0.0.1:5555")
    flags.value("--name", "NAME", str, "This user's name.", required=True)
    flags.value("--a", "A", float, "SNR at the relay, linear.")
    flags.value("--b", "B", float, "SNR bought by the first unit of power, linear.")
    flags.value("--d", "D", float, "SNR of the direct link, linear. [default: 0]")
    flags.value("--channel", "FILE", Path, "Or follow measurements in JSON Lines; - is standard input.")
    flags.value("--max-age", "S", float, "Sit out while the latest measurement is older than this.")
    flags.value("--patience", "S", float, "Give up after this long without a relay; may be inf.", 60)
    flags.value("--receipts", "FILE", Path, "Keep verdicts and settlements here, and carry on from them.")
    flags.value("--keys", "DIR", Path, "Folder with this user's .key and relay.pub.")
    given = flags.read(words)
    with ExitStack() as stack:
        if given.channel is not None and (given.a, given.b, given.d) == (None, None, None):
            from user_node.measurements import Measurements

            channel: Channel | Measurements = stack.enter_context(closing(Measurements(given.channel, given.max_age)))
        elif (given.channel, given.max_age) == (None, None) and None not in (given.a, given.b):
            channel = Channel(given.a, given.b, given.d or 0.0)
        else:
            raise BadInput("give the channel one way: --a and --b (and --d), or --channel FILE (and --max-age).")
        if run_user(
            given.connect,
            given.name,
            channel,
            patience=given.patience,
            receipts=given.receipts,
            keys=given.keys,
            on_settlement=(lambda final: print_json(final.as_row())) if given.json else _print_line,
        ):
            sys.exit(CHECK_FAILED)


def _print_line(final: Settlement) -> None:
    print(
        f"round {final.round}: price {final.price:.6g}, k {final.k:.4g}, ideal {final.ideal:.6g}, "
        f"grant {final.grant:.6g}, payment {final.payment:.6g}, rate {final.rate:.4g}, {final.verdict}",
        flush=True,
    )
