"""One agent for each cluster: the way in to PettingZoo, and the same views on many copies."""

from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from tdma_gym.envs.traffic.local import HISTORY, LocalViews, Views
from tdma_gym.envs.vector import TDMATrafficVectorEnv
from tdma_gym.errors import InputError, index_array
from tdma_gym.support.arrays import Bools

PREFIX = "local_"


def parallel_env(**arguments: Any) -> Any:
    """`TDMATraffic-v0` on PettingZoo's parallel API, with one agent for each cluster.

    `tdma_gym.envs.parallel.TDMAParallelEnv` documents the arguments.
    """
    from tdma_gym.envs.parallel import TDMAParallelEnv  # PettingZoo is loaded only now

    return TDMAParallelEnv(**arguments)


def local_part(observation: Views) -> Views:
    """Of an observation of `WithLocalViews`, the agents' arrays under their own keys."""
    return {
        key.removeprefix(PREFIX): array
        for key, array in observation.items()
        if key.startswith(PREFIX)
    }


class WithLocalViews(VectorWrapper):
    """Adds what each agent of `parallel_env` would see to a vector `TDMATraffic-v0`.

    Each key of an agent's observation appears beside the central ones, as `local_<key>`, with the
    shape (copies, clusters, ...). Actions, rewards and `info` stay as they are.

    Args:
        history: How many past slots a view shows.
    """

    def __init__(self, env: VectorEnv, history: int = HISTORY) -> None:
        inner = getattr(env, "unwrapped", env)
        if not isinstance(inner, TDMATrafficVectorEnv):
            raise InputError(
                f"WithLocalViews wraps the vector TDMATraffic-v0, not {type(inner).__name__}: "
                "use gymnasium.make_vec, or parallel_env for one copy"
            )
        central: Any = env.single_observation_space
        if central != inner.single_observation_space:
            raise InputError("WithLocalViews must come before wrappers that change the observation")
        super().__init__(env)
        self._views = LocalViews(central, self.num_envs, history)
        clusters = self._views.space["cluster"].shape[0]  # type: ignore[index]
        local = {PREFIX + key: batch_space(box, clusters) for key, box in self._views.space.items()}
        self.single_observation_space = spaces.Dict({**central, **local})
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self._before: Views = {}
        self._ended = np.zeros(self.num_envs, bool)

    @property
    def autoreset_mode(self) -> AutoresetMode:
        return self.metadata["autoreset_mode"]

    def reset(  # type: ignore[override]
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Views, dict[str, Any]]:
        mask = (options or {}).get("reset_mask")
        central, info = self.env.reset(seed=seed, options=options)
        restarted = np.ones(self.num_envs, bool) if mask is None else np.asarray(mask)
        self._views.restart(restarted)
        self._ended[restarted] = False
        return self._show(central, info), info

    def step(self, actions: Any) -> Any:
        central, rewards, terminated, truncated, info = self.env.step(actions)
        acks = info["acks"]
        if "final_info" in info:
            acks = np.where(terminated[:, None], info["final_info"]["acks"], acks)
        self._views.record(self._before, index_array("actions", actions), acks)
        if "final_obs" in info:
            self._extend_final(info["final_obs"], terminated)
            self._views.restart(terminated)
        else:
            self._views.restart(self._ended)
            self._ended = terminated.copy()
        return self._show(central, info), rewards, terminated, truncated, info

    def action_masks(self) -> Bools:
        return self.unwrapped.action_masks()  # type: ignore[attr-defined]

    def _show(self, central: Views, info: dict[str, Any]) -> Views:
        self._views.catch_up(info)
        self._before = {key: central[key].copy() for key in ("held", "gain")}
        local = {PREFIX + key: array for key, array in self._views.observe(central).items()}
        return dict(sorted((central | local).items()))

    def _extend_final(self, final: np.ndarray, ended: Bools) -> None:
        last = final[ended]
        central = {key: np.array([one[key] for one in last]) for key in last[0]}
        for key, rows in self._views.observe(central, np.flatnonzero(ended)).items():
            for observation, row in zip(last, rows, strict=True):
                observation[PREFIX + key] = row
