"""The kit's watch on its own timing. A play in which the kit was late proves nothing against the node."""

from math import inf
from time import monotonic
from typing import NamedTuple

OVERSLEEP = 0.05  # seconds by which a wait may run over, and still count as a wait
NEARLY_OVER = 0.9  # of a deadline; an answer that leaves later may not arrive in time
OWN_SHARE = 0.15  # of a deadline, which the kit may take up itself in a phase that lasts that long


class Moment(NamedTuple):
    time: float
    waited: float  # for how long the kit had by then been waiting with nothing to do


class Lateness:
    def __init__(self) -> None:
        self.reason = ""  # empty while the kit has been on time
        self.shortest_timer = inf  # of the deadlines and ping intervals in play
        self._waited = 0.0
        self._look = self._look_before = self._phase_began = Moment(monotonic(), 0.0)
        self._phase: object = None
        self._deadline = inf  # of that phase, until it is over or has been judged

    def program_started(self) -> None:
        """Until now no timer of the node's was running, so the kit may have waited for its turn."""
        self._look, self._deadline = Moment(monotonic(), self._waited), inf

    def looked(self, began: float, timeout: float, found: bool) -> None:
        """Call after each look at the sockets, which began at that time and may have waited so long."""
        now = monotonic()
        self._look_before, self._look = self._look, Moment(began, self._waited)
        if not found:
            self._waited += min(now - began, timeout + OVERSLEEP)
        stall = max(now - began - timeout, began - self._look_before.time - OVERSLEEP)
        if stall > self.shortest_timer / 2:
            self._note(f"the kit stood still for {stall:.2f} s, beside a timer of {self.shortest_timer:g} s")
        if now - self._phase_began.time > NEARLY_OVER * self._deadline:
            own = now - self._phase_began.time - (self._waited - self._phase_began.waited)
            if own > OWN_SHARE * self._deadline:
                self._note(f"the kit itself took {own:.2f} s of a phase whose deadline is {self._deadline:g} s")
            self._deadline = inf

    def phase_seen(self, phase: object, deadline: float) -> None:
        """Call for each message that begins a phase. It may have come at any time since the look before this one."""
        if phase != self._phase:
            self._phase, self._phase_began, self._deadline = phase, self._look_before, deadline

    def discount(self) -> None:
        """For a case that judges by the best of many tries, so that being late for some of them does no harm."""
        self.reason = ""

    def _note(self, reason: str) -> None:
        self.reason = self.reason or reason
