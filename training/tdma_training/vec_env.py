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
    """A Stable-Baselines3 `VecEnv` of compiled copies of one of our environments.

    It has action masks for MaskablePPO. An episode's last `info` has `episode`, as behind
    `VecMonitor`, so returns are logged. A copy resets in the step that ends its episode.

    Args:
        num_envs: The number of copies.
        env_id: The environment's id. The default is `"TDMANode-v0"`.
        seed: The seed of the first `reset`. By default there is none.
        wrappers: Functions that each wrap the Gymnasium vector environment, such as `WithBound`,
            from the innermost to the outermost. By default there are none.
        **arguments: The environment's own keywords, such as `scenario="medium"`.

    Attributes:
        env: The Gymnasium vector environment, in its wrappers.

    Raises:
        InputError: If the environment refuses the value of a keyword.

    Example:
        >>> from tdma_training import TDMAVecEnv
        >>> envs = TDMAVecEnv(4, seed=0)
        >>> len(envs.reset()["gain"]), len(envs.env_method("action_masks"))
        (4, 4)
    """

    autoreset_mode = AutoresetMode.SAME_STEP  # a subclass that resets copies itself may change it

    # On the class, so that pickles from before they existed have them too.
    _next_seed: int | None = None
    _next_options: dict[str, Any] | None = None
    _returns: Any = 0.0  # of each copy's episode so far; an array from the first step on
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
        """Make the vector environment, put it in its wrappers, and set any seed of its reset."""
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
        """Set the `seed` of the next `reset`, or a random one if it is None.

        Returns:
            A seed for each copy, as Stable-Baselines3 expects. The first drives all the copies.
        """
        seeds = super().seed(seed)
        self._next_seed = seeds[0]
        return seeds

    def set_options(self, options: list[dict] | dict | None = None) -> None:
        """Set the options of the next `reset`.

        Args:
            options: One dict for all copies, or a list with a dict for each, which may be empty.
                None, the default, clears them.
        """
        if isinstance(options, list):
            keys = {key for given in options for key in given}
            self._next_options = {key: [given.get(key) for given in options] for key in keys}
        else:
            self._next_options = dict(options or {})

    def reset(self) -> Any:
        """Start a new episode in every copy, and return the observations.

        This uses up any seed and options that were set. The infos go into `reset_infos`.
        """
        seed, options = self._next_seed, self._next_options
        observation, self.reset_infos = self._listed().reset(seed=seed, options=options)
        self._next_seed = self._next_options = None
        self._returns, self._lengths = 0.0, 0
        return observation

    def step_async(self, actions: np.ndarray) -> None:
        """Keep the `actions`, one for each copy, for `step_wait` to play."""
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        """Play the actions that `step_async` was given.

        Returns:
            The observations, the rewards, which episodes ended, and an `info` for each copy. Where
            an episode ended, the observation is the next one's first, and the `info` has the
            `terminal_observation`.
        """
        observation, rewards, terminated, truncated, infos = self._listed().step(self._actions)
        done = terminated | truncated
        self._returns = self._returns + rewards
        self._lengths = self._lengths + np.ones_like(done, int)
        for copy in np.flatnonzero(done):
            # Gymnasium gives the new episode's first info, with the old one's last inside it.
            first_info = infos[copy]
            self.reset_infos[copy] = first_info
            infos[copy] = first_info.pop("final_info") | {
                "episode": self._episode_summary(copy),
                "terminal_observation": first_info.pop("final_obs"),
                "TimeLimit.truncated": bool(truncated[copy] and not terminated[copy]),
            }
        self._returns[done], self._lengths[done] = 0.0, 0
        return observation, rewards.astype(np.float32), done, infos

    def close(self) -> None:
        """Close the vector environment."""
        self.env.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """Return the attribute `attr_name` of the vector environment, once for each of `indices`.

        The default for `indices` is all copies.

        Raises:
            AttributeError: If neither the outermost wrapper nor the bare environment has it.
        """
        holder = self.env if hasattr(self.env, attr_name) else self.env.unwrapped
        return [getattr(holder, attr_name) for _ in self._copies(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """Refuse to set `attr_name` to `value` in the copies `indices`.

        Raises:
            NotImplementedError: Always, since the copies are rows of one array.
        """
        raise NotImplementedError("the copies are rows of one array, with no attributes to set")

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        """Return the action masks of some copies, which is how MaskablePPO asks for them.

        Args:
            method_name: Must be `"action_masks"`.
            *args: Are ignored.
            indices: The copy or the copies. The default is all.
            **kwargs: Are ignored.

        Raises:
            AttributeError: If any other method is named.
        """
        if method_name != "action_masks":
            raise AttributeError(f"the copies have the method action_masks, not {method_name}")
        return list(self.env.unwrapped.action_masks()[self._copies(indices)])

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        """Return False for each of `indices`: no single copy is wrapped in any `wrapper_class`."""
        return [False for _ in self._copies(indices)]

    def _episode_summary(self, copy: int | np.integer) -> dict[str, float]:
        """Return a copy's return `r` and length `l`, and the seconds `t`, as `VecMonitor` does."""
        return {
            "r": float(self._returns[copy]),
            "l": int(self._lengths[copy]),
            "t": round(time.time() - self._began, 6),
        }

    def _listed(self) -> Any:
        """Return the environment, wrapped to give a list with an `info` for each copy."""
        return gymnasium.wrappers.vector.DictInfoToList(self.env)

    def _copies(self, indices: VecEnvIndices) -> list[int]:
        """Return the copies' numbers as a list: all of them, if `indices` is None."""
        if indices is None:
            return list(range(self.num_envs))
        return [indices] if isinstance(indices, int) else list(indices)
