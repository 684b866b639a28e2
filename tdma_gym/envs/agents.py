"""One agent for each cluster: the way in to PettingZoo, and the same views on many copies."""

from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from tdma_gym.envs.shells.vector import VectorStep
from tdma_gym.envs.traffic.local import HISTORY, LocalViews, Views
from tdma_gym.envs.vector import TDMATrafficVectorEnv
from tdma_gym.errors import InputError, index_array
from tdma_gym.support.arrays import Bools

if TYPE_CHECKING:
    from tdma_gym.envs.parallel import TDMAParallelEnv

PREFIX = "local_"  # of the keys that `WithLocalViews` adds


def parallel_env(**arguments: Any) -> "TDMAParallelEnv":
    """Make `TDMATraffic-v0` on PettingZoo's parallel API, with one agent for each cluster.

    Each agent sees only its own cluster, and chooses which of its nodes sends.

    Args:
        team_reward: With the default, True, every agent gets the whole reward. With False, each
            gets its own cluster's part.
        history: How many past slots an observation shows, from 1 to 1024. The default is 16.
        flat: True makes an observation `{"observation": all the numbers, "action_mask": ...}`. The
            default is False.
        **arguments: Those three, and the arguments of `TDMATraffic-v0`.

    Returns:
        A `TDMAParallelEnv`, whose docstring describes the spaces, rewards and `info`.

    Raises:
        InputError: If an argument is unknown or invalid, or a fair objective is given with
            `team_reward=False`.

    Example:
        >>> import tdma_gym
        >>> env = tdma_gym.parallel_env(traffic="periodic")
        >>> observations, infos = env.reset(seed=0)
        >>> env.agents
        ['cluster_0', 'cluster_1', 'cluster_2', 'cluster_3']
    """
    from tdma_gym.envs.parallel import TDMAParallelEnv  # PettingZoo is loaded only now

    return TDMAParallelEnv(**arguments)


def local_part(observation: Views) -> Views:
    """Return the agents' arrays in an observation of `WithLocalViews`, without their prefix."""
    return {
        key.removeprefix(PREFIX): array
        for key, array in observation.items()
        if key.startswith(PREFIX)
    }


class WithLocalViews(VectorWrapper):
    """A wrapper that adds to a vector `TDMATraffic-v0` what each agent of `parallel_env` sees.

    Each key of an agent's observation appears beside the central ones, as `local_<key>`, with the
    shape (copies, clusters, ...). Actions, rewards and `info` stay as they are.

    Args:
        env: `TDMATraffic-v0` from `gymnasium.make_vec`, in any autoreset mode.
        history: How many past slots a view shows, from 1 to 1024. The default is 16.

    Raises:
        InputError: If `env` is another environment, or a wrapper has changed its observation, or
            `history` is out of range.
    """

    def __init__(self, env: VectorEnv, history: int = HISTORY) -> None:
        """Wrap the vector `TDMATraffic-v0`, and add each cluster's view to its spaces.

        Another environment, a changed observation or a `history` out of range raises `InputError`.
        """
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
        self._before: Views = {}  # `held` and `gain` of the observation that is being acted on
        self._ended = np.zeros(self.num_envs, bool)  # the copies that the next step restarts

    @property
    def autoreset_mode(self) -> AutoresetMode:
        """The autoreset mode of the wrapped environment."""
        return self.metadata["autoreset_mode"]

    def reset(  # type: ignore[override]
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Views, dict[str, Any]]:
        """Start new episodes, and clear the history of the copies that start.

        Args:
            seed: The seed for the wrapped environment, or None, the default.
            options: Its reset options, which may include `reset_mask`. The default is None.

        Returns:
            The central observations with the local views beside them, and `info`.
        """
        mask = (options or {}).get("reset_mask")
        central, info = self.env.reset(seed=seed, options=options)
        restarted = np.ones(self.num_envs, bool) if mask is None else np.asarray(mask)
        self._views.restart(restarted)
        self._ended[restarted] = False
        return self._with_views(central, info), info

    def step(self, actions: ArrayLike) -> VectorStep:
        """Play one slot in every copy, and add it to the agents' history.

        Args:
            actions: The choice of each cluster, (copies, clusters): 0 is silence, and i its i-th
                node.

        Returns:
            What the wrapped environment returns, with the local views added to the observations and
            to any `final_obs` in `info`.
        """
        central, rewards, terminated, truncated, info = self.env.step(actions)
        acks = info["acks"]
        if "final_info" in info:
            acks = np.where(terminated[:, None], info["final_info"]["acks"], acks)
        self._views.record(self._before, index_array("actions", actions), acks)
        if "final_obs" in info:  # the copies that ended have restarted in this same step
            self._add_final_views(info["final_obs"], terminated)
            self._views.restart(terminated)
        else:
            self._views.restart(self._ended)
            self._ended = terminated.copy()
        return self._with_views(central, info), rewards, terminated, truncated, info

    def action_masks(self) -> Bools:
        """Return the action mask as bools with a flat row for each copy, as MaskablePPO wants."""
        return self.unwrapped.action_masks()  # type: ignore[attr-defined]

    def _with_views(self, central: Views, info: dict[str, Any]) -> Views:
        """Return the whole network's observation with each cluster's own view added as `local_*`.

        Any slots that `info` shows were skipped are first added to the views' history. `held` and
        `gain` are kept, for the next `step` to work out who sent.
        """
        self._views.catch_up(info)
        self._before = {key: central[key].copy() for key in ("held", "gain")}
        local = {PREFIX + key: array for key, array in self._views.observe(central).items()}
        return dict(sorted((central | local).items()))

    def _add_final_views(self, final: np.ndarray, ended: Bools) -> None:
        """Add the local views, in place, to the `final` observations of the copies that `ended`."""
        last = final[ended]
        central = {key: np.array([one[key] for one in last]) for key in last[0]}
        for key, rows in self._views.observe(central, np.flatnonzero(ended)).items():
            for observation, row in zip(last, rows, strict=True):
                observation[PREFIX + key] = row
