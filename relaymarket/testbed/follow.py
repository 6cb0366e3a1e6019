"""Shows a running deployment's rounds as they are settled. They come over SSH, so no other port need be open to us."""

import logging
import time
from collections.abc import Callable
from contextlib import closing
from typing import Any

from protocol.errors import BadInput, Unreachable
from relaymarket.testbed.answers import HostState, News
from relaymarket.testbed.deployment import Deployment
from relaymarket.testbed.hosts import Hosts

log = logging.getLogger(__name__)

PATIENCE = 120.0  # seconds without the relay's host
BRIEF_PATIENCE = 10.0  # with a host that answers, but not with rounds


def follow(deployment: Deployment, hosts: Hosts, show: Callable[[dict[str, Any]], None]) -> HostState:
    """Shows each round once, from the first, and returns the relay's host's state when the relay has ended."""
    shown, restarts, heard = 0, 0, time.monotonic()

    def order() -> dict[str, Any]:
        return {"do": "news", "after": shown}

    while True:
        try:
            with closing(hosts.keep_asking(deployment.relay_host, order, News)) as answers:
                for news in answers:
                    heard, relay = time.monotonic(), news.state.nodes[0]
                    if relay.restarts > restarts:
                        restarts = relay.restarts
                        log.warning("the relay was restarted (%d so far)", restarts)
                    for row in news.rounds:
                        if row["round"] > shown:
                            shown = row["round"]
                            show(row)
                    if relay.state not in ("running", "starting") and shown >= news.state.last_round:
                        return news.state
        except (BadInput, Unreachable) as error:
            if time.monotonic() > heard + (PATIENCE if isinstance(error, Unreachable) else BRIEF_PATIENCE):
                raise
            log.warning("%s Trying again.", error)
            time.sleep(2)
