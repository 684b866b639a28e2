"""An environment wrapper that reports the bound."""

from typing import Any, SupportsFloat

import gymnasium

from tdma_baselines.oracle import upper_bound
from tdma_gym.errors import InputError
from tdma_gym.network import Network


class WithBound(gymnasium.Wrapper, gymnasium.utils.RecordConstructorArgs):
    """Adds `bound` and `gap` (1 − utility / bound) to an episode's last `info`.

    The observation is unchanged, so the policy still sees nothing that a solver computed.

    Args:
        scale_reward: Divide rewards by the bound, so that the return is 1 − gap.
        time_limit: Seconds for each network's `upper_bound`.
    """

    def __init__(
        self, env: gymnasium.Env, scale_reward: bool = False, time_limit: float | None = None
    ) -> None:
        if not isinstance(env, gymnasium.Env):
            raise InputError("WithBound wraps a single environment, from gymnasium.make")
        gymnasium.utils.RecordConstructorArgs.__init__(
            self, scale_reward=scale_reward, time_limit=time_limit
        )
        gymnasium.Wrapper.__init__(self, env)
        self._scale_reward, self._time_limit = scale_reward, time_limit
        self._network: Network | None = None
        self._bound = 0.0

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        network = self.get_wrapper_attr("network")
        if network is not self._network:
            self._bound = upper_bound(network, self._time_limit).value
            self._network = network
        if terminated:
            gap = max(1 - info["utility"] / self._bound, 0.0) if self._bound else 0.0
            info = {**info, "bound": self._bound, "gap": gap}
        if self._scale_reward and self._bound:
            reward = float(reward) / self._bound
        return observation, reward, terminated, truncated, info
