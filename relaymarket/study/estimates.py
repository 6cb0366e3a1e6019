"""What the nodes would learn of their channels from pilots, without sending any."""

import numpy as np

from protocol.limits import LARGEST
from relay_game.market import Floats
from relaymarket.scenario import Channels
from user_node.channel import snrs


def estimated(rng: np.random.Generator, true: Channels, budget: float, pilots: int) -> Channels:
    """The channels as the radio estimates them. The relay sends its pilots with its whole budget."""
    from_relay = np.divide(true.b * (true.a + 1), true.a, out=np.zeros_like(true.b), where=true.a > 0)
    a, at_budget, d = (_estimated_snr(rng, snr, pilots) for snr in (true.a, from_relay * budget, true.d))
    a, b, d = snrs(np.ones_like(a), a, at_budget / budget, d)
    return Channels(np.minimum(a, LARGEST), np.minimum(b, LARGEST), d)


def _estimated_snr(rng: np.random.Generator, snr: Floats, pilots: int) -> Floats:
    """The mean of the pilots is the amplitude plus complex noise of power 1/pilots, which is then subtracted."""
    in_phase, quadrature = rng.normal(scale=np.sqrt(0.5 / pilots), size=(2, *snr.shape))
    estimate: Floats = np.maximum((np.sqrt(snr) + in_phase) ** 2 + quadrature**2 - 1 / pilots, 0.0)
    return estimate
