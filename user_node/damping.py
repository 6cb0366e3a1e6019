"""Keeps three or more relays that move at the same instant from all overshooting, round after round."""

LEAST_SHARE = 0.5


class Damping:
    """Follows a value at once while it moves one way, and by part of each step while it swings.

    This is Aitken's relaxation, so a value that comes to rest is followed exactly.

    >>> damping = Damping(0.0)
    >>> [damping.follow(value) for value in (2, 4, 2, 3)]
    [2.0, 4.0, 3.0, 3.0]
    """

    def __init__(self, value: float) -> None:
        self._value = value
        self._share = 1.0
        self._gap = 0.0

    def follow(self, target: float) -> float:
        gap, before = target - self._value, self._gap
        if gap * before < 0 or abs(gap) < abs(before):
            self._share = min(max(self._share * before / (before - gap), LEAST_SHARE), 1.0)
        self._gap = gap
        self._value += self._share * gap
        return self._value
