"""A demo's air, which carries the radios' samples."""

import pickle
from pathlib import Path

from protocol.transport.stop import Stop
from relaymarket.demo.messages import AirJob, Listening
from relaymarket.demo.nodes.pipes import DemoPipes
from relaymarket.radio.air import Air
from relaymarket.scenario import load


def serve_air(job: AirJob, demo: DemoPipes, stop: Stop) -> None:
    # The demo writes this file, in its own private folder, before it orders each round.
    file = Path(job.links) if job.links else None
    links = (lambda _round: pickle.loads(file.read_bytes())) if file else None
    keys = Path(job.keys) if job.keys else None
    with Air(load(job.scenario), job.bind, keys=keys, links=links) as air:
        demo.tell(Listening(str(air.address)))
        air.serve(stop)
