"""A relay's settings. The command line, the Python API, the demo and the testbed all use this one list."""

import os
from collections.abc import Mapping
from dataclasses import MISSING, dataclass, field, fields
from typing import Any

from protocol.errors import BadInput
from protocol.limits import LARGEST, MAX_COUNT, MAX_SECONDS, MAX_USERS, SMALLEST
from protocol.program.values import BadKey, read_count, read_number
from relay_game import parse_policy


def _flag(default: Any, metavar: str, kind: type, help: str) -> Any:
    return field(default=default, metadata={"metavar": metavar, "kind": kind, "help": help})


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Each field is a flag of `relaymarket relay`. A bad value raises BadInput.

    >>> Settings(power=10, price="0.5x", insecure=True).as_flags()
    ['--power=10.0', '--price=0.5x', '--insecure']
    """

    bind: str = _flag("tcp://127.0.0.1:5555", "ADDRESS", str, "Where to listen for users.")
    power: float = _flag(MISSING, "P", float, "The budget of transmit power, linear.")
    price: str | float = _flag("optimal", "POLICY", str, "optimal, clearing, a number, or a multiple such as 0.5x.")
    reprice_every: int = _flag(1, "N", int, "Hold each price for N rounds.")
    users: int = _flag(1, "N", int, "Wait for this many users before round 1.")
    rounds: int | None = _flag(None, "R", int, "End the run after round R. [default: never]")
    interval: float = _flag(1, "S", float, "Seconds from the start of a round to the next.")
    deadline: float = _flag(2, "S", float, "Seconds allowed for reports, and again for verdicts.")
    ledger: str | os.PathLike[str] | None = _flag(None, "FILE", str, "Keep the rounds here, and carry on from them.")
    keys: str | os.PathLike[str] | None = _flag(None, "DIR", str, "Folder with relay.key and the users' .pub files.")
    feed: str | None = _flag(None, "ADDRESS", str, "Where to publish prices and totals for `watch`.")
    insecure: bool = _flag(False, "", bool, "Listen beyond this machine even without keys.")

    def __post_init__(self) -> None:
        """Check each value, and make it a plain one. A caller may pass NumPy's scalars, or paths."""
        try:
            parse_policy(self.price)
        except ValueError as error:
            raise BadInput(str(error)) from None
        plain = {
            "power": self._number("power", SMALLEST, LARGEST),
            "reprice_every": self._count("reprice_every", 1, MAX_COUNT),
            "users": self._count("users", 0, MAX_USERS),
            "rounds": None if self.rounds is None else self._count("rounds", 1, MAX_COUNT),
            "interval": self._number("interval", 0, MAX_SECONDS),
            "deadline": self._number("deadline", 0.001, MAX_SECONDS),
            "ledger": os.fspath(self.ledger) if self.ledger else None,
            "keys": os.fspath(self.keys) if self.keys else None,
        }
        vars(self).update(plain)

    @classmethod
    def pick(cls, arguments: Mapping[str, Any]) -> "Settings":
        """The settings among a function's arguments, or among a command's flags."""
        return cls(**{setting.name: arguments[setting.name] for setting in fields(cls) if setting.name in arguments})

    def as_flags(self) -> list[str]:
        """The words that give `relaymarket relay` these settings."""
        words = []
        for setting in fields(self):
            value = getattr(self, setting.name)
            if value != setting.default:
                words.append(flag_of(setting.name) if value is True else f"{flag_of(setting.name)}={value}")
        return words

    def _number(self, name: str, least: float, most: float) -> float:
        value = getattr(self, name)
        try:
            return read_number(name, float(value), least, most)
        except (TypeError, ValueError):
            raise BadInput(f"{name} is {value}. Give a number from {least:g} to {most:g}.") from None

    def _count(self, name: str, least: int, most: int) -> int:
        value = getattr(self, name)
        try:
            return read_count(name, value, least, most)
        except BadKey:
            raise BadInput(f"{flag_of(name)[2:]} is {value}. Give a whole number from {least} to {most:,}.") from None


def flag_of(setting: str) -> str:
    return "--" + setting.replace("_", "-")
