"""What an operator decides about a market."""

from dataclasses import dataclass
from operator import index
from typing import SupportsIndex

from protocol.errors import BadInput
from protocol.limits import LARGEST, MAX_COUNT, MAX_SECONDS, MAX_USERS, SMALLEST
from protocol.messages import Terms
from relay_game import Policy, parse_policy


@dataclass(frozen=True)
class Settings:
    budget: float
    policy: Policy
    reprice_every: int
    users: int
    rounds: int | None
    interval: float
    deadline: float

    @classmethod
    def checked(
        cls,
        power: float,
        price: str | float = "optimal",
        reprice_every: int = 1,
        users: int = 1,
        rounds: int | None = None,
        interval: float = 1.0,
        deadline: float = 2.0,
    ) -> "Settings":
        """From what a caller gave, which may be NumPy's scalars. Raises BadInput."""
        try:
            policy = parse_policy(price)
        except ValueError as error:
            raise BadInput(str(error)) from None
        return cls(
            _real("power", power, SMALLEST, LARGEST),
            policy,
            _whole("reprice-every", reprice_every, 1, MAX_COUNT),
            _whole("users", users, 0, MAX_USERS),
            None if rounds is None else _whole("rounds", rounds, 1, MAX_COUNT),
            _real("interval", interval, 0, MAX_SECONDS),
            _real("deadline", deadline, 0.001, MAX_SECONDS),
        )

    @property
    def terms(self) -> Terms:
        return self.budget, self.policy.kind, self.policy.value, self.reprice_every  # type: ignore[return-value]


def _real(name: str, value: float, least: float, most: float) -> float:
    if not least <= float(value) <= most:
        raise BadInput(f"{name} is {value}. Give a number from {least:g} to {most:g}.")
    return float(value)


def _whole(name: str, value: SupportsIndex, least: int, most: int) -> int:
    if not (isinstance(value, SupportsIndex) and least <= index(value) <= most):
        raise BadInput(f"{name} is {value}. Give a whole number from {least} to {most:,}.")
    return index(value)
