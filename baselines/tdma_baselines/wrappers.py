"""An environment wrapper that reports the bound."""

import functools
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, SupportsFloat, cast

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper

from tdma_baselines.certificates.bound import Bound, check_not_exceeded
from tdma_baselines.oracle import bound_on, upper_bound
from tdma_baselines.traffic.bound.fair import credit_for, gap_floor
from tdma_gym.envs.shells.vector import VectorShell
from tdma_gym.envs.traffic.record import Sendings
from tdma_gym.envs.vector import TDMATrafficVectorEnv
from tdma_gym.errors import InputError
from tdma_gym.networks.network import SILENCE, Network
from tdma_gym.networks.radio import success_chances
from tdma_gym.support.arrays import Bools
from tdma_gym.traffic.instance import Instance
from tdma_gym.traffic.packets import Episode, Traffic

_Played = Callable[[Traffic], Episode]  # gives the episode that has just ended on that traffic


class WithBound(gymnasium.Wrapper, gymnasium.utils.RecordConstructorArgs):
    """Adds `bound` and `gap` (1 − utility / bound) to an episode's last `info`.

    The observation is unchanged, so the policy still sees nothing that a solver computed. It also
    wraps our vector environments, in any autoreset mode. With traffic, the gap is that of the
    episode's `credit`, which is added too: a lucky return can exceed the bound, and it cannot.
    A utility or a credit above its bound raises `RuntimeError`, since that bound would be wrong.

    Args:
        scale_reward: Divide rewards by the bound, so that the return is 1 − gap.
        time_limit: Seconds for each network's `upper_bound`.
    """

    _known: "_Bounded | None" = None  # on the class, since older pickles lack it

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
        self._known = known = _bounded(_instance_of(self), self._time_limit, self._known)
        if terminated:
            if "objective" in info and not getattr(known.instance, "objective", None):
                raise InputError("to bound a fair objective, your environment must show `instance`")
            if isinstance(known.instance, Instance) and not hasattr(self.unwrapped, "instance"):
                _check_links(known.instance, self._episode())
            figures = known.figures(info["utility"], lambda _: self._episode())
            info = info | {key: np.float64(value) for key, value in figures.items()}
        if self._scale_reward:
            floor = known.floor
            reward = (float(reward) - terminated * floor) / (known.bound.value - floor or 1)
        return observation, reward, terminated, truncated, info

    def _episode(self) -> Episode:
        return self.get_wrapper_attr("episode")()


class VectorWithBound(VectorWrapper):
    """What `WithBound` makes of a vector environment. The new keys stand beside `utility`."""

    def __init__(self, env: VectorEnv, scale_reward: bool, time_limit: float | None) -> None:
        if not isinstance(env.unwrapped, VectorShell):
            raise InputError(
                f"{type(env.unwrapped).__name__} does not show its copies' networks: wrap one of "
                "our vector environments, or each copy inside one of Gymnasium's own"
            )
        super().__init__(env)
        self._scale_reward, self._time_limit = scale_reward, time_limit
        self._known: list[_Bounded | None] = [None] * self.num_envs
        self._bounds = np.zeros(self.num_envs)  # above their floors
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
            self._add_figures(last, terminated)
        if self._scale_reward:
            for copy in np.flatnonzero(terminated).tolist():
                rewards[copy] -= cast(_Bounded, self._known[copy]).floor
            rewards = rewards / np.where(self._bounds > 0, self._bounds, 1.0)
        return observation, rewards, terminated, truncated, info

    def action_masks(self) -> Bools:
        return self.unwrapped.action_masks()  # type: ignore[attr-defined]

    def _update_bounds(self) -> None:
        instances, known = _instances_of(self), None
        for copy in np.flatnonzero(self._maybe_new).tolist():
            # The copy before it may have the same instance, if one was given for all.
            known = _bounded(instances[copy], self._time_limit, self._known[copy], known)
            self._known[copy], self._bounds[copy] = known, known.bound.value - known.floor

    def _add_figures(self, info: dict[str, Any], ended: Bools) -> None:
        columns: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(self.num_envs))
        for copy, known in enumerate(self._known):
            if known and ended[copy]:
                played = functools.partial(self._last_episode, copy)
                for key, value in known.figures(info["utility"][copy], played).items():
                    columns[key][copy] = value
        for key, values in columns.items():
            info |= {key: values, f"_{key}": ended.copy()}

    def _last_episode(self, copy: int, traffic: Traffic) -> Episode:
        return self.unwrapped.last_episode(copy, traffic)  # type: ignore[attr-defined]


class _BoundedFrame(NamedTuple):
    """An instance of the frame problem, which is a network, with its bound."""

    instance: Network
    bound: Bound
    floor: float = 0.0  # the return from which gaps are measured

    def is_for(self, instance: Any) -> bool:
        return instance is self.instance

    def figures(self, utility: float, played: _Played) -> dict[str, float]:
        """What the last `info` of an episode gains."""
        check_not_exceeded(self.bound.value, utility, "an episode")
        return {"bound": self.bound.value, "gap": _gap(utility, self.bound.value)}


class _BoundedTraffic(NamedTuple):
    """An instance of traffic, with its bound."""

    instance: Instance
    bound: Bound
    floor: float = 0.0

    def is_for(self, instance: Any) -> bool:
        return instance is self.instance or instance.arguments() == self.instance.arguments()

    def figures(self, utility: float, played: _Played) -> dict[str, float]:
        """What the last `info` of an episode gains."""
        sent = Sendings.of(played(self.instance.traffic))
        credit = credit_for(self.instance, self.bound.prices, self.bound.intercept)(sent)
        check_not_exceeded(self.bound.value, credit, "an episode")
        gap = _gap(credit - self.floor, self.bound.value - self.floor)
        return {"bound": self.bound.value, "credit": credit, "gap": gap}


_Bounded = _BoundedFrame | _BoundedTraffic


def _instance_of(env: gymnasium.Env) -> Network | Instance:
    """What a single environment is playing."""
    inner: Any = env.unwrapped
    if isinstance(instance := getattr(inner, "instance", None), Instance):
        return instance
    network = env.get_wrapper_attr("network")
    # Someone's own environment round ours may show only the parts. A frame's bound would be wrong.
    if not hasattr(type(inner), "traffic"):
        return network
    return Instance(network, inner.traffic, links=getattr(inner, "links", None))


def _check_links(instance: Instance, episode: Episode) -> None:
    """An environment that shows only some parts may have played links that it does not show."""
    senders = np.append(instance.traffic.node, SILENCE)[episode.packet]
    for slot in np.flatnonzero((senders != SILENCE).any(axis=1)).tolist():
        net, sends = instance.network_in(slot), senders[slot] != SILENCE
        chances = success_chances(net.snr, net.threshold, senders[slot, None])
        if not np.allclose(chances[senders[slot, sends]], episode.success[slot, sends]):
            raise InputError("to bound links that change, your environment must show `instance`")


def _instances_of(envs: VectorEnv) -> Sequence[Network | Instance]:
    """What each copy of one of our vector environments is playing."""
    inner: Any = envs.unwrapped
    return inner.instances if isinstance(inner, TDMATrafficVectorEnv) else inner.networks


def _bounded(
    instance: Network | Instance, time_limit: float | None, *earlier: _Bounded | None
) -> _Bounded:
    """The instance with its bound, which is taken from an earlier one if that is the same."""
    for known in earlier:
        if known and known.is_for(instance):
            return known
    if isinstance(instance, Network):
        return _BoundedFrame(instance, upper_bound(net=instance, time_limit=time_limit))
    bound = bound_on(instance, time_limit)
    return _BoundedTraffic(instance, bound, gap_floor(instance, bound.value))


def _gap(earned: float, bound: float) -> float:
    """With a bound of 0 nothing is missed."""
    return (bound - earned) / bound if bound > 0 else 0.0


class _Known:
    """The second release pickled an instance and its bound under this name."""

    def __new__(cls, parts: dict[str, Any], bound: Bound) -> Any:
        if "traffic" in parts:
            return _BoundedTraffic(Instance(**parts), bound)
        return _BoundedFrame(parts["net"], bound)
