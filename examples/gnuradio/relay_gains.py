"""A relay that sets a GNU Radio flowgraph's gains after every round.

Give the flowgraph an XMLRPC Server block, and for each user a variable that scales what the relay sends to it:

    python relay_gains.py --power 31.6 --gain near=gain_0 --gain far=gain_1 --flowgraph http://127.0.0.1:8080

Each variable is set to sqrt(grant / power), an amplitude, where 1 stands for the relay's whole power.
"""

import argparse
import logging
import math
import signal
import socket
import sys
import xmlrpc.client
from http.client import HTTPException

import relaymarket

log = logging.getLogger("relay_gains")


class Flowgraph:
    def __init__(self, url: str, variables: dict[str, str]) -> None:
        self._server = xmlrpc.client.ServerProxy(url)
        self._variables = variables  # by user
        self._gains = dict.fromkeys(variables, math.inf)  # not known yet

    def transmit(self, settled: relaymarket.Round) -> None:
        """`transmit` is a user's grant if it accepted, and otherwise 0. A user that sat out gets 0 too."""
        self.set_gains({user.name: math.sqrt(user.transmit / settled.budget) for user in settled.users})

    def set_gains(self, gains: dict[str, float]) -> None:
        # Gains that fall go first, so that the powers never add up to more than the budget on the way.
        for name in sorted(self._variables, key=lambda name: gains.get(name, 0.0) - self._gains[name]):
            gain = gains.get(name, 0.0)
            try:
                getattr(self._server, f"set_{self._variables[name]}")(gain)
            except (OSError, HTTPException, xmlrpc.client.Error) as error:
                log.warning("cannot set %s: %s", self._variables[name], error)
                self._gains[name] = math.inf
                if gains:  # raising the others now could overspend
                    return
            else:
                self._gains[name] = gain


def user_and_variable(text: str) -> tuple[str, str]:
    name, _, variable = text.rpartition("=")
    if not name or not variable.isidentifier():
        raise argparse.ArgumentTypeError(f"write USER=VARIABLE, not {text!r}")
    return name, variable


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--power", type=float, required=True)
    parser.add_argument("--gain", type=user_and_variable, action="append", required=True, metavar="USER=VARIABLE")
    parser.add_argument("--flowgraph", default="http://127.0.0.1:8080", metavar="URL")
    parser.add_argument("--bind", default="tcp://127.0.0.1:5555")
    parser.add_argument("--price", default="optimal")
    parser.add_argument("--rounds", type=int)
    parser.add_argument("--interval", type=float, default=1.0)
    parser.add_argument("--ledger")
    parser.add_argument("--keys")
    flags = vars(parser.parse_args())
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    socket.setdefaulttimeout(0.5)  # the market waits while a call is out
    variables = dict(flags.pop("gain"))
    flowgraph = Flowgraph(flags.pop("flowgraph"), variables)
    try:
        relaymarket.run_relay(**flags, users=len(variables), on_round=flowgraph.transmit)
    except relaymarket.BadInput as error:
        parser.error(str(error))
    except KeyboardInterrupt:
        sys.exit(130)
    finally:
        flowgraph.set_gains({})  # nobody is paying any more


if __name__ == "__main__":
    main()
