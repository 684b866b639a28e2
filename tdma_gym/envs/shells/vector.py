"""Many copies of a core, as a `gymnasium.vector.VectorEnv` with any autoreset mode."""

from collections.abc import Iterable, Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from tdma_gym.envs.arguments import known_options
from tdma_gym.envs.shells.core import Core, Observation
from tdma_gym.errors import InputError, index_array, one_of
from tdma_gym.networks.network import Network
from tdma_gym.support.arrays import Bools, Floats, Ints


class VectorShell(VectorEnv):
    """What all our vector environments share. A subclass says which core to make."""

    metadata = {"render_modes": [], "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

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
        core = self._core
        options = known_options(options, *core.reset_options, "reset_mask")
        copies = self._marked(options.pop("reset_mask", None))
        given = {name: self._for_each(name, value, copies) for name, value in options.items()}
        core.reset(copies, self.np_random, given)
        self._started = True
        return core.observe(), self._info()

    def step(self, actions: Any) -> tuple[Observation, Floats, Bools, Bools, dict[str, Any]]:
        core, checked = self._core, self._checked(actions)
        finished = core.done()
        restart = np.flatnonzero(finished)
        if not self._started or (len(restart) and self._mode != AutoresetMode.NEXT_STEP):
            raise gymnasium.error.ResetNeeded("a copy has no episode under way: call reset()")
        running = np.flatnonzero(~finished) if len(restart) else core.everyone
        rewards = core.step(running, checked, self.np_random)
        if len(restart):
            core.reset(restart, self.np_random, {})
        done, info = core.done(), self._info()
        if done.any():
            for key, values in core.final_info().items():
                values[~done] = 0
                info |= {key: values, f"_{key}": done.copy()}
            if self._mode == AutoresetMode.SAME_STEP:
                info = self._restart_now(done, info)
        return core.observe(), rewards, done, np.zeros_like(done), info

    def action_masks(self) -> Bools:
        """The mask, with a row for each copy in the form MaskablePPO takes."""
        return self._core.mask.reshape(self.num_envs, -1) > 0

    def _make_core(self, copies: int, arguments: dict[str, Any]) -> Core:
        raise NotImplementedError

    def _marked(self, reset_mask: Any) -> Ints:
        """The copies that a `reset` is to start."""
        if reset_mask is None:
            return self._core.everyone
        mask = np.asarray(reset_mask)
        if mask.shape != (self.num_envs,) or mask.dtype != bool:
            raise InputError(f"reset_mask must be a bool array of length {self.num_envs}")
        if not (self._started or mask.all()):
            raise gymnasium.error.ResetNeeded("the first reset() must cover every copy")
        return np.flatnonzero(mask)

    def _for_each(self, name: str, value: Any, copies: Ints) -> list[Any]:
        """An option's value for each of these copies, from one value or a list for all copies."""
        values = list(value) if isinstance(value, Iterable) else [value] * self.num_envs
        if len(values) != self.num_envs:
            raise InputError(f"{len(values)} {name}s were given for {self.num_envs} copies")
        return [values[copy] for copy in copies]

    def _checked(self, actions: Any) -> Ints:
        given = index_array("actions", actions)
        shape, choices = self.action_space.shape, self._core.mask.shape[-1]
        if given.shape != shape or given.min() < 0 or given.max() >= choices:
            raise InputError(f"actions must have the shape {shape} and run from 0 to {choices - 1}")
        return given.reshape(self.num_envs, -1)

    def _restart_now(self, done: Bools, last_info: dict[str, Any]) -> dict[str, Any]:
        """Start the copies that have ended, and keep their last observation and `info`."""
        copies = np.flatnonzero(done)
        final = np.full(self.num_envs, None, dtype=object)
        last = self._core.observe()
        for copy, rows in zip(copies, zip(*(a[copies] for a in last.values()))):  # noqa: B905
            final[copy] = dict(zip(last, rows))  # noqa: B905
        last_info |= {key: done.copy() for key in last_info if key.startswith("_")}
        self._core.reset(copies, self.np_random, {})
        return self._info() | {
            "final_obs": final,
            "_final_obs": done.copy(),
            "final_info": last_info,
            "_final_info": done.copy(),
        }

    def _info(self) -> dict[str, Any]:
        info: dict[str, Any] = {}
        for key, values in {"action_mask": self._core.mask, **self._core.step_info()}.items():
            info |= {key: values.copy(), f"_{key}": np.ones(self.num_envs, dtype=bool)}
        return info
