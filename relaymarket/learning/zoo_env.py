"""The episodes of relays and users together, for PettingZoo."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Space
from pettingzoo import ParallelEnv

from relaymarket.learning.episode import Episodes, Infos
from relaymarket.learning.gym_env import box
from relaymarket.learning.view import Observation
from relaymarket.scenario import Scenario

Observations = dict[str, Observation]
Flags = dict[str, bool]


class MarketEnv(ParallelEnv):  # type: ignore[misc]
    render_mode = None

    def __init__(self, scenario: Scenario, agents: Sequence[str]) -> None:
        self.metadata = {"name": "relaymarket_v0", "render_modes": [], "is_parallelizable": True}
        self._episodes = Episodes(scenario, agents)
        self._rng = np.random.default_rng()
        self.possible_agents = list(agents)
        self.agents: list[str] = []
        self.observation_spaces = {agent: box(self._episodes.sizes(agent)[0]) for agent in agents}
        self.action_spaces = {agent: box(self._episodes.sizes(agent)[1]) for agent in agents}

    def observation_space(self, agent: str) -> Space[Any]:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Space[Any]:
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Observations, Infos]:
        if seed is not None:
            self._rng = np.random.default_rng(seed)
        self._episodes.start(int(self._rng.integers(2**63)) if seed is None else seed)
        self.agents = list(self.possible_agents)
        return self._episodes.observe(), {agent: {} for agent in self.agents}

    def step(self, actions: dict[str, Any]) -> tuple[Observations, dict[str, float], Flags, Flags, Infos]:
        rewards, infos = self._episodes.play(actions)
        terminated, truncated = dict.fromkeys(self.agents, self._episodes.is_over), dict.fromkeys(self.agents, False)
        if self._episodes.is_over:
            self.agents = []
        return self._episodes.observe(), rewards, terminated, truncated, infos

    def action_for(self, relay: str, price: float) -> Observation:
        """The action by which a relay asks this price in the coming round, or the nearest one."""
        return np.array([self._episodes.prices[relay].action_for(price)], dtype=np.float32)
