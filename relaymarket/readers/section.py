"""A group of keys, such as a user's, that remembers where each was written, so that an error can point there."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from protocol.errors import BadInput
from protocol.text import plain
from protocol.values import BadKey
from relaymarket.readers.channel_keys import GAIN_KEYS, POWER_KEYS, did_you_mean
from user_node.channel import GAINS, SNR_KEYS

PROGRAM_KEYS = ("command", "files", "beside", "external")
# These go with every way of stating a channel.
ANY_USER_KEYS = ("name", "host", "strategy", "weight", "utility", "column", *PROGRAM_KEYS)
MOTION_KEYS = ("velocity", "destination_velocity")
POINT_KEYS = ("position", "destination")
USER_KEYS = (*ANY_USER_KEYS, *SNR_KEYS, *POWER_KEYS, *GAIN_KEYS, *POINT_KEYS, "node", *MOTION_KEYS)
AMPLITUDE_KEYS = ("f", "g", "h")
RECORDED_KEYS = (*AMPLITUDE_KEYS, *SNR_KEYS, *POWER_KEYS, *GAIN_KEYS, *POINT_KEYS)
# Where there are several relays, only these can differ from one to the next.
PER_RELAY_KEYS = ("a", "b", "f", "g", "gain_to_relay", "gain_to_relay_db", "gain_from_relay", "gain_from_relay_db")

_SPELLINGS = (POWER_KEYS, *((key, f"{key}_db") for key in (*GAINS, "k_factor")))


def spellings(key: str) -> tuple[str, ...]:
    """The keys that state the same thing as this one, itself among them."""
    return next((group for group in _SPELLINGS if key in group), (key,))


def unknown_key(key: str, known: Collection[str], noun: str = "key") -> str:
    """What to tell someone who wrote a key that does not exist."""
    if hint := did_you_mean(key, known):
        return f"there is no such {noun}. {hint}"
    return f"there is no such {noun}. Take it out, or use one of {', '.join(known)}."


@dataclass
class Section:
    """The top of a scenario, one of its tables, or one user."""

    place: str
    values: dict[str, object] = field(default_factory=dict)
    places: dict[str, str] = field(default_factory=dict)  # For keys that were written somewhere else.
    noun: str = "key"

    def place_of(self, key: str) -> str:
        return self.places.get(key) or f"{self.place}, {self.noun} {plain(key[:60])}"

    def error(self, key: str, problem: str) -> BadInput:
        return BadInput(f"{self.place_of(key)}: {problem}")

    @contextmanager
    def reading(self) -> Iterator[dict[str, object]]:
        """Gives the values, and turns a BadKey into an error that says where the key is."""
        try:
            yield self.values
        except BadKey as error:
            problem = error.problem
            if self.noun == "column" and error.key not in self.places:
                problem = problem.replace("name it", "name the column")
            raise self.error(error.key, problem) from None

    def set(self, key: str, value: object, place: str) -> None:
        """Replaces the key, in whichever spelling it had."""
        for spelling in spellings(key):
            self.values.pop(spelling, None)
        self.values[key], self.places[key] = value, place

    def copy(self) -> Section:
        return Section(self.place, dict(self.values), dict(self.places), self.noun)

    def need(self, key: str, remedy: str) -> object:
        if key not in self.values:
            raise self.error(key, f"it is missing. {remedy}")
        return self.values[key]

    def text(self, key: str) -> str | None:
        value = self.values.get(key)
        if value is None or (isinstance(value, str) and value.strip() and plain(value) == value):
            return value
        hint = " Write a path with /." if isinstance(value, str) and "file" in key else ""
        raise self.error(key, f"{value!r:.60} will not do. Write one line of text, in quotes.{hint}")
