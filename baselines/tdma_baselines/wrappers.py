"""An environment wrapper that reports the bound."""

import functools
from typing import Any, NamedTuple, SupportsFloat

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper

from tdma_baselines.bounds.bound import Bound
from tdma_baselines.oracle import upper_bound
from tdma_baselines.traffic.bound.dual import Credit
from tdma_gym.envs.traffic.quiet import Sendings
from tdma_gym.errors import InputError
from tdma_gym.instance import Instance
from tdma_gym.support.arrays import Bools, Floats
from tdma_gym.traffic import Episode


class WithBound(gymnasium.Wrapper, gymnasium.utils.RecordConstructorArgs):
    """Adds `bound` and `gap` (1 − utility / bound) to an episode's last `info`.

    The observation is unchanged, so the policy still sees nothing that a solver computed. It also
    wraps our vector environments, in any autoreset mode. With traffic, the gap is that of the
    episode's `credit`, which is added too: a lucky return can exceed the bound, and it cannot.

    Args:
        scale_reward: Divide rewards by the bound, so that the return is 1 − gap.
        time_limit: Seconds for each network's `upper_bound`.
    """

    _known: "_Known | None" = None  # on the class, since older pickles lack it

    def __init__(
        self, env: gymnasium.Env, scale_reward: bool = False, time_limit: float | None = None
    ) -> None:
        if not isinstance(env, gymnasium.Env):
            raise InputError("WithBound wraps an environment from gymnasium.make or make_vec")
        gymnasium.utils.RecordConstructorArgs.__init__(
            self, scale_reward=scale_reward, time_limit=time_limit
        )
        gymnasium.Wrapper.__init__(self, env)
        self._scale_reward, self._time_limit = scale_reward, time_limit

    # Shows the signature of `__init__`: only unpickling omits `env`.
    @functools.wraps(__init__, assigned=())  # type: ignore[misc]
    def __new__(
        cls, env: Any = None, scale_reward: bool = False, time_limit: float | None = None
    ) -> Any:
        if isinstance(env, VectorEnv):
            return VectorWithBound(env, scale_reward, time_limit)
        return super().__new__(cls)

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        self._known = _bound_of(_episode(self), self._time_limit, self._known)
        bound = self._known.bound.value
        if terminated:
            info = {**info, "bound": np.float64(bound)}
            if "traffic" in self._known.episode:
                info["credit"] = np.float64(self._known.credit(self.get_wrapper_attr("episode")()))
            info["gap"] = _gap(info.get("credit", info["utility"]), bound)
        if self._scale_reward and bound:
            reward = float(reward) / bound
        return observation, reward, terminated, truncated, info


class VectorWithBound(VectorWrapper):
    """What `WithBound` makes of a vector environment. The new keys stand beside `utility`."""

    def __init__(self, env: VectorEnv, scale_reward: bool, time_limit: float | None) -> None:
        if not hasattr(type(env.unwrapped), "networks"):
            raise InputError(
                f"{type(env.unwrapped).__name__} does not show its copies' networks: wrap one of "
                "our vector environments, or each copy inside one of Gymnasium's own"
            )
        super().__init__(env)
        self._scale_reward, self._time_limit = scale_reward, time_limit
        self._known: list[_Known | None] = [None] * self.num_envs
        self._bounds = np.zeros(self.num_envs)
        self._ended = np.zeros(self.num_envs, bool)
        self._maybe_new = np.ones(self.num_envs, bool)

    @property
    def autoreset_mode(self) -> AutoresetMode:
        return self.metadata["autoreset_mode"]

    def reset(self, **arguments: Any) -> tuple[Any, dict[str, Any]]:  # type: ignore[override]
        self._maybe_new[:] = True
        return self.env.reset(**arguments)

    def step(self, actions: Any) -> Any:
        self._update_bounds()  # first, since the step may replace the episodes that it ends
        observation, rewards, terminated, truncated, info = self.env.step(actions)
        # A copy starts again in the step that ends it or in the next, depending on the mode.
        ended = terminated | truncated
        self._maybe_new, self._ended = ended | self._ended, ended
        if terminated.any():
            last = info["final_info"] if self.autoreset_mode == AutoresetMode.SAME_STEP else info
            bounds = np.where(terminated, self._bounds, 0.0)
            last |= {"bound": bounds, "_bound": terminated.copy()}
            if hasattr(type(self.unwrapped), "traffics"):
                last |= {"credit": self._credits(terminated), "_credit": terminated.copy()}
            earned = last.get("credit", last["utility"])
            last |= {"gap": _gap(earned, bounds), "_gap": terminated.copy()}
        if self._scale_reward:
            rewards = rewards / np.where(self._bounds > 0, self._bounds, 1.0)
        return observation, rewards, terminated, truncated, info

    def action_masks(self) -> Bools:
        return self.unwrapped.action_masks()  # type: ignore[attr-defined]

    def _credits(self, ended: Bools) -> Floats:
        env: Any = self.unwrapped
        credits = np.zeros(self.num_envs)
        for copy, known in enumerate(self._known):
            if known and ended[copy]:
                credits[copy] = known.credit(env.last_episode(copy, known.episode["traffic"]))
        return credits

    def _update_bounds(self) -> None:
        known = None
        for copy in np.flatnonzero(self._maybe_new).tolist():
            # The copy before it may have the same network, if one was given for all.
            known = _bound_of(_episode(self, copy), self._time_limit, self._known[copy], known)
            self._known[copy], self._bounds[copy] = known, known.bound.value


class _Known(NamedTuple):
    episode: dict[str, Any]
    bound: Bound

    def credit(self, played: Episode) -> float:
        net, traffic = self.episode["net"], self.episode["traffic"]
        return Credit(Instance(net, traffic), self.bound.prices)(Sendings.of(played))


def _episode(env: Any, copy: int | None = None) -> dict[str, Any]:
    """What `upper_bound` needs of the current episode: a single environment's or a copy's."""
    kind = type(env.unwrapped)
    if copy is None:
        episode = {"net": env.get_wrapper_attr("network")}
        return episode | {"traffic": env.unwrapped.traffic} if hasattr(kind, "traffic") else episode
    episode = {"net": env.unwrapped.networks[copy]}
    if hasattr(kind, "traffics"):
        episode["traffic"] = env.unwrapped.traffics[copy]
    return episode


def _bound_of(episode: dict[str, Any], time_limit: float | None, *earlier: _Known | None) -> _Known:
    """The episode's bound, which is taken from an earlier one if that had the same objects."""
    for known in earlier:
        if known and all(known.episode[name] is part for name, part in episode.items()):
            return known
    return _Known(episode, upper_bound(**episode, time_limit=time_limit))


def _gap(utility: Any, bound: Any) -> Any:
    """For numbers or arrays. With a bound of 0 nothing is missed."""
    return np.maximum(bound - utility, 0.0) / np.where(bound > 0, bound, 1.0)
