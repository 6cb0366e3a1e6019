"""A wireless relay sells its transmit power: the solver, scenarios, studies and both nodes, for your own program."""

from importlib import import_module
from typing import TYPE_CHECKING

from relaymarket import name_clash

if TYPE_CHECKING:
    from protocol.errors import BadInput, Unreachable
    from relay_game import Outcome
    from relay_node.records import Round
    from relaymarket.launch.run_relay import run_relay
    from relaymarket.launch.run_user import run_user
    from relaymarket.learning.environments import market_env, relay_env
    from relaymarket.learning.view import as_price_rule
    from relaymarket.results.solved_rounds import load_scenario, solve_scenario
    from relaymarket.rules.game import solve, solve_relays
    from relaymarket.scenario import Scenario
    from relaymarket.study.run import run_study
    from user_node.channel import Channel
    from user_node.settlement import Settlement

__version__ = "0.1.0"
__all__ = [
    "BadInput",
    "Channel",
    "Outcome",
    "Round",
    "Scenario",
    "Settlement",
    "Unreachable",
    "as_price_rule",
    "load_scenario",
    "market_env",
    "relay_env",
    "run_relay",
    "run_study",
    "run_user",
    "solve",
    "solve_relays",
    "solve_scenario",
]

# Imported on first use, so that a user process never loads NumPy.
_HOMES = {
    "BadInput": "protocol.errors",
    "Channel": "user_node.channel",
    "Outcome": "relay_game",
    "Round": "relay_node.records",
    "Scenario": "relaymarket.scenario",
    "Settlement": "user_node.settlement",
    "Unreachable": "protocol.errors",
    "as_price_rule": "relaymarket.learning.view",
    "load_scenario": "relaymarket.results.solved_rounds",
    "market_env": "relaymarket.learning.environments",
    "relay_env": "relaymarket.learning.environments",
    "run_relay": "relaymarket.launch.run_relay",
    "run_study": "relaymarket.study.run",
    "run_user": "relaymarket.launch.run_user",
    "solve": "relaymarket.rules.game",
    "solve_relays": "relaymarket.rules.game",
    "solve_scenario": "relaymarket.results.solved_rounds",
}

name_clash.work_around()

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'relaymarket' has no attribute {name!r}")
        try:
            globals()[name] = getattr(import_module(_HOMES[name]), name)
        except ImportError as error:
            raise name_clash.explain(error) from None
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
