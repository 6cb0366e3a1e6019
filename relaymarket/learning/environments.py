"""The two public functions. They import Gymnasium and PettingZoo only when they are called."""

# With this, `inspect.signature` need not find the classes that are imported only for type checkers.
from __future__ import annotations

import os
import sys
from collections.abc import Iterable
from importlib.util import find_spec
from typing import TYPE_CHECKING

from protocol.errors import BadInput
from protocol.text import first_few
from relaymarket.learning.episode import relay_names
from relaymarket.scenario import Scenario, load

if TYPE_CHECKING:
    from relaymarket.learning.gym_env import RelayEnv
    from relaymarket.learning.zoo_env import MarketEnv


def relay_env(scenario: Scenario | str | os.PathLike[str], relay: str | None = None) -> RelayEnv:
    """A Gymnasium environment, in which the action sets a relay's price and the reward is its profit.

    Of several relays the agent is the first, or the one named. The others price as the scenario says.
    """
    _require("gymnasium")
    from relaymarket.learning.gym_env import RelayEnv

    loaded = scenario if isinstance(scenario, Scenario) else load(scenario)
    names = relay_names(loaded)
    if relay not in (None, *names):
        raise BadInput(f"{loaded.path} has no relay {relay!r:.40}. Choose from {first_few(names, 10)}.")
    return RelayEnv(loaded, relay or names[0])


def market_env(scenario: Scenario | str | os.PathLike[str], agents: Iterable[str] | None = None) -> MarketEnv:
    """A parallel PettingZoo environment, in which relays set prices and users choose what to report.

    `agents` names relays and users, and by default every relay. A scenario's only relay is called "relay".
    """
    if sys.version_info >= (3, 15) and not find_spec("pettingzoo"):
        raise BadInput("this environment needs PettingZoo, which has no release for this Python. Use Python 3.14.")
    _require("pettingzoo")
    from relaymarket.learning.zoo_env import MarketEnv

    loaded = scenario if isinstance(scenario, Scenario) else load(scenario)
    if agents is None:
        agents = relay_names(loaded)
    return MarketEnv(loaded, [agents] if isinstance(agents, str) else list(agents))


def _require(package: str) -> None:
    if not find_spec(package):
        raise BadInput(f"this environment needs {package}. In relaymarket's folder, run: pip install '.[learning]'")
