"""A relay's settings. The command line, the Python API, the demo and the testbed all use this one list."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from protocol.combinations import refuse_clashes
from protocol.errors import BadInput
from protocol.limits import MAX_COUNT, MAX_SECONDS, MAX_USERS
from protocol.rule_names import is_own_rule
from protocol.terms import Terms, flag, flags_of
from protocol.values import count_setting, number_setting
from relay_game import SCHEMES, parse_scheme

NETWORK_SCHEMES = [name for name, scheme in SCHEMES.items() if scheme.voluntary]


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The market's terms, and how this relay runs it. Each other field is a flag. A bad value raises BadInput."""

    terms: Terms
    bind: str = flag("tcp://127.0.0.1:5555", "ADDRESS", str, "Where to listen for users.")
    users: int = flag(1, "N", int, "Wait for this many users before round 1.")
    rounds: int | None = flag(None, "R", int, "End the run after round R. [default: never]")
    interval: float = flag(1, "S", float, "Seconds from the start of a round to the next.")
    deadline: float = flag(2, "S", float, "Seconds allowed for reports, and again for verdicts.")
    ledger: str | None = flag(None, "FILE", str, "Keep the rounds here, and carry on from them.")
    keys: str | None = flag(None, "DIR", str, "Folder with relay.key and the users' .pub files.")
    feed: str | None = flag(None, "ADDRESS", str, "Where to publish prices and totals for `watch`.")
    feed_users: bool = flag(False, "", bool, "Also publish each user's report, grant and verdict there.")
    insecure: bool = flag(False, "", bool, "Listen beyond this machine even without keys.")
    air: str | None = flag(None, "ADDRESS", str, "Estimate the channels and relay the signal through this air.")
    radio: str | None = flag(None, "ENGINE", str, "The amplifier: numpy, gnuradio or FILE.grc. [default: the air's]")
    record: str | None = flag(None, "DIR", str, "Keep the samples heard and sent here, as SigMF.")
    trace: str | None = flag(None, "FILE", str, "Write every message here, decoded.")

    def __post_init__(self) -> None:
        """Check each value, and make it a plain one. A caller may pass NumPy's scalars, or paths."""
        scheme = self.terms.scheme
        if not is_own_rule(scheme) and not parse_scheme(scheme).voluntary:
            raise BadInput(
                f"users would not pay for the grants of {scheme}, so it runs only in `solve` and `study`. "
                f"Use one of {', '.join(NETWORK_SCHEMES)}."
            )
        plain = {
            "users": count_setting("users", self.users, 0, MAX_USERS),
            "rounds": None if self.rounds is None else count_setting("rounds", self.rounds, 1, MAX_COUNT),
            "interval": number_setting("interval", self.interval, 0, MAX_SECONDS),
            "deadline": number_setting("deadline", self.deadline, 0.001, MAX_SECONDS),
            "ledger": os.fspath(self.ledger) if self.ledger else None,
            "keys": os.fspath(self.keys) if self.keys else None,
            "record": os.fspath(self.record) if self.record else None,
            "trace": os.fspath(self.trace) if self.trace else None,
        }
        vars(self).update(plain)
        refuse_clashes(self.terms, self.users)
        if (self.radio or self.record) and not self.air:
            raise BadInput("--radio and --record are for a relay with a radio. Give --air ADDRESS too.")

    @classmethod
    def pick(cls, arguments: Mapping[str, Any]) -> Settings:
        """The settings among a function's arguments, or among a command's flags.

        >>> Settings.pick({"power": 10, "price": "0.5x", "users": 3, "on_round": print}).terms.price
        '0.5x'
        """
        own = {name: arguments[name] for name in flags_of(cls) if name in arguments}
        return cls(terms=Terms.pick(arguments), **own)
