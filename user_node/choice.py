"""Which of several relays a user buys from. Its process and `solve` both ask here, once a round."""

from collections.abc import Callable, Collection, Mapping

from user_node.channel import Channel
from user_node.settlement import Settlement

# It takes the user's channel towards each relay, whose d is the direct link alone, and its latest settlement with each,
# both by the relay's name and in the scenario's order. It gives the names of the relays to buy from. Towards a relay
# that is away, a and b are 0.
Choice = Callable[[Mapping[str, Channel], Mapping[str, Settlement | None]], Collection[str]]


def every_relay(channels: Mapping[str, Channel], last: Mapping[str, Settlement | None]) -> list[str]:
    return list(channels)


def strongest_relay(channels: Mapping[str, Channel], last: Mapping[str, Settlement | None]) -> list[str]:
    """The relay with the largest b. Of equals it is the first.

    If that relay's last grant was rejected, the next is chosen too. The first is still asked, to see whether it mends.

    >>> strongest_relay({"north": Channel(4, 0.6), "south": Channel(2.5, 0.9)}, {})
    ['south']
    """
    chosen = []
    for relay in sorted(channels, key=lambda relay: -channels[relay].b):
        chosen.append(relay)
        settlement = last.get(relay)
        if not (settlement and settlement.is_disputed):
            break
    return chosen


CHOICES: dict[str, Choice] = {"all": every_relay, "strongest": strongest_relay}
