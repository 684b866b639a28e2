"""The native vector environment as a Stable-Baselines3 `VecEnv`."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from tdma_gym.envs.registration import NODE_ID


class TDMAVecEnv(VecEnv):
    """`num_envs` compiled copies of an environment, with action masks for MaskablePPO.

    Other keywords go to the environment: `TDMAVecEnv(64, scenario="medium")`.
    """

    def __init__(
        self, num_envs: int, env_id: str = NODE_ID, seed: int | None = None, **arguments: Any
    ) -> None:
        self.env: Any = gymnasium.make_vec(
            env_id,
            num_envs,
            vectorization_mode="vector_entry_point",
            autoreset_mode=AutoresetMode.SAME_STEP,
            **arguments,
        )
        super().__init__(num_envs, self.env.single_observation_space, self.env.single_action_space)
        if seed is not None:
            self.seed(seed)

    def reset(self) -> Any:
        options = None
        if any("network" in given for given in self._options):
            options = {"network": [given.get("network") for given in self._options]}
        observation, _ = self.env.reset(seed=self._seeds[0], options=options)
        self._reset_seeds()
        self._reset_options()
        return observation

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observation, rewards, done, _, info = self.env.step(self._actions)
        infos: list[dict[str, Any]] = [
            {"action_mask": mask, "illegal_actions": illegal}
            for mask, illegal in zip(info["action_mask"], info["illegal_actions"], strict=True)
        ]
        for copy in np.flatnonzero(done):
            last = {key: rows[copy] for key, rows in info["final_info"].items() if key[0] != "_"}
            infos[copy] = last | {
                "terminal_observation": info["final_obs"][copy],
                "TimeLimit.truncated": False,
            }
        return observation, rewards.astype(np.float32), done, infos

    def close(self) -> None:
        self.env.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self.env, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise NotImplementedError("the copies are rows of one array, with no attributes to set")

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        if method_name != "action_masks":
            raise AttributeError(f"the copies have the method action_masks, not {method_name}")
        return list(self.env.action_masks()[list(self._get_indices(indices))])

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]
