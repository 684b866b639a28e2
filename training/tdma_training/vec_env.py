"""A native vector environment as a Stable-Baselines3 `VecEnv`."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from tdma_gym.envs.registration import NODE_ID


class TDMAVecEnv(VecEnv):
    """`num_envs` compiled copies of an environment, with action masks for MaskablePPO.

    An episode's last `info` has `episode`, as behind `VecMonitor`, so returns are logged.
    `wrappers` go round the vector environment, which resets in the same step. Other keywords go to
    the environment: `TDMAVecEnv(64, scenario="medium", wrappers=[WithBound])`.
    """

    autoreset_mode = AutoresetMode.SAME_STEP  # a subclass that resets copies itself may change it

    # On the class, so that pickles from before they existed have them too.
    _next_seed: int | None = None
    _next_options: dict[str, Any] | None = None
    _returns: Any = 0.0
    _lengths: Any = 0
    _began = time.time()

    def __init__(
        self,
        num_envs: int,
        env_id: str = NODE_ID,
        seed: int | None = None,
        *,
        wrappers: Sequence[Callable[[VectorEnv], VectorEnv]] = (),
        **arguments: Any,
    ) -> None:
        self.env: Any = gymnasium.make_vec(
            env_id,
            num_envs,
            vectorization_mode="vector_entry_point",
            autoreset_mode=self.autoreset_mode,
            **arguments,
        )
        for wrapper in wrappers:
            self.env = wrapper(self.env)
        super().__init__(num_envs, self.env.single_observation_space, self.env.single_action_space)
        self._began = time.time()
        if seed is not None:
            self.seed(seed)

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        """For the next `reset`. The first of the seeds drives all copies."""
        seeds = super().seed(seed)
        self._next_seed = seeds[0]
        return seeds

    def set_options(self, options: list[dict] | dict | None = None) -> None:
        """For the next `reset`: one dict for all copies, or a list with one each, maybe empty."""
        if isinstance(options, list):
            keys = {key for given in options for key in given}
            self._next_options = {key: [given.get(key) for given in options] for key in keys}
        else:
            self._next_options = dict(options or {})

    def reset(self) -> Any:
        seed, options = self._next_seed, self._next_options
        observation, self.reset_infos = self._listed().reset(seed=seed, options=options)
        self._next_seed = self._next_options = None
        self._returns, self._lengths = 0.0, 0
        return observation

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observation, rewards, terminated, truncated, infos = self._listed().step(self._actions)
        done = terminated | truncated
        self._returns = self._returns + rewards
        self._lengths = self._lengths + np.ones_like(done, int)
        for copy in np.flatnonzero(done):
            episode = {"r": float(self._returns[copy]), "l": int(self._lengths[copy])}
            self.reset_infos[copy] = first = infos[copy]
            infos[copy] = first.pop("final_info") | {
                "episode": episode | {"t": round(time.time() - self._began, 6)},
                "terminal_observation": first.pop("final_obs"),
                "TimeLimit.truncated": bool(truncated[copy] and not terminated[copy]),
            }
        self._returns[done], self._lengths[done] = 0.0, 0
        return observation, rewards.astype(np.float32), done, infos

    def close(self) -> None:
        self.env.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        holder = self.env if hasattr(self.env, attr_name) else self.env.unwrapped
        return [getattr(holder, attr_name) for _ in self._copies(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise NotImplementedError("the copies are rows of one array, with no attributes to set")

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        if method_name != "action_masks":
            raise AttributeError(f"the copies have the method action_masks, not {method_name}")
        return list(self.env.unwrapped.action_masks()[self._copies(indices)])

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._copies(indices)]

    def _listed(self) -> Any:
        """The environment with an `info` for each copy, as Stable-Baselines3 has them."""
        return gymnasium.wrappers.vector.DictInfoToList(self.env)

    def _copies(self, indices: VecEnvIndices) -> list[int]:
        if indices is None:
            return list(range(self.num_envs))
        return [indices] if isinstance(indices, int) else list(indices)
