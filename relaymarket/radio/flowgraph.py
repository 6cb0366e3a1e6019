"""An amplifier that is a GNU Radio flowgraph, compiled from its .grc and run as a process of its own.

GNU Radio has its own Python, and Debian's does not import under NumPy 2. A block that fails can leave the process
alive and silent, so frames of power 0 are sent through it while there are no others, and every frame has a deadline.
"""

import os
import shlex
import shutil
from collections import deque
from pathlib import Path
from tempfile import TemporaryDirectory
from time import monotonic

import numpy as np
import zmq

from protocol.errors import BadInput
from relaymarket.launch.process import Process, end_of_log
from relaymarket.radio.baseband import Samples
from relaymarket.radio.messages import BYTES_A_SAMPLE

SHIPPED_FLOWGRAPH = Path(__file__).with_name("amplifier.grc")

_ROW = 1024  # The flowgraph's frame is a multiple of this many samples.
# In seconds:
_PROBE_EVERY = 0.5
_SILENCE_STOPS_SALES = 1.5
_SILENCE_RESTARTS = 10.0
_LONGEST_START = 60.0
_PAUSE_BEFORE_RESTART = 2.0

_CLEAR_MATCH = 0.5  # the correlation at which a frame is taken for a copy of another
_MOST_FAILURES = 3  # in a row, with no payload amplified between them


class FlowgraphAmplifier:
    """An `Amplifier`. If the flowgraph fails after it has once worked, it is started again, but not for ever."""

    def __init__(self, grc: Path, symbols: int) -> None:
        self._grc, self._symbols = grc, symbols
        self._frame = -(-symbols // _ROW) * _ROW
        self._scratch = TemporaryDirectory(prefix="relaymarket-flowgraph-")
        self._folder = Path(self._scratch.name)  # Only this user can reach the sockets in it.
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._pipes: dict[str, zmq.Socket[bytes]] = {}
        self._is_compiled = self._has_worked = self._is_up = False
        self._failures = 0
        self._inside: deque[Samples | None] = deque()  # the frames in the flowgraph: a payload, or None for a probe
        self._is_aligned = False
        self._received = bytearray()
        self._done: list[Samples | None] = []
        self._progress_at = monotonic()
        self._trouble: str | None = "the flowgraph is starting"
        self._process: Process | None = self._run("grcc", "-o", self._folder, grc.absolute())

    @property
    def sockets(self) -> list[zmq.Socket[bytes]]:
        return [self._pipes["sent"]] if self._pipes else []

    @property
    def trouble(self) -> str | None:
        if self._is_up and self._process and self._process.poll() is not None:
            return self._why_it_ended()
        return self._trouble

    def put(self, heard: Samples, power: float) -> None:
        if self._is_up:
            self._push(heard, power, is_payload=True)
        else:
            self._done.append(None)

    def take(self) -> list[Samples | None]:
        if self._pipes:
            self._read()
        self._supervise()
        done, self._done = self._done, []
        return done

    def close(self) -> None:
        self._stop()
        self._context.destroy(0)
        self._scratch.cleanup()

    def _push(self, heard: Samples, power: float, is_payload: bool) -> None:
        padded = np.zeros(self._frame, np.complex64)
        padded[: len(heard)] = heard
        if not self._inside:
            self._progress_at = monotonic()
        self._inside.append(padded if is_payload else None)
        try:
            self._pipes["heard"].send(padded.tobytes(), zmq.DONTWAIT)
            self._pipes["powers"].send(np.float32(power * self._symbols / self._frame).tobytes(), zmq.DONTWAIT)
        except zmq.Again:
            self._fail("the flowgraph has stopped taking samples")

    def _read(self) -> None:
        """The sink cuts its stream into messages wherever it likes."""
        size = self._frame * BYTES_A_SAMPLE
        while self._inside and self._pipes["sent"].poll(0):
            self._received += self._pipes["sent"].recv()
            while self._inside and len(self._received) >= size:
                frame = np.frombuffer(self._received[:size], np.complex64)
                del self._received[:size]
                if (payload := self._inside.popleft()) is not None:
                    self._check_alignment(payload, frame)
                    self._done.append(frame[: self._symbols])
                    self._failures = 0
                self._progress_at, self._trouble = monotonic(), None
                self._has_worked = self._is_up = True

    def _check_alignment(self, heard: Samples, sent: Samples) -> None:
        """A destination has no timing recovery, so a shifted frame is lost on it. The first payload shows a shift."""
        if self._is_aligned:
            return
        self._is_aligned = True
        with np.errstate(all="ignore"):
            match = np.abs(np.fft.ifft(np.fft.fft(sent) * np.fft.fft(heard).conj()))
            is_clear = match.max() > _CLEAR_MATCH * np.linalg.norm(sent) * np.linalg.norm(heard)
        if is_clear and (lag := int(match.argmax())):
            raise self._refusal(f"the flowgraph gives its samples back {lag} late, as a Delay block or a filter does")

    def _supervise(self) -> None:
        silence = monotonic() - self._progress_at
        if self._process is None:
            if silence > _PAUSE_BEFORE_RESTART:
                self._start()
        elif (status := self._process.poll()) == 0 and not self._is_compiled:
            self._is_compiled = True
            self._stop()
            self._start()
        elif status is not None:
            self._fail(self._why_it_ended())
        elif self._is_up:
            self._watch_running(silence)
        elif silence > _LONGEST_START:
            self._fail(f"the flowgraph gave no samples back within {_LONGEST_START:g} s of its start")
        elif not self._inside and self._is_connected():
            self._probe()

    def _watch_running(self, silence: float) -> None:
        if self._inside:
            if silence > _SILENCE_RESTARTS:
                self._fail(f"the flowgraph gave no samples back in {_SILENCE_RESTARTS:g} s")
            elif silence > _SILENCE_STOPS_SALES:
                self._trouble = "the flowgraph does not answer"
        elif self._received or self._pipes["sent"].poll(0):
            raise self._refusal("the flowgraph gave more samples back than it was given, as a Delay block does")
        elif silence > _PROBE_EVERY:
            self._probe()

    def _is_connected(self) -> bool:
        return bool(self._pipes) and all(self._pipes[name].poll(0, zmq.POLLOUT) for name in ("heard", "powers"))

    def _probe(self) -> None:
        self._push(np.ones(self._symbols, np.complex64), 0.0, is_payload=False)

    def _start(self) -> None:
        # A flowgraph's embedded Python blocks are compiled to files whose names extend its own.
        script = min(self._folder.glob("*.py"), key=lambda path: len(path.name), default=None)
        if script is None:
            raise BadInput(f"{self._grc} does not compile to Python. Check it in the GNU Radio Companion.")
        flags = [f"--frame={self._frame}"]
        for name, kind in ("heard", zmq.PUSH), ("powers", zmq.PUSH), ("sent", zmq.PULL):
            address = f"ipc://{self._folder / name}"
            flags.append(f"--{name}-address={address}")
            socket = self._pipes[name] = self._context.socket(kind)
            socket.reconnect_ivl = 20
            try:
                socket.bind(address) if kind == zmq.PUSH else socket.connect(address)
            except zmq.ZMQError as error:
                raise BadInput(f"cannot open {address}: {error}. Set TMPDIR to a folder with a short path.") from None
        self._process = self._run(*gnuradio_python(), script, *flags)
        self._progress_at = monotonic()

    def _run(self, *command: str | Path) -> Process:
        """The flowgraph stops at the end of its standard input, and that comes when we die, even by SIGKILL."""
        with (self._folder / "log").open("wb") as log:
            return Process(command, stdout=log, stderr=log, env=_environment())

    def _why_it_ended(self) -> str:
        assert self._process
        status = self._process.returncode
        if status < 0:
            return f"the flowgraph was ended by signal {-status}"
        with (self._folder / "log").open("rb") as log:
            lines = end_of_log(log).splitlines()
        return f"the flowgraph ended with status {status}: {' '.join(lines[-3:])[-300:]}"

    def _fail(self, reason: str) -> None:
        self._stop()
        self._failures += 1
        if not self._has_worked or self._failures >= _MOST_FAILURES:
            raise self._refusal(reason)
        self._trouble, self._progress_at = reason, monotonic()

    def _refusal(self, reason: str) -> BadInput:
        remedy = "Check it in the GNU Radio Companion."
        if not self._is_compiled and not os.access(home := Path.home(), os.W_OK):
            remedy = f"grcc has to write in the home folder, {home}. Set HOME to a folder that can be written."
        return BadInput(f"cannot amplify with {self._grc}: {reason}. {remedy}")

    def _stop(self) -> None:
        """The frames inside are lost. New sockets keep them out of the next flowgraph."""
        if self._process:
            self._process.close()
        for socket in self._pipes.values():
            socket.close(0)
        self._done += [None for payload in self._inside if payload is not None]
        self._process, self._pipes, self._is_up = None, {}, False
        self._inside.clear()
        self._received.clear()


def _environment() -> dict[str, str]:
    """A flowgraph may need PYTHONPATH. A folder of our own libraries, as a testbed adds, would hide its NumPy."""
    folders = os.environ.get("PYTHONPATH", "").split(os.pathsep)
    kept = [each for each in folders if not (Path(each, "relaymarket").exists() and Path(each, "numpy").exists())]
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONHOME"}
    return environment | {"PYTHONPATH": os.pathsep.join(kept)}


def gnuradio_python() -> list[str]:
    """The interpreter that the first line of grcc names."""
    with Path(shutil.which("grcc") or "grcc").open(errors="replace") as grcc:
        first_line = grcc.readline()
    return shlex.split(first_line[2:]) if first_line.startswith("#!") and "python" in first_line else ["python3"]
