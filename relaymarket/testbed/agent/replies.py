"""How the agent speaks to the controller: in marked lines of JSON, which stand out from whatever a login prints."""

import json
import sys
import time
from collections.abc import Callable
from contextlib import suppress

MARK = "relaymarket answers "
CHUNK = 2**18  # Files travel in pieces of this many bytes.


class Problem(Exception):
    """Something about this host that its owner must put right."""


def reply(**fields: object) -> None:
    # The first line break ends any unfinished line that a login script has printed.
    sys.stdout.write(f"\n{MARK}{json.dumps(fields)}\n")
    sys.stdout.flush()


def show_progress() -> None:
    """Keeps the controller waiting. If the controller has gone, the order is still carried out to its end."""
    with suppress(OSError):
        reply()


def wait_until(done: Callable[[], object], seconds: float, pause: float = 0.05) -> bool:
    """Returns whether it happened in time."""
    began = shown = time.monotonic()
    while not done():
        if time.monotonic() > began + seconds:
            return False
        if time.monotonic() > shown + 0.5:
            shown = time.monotonic()
            show_progress()
        time.sleep(pause)
    return True
