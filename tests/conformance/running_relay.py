import subprocess
from contextlib import contextmanager

from programs import RELAYMARKET


@contextmanager
def running_relay(*flags):
    """Our relay at half the optimal price. Yields its address."""
    words = [*RELAYMARKET, "relay", "--bind=tcp://127.0.0.1:0", "--price=0.5x", "--interval=0.02", *flags]
    with subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as relay:
        try:
            yield "tcp://" + relay.stderr.readline().partition("tcp://")[2].partition(",")[0]
        finally:
            relay.kill()
