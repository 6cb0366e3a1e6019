"""What one attempt at one case has to itself: a program, a folder, sockets, a clock and a transcript."""

import socket
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from math import ceil, inf
from pathlib import Path
from random import SystemRandom
from tempfile import TemporaryDirectory
from threading import Semaphore, get_ident
from time import monotonic

import zmq
from zmq.utils.monitor import recv_monitor_message

from relaymarket.conformance.harness.lateness import Lateness
from relaymarket.conformance.harness.node import NodeUnderTest
from relaymarket.conformance.harness.program import ProgramUnderTest, start
from relaymarket.conformance.harness.transcript import Event, Transcript
from relaymarket.conformance.spec.messages import Malformed, Message, describe, read
from relaymarket.launch.pool import usable_cores

# Seconds, before --time-scale.
FIRST_START = 10.0
LATER_START = 60.0
PATIENCE = 8.0  # for anything that a node should do at once
SLACK = 1.5  # on top of a limit that the specification sets
STEP = 0.05

PORTS = range(10_240, 16_000)  # below those that systems hand out, so that nothing takes one before a node binds it
HANDSHAKE_FAILED = (
    zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)
_starting = Semaphore(usable_cores() + 2)  # starting a program costs far more than any case


class Failure(Exception):
    """`rule` is given where a case trips over a MUST on the way to its own rule."""

    def __init__(self, expected: str, came: object, rule: str | None = None) -> None:
        self.expected = expected
        self.came = describe(came.frame) if isinstance(came, Message) else str(came)
        self.rule = rule


class NoStart(Failure):
    """The program does not come up."""


class Skip(Exception):
    """The case cannot judge this node. The text says why."""


class NotOffered(Skip):
    def __init__(self, extension: str) -> None:
        super().__init__(f"the node does not offer {extension}")
        self.extension = extension


class Interrupted(Exception):
    """The run is being stopped."""

    def __init__(self, progress: str = "") -> None:
        self.progress = progress


def require(holds: object, expected: str, came: object, rule: str | None = None) -> None:
    if not holds:
        raise Failure(expected, came, rule)


class Harness:
    def __init__(self, node: NodeUnderTest, keyed: bool, stretch: float = 1.0, case: str = "") -> None:
        self.node = node
        self.case = case  # its id, for the trace
        self.keyed = keyed
        self.patience = PATIENCE * node.time_scale
        self.slack = SLACK * node.time_scale
        self.start_limit = LATER_START * node.time_scale
        self.programs: list[ProgramUnderTest] = []
        self.transcript = Transcript()
        self.lateness = Lateness()
        self.cleanup = ExitStack()
        self.last_error = ""
        self.steps_played = 0  # of an exchange
        self.progress = ""  # how far an exchange has come
        self.unmet: tuple[Failure, list[Event], int] | None = None  # the first SHOULD, with its events and step
        self.longest_stall = 0.0  # for which the machine kept the kit from running, in seconds
        self.stretch = stretch
        self._special: list[str] = []  # the scheme, utility and relaying of the latest start, unless the usual ones
        self._far_addresses: dict[str, str] = {}  # what stands for each of the kit's addresses on the host
        self._timing_matters_from = inf  # the time from which a timer of the kit's choosing may have run out
        self._progress = self._began = monotonic()
        self._poller = zmq.Poller()
        self._readers: dict[zmq.Socket[bytes], Callable[[], None]] = {}
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()

    def close(self) -> None:
        with self.cleanup:
            for program in self.programs:
                program.stop()
            self._context.destroy()

    @cached_property
    def folder(self) -> Path:
        return Path(self.cleanup.enter_context(TemporaryDirectory(prefix="relaymarket-conform-")))

    @property
    def output(self) -> str:
        return "".join(program.output for program in self.programs) or self.node.first_start[self.keyed].output

    def should(self, holds: object, expected: str, came: object, rule: str) -> None:
        """Notes the first SHOULD that an exchange finds unmet. It goes on, since a MUST may yet be broken."""
        if not holds and not self.unmet:
            self.unmet = Failure(expected, came, rule), self.transcript.events, self.steps_played

    # The clock

    def timer(self, seconds: float) -> float:
        """The length of a deadline or ping interval. It is longer at a second attempt."""
        length = seconds * self.stretch * self.node.time_scale
        self.lateness.shortest_timer = min(self.lateness.shortest_timer, length)
        return length

    def depends_on_timing(self, after: float = -inf) -> None:
        """Notes that a busy machine could make the case fail, at once or after this many seconds."""
        self._timing_matters_from = min(self._timing_matters_from, monotonic() + after)

    def timer_was_met(self) -> None:
        """Takes back `depends_on_timing`, unless its time has come already."""
        if monotonic() < self._timing_matters_from:
            self._timing_matters_from = inf

    @property
    def timing_mattered(self) -> bool:
        return self._progress >= self._timing_matters_from

    def wait(self, done: Callable[[], object], seconds: float) -> bool:
        """Serves the sockets until something is done or time is up. Time that the kit stood still is not counted."""
        last = monotonic()
        while not done():
            if seconds <= 0:
                return False
            self.serve(min(STEP, seconds))
            passed, last = monotonic() - last, monotonic()
            self.longest_stall = max(self.longest_stall, passed - STEP)
            seconds -= min(passed, 4 * STEP)
        self._progress = monotonic()
        return True

    def pause(self, seconds: float) -> None:
        self.wait(lambda: False, seconds)

    def until(self, done: Callable[[], object], expected: str, rule: str | None = None, within: float = 0) -> None:
        within = within or self.patience
        self._progress = monotonic()
        if self.wait(lambda: done() or self.exited, within) and done():
            return
        if not self.wait(done, min(self.slack, 1) if self.exited else 0):  # messages may outlive their sender
            came = f"nothing of the kind in {within:.3g} s"
            if self.exited:
                status = self.programs[-1].status or 0
                came = "the program " + (f"exited with status {status}" if status >= 0 else f"died of signal {-status}")
            raise Failure(expected, came + (f"; before that, {self.last_error}" if self.last_error else ""), rule)

    # The program

    @property
    def exited(self) -> bool:
        return bool(self.programs) and self.programs[-1].status is not None

    def launch(self, settings: Mapping[str, object]) -> None:
        self._stop_if_interrupted()
        chosen = {name: settings.get(name) for name in ("scheme", "utility", "relaying")}
        self._special = [f"the {name} {to}" for name, to in chosen.items() if to not in (None, "ksbs", "snr", "af")]
        if self.node.host:
            settings = {name: self._on_host(value) for name, value in settings.items()}
            if settings.get("keys") or settings.get("ledger"):
                self.copy_to_host()
        self.programs.append(start(self.node.command, settings, self.node.host))
        self.lateness.program_started()
        self.note("starts the program")

    def copy_to_host(self) -> None:
        if self.node.host:
            self.node.host.copy(self.folder)

    def remove_file(self, path: Path) -> None:
        path.unlink()
        if host := self.node.host:
            host.remove(host.path_of(self.folder, path))

    def _on_host(self, setting: object) -> object:
        if isinstance(setting, Path):
            assert self.node.host
            return self.node.host.path_of(self.folder, setting)
        return self._far_addresses.get(str(setting), setting)

    def crash(self) -> None:
        self.note("kills the program")
        self.programs[-1].kill()

    @contextmanager
    def starting(self) -> Iterator[float]:
        """Surrounds the wait for a new program's first message, and yields the time limit for it."""
        first = self.node.first_start[self.keyed]
        with first.turn:
            if first.failure is None and not first.succeeded:
                try:
                    yield FIRST_START * self.node.time_scale
                except Failure as failure:
                    for program in self.programs:
                        program.stop()
                    first.failure, first.output = failure.came, self.output
                else:
                    first.succeeded = True
                    return
        if first.failure is not None:
            sign = "send HELLO" if self.node.role == "user" else "answer HELLO with WELCOME"
            raise NoStart(f"the {self.node.role} to start and {sign}", first.failure)
        with _starting:
            try:
                yield self.start_limit
            except Failure:
                # Section 14 lets a node that has only some schemes or utilities refuse to start for another.
                if self._special and self.exited and (self.programs[-1].status or 0) > 0:
                    raise NotOffered(" with ".join(self._special)) from None
                raise

    # The sockets

    def free_address(self) -> str:
        """A UDP socket on the same number keeps other cases and other kits off the port."""
        for port in SystemRandom().sample(PORTS, 200):
            with suppress(OSError), socket.socket() as probe:
                self.cleanup.enter_context(socket.socket(type=socket.SOCK_DGRAM)).bind(("127.0.0.1", port))
                probe.bind(("127.0.0.1", port))
                return f"tcp://127.0.0.1:{port}"
        raise OSError(f"no free port on 127.0.0.1 from {PORTS[0]} to {PORTS[-1]}.")

    def address_for(self, purpose: str) -> str:
        """One for the kit to bind. Where a tunnel cannot be closed, this thread's later cases use it again."""
        host, key = self.node.host, (get_ident(), purpose)
        if not (host and host.is_dropbear):
            return self.free_address()
        near, far = host.lasting_tunnels.setdefault(key, (self.free_address(), self.free_address()))
        self._far_addresses[near] = far
        return near

    def tunnel(self, address: str, way: str) -> ExitStack:
        """With --host, joins an address here to one on the host, until the result is closed or the case ends.

        The way is -L if the program binds the address, and -R if the kit does.
        """
        tunnel = self.cleanup.enter_context(ExitStack())
        if host := self.node.host:
            if address not in self._far_addresses:
                self._far_addresses[address] = self.free_address()
            near, far = (int(end.rpartition(":")[2]) for end in (address, self._far_addresses[address]))
            listen, target = (near, far) if way == "-L" else (far, near)
            host.forward(way, listen, target)
            tunnel.callback(host.forward, way, listen, target, action="cancel")
        return tunnel

    def socket(self, kind: int) -> zmq.Socket[bytes]:
        made = self._context.socket(kind)
        made.linger, made.reconnect_ivl, made.maxmsgsize = 0, 20, 1 << 20
        return made

    def listen(self, source: zmq.Socket[bytes], reader: Callable[[], None] | None) -> None:
        """Calls the reader for each message on a socket. With None, the socket is no longer read."""
        self._poller.register(source, zmq.POLLIN if reader else 0)
        self._readers[source] = reader or (lambda: None)

    def watch(self, source: zmq.Socket[bytes], events: int) -> list[int]:
        """A list that grows by each such event on a socket."""
        seen: list[int] = []
        monitor = source.get_monitor_socket(events)
        monitor.linger = 0
        self.listen(monitor, lambda: seen.append(recv_monitor_message(monitor)["event"]))
        return seen

    def serve(self, seconds: float) -> None:
        self._stop_if_interrupted()
        began = monotonic()
        ready = self._poller.poll(ceil(seconds * 1000))
        self.lateness.looked(began, seconds, found=bool(ready))
        for source, _ in ready:
            self._readers[source]()

    def note(self, deed: str, by: str = "kit") -> None:
        self.transcript.append(Event(monotonic() - self._began, by, None, deed))

    def record(self, frames: Sequence[bytes], sender: str, receiver: str) -> None:
        """Keeps a message for the transcript, and writes it to the trace."""
        for frame in frames:
            self.transcript.append(Event(monotonic() - self._began, sender, receiver, frame))
            if self.node.trace:
                is_out = receiver == self.node.role
                direction, peer = ("out", sender) if is_out else ("in", receiver)
                peer = "user" if self.node.role == "user" else peer
                self.node.trace.write(frame, direction, peer, self.case, self.keyed)

    def received(self, frames: list[bytes], sender: str, receiver: str) -> Message:
        """Whatever a case is about, every message in it has to be well-formed."""
        rule = "U-well-formed" if sender == "user" else "R-well-formed"
        self.record(frames, sender, receiver)
        require(len(frames) == 1, "a message of one frame", f"{len(frames)} frames", rule)
        try:
            return read(frames[0], sender, self.keyed)
        except Malformed as fault:
            raise Failure("a well-formed message", f"{fault}: {describe(frames[0])}", rule) from None

    def _stop_if_interrupted(self) -> None:
        if self.node.interrupted.is_set():
            raise Interrupted(self.progress)
