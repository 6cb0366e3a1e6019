"""What a trace's numbers mean: a strength, a loss or a gain, or a stand-in for a link that was not heard."""

import math
import re
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from protocol.values import read_number, read_switch
from relay_game.market import Floats
from relaymarket.readers.files import cells
from relaymarket.readers.section import Section

UNHEARD = -math.inf

_NO_VALUE = re.compile(
    r"[-+]?nan|-(?:inf(?:inity)?|∞)|#?n[/.]?a\.?|<na>|null|none|nil|-*|[x?*./]"
    r"|missing|lost|timeout|timed out|no signal|not heard|< ?-\d+(?: ?dbm)?"
)
_INFINITY = re.compile(r"\+?(?:inf(?:inity)?|∞)")
_FAR_TOO_WEAK = (200, 255, 256, 300, 999, 999.9, 999.99, 1000, 9999, 9999.9, 32767, 32768, 99999, 2**31 - 1, 2**31)
_WEAKEST = -200  # dBm. Thermal noise in 1 Hz is -174 dBm.
_NOT_A_READING = (0, -1, 127, 255)  # Drivers give these where they have no strength.
_AS_UNHEARD = "If it stands for a link that was not heard, write unheard = {:g} under [trace]."


@lru_cache(maxsize=8192)
def read_level(cell: str) -> float:
    """A cell's number, or UNHEARD for a blank or a word such as NaN."""
    text = cells.untypeset(cell).lower()
    if _NO_VALUE.fullmatch(text):
        return UNHEARD
    if _INFINITY.fullmatch(text):
        return math.inf  # As a loss this is a link that is not heard, and as a strength it is refused.
    return cells.number(cell, unit="dbm" if "m" in text else "db", otherwise="NaN for a link that was not heard")


def is_level(cell: str) -> bool:
    try:
        read_level(cell)
    except ValueError:
        return False
    return True


@dataclass
class Scale:
    """Turns the numbers of one file into gains in dB."""

    section: Section
    measure: str  # One of rssi, path_loss and gain.
    stand_ins: set[float]
    column: int  # Where a long table has the numbers, from 1.
    weakest: float = field(default=0.0, init=False)  # Of all the file's numbers above -127, in used links or not.

    @classmethod
    def of(cls, section: Section, measure: str = "rssi", column: int = 0) -> Scale:
        with section.reading() as keys:
            stated = keys.get("unheard", [])
            values = stated if isinstance(stated, list) else [stated]
            stand_ins = {math.inf if value == math.inf else read_number("unheard", value) for value in values}
            is_loss = read_switch("path_loss", keys.get("path_loss", False))
        return cls(section, "path_loss" if is_loss else measure, stand_ins, column)

    def sent(self) -> float:
        """The power in dBm against which the numbers were measured."""
        if self.measure != "rssi":
            return 0.0
        stated = self.section.need("tx_power_dbm", "Give the power that the nodes sent with.")
        with self.section.reading():
            return read_number("tx_power_dbm", stated, -300, 300)

    def note(self, level: float) -> None:
        if -127 < level < self.weakest:
            self.weakest = level

    def guess_stand_ins(self) -> set[float]:
        """The least of a signed byte is a stand-in, unless the radio does hear signals that are nearly so weak."""
        return {-127, -128} if self.measure == "rssi" and self.weakest > -115 else set()

    def gains_db(self, levels: Floats, sent: Floats | float, guessed: set[float]) -> Floats:
        """NaN stands for a number that no receiver can have seen. `problem` says why."""
        signed = -levels if self.measure == "path_loss" else levels
        unheard = np.isin(levels, [UNHEARD, *self.stand_ins, *guessed]) | np.isin(-signed, [math.inf, *_FAR_TOO_WEAK])
        possible = (signed < np.minimum(sent, 0)) & (signed > (_WEAKEST if self.measure == "rssi" else -400))
        return np.where(unheard, UNHEARD, np.where(possible & (signed != -1), signed - sent, np.nan))

    def problem(self, level: float, sent: float) -> str:
        as_unheard = _AS_UNHEARD.format(level)
        if self.measure == "path_loss":
            remedy = self._as_gains() if _WEAKEST < level < -1 else as_unheard
            return f"'{level:g}' is no path loss, which is positive and in dB. {remedy}"
        if level in _NOT_A_READING or level <= _WEAKEST or level == math.inf:
            return f"'{level:g}' is no signal strength that a receiver can have seen. {as_unheard}"
        if level < 0:
            return f"{level:g} dBm is no weaker than what was sent, {sent:g} dBm. Check tx_power_dbm. {as_unheard}"
        return (
            f"'{level:g}' is positive, but a received strength in dBm is negative. For a table of path losses in dB, "
            f"which have the opposite sign, write path_loss = true under [trace]. "
            f"Convert other units to dBm. {as_unheard}"
        )

    def _as_gains(self) -> str:
        if self.section.values.get("path_loss"):
            return "If the numbers are gains, write tx_power_dbm = 0 in place of path_loss under [trace]."
        return (
            f"If the numbers are gains, write gain in place of path_loss under [trace]: columns.gain = {self.column}."
        )
