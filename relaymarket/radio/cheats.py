"""A relay's radio that cheats, for demos. Its books are in order, so only a destination can catch it."""

from collections.abc import Mapping
from pathlib import Path

from protocol.messages import Stamp
from relaymarket.radio.baseband import Samples
from relaymarket.radio.relay import AmplifyAndForward

SHARE_SENT = 0.7


class DishonestRadio(AmplifyAndForward):
    """Set `cheat` between rounds.

    With "short-transmit" it sends 70% of what it sold. With "false-estimate" it doubles the a of one user: the one
    that has bought most so far, or before any sale the first that it hears.
    """

    def __init__(
        self, air: str, *, keys: Path | None = None, engine: str | None = None, record: Path | None = None
    ) -> None:
        super().__init__(air, keys=keys, engine=engine, record=record)
        self.cheat: str | None = None
        self._bought: dict[str, float] = {}
        self._victim: str | None = None

    def estimate(self, name: str, heard: Samples) -> float:
        self._victim = self._victim or name
        a = super().estimate(name, heard)
        return 2 * a if self.cheat == "false-estimate" and name == self._victim else a

    def carry(self, stamp: Stamp, powers: Mapping[str, float]) -> None:
        self._bought = {name: self._bought.get(name, 0.0) + power for name, power in powers.items()}
        self._victim = max(self._bought, key=self._bought.__getitem__, default=None)
        share = SHARE_SENT if self.cheat == "short-transmit" else 1.0
        super().carry(stamp, {name: share * power for name, power in powers.items()})
