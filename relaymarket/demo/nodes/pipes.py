"""How a process hears from the demo that started it, and answers."""

import os
import shutil
import signal
from collections import deque
from contextlib import suppress
from threading import Thread
from typing import NoReturn

import msgspec

from relaymarket.demo.messages import Job, News, RoundOrder
from relaymarket.launch.process import take_pipes


class DemoPipes:
    """The job and the orders come on standard input, and news goes out on standard output.

    What the process prints goes to `terminal`. The demo holds the input open, so its end means that the demo has died.
    """

    def __init__(self, scratch: str, terminal: int) -> None:
        self._scratch = scratch
        self._input, self._output = take_pipes(printed_to=terminal)
        first_line = self._input.readline()
        if not first_line.endswith(b"\n"):
            self._clean_up_and_exit()
        self.job: Job = msgspec.json.decode(first_line, type=Job)
        self._orders: deque[RoundOrder] = deque()
        # `order_waits` can be polled, and holds a byte for each order.
        self.order_waits, self._announce_order = os.pipe()
        Thread(target=self._read_orders, daemon=True).start()

    def tell(self, news: News) -> None:
        try:
            self._output.write(msgspec.json.encode(news) + b"\n")
            self._output.flush()
        except BrokenPipeError:
            self._clean_up_and_exit()

    def next_order(self) -> RoundOrder | None:
        if not self._orders:
            return None
        os.read(self.order_waits, 1)
        return self._orders.popleft()

    def _read_orders(self) -> None:
        with suppress(msgspec.DecodeError):  # The demo died in the middle of a line.
            for line in self._input:
                self._orders.append(msgspec.json.decode(line, type=RoundOrder))
                os.write(self._announce_order, b".")
        self._clean_up_and_exit()

    def _clean_up_and_exit(self) -> NoReturn:
        """Remove the demo's secret keys, and end this process together with any that it started."""
        shutil.rmtree(self._scratch, ignore_errors=True)
        os.killpg(os.getpid(), signal.SIGKILL)
        raise SystemExit
