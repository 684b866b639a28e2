"""An environment wrapper that reports the bound."""

import functools
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, SupportsFloat, cast

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from numpy.typing import ArrayLike

from tdma_baselines.certificates.bound import Bound, check_not_exceeded
from tdma_baselines.oracle import bound_on, upper_bound
from tdma_baselines.traffic.bound.fair import credit_for, gap_origin
from tdma_gym.envs.shells.vector import VectorShell
from tdma_gym.envs.traffic.record import Sendings
from tdma_gym.envs.vector import TDMATrafficVectorEnv
from tdma_gym.errors import InputError
from tdma_gym.networks.network import SILENCE, Network
from tdma_gym.networks.radio import success_chances
from tdma_gym.support.arrays import Bools, Floats
from tdma_gym.traffic.instance import Instance
from tdma_gym.traffic.packets import Episode, Traffic

# Gives the episode that has just ended on that traffic.
_EpisodeGetter = Callable[[Traffic], Episode]


class WithBound(gymnasium.Wrapper, gymnasium.utils.RecordConstructorArgs):
    """A wrapper that adds `bound` and `gap` (1 − utility / bound) to an episode's last `info`.

    The observation is unchanged, so the policy still sees nothing that a solver computed. With
    traffic, the gap is that of the episode's `credit`, which is added too: a lucky return can
    exceed the bound, and the credit cannot.

    Args:
        env: One of our environments, or one of our vector environments in any autoreset mode.
        scale_reward: Whether to divide rewards by the bound, so that the return is 1 − gap. False
            by default.
        time_limit: Seconds for each instance's `upper_bound`: 60 by default.

    Raises:
        InputError: If `env` is not an environment, or is a vector environment that is not ours.
    """

    # The latest instance with its bound. It is on the class, since older pickles lack it.
    _known: "_Bounded | None" = None

    def __init__(
        self, env: gymnasium.Env, scale_reward: bool = False, time_limit: float | None = None
    ) -> None:
        """Wrap `env` and keep the options; raise `InputError` if it is no Gymnasium environment."""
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
        cls,
        env: gymnasium.Env | VectorEnv | None = None,
        scale_reward: bool = False,
        time_limit: float | None = None,
    ) -> Any:
        """Make a `VectorWithBound` for a vector environment, and otherwise a `WithBound`."""
        if isinstance(env, VectorEnv):
            return VectorWithBound(env, scale_reward, time_limit)
        return super().__new__(cls)

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        """Step the environment with `action`, and add the bound and the gap if the episode ends.

        Returns:
            Gymnasium's (observation, reward, terminated, truncated, info).

        Raises:
            InputError: If an environment of your own has a fair objective or links that change, and
                does not show them as its `instance`.
            RuntimeError: If a utility or a credit is above its bound, since that bound would be
                wrong.
        """
        observation, reward, terminated, truncated, info = self.env.step(action)
        known = _with_bound(_instance_of(self), self._time_limit, self._known)
        self._known = known
        if terminated:
            self._check_nothing_hidden(known.instance, info)
            figures = known.figures(info["utility"], lambda _: self._episode())
            info = info | {key: np.float64(value) for key, value in figures.items()}
        if self._scale_reward:
            above_origin = float(reward) - terminated * known.origin
            reward = above_origin / (known.bound.value - known.origin or 1)
        return observation, reward, terminated, truncated, info

    def _check_nothing_hidden(self, instance: Network | Instance, info: dict[str, Any]) -> None:
        """Raise `InputError` if the episode had an objective or links that `instance` lacks."""
        if "objective" in info and not getattr(instance, "objective", None):
            raise InputError("to bound a fair objective, your environment must show `instance`")
        if isinstance(instance, Instance) and not hasattr(self.unwrapped, "instance"):
            _check_links(instance, self._episode())

    def _episode(self) -> Episode:
        """Return the record of the episode that the environment has just played."""
        return self.get_wrapper_attr("episode")()


class VectorWithBound(VectorWrapper):
    """The form of `WithBound` for a vector environment. Its keys stand beside `utility`."""

    def __init__(self, env: VectorEnv, scale_reward: bool, time_limit: float | None) -> None:
        """Wrap `env`, with no bounds yet; raise `InputError` if it is not a vector form of ours."""
        if not isinstance(env.unwrapped, VectorShell):
            raise InputError(
                f"{type(env.unwrapped).__name__} does not show its copies' networks: wrap one of "
                "our vector environments, or each copy inside one of Gymnasium's own"
            )
        super().__init__(env)
        self._scale_reward, self._time_limit = scale_reward, time_limit
        self._known: list[_Bounded | None] = [None] * self.num_envs
        self._bounds = np.zeros(self.num_envs)  # each copy's, above its origin
        self._ended = np.zeros(self.num_envs, bool)  # in the last step
        self._maybe_new = np.ones(self.num_envs, bool)  # whose instance may have changed

    @property
    def autoreset_mode(self) -> AutoresetMode:
        """The wrapped environment's way of starting a copy again when its episode ends."""
        return self.metadata["autoreset_mode"]

    def reset(self, **arguments: Any) -> tuple[Any, dict[str, Any]]:  # type: ignore[override]
        """Reset the environment, and note that every copy may have a new instance."""
        self._maybe_new[:] = True
        return self.env.reset(**arguments)

    def step(self, actions: ArrayLike) -> tuple[Any, Floats, Bools, Bools, dict[str, Any]]:
        """Step every copy, and add to `info` the bound and the gap of each episode that terminates.

        With traffic the credit is added too. With `scale_reward`, rewards are scaled so that
        reaching the bound returns 1. Raises `RuntimeError` if a utility or a credit is above its
        bound.
        """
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
                rewards[copy] -= cast(_Bounded, self._known[copy]).origin
            rewards = rewards / np.where(self._bounds > 0, self._bounds, 1.0)
        return observation, rewards, terminated, truncated, info

    def action_masks(self) -> Bools:
        """Return which actions each copy may take now."""
        return self.unwrapped.action_masks()  # type: ignore[attr-defined]

    def _update_bounds(self) -> None:
        """Find and store the bound for each copy whose instance may have changed."""
        instances, known = _instances_of(self), None
        for copy in np.flatnonzero(self._maybe_new).tolist():
            # The copy before it may have the same instance, if one was given for all.
            known = _with_bound(instances[copy], self._time_limit, self._known[copy], known)
            self._known[copy], self._bounds[copy] = known, known.bound.value - known.origin

    def _add_figures(self, info: dict[str, Any], ended: Bools) -> None:
        """Add each ended episode's bound, gap and any credit to `info`, with Gymnasium's masks."""
        columns: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(self.num_envs))
        for copy, known in enumerate(self._known):
            if known and ended[copy]:
                played = functools.partial(self._last_episode, copy)
                for key, value in known.figures(info["utility"][copy], played).items():
                    columns[key][copy] = value
        for key, values in columns.items():
            info |= {key: values, f"_{key}": ended.copy()}

    def _last_episode(self, copy: int, traffic: Traffic) -> Episode:
        """Return the record of the episode that a copy has just ended on this traffic."""
        return self.unwrapped.last_episode(copy, traffic)  # type: ignore[attr-defined]


class _BoundedFrame(NamedTuple):
    """An instance of the frame problem, which is a network, with its bound."""

    instance: Network
    bound: Bound
    origin: float = 0.0  # the return from which gaps are measured

    def is_for(self, instance: Network | Instance) -> bool:
        """Return whether this bound was made for that very network."""
        return instance is self.instance

    def figures(self, utility: float, played: _EpisodeGetter) -> dict[str, float]:
        """Return the `bound` and the `gap` for the last `info` of an episode with this utility.

        `played` is ignored. Raises `RuntimeError` if the utility is above the bound.
        """
        check_not_exceeded(self.bound.value, utility, "an episode")
        return {"bound": self.bound.value, "gap": _gap(utility, self.bound.value)}


class _BoundedTraffic(NamedTuple):
    """An instance of traffic, with its bound."""

    instance: Instance
    bound: Bound
    origin: float = 0.0  # the return from which gaps are measured

    def is_for(self, instance: Network | Instance) -> bool:
        """Return whether this bound was made for that instance, or one with the same parts."""
        if instance is self.instance:
            return True
        return cast(Instance, instance).arguments() == self.instance.arguments()

    def figures(self, utility: float, played: _EpisodeGetter) -> dict[str, float]:
        """Return the `bound`, `credit` and `gap` for the last `info` of an episode that has ended.

        `played(traffic)` gives that episode's record. The credit is its value with most of the
        fading's luck taken out, and the gap is the credit's: `utility` is ignored. Raises
        `RuntimeError` if the credit is above the bound.
        """
        sent = Sendings.of(played(self.instance.traffic))
        credit = credit_for(self.instance, self.bound.prices, self.bound.intercept)(sent)
        check_not_exceeded(self.bound.value, credit, "an episode")
        gap = _gap(credit - self.origin, self.bound.value - self.origin)
        return {"bound": self.bound.value, "credit": credit, "gap": gap}


_Bounded = _BoundedFrame | _BoundedTraffic


def _instance_of(env: gymnasium.Env) -> Network | Instance:
    """Return what a single environment is playing: a frame's network, or an instance of traffic."""
    inner: Any = env.unwrapped
    if isinstance(instance := getattr(inner, "instance", None), Instance):
        return instance
    network = env.get_wrapper_attr("network")
    # Someone's own environment round ours may show only the parts. A frame's bound would be wrong.
    if not hasattr(type(inner), "traffic"):
        return network
    return Instance(network, inner.traffic, links=getattr(inner, "links", None))


def _check_links(instance: Instance, episode: Episode) -> None:
    """Raise `InputError` if the episode's success chances are not those of the instance's links.

    An environment that shows only some parts may have played links that it does not show.
    """
    senders = np.append(instance.traffic.node, SILENCE)[episode.packet]
    for slot in np.flatnonzero((senders != SILENCE).any(axis=1)).tolist():
        net, sends = instance.network_in(slot), senders[slot] != SILENCE
        chances = success_chances(net.snr, net.threshold, senders[slot, None])
        if not np.allclose(chances[senders[slot, sends]], episode.success[slot, sends]):
            raise InputError("to bound links that change, your environment must show `instance`")


def _instances_of(envs: VectorEnv) -> Sequence[Network | Instance]:
    """Return the network or the instance that each copy of a vector environment is playing."""
    inner: Any = envs.unwrapped
    return inner.instances if isinstance(inner, TDMATrafficVectorEnv) else inner.networks


def _with_bound(
    instance: Network | Instance, time_limit: float | None, *earlier: _Bounded | None
) -> _Bounded:
    """Return the instance with its bound, which is reused if one of the `earlier` is for it.

    Otherwise it is found afresh, within `time_limit` seconds.
    """
    for known in earlier:
        if known and known.is_for(instance):
            return known
    if isinstance(instance, Network):
        return _BoundedFrame(instance, upper_bound(net=instance, time_limit=time_limit))
    bound = bound_on(instance, time_limit)
    return _BoundedTraffic(instance, bound, gap_origin(instance, bound.value))


def _gap(earned: float, bound: float) -> float:
    """Return the fraction of the bound that was not earned, or 0 if the bound is not positive."""
    return (bound - earned) / bound if bound > 0 else 0.0


class _Known:
    """A stand-in that opens the second release's pickles of an instance with its bound."""

    def __new__(cls, parts: dict[str, Any], bound: Bound) -> Any:
        """Return a `_BoundedTraffic` or `_BoundedFrame` for a pickled instance and its bound."""
        if "traffic" in parts:
            return _BoundedTraffic(Instance(**parts), bound)
        return _BoundedFrame(parts["net"], bound)
