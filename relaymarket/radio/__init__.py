"""The signal: pilots, amplify-and-forward, and the check of what was delivered. Internal; see docs/radio.md.

`air` holds the true channels. `relay` and `user` are the nodes' radios, which reach it with the `messages` of this
package. The arithmetic is in `baseband`, and the test of a delivery in `evidence`.

This module imports none of them, so that a user without a radio starts without NumPy.
"""

import shutil
from pathlib import Path

from protocol.errors import BadInput


def check_engine(engine: str) -> None:
    """Raise BadInput unless this machine can run the relay's amplifier with this engine."""
    if engine == "numpy":
        return
    if engine != "gnuradio" and not engine.endswith(".grc"):
        raise BadInput(f"{engine!r} is no engine of the radio. Give numpy, gnuradio, or a flowgraph such as mine.grc.")
    if engine != "gnuradio" and not Path(engine).is_file():
        raise BadInput(f"there is no flowgraph {engine}. Check its path.")
    if not shutil.which("grcc"):
        raise BadInput(
            "GNU Radio is not installed: its compiler, grcc, is not on PATH. "
            "On Debian or Ubuntu, run `sudo apt install gnuradio`. Or give --radio numpy, which needs nothing."
        )
