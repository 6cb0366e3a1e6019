"""Keeps what a node heard and sent as SigMF: a file of samples, and one of JSON that says where each frame lies."""

import json
import logging
from itertools import count
from math import inf
from pathlib import Path
from time import monotonic

from protocol.messages import Stamp
from protocol.node import Node
from relaymarket.radio import messages as m
from relaymarket.radio.baseband import Samples

log = logging.getLogger("relaymarket.radio")

MAX_BYTES = 256 * 2**20  # of all the nodes' samples together
MAX_ROUNDS = 1000  # With very short frames, the descriptions would otherwise outgrow the samples.
_COPIES = 5  # of a user's frame: as sent, as heard directly, as the relay heard and sent it, and as heard from there
_LONGEST_LABEL = 20  # characters, as SigMF asks
_DESCRIBE_EVERY = 1.0  # seconds


def rounds_that_fit(sizes: m.Welcome) -> int:
    """Every node works this out alike, so all their recordings end with the same round."""
    samples = _COPIES * sizes.users * (sizes.pilots + sizes.symbols)
    return min(MAX_ROUNDS, MAX_BYTES // (samples * m.BYTES_A_SAMPLE))


class Recorder:
    """One node's recordings, in a folder of its own inside `folder`. Without a folder it does nothing."""

    def __init__(self, folder: Path | None, node: Node) -> None:
        self._folder = folder / node.stem if folder else None
        self._recordings: dict[str, _Recording] = {}
        self._rounds = 0
        if self._folder:
            self._folder.mkdir(parents=True, exist_ok=True)

    def start_round(self, sizes: m.Welcome) -> None:
        self._rounds += 1
        if self._folder and self._rounds > rounds_that_fit(sizes):
            log.info("the recordings in %s end after %d rounds, at their limit", self._folder, self._rounds - 1)
            self.close()

    def keep(self, stream: str, stamp: Stamp, part: m.Part, user: str | None, samples: Samples) -> None:
        """`user` is whose band the frame is in. The relay's pilots are in everyone's."""
        if self._folder is None:
            return
        try:
            if stream not in self._recordings:
                self._recordings[stream] = _Recording(self._folder, stream)
            self._recordings[stream].add(stamp, part, user, samples)
        except OSError as error:
            log.warning("the recordings in %s end here: %s", self._folder, error.strerror)
            self.close()

    def close(self) -> None:
        for recording in self._recordings.values():
            try:
                recording.describe()
            except OSError as error:
                log.warning("cannot describe the last frames in %s: %s", self._folder, error.strerror)
        self._folder, self._recordings = None, {}


class _Recording:
    def __init__(self, folder: Path, stream: str) -> None:
        # A node that starts again leaves its earlier recordings as they are.
        stems = (stream if number == 1 else f"{stream}-{number}" for number in count(1))
        self._data = next(folder / f"{stem}.sigmf-data" for stem in stems if not any(folder.glob(f"{stem}.*")))
        self._description = f"{folder.name}: {stream}, at one sample a symbol, with noise of power 1"
        self._frames: list[dict[str, object]] = []
        self._samples = 0
        self._described_at = -inf

    def add(self, stamp: Stamp, part: m.Part, user: str | None, samples: Samples) -> None:
        run, restart, round = stamp
        with self._data.open("ab") as file:
            file.write(samples.astype("<c8", copy=False).tobytes())
        self._frames.append(
            {
                "core:sample_start": self._samples,
                "core:sample_count": len(samples),
                "core:label": f"round {round} {part}"[:_LONGEST_LABEL],
                "core:comment": user or "all users",
                "relaymarket:run": run,
                "relaymarket:restart": restart,
                "relaymarket:round": round,
                "relaymarket:part": part,
                "relaymarket:user": user,
            }
        )
        self._samples += len(samples)
        if monotonic() - self._described_at > _DESCRIBE_EVERY:  # A node that is killed leaves a recording that opens.
            self.describe()

    def describe(self) -> None:
        metadata = {
            "global": {
                "core:version": "1.2.0",
                "core:datatype": "cf32_le",
                "core:sample_rate": 1,
                "core:recorder": "relaymarket",
                "core:description": self._description,
                "core:extensions": [{"name": "relaymarket", "version": "1.0.0", "optional": True}],
            },
            "captures": [{"core:sample_start": 0}],
            "annotations": self._frames,
        }
        unfinished = self._data.with_suffix(".part")
        unfinished.write_text(json.dumps(metadata), encoding="ascii")
        unfinished.replace(self._data.with_suffix(".sigmf-meta"))
        self._described_at = monotonic()
