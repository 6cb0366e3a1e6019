"""One relay's episodes, for Gymnasium."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.spaces import Box, Space

from relaymarket.learning.episode import Episodes
from relaymarket.learning.view import Observation
from relaymarket.scenario import Scenario


def box(size: int) -> Space[Any]:
    return Box(-1, 1, (size,), np.float32)


class RelayEnv(gymnasium.Env[Observation, Any]):
    def __init__(self, scenario: Scenario, relay: str) -> None:
        self._episodes, self._relay = Episodes(scenario, [relay]), relay
        self.observation_space, self.action_space = map(box, self._episodes.sizes(relay))
        self.spec = EnvSpec(
            "relaymarket/Relay-v0", f"{__name__}:RelayEnv", kwargs={"scenario": scenario, "relay": relay}
        )

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        super().reset(seed=seed)
        self._episodes.start(int(self.np_random.integers(2**63)) if seed is None else seed)
        return self._episodes.observe()[self._relay], {}

    def step(self, action: Any) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        rewards, infos = self._episodes.play({self._relay: action})
        seen = self._episodes.observe()[self._relay]
        return seen, rewards[self._relay], self._episodes.is_over, False, infos[self._relay]

    def action_for(self, price: float) -> Observation:
        """The action that asks this price in the coming round, or the nearest one."""
        return np.array([self._episodes.prices[self._relay].action_for(price)], dtype=np.float32)
