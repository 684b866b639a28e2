"""Many copies of a core, as a `gymnasium.vector.VectorEnv` with any autoreset mode."""

from collections.abc import Iterable, Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from tdma_gym.envs.arguments import known_options
from tdma_gym.envs.shells.core import Core, Observation
from tdma_gym.errors import InputError, index_array, one_of
from tdma_gym.networks.network import Network
from tdma_gym.support.arrays import Bools, Floats, Ints

# What a step returns: the observations, rewards, terminations, truncations and `info`.
VectorStep = tuple[dict[str, np.ndarray], Floats, Bools, Bools, dict[str, Any]]


class VectorShell(VectorEnv):
    """The base of our vector environments: Gymnasium's interface round a core of many copies.

    A subclass says which core to make.
    """

    metadata = {"render_modes": [], "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        num_envs: int = 1,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: None = None,
        **arguments: Any,
    ) -> None:
        """Check the autoreset mode, and build the state and the spaces of `num_envs` copies.

        An invalid argument, or any `render_mode` but None, raises `InputError`.
        """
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
        """When a copy whose episode has ended starts again: next step, same step, or never."""
        return self._mode

    @property
    def networks(self) -> Sequence[Network]:
        """The network of each copy's current episode. It is a live view: it follows resets."""
        return self._core.networks

    def reset(  # type: ignore[override]
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Start new episodes in all copies, or in some.

        Args:
            seed: One whole number, which seeds all copies. The default, None, goes on with the
                generator as it is.
            options: The options of the single environment, each as one value for all copies or a
                list with one for each. `reset_mask`, a bool array, starts only the copies that it
                marks.

        Returns:
            The observations of all copies, and their `info`.

        Raises:
            InputError: If the seed is not one whole number, or an option does not fit.
            gymnasium.error.ResetNeeded: If the first reset leaves out a copy.
        """
        if seed is not None and not isinstance(seed, int | np.integer):
            raise InputError(f"one whole number seeds all copies, not {seed!r}")
        super().reset(seed=None if seed is None else int(seed))
        core = self._core
        options = known_options(options, *core.reset_options, "reset_mask")
        copies = self._copies_to_reset(options.pop("reset_mask", None))
        given = {name: self._for_each(name, value, copies) for name, value in options.items()}
        core.reset(copies, self.np_random, given)
        self._started = True
        return core.observe(), self._info()

    def step(self, actions: ArrayLike) -> VectorStep:
        """Play one action in every copy.

        Args:
            actions: An element of `action_space`, with a row for each copy. A copy that this step
                restarts ignores its action.

        Returns:
            The observations, the rewards, whether each episode has ended, all False (none is ever
            truncated), and `info`. Beside each key of `info`, `_<key>` says which copies have it.

        Raises:
            InputError: If the actions are not in `action_space`, or one is a used candidate with
                `on_illegal="raise"`.
            gymnasium.error.ResetNeeded: Before the first `reset`, or if an episode has ended and
                autoresets are disabled.
        """
        core = self._core
        checked = self._checked(actions)
        ended_before = core.done()
        to_restart = np.flatnonzero(ended_before)
        if not self._started or (len(to_restart) and self._mode != AutoresetMode.NEXT_STEP):
            raise gymnasium.error.ResetNeeded("a copy has no episode under way: call reset()")

        running = np.flatnonzero(~ended_before) if len(to_restart) else core.everyone
        rewards = core.step(running, checked, self.np_random)
        if len(to_restart):
            core.reset(to_restart, self.np_random, {})

        done, info = core.done(), self._info()
        if done.any():
            for key, values in core.final_info().items():
                values[~done] = 0
                info |= {key: values, f"_{key}": done.copy()}
            if self._mode == AutoresetMode.SAME_STEP:
                info = self._restart_now(done, info)
        return core.observe(), rewards, done, np.zeros_like(done), info

    def action_masks(self) -> Bools:
        """Return the action mask as bools with a flat row for each copy, as MaskablePPO wants."""
        return self._core.mask.reshape(self.num_envs, -1) > 0

    def _make_core(self, copies: int, arguments: dict[str, Any]) -> Core:
        """Build the `Core` that holds and steps so many copies. Each subclass supplies this."""
        raise NotImplementedError

    def _copies_to_reset(self, reset_mask: ArrayLike | None) -> Ints:
        """Return the indices of the copies that `reset_mask` marks, or of all if it is None.

        Raise `InputError` unless it has a bool for each copy, and `ResetNeeded` if the first reset
        leaves out a copy.
        """
        if reset_mask is None:
            return self._core.everyone
        mask = np.asarray(reset_mask)
        if mask.shape != (self.num_envs,) or mask.dtype != bool:
            raise InputError(f"reset_mask must be a bool array of length {self.num_envs}")
        if not (self._started or mask.all()):
            raise gymnasium.error.ResetNeeded("the first reset() must cover every copy")
        return np.flatnonzero(mask)

    def _for_each(self, name: str, value: Any, copies: Ints) -> list[Any]:
        """Return a reset option's value for each of `copies`, from one value or a list for all.

        A list of the wrong length raises `InputError`.
        """
        values = list(value) if isinstance(value, Iterable) else [value] * self.num_envs
        if len(values) != self.num_envs:
            raise InputError(f"{len(values)} {name}s were given for {self.num_envs} copies")
        return [values[copy] for copy in copies]

    def _checked(self, actions: ArrayLike) -> Ints:
        """Return the actions in the shape (copies, entries), or raise `InputError` if invalid."""
        given = index_array("actions", actions)
        shape, choices = self.action_space.shape, self._core.mask.shape[-1]
        if given.shape != shape or given.min() < 0 or given.max() >= choices:
            raise InputError(f"actions must have the shape {shape} and run from 0 to {choices - 1}")
        return given.reshape(self.num_envs, -1)

    def _restart_now(self, done: Bools, last_info: dict[str, Any]) -> dict[str, Any]:
        """Restart the copies that are `done`, and return the `info` of a same-step autoreset.

        It keeps their last observation as `final_obs`, and `last_info` as `final_info`.
        """
        copies = np.flatnonzero(done)
        final = np.full(self.num_envs, None, dtype=object)
        last = self._core.observe()
        rows_by_key = [array[copies] for array in last.values()]
        for copy, rows in zip(copies, zip(*rows_by_key)):  # noqa: B905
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
        """Return the `info` that every step has, in new arrays and in Gymnasium's layout."""
        info: dict[str, Any] = {}
        for key, values in {"action_mask": self._core.mask, **self._core.step_info()}.items():
            info |= {key: values.copy(), f"_{key}": np.ones(self.num_envs, dtype=bool)}
        return info
