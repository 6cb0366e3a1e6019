"""The demo, as one of its children sees it."""

import os
import shutil
import signal
from collections import deque
from contextlib import suppress
from threading import Thread
from typing import NoReturn

import msgspec

from relaymarket.demo.plan import News, OpenRound, Plan


class Parent:
    """The plan and the orders come on standard input, and news goes out on standard output.

    Both are moved aside first, so that a researcher's rule can print without garbling the news. What it prints goes
    to `terminal`. The demo holds the input open, so its end means that the demo has died, even by SIGKILL.
    """

    def __init__(self, scratch: str, terminal: int) -> None:
        self._scratch = scratch
        self._input = os.fdopen(os.dup(0), "rb")
        # The demo takes the end of the news for the end of this process, so it is never closed.
        self._output = os.fdopen(os.dup(1), "wb", closefd=False)
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        os.dup2(terminal, 1)

        first_line = self._input.readline()
        if not first_line.endswith(b"\n"):
            self._die_too()
        self.plan: Plan = msgspec.json.decode(first_line, type=Plan)
        self._orders: deque[OpenRound] = deque()
        self.order_waits, self._ring = os.pipe()  # The first can be polled, and holds a byte for each order.
        Thread(target=self._read_orders, daemon=True).start()

    def tell(self, news: News) -> None:
        try:
            self._output.write(msgspec.json.encode(news) + b"\n")
            self._output.flush()
        except BrokenPipeError:
            self._die_too()

    def next_order(self) -> OpenRound | None:
        if not self._orders:
            return None
        os.read(self.order_waits, 1)
        return self._orders.popleft()

    def _read_orders(self) -> None:
        with suppress(msgspec.DecodeError):  # The demo died in the middle of a line.
            for line in self._input:
                self._orders.append(msgspec.json.decode(line, type=OpenRound))
                os.write(self._ring, b".")
        self._die_too()

    def _die_too(self) -> NoReturn:
        """Remove the demo's secret keys, and end this process together with any that it started."""
        shutil.rmtree(self._scratch, ignore_errors=True)
        os.killpg(os.getpid(), signal.SIGKILL)
        raise SystemExit
