"""The signal: pilots, amplify-and-forward, and the check of what was delivered. Internal; see docs/radio.md.

`air` holds the true channels. `relay` and `user` are the nodes' radios, which reach it with the `messages` of this
package. The arithmetic is in `baseband`, and the test of a delivery in `evidence`.

The functions here import the rest late, so that a user without a radio starts without NumPy.
"""

import shutil
from pathlib import Path
from typing import TYPE_CHECKING

from protocol.errors import BadInput

if TYPE_CHECKING:
    from relay_node.radio import RelayRadio
    from user_node.radio import UserRadio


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


def relay_radio(
    air: str, *, keys: Path | None = None, engine: str | None = None, record: Path | None = None
) -> "RelayRadio":
    """The relay's radio. Without an `engine` it takes that of the air's scenario. `record` is a folder."""
    from relaymarket.radio.relay import AmplifyAndForward

    return AmplifyAndForward(air, keys=keys, engine=engine, record=record)


def user_radio(
    air: str,
    name: str,
    *,
    keys: Path | None = None,
    patience: float = 60.0,
    record: Path | None = None,
    seed: int | None = None,
    constellation_every: int = 10,
) -> "UserRadio":
    """A user's radio. A `seed` makes its payloads repeat, so a relay that knows the seed could predict them.

    A delivery has a constellation in each round up to `constellation_every`, and then in that round's multiples.
    """
    from relaymarket.radio.user import SourceAndDestination

    return SourceAndDestination(
        air, name, keys=keys, patience=patience, record=record, seed=seed, constellation_every=constellation_every
    )
