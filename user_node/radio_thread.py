"""Runs a user's radio beside the socket loop, since a radio waits for the air and the loop must not."""

import os
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from user_node.radio import UserRadio


class RadioThread:
    """Jobs run one at a time, in order. While `descriptor` can be read, a job waits for `finish_one`."""

    def __init__(self, radio: UserRadio) -> None:
        self._radio = radio
        self._thread = ThreadPoolExecutor(1)
        self._unfinished: deque[Callable[[], None]] = deque()
        self.descriptor, self._signal = os.pipe()

    @property
    def is_busy(self) -> bool:
        return bool(self._unfinished)

    def start[Result](self, job: Callable[[UserRadio], Result], then: Callable[[Result], None]) -> None:
        future = self._thread.submit(job, self._radio)
        future.add_done_callback(lambda _: os.write(self._signal, b"."))
        self._unfinished.append(lambda: then(future.result()))

    def finish_one(self) -> None:
        """Hand over the oldest job's result, or raise its error, in the calling thread."""
        os.read(self.descriptor, 1)
        self._unfinished.popleft()()

    def close(self) -> None:
        self._thread.shutdown(cancel_futures=True)
        os.close(self.descriptor)
        os.close(self._signal)
