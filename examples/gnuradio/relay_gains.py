"""A relay that sets a GNU Radio flowgraph's gains after every round.

Give the flowgraph an XMLRPC Server block, and for each user a variable that multiplies what the relay hears of it:

    python relay_gains.py --power 31.6 --gain near=gain_0 --gain far=gain_1 --flowgraph http://127.0.0.1:8080

Scale the flowgraph's inputs so that their noise has power 1. A user is then heard with power a + 1, and its variable
is set to sqrt(transmit / power / (a + 1)). An output of power 1 stands for the relay's whole power.
"""

import argparse
import logging
import math
import os
import signal
import socket
import sys
import time
import xmlrpc.client
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from http.client import HTTPException
from xml.parsers.expat import ExpatError

import relaymarket

log = logging.getLogger("relay_gains")

CALL_FAILED = OSError, HTTPException, ExpatError, xmlrpc.client.Error
LONGEST_CALL = 1.0  # Seconds. The market waits while a call is out.


class Flowgraph:
    def __init__(self, url: str, variables: dict[str, str]) -> None:
        """`variables` are by user. Every gain starts at 0, which also shows that its variable exists."""
        self._url, self._variables = url, variables
        self._gains = dict.fromkeys(variables, 0.0)
        self._sent_at = -math.inf
        self.rounds_lost = 0
        if not url.startswith(("http://", "https://")):
            raise relaymarket.BadInput(f"--flowgraph is {url!r}. Write a URL, such as http://127.0.0.1:8080.")
        for name, variable in variables.items():
            try:
                self._call(f"set_{variable}", 0.0)
            except xmlrpc.client.Fault:
                raise relaymarket.BadInput(f"the flowgraph has no variable {variable}, in --gain {name}=…") from None
            except CALL_FAILED as error:
                raise relaymarket.Unreachable(self._no_answer(error)) from None

    def ready(self, names: Sequence[str]) -> str | None:
        """Why no round may open with these users. Whatever was paid for has been sent by now."""
        if strangers := sorted(set(names) - self._variables.keys()):
            trouble = f"the user {strangers[0]!r} has no --gain. There is one for {', '.join(self._variables)}"
            if self._sent_at == -math.inf:
                raise relaymarket.BadInput(trouble)
        else:
            trouble = self._check_connection()
        if trouble:
            self.silence()
        return trouble

    def carry(self, settled: relaymarket.Round) -> list[str]:
        """Set the gains, and return whose signals are sent. `transmit` is an accepted grant, and otherwise 0."""
        wanted = dict.fromkeys(self._variables, 0.0)
        wanted |= {user.name: math.sqrt(user.transmit / settled.budget / (user.a + 1)) for user in settled.users}
        buyers = [name for name, gain in wanted.items() if gain > 0]
        try:
            # Gains that fall go first, so that the powers never add up to more than the budget on the way.
            for name in sorted(wanted, key=lambda name: wanted[name] > self._gains[name]):
                self._set(name, wanted[name])
        except CALL_FAILED as error:
            log.warning("round %d is not carried: %s", settled.round, self._no_answer(error))
            self.rounds_lost += bool(buyers)
            self.silence()
            return []
        self._sent_at = time.monotonic()
        return buyers

    def finish(self, interval: float) -> None:
        """The last round lasts as long as the others."""
        time.sleep(max(0.0, self._sent_at + interval - time.monotonic()))

    def silence(self, everyone: bool = False) -> None:
        for name, gain in self._gains.items():
            if gain or everyone:
                try:
                    self._set(name, 0.0)
                except CALL_FAILED:
                    continue  # The next call to `silence` tries again.

    def _check_connection(self) -> str | None:
        try:
            self._call(f"get_{next(iter(self._variables.values()))}")
        except xmlrpc.client.Fault:
            pass  # That too is an answer.
        except CALL_FAILED as error:
            return self._no_answer(error)
        return None

    def _set(self, name: str, gain: float) -> None:
        self._gains[name] = math.inf  # If the call fails, nobody knows whether it took effect.
        self._call(f"set_{self._variables[name]}", gain)
        self._gains[name] = gain

    def _call(self, method: str, *arguments: float) -> None:
        with xmlrpc.client.ServerProxy(self._url) as server:
            getattr(server, method)(*arguments)

    def _no_answer(self, error: Exception) -> str:
        return f"the flowgraph at {self._url} does not answer ({error})"


@contextmanager
def silenced_afterwards(flowgraph: Flowgraph) -> Iterator[None]:
    """A flowgraph keeps its gains when we die. So a second process waits for our end, even one by SIGKILL."""
    our_end, still_alive = os.pipe()
    if (watchdog := os.fork()) == 0:
        os.setsid()
        os.close(still_alive)
        for stop in signal.SIGINT, signal.SIGTERM:
            signal.signal(stop, signal.SIG_IGN)
        os.read(our_end, 1)
        flowgraph.silence(everyone=True)
        os._exit(0)
    try:
        yield
    finally:
        os.close(still_alive)
        os.waitpid(watchdog, 0)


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
    pairs = flags.pop("gain")
    variables = dict(pairs)
    if len(set(variables.values())) < len(pairs):
        parser.error("each --gain needs a user and a variable of its own")
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    socket.setdefaulttimeout(LONGEST_CALL)
    try:
        flowgraph = Flowgraph(flags.pop("flowgraph"), variables)
        with silenced_afterwards(flowgraph):
            relaymarket.run_relay(**flags, users=len(variables), ready=flowgraph.ready, carry=flowgraph.carry)
            flowgraph.finish(flags["interval"])
    except relaymarket.BadInput as error:
        parser.error(str(error))
    except relaymarket.Unreachable as error:
        parser.exit(3, f"error: {error}. Start it first, with an XMLRPC Server block.\n")
    except KeyboardInterrupt:
        sys.exit(130)
    if flowgraph.rounds_lost:
        sys.exit(f"error: {flowgraph.rounds_lost} of the rounds were charged and not carried.")


if __name__ == "__main__":
    main()
