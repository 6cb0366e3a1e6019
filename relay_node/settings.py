"""A relay's settings. The command line, the Python API, the demo and the testbed all use this one list."""

import os
from collections.abc import Mapping
from dataclasses import MISSING, dataclass, field, fields
from typing import Any

from protocol.errors import BadInput
from protocol.limits import LARGEST, MAX_COUNT, MAX_OPEN_BOOK, MAX_SECONDS, MAX_USERS, SMALLEST
from protocol.rules import names_rule
from protocol.values import BadKey, flag_of, read_count, read_number
from relay_game import SCHEMES, parse_policy, parse_scheme

NETWORK_SCHEMES = [name for name, scheme in SCHEMES.items() if scheme.voluntary]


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
    price: Any = _flag(
        "optimal", "POLICY", str, "optimal, clearing, a number, a multiple such as 0.5x, or FILE.py:NAME."
    )
    scheme: Any = _flag(
        "ksbs", "SCHEME", str, f"How the power is shared: {', '.join(NETWORK_SCHEMES)}, or FILE.py:NAME."
    )
    open_book: bool = _flag(False, "", bool, "Send every report to every user. The users must ask for it too.")
    reprice_every: int = _flag(1, "N", int, "Hold each price for N rounds.")
    users: int = _flag(1, "N", int, "Wait for this many users before round 1.")
    rounds: int | None = _flag(None, "R", int, "End the run after round R. [default: never]")
    interval: float = _flag(1, "S", float, "Seconds from the start of a round to the next.")
    deadline: float = _flag(2, "S", float, "Seconds allowed for reports, and again for verdicts.")
    ledger: str | os.PathLike[str] | None = _flag(None, "FILE", str, "Keep the rounds here, and carry on from them.")
    keys: str | os.PathLike[str] | None = _flag(None, "DIR", str, "Folder with relay.key and the users' .pub files.")
    feed: str | None = _flag(None, "ADDRESS", str, "Where to publish prices and totals for `watch`.")
    feed_users: bool = _flag(False, "", bool, "Also publish each user's report, grant and verdict there.")
    insecure: bool = _flag(False, "", bool, "Listen beyond this machine even without keys.")
    air: str | None = _flag(None, "ADDRESS", str, "Estimate the channels and relay the signal through this air.")
    radio: str | None = _flag(None, "ENGINE", str, "The amplifier: numpy, gnuradio or FILE.grc. [default: the air's]")
    record: str | os.PathLike[str] | None = _flag(None, "DIR", str, "Keep the samples heard and sent here, as SigMF.")
    trace: str | os.PathLike[str] | None = _flag(None, "FILE", str, "Write every message here, decoded.")

    def __post_init__(self) -> None:
        """Check each value, and make it a plain one. A caller may pass NumPy's scalars, or paths."""
        # A researcher's rule is loaded only by the relay itself, which may be on another machine.
        if not _is_own_rule(self.price):
            parse_policy(self.price)
        if not _is_own_rule(self.scheme) and not parse_scheme(self.scheme).voluntary:
            raise BadInput(
                f"users would not pay for the grants of {self.scheme}, so it runs only in `solve` and `study`. "
                f"Use one of {', '.join(NETWORK_SCHEMES)}."
            )
        plain = {
            "power": self._number("power", SMALLEST, LARGEST),
            "reprice_every": self._count("reprice_every", 1, MAX_COUNT),
            "users": self._count("users", 0, MAX_USERS),
            "rounds": None if self.rounds is None else self._count("rounds", 1, MAX_COUNT),
            "interval": self._number("interval", 0, MAX_SECONDS),
            "deadline": self._number("deadline", 0.001, MAX_SECONDS),
            "ledger": os.fspath(self.ledger) if self.ledger else None,
            "keys": os.fspath(self.keys) if self.keys else None,
            "record": os.fspath(self.record) if self.record else None,
            "trace": os.fspath(self.trace) if self.trace else None,
            "open_book": bool(self.open_book),
        }
        vars(self).update(plain)
        if self.open_book and self.users > MAX_OPEN_BOOK:
            raise BadInput(
                f"an open book takes at most {MAX_OPEN_BOOK} users, not {self.users:,}, "
                "since each is sent every report. Use fewer, or leave out --open-book."
            )
        if (self.radio or self.record) and not self.air:
            raise BadInput("--radio and --record are for a relay with a radio. Give --air ADDRESS too.")

    @classmethod
    def pick(cls, arguments: Mapping[str, Any]) -> "Settings":
        """The settings among a function's arguments, or among a command's flags."""
        return cls(**{setting.name: arguments[setting.name] for setting in fields(cls) if setting.name in arguments})

    @property
    def has_own_rule(self) -> bool:
        return _is_own_rule(self.price) or _is_own_rule(self.scheme)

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


def _is_own_rule(value: object) -> bool:
    return callable(value) or (isinstance(value, str) and names_rule(value))
