"""Many copies of an environment, stepped in one compiled call."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from tdma_gym.envs.arguments import instance_options, known_options
from tdma_gym.envs.frame.core import Core
from tdma_gym.envs.single import Observation
from tdma_gym.envs.traffic.core import TrafficCore
from tdma_gym.envs.traffic.quiet import Sendings
from tdma_gym.errors import InputError, index_array, one_of
from tdma_gym.network import Network
from tdma_gym.support.arrays import Bools, Floats, Ints
from tdma_gym.traffic import Episode, Traffic


class _Copies(VectorEnv):
    """What all our vector environments share: seeding, the autoreset modes, and packing."""

    metadata = {"render_modes": [], "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012
    _options: tuple[str, ...]  # those of `reset` that take a value, or one or None for each copy

    def __init__(
        self,
        num_envs: int = 1,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: None = None,
        **arguments: Any,
    ) -> None:
        if render_mode is not None:
            raise InputError("the vector environment does not render: use gymnasium.make")
        if not isinstance(autoreset_mode, AutoresetMode):
            one_of("autoreset_mode", autoreset_mode, [mode.value for mode in AutoresetMode])
        self._mode = AutoresetMode(autoreset_mode)
        self.metadata = {**self.metadata, "autoreset_mode": self._mode}
        self._core = self._make_core(num_envs, arguments)
        self._started = False
        self.num_envs = num_envs
        self.single_action_space = self._core.action_space()
        self.single_observation_space = self._core.observation_space()
        self.action_space = batch_space(self.single_action_space, num_envs)
        self.observation_space = batch_space(self.single_observation_space, num_envs)

    @property
    def autoreset_mode(self) -> AutoresetMode:
        return self._mode

    @property
    def networks(self) -> Sequence[Network]:
        """The network of each copy's current episode. It is a live view: it follows resets."""
        return self._core.networks

    def reset(  # type: ignore[override]
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        if seed is not None and not isinstance(seed, int | np.integer):
            raise InputError(f"one whole number seeds all copies, not {seed!r}")
        super().reset(seed=None if seed is None else int(seed))
        options = instance_options(known_options(options, *self._options, "instance", "reset_mask"))
        copies = self._core.everyone
        if options.get("reset_mask") is not None:
            mask = np.asarray(options["reset_mask"])
            if mask.shape != (self.num_envs,) or mask.dtype != bool:
                raise InputError(f"reset_mask must be a bool array of length {self.num_envs}")
            if not (self._started or mask.all()):
                raise gymnasium.error.ResetNeeded("the first reset() must cover every copy")
            copies = np.flatnonzero(mask)
        given = [self._for_each(name, options.get(name), copies) for name in self._options]
        for network in given[self._options.index("network")] or ():
            if network is not None:
                self._core.check_network(network)
        self._core.reset(copies, self.np_random, *given)
        self._started = True
        return self._observation(), self._info()

    def step(self, actions: Any) -> tuple[Observation, Floats, Bools, Bools, dict[str, Any]]:
        core, checked = self._core, self._checked(actions)
        finished = core.done()
        restart = np.flatnonzero(finished)
        if not self._started or (len(restart) and self._mode != AutoresetMode.NEXT_STEP):
            raise gymnasium.error.ResetNeeded("a copy has no episode under way: call reset()")
        running = np.flatnonzero(~finished) if len(restart) else core.everyone
        rewards = self._advance(running, checked)
        core.reset(restart, self.np_random)
        done, info = core.done(), self._info()
        if done.any():
            for key, values in self._results().items():
                values[~done] = 0
                info |= {key: values, f"_{key}": done.copy()}
            if self._mode == AutoresetMode.SAME_STEP:
                info = self._restart_now(done, info)
        return self._observation(), rewards, done, np.zeros_like(done), info

    def action_masks(self) -> Bools:
        """The mask, with a row for each copy in the form MaskablePPO takes."""
        return self._mask().reshape(self.num_envs, -1) > 0

    def _for_each(self, name: str, value: Any, copies: Ints) -> list[Any] | None:
        if value is None:
            return None
        values = list(value) if isinstance(value, Iterable) else [value] * self.num_envs
        if len(values) != self.num_envs:
            raise InputError(f"{len(values)} {name}s were given for {self.num_envs} copies")
        return [values[copy] for copy in copies]

    def _checked(self, actions: Any) -> Ints:
        given = index_array("actions", actions)
        shape, choices = self.action_space.shape, self._mask().shape[-1]
        if given.shape != shape or given.min() < 0 or given.max() >= choices:
            raise InputError(f"actions must have the shape {shape} and run from 0 to {choices - 1}")
        return given.reshape(self.num_envs, -1)

    def _restart_now(self, done: Bools, last_info: dict[str, Any]) -> dict[str, Any]:
        copies = np.flatnonzero(done)
        final = np.full(self.num_envs, None, dtype=object)
        last = self._observation()
        for copy, rows in zip(copies, zip(*(a[copies] for a in last.values()))):  # noqa: B905
            final[copy] = dict(zip(last, rows))  # noqa: B905
        last_info |= {key: done.copy() for key in last_info if key.startswith("_")}
        self._core.reset(copies, self.np_random)
        return self._info() | {
            "final_obs": final,
            "_final_obs": done.copy(),
            "final_info": last_info,
            "_final_info": done.copy(),
        }

    def _info(self) -> dict[str, Any]:
        info: dict[str, Any] = {}
        for key, values in {"action_mask": self._mask(), **self._news()}.items():
            info |= {key: values.copy(), f"_{key}": np.ones(self.num_envs, dtype=bool)}
        return info

    def _make_core(self, copies: int, arguments: dict[str, Any]) -> Any:
        raise NotImplementedError

    def _advance(self, copies: Ints, actions: Ints) -> Floats:
        raise NotImplementedError

    def _observation(self) -> Observation:
        raise NotImplementedError

    def _mask(self) -> Ints:
        """The live mask, with a last axis for the choices of each entry of the action."""
        raise NotImplementedError

    def _news(self) -> dict[str, np.ndarray]:
        """The live arrays behind every `info`."""
        raise NotImplementedError

    def _results(self) -> dict[str, np.ndarray]:
        """New arrays for an episode's last `info`."""
        raise NotImplementedError


class TDMANodeVectorEnv(_Copies):
    """`num_envs` copies of `TDMANodeEnv`, with its arguments, and any `autoreset_mode`.

    One seed drives all copies. `reset` takes the options `network` (one for all copies, or a list
    with one each) and `reset_mask`. Nothing is rendered.
    """

    _options = ("network",)
    _whole_slot = False

    def _make_core(self, copies: int, arguments: dict[str, Any]) -> Core:
        return Core(copies, self._whole_slot, **arguments)

    def _advance(self, copies: Ints, actions: Ints) -> Floats:
        return self._core.step(copies, actions, self.np_random)

    def _observation(self) -> Observation:
        # One block: as seven, they can make malloc release and refault its heap on every step.
        live = self._core.observed()
        block, observation, end = np.concatenate([a.ravel() for a in live.values()]), {}, 0
        for key, array in live.items():
            end += array.size
            observation[key] = block[end - array.size : end].reshape(array.shape)
        return observation

    def _mask(self) -> Ints:
        return self._core.view.mask.reshape(*(self.action_space.shape or ()), self._core.slots)

    def _news(self) -> dict[str, np.ndarray]:
        return {"illegal_actions": self._core.frame.illegal}

    def _results(self) -> dict[str, np.ndarray]:
        core = self._core
        return {"schedule": core.schedules(core.everyone), "utility": core.frame.utility.copy()}


class TDMASlotVectorEnv(TDMANodeVectorEnv):
    """`num_envs` copies of `TDMASlotEnv`; see `TDMANodeVectorEnv`."""

    _whole_slot = True


class TDMATrafficVectorEnv(_Copies):
    """`num_envs` copies of `TDMATrafficEnv`, with its arguments, and any `autoreset_mode`.

    One seed drives all copies. `reset` takes the options `network`, `traffic` and `fading_seed`
    (one for all copies, or a list with one each) and `reset_mask`. Nothing is rendered.

    With `skip_quiet`, each copy skips on its own. `skip_together=n` keeps every n copies in a row
    in step, so that they skip only the slots that are quiet in all of them.
    """

    _options = ("network", "traffic", "fading_seed")

    @property
    def traffics(self) -> Sequence[Traffic]:
        """The traffic of each copy's current episode, as `networks`."""
        return self._core.traffics

    @property
    def skip_quiet(self) -> bool:
        return self._core.skip_quiet

    def episode(self, copy: int) -> Episode:
        """What this copy has sent so far in its current episode."""
        return self._core.episode(copy)

    def sent(self, copy: int) -> Sendings:
        """The same as a list of sendings, in which quiet slots take no room."""
        return self._core.sent(copy)

    def last_episode(self, copy: int, traffic: Traffic) -> Episode:
        """The episode that has just ended, on `traffic`: also after an autoreset in that step."""
        return self._core.last_episode(copy, traffic)

    def _make_core(self, copies: int, arguments: dict[str, Any]) -> TrafficCore:
        return TrafficCore(copies, **arguments)

    def _advance(self, copies: Ints, actions: Ints) -> Floats:
        return self._core.step(copies, actions)

    def _observation(self) -> Observation:
        return self._core.observed()

    def _mask(self) -> Ints:
        return self._core.mask

    def _news(self) -> dict[str, np.ndarray]:
        core = self._core
        news = {"acks": core.last.acks, "success": core.last.success}
        return news | {"slot": core.course.slot} if core.skip_quiet else news

    def _results(self) -> dict[str, np.ndarray]:
        return {**self._core.tallies(), "utility": self._core.course.utility.copy()}


def group_alike(networks: Sequence[Network]) -> list[list[int]]:
    """Indices of the networks that can share a vector environment and will finish together."""
    groups = defaultdict(list)
    for index, net in enumerate(networks):
        groups[net.clusters, net.slots, len(net.fixed)].append(index)
    return list(groups.values())
