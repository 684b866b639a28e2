"""One copy of a core, as a `gymnasium.Env`."""

import operator
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import ArrayLike

from tdma_gym.drawing.viewer import Viewer
from tdma_gym.envs.arguments import known_options
from tdma_gym.envs.info import Count, Masks
from tdma_gym.envs.shells.core import Core, Observation, Rendered
from tdma_gym.errors import InputError, index_array, one_of
from tdma_gym.networks.network import Network
from tdma_gym.support.arrays import Bools, Ints

RENDER_MODES = ("ansi", "rgb_array", "human")


class SingleShell(gymnasium.Env[Observation, Any]):
    """The base of our single environments: Gymnasium's interface round a core of one copy.

    A subclass says which core to make.
    """

    metadata = {"render_modes": list(RENDER_MODES), "render_fps": 4}  # noqa: RUF012

    def __init__(self, render_mode: str | None = None, **arguments: Any) -> None:
        """Check `render_mode`, and build the environment's state, its spaces and its renderer."""
        if render_mode:
            one_of("render_mode", render_mode, RENDER_MODES)
        self.render_mode = render_mode
        self._core = self._make_core(arguments)
        self._viewer = Viewer(self.metadata["render_fps"])
        self.action_space = self._core.action_space()
        self.observation_space = self._core.observation_space()  # type: ignore[assignment]

    @property
    def network(self) -> Network:
        """The network of the current episode."""
        return self._core.networks[0]

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Start a new episode.

        Args:
            seed: Seeds all that is drawn from now on. The default, None, goes on with the generator
                as it is.
            options: What to use in this episode alone, such as `{"network": net}`. The
                environment's class lists the keys. Any other key gets a warning.

        Returns:
            The first observation, and its `info`.

        Raises:
            InputError: If an option does not fit this environment.
        """
        super().reset(seed=seed)
        core = self._core
        options = known_options(options, *core.reset_options)
        given = {name: [value] for name, value in options.items()}
        core.reset(core.everyone, self.np_random, given)
        return self._observation_and_info()

    def step(self, action: ArrayLike) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        """Play one action.

        Args:
            action: An element of `action_space`.

        Returns:
            The observation, the reward, whether the episode has ended, False (it is never
            truncated), and `info`.

        Raises:
            InputError: If the action is not in `action_space`, or is a used candidate with
                `on_illegal="raise"`.
            gymnasium.error.ResetNeeded: If no episode is under way.
        """
        core = self._core
        if core.done_one(0):
            raise gymnasium.error.ResetNeeded("no episode is under way: call reset()")
        reward = core.step(core.everyone, self._checked(action), self.np_random).item()
        observation, info = self._observation_and_info()
        done = core.done_one(0)
        if done:
            info |= {key: values[0] for key, values in core.final_info().items()}
        return observation, reward, done, False, info

    def action_masks(self) -> Bools:
        """Return `info["action_mask"]` as one flat bool array, the form that MaskablePPO takes."""
        return self._core.mask.ravel() > 0

    def render(self) -> Rendered:  # type: ignore[override]
        """Show the episode so far, in the environment's `render_mode`.

        Returns:
            Text for `"ansi"`, and a (height, width, 3) image for `"rgb_array"`. For `"human"` it
            draws in a window, or prints if there is no screen, and returns None. Without a mode
            it warns, and returns None.
        """
        if self.render_mode is None:
            gymnasium.logger.warn("render() needs a render_mode, given to gymnasium.make")
            return None
        return self._viewer.render(self.render_mode, self._core.scene(0))

    def close(self) -> None:
        """Close the window that `render` opened, if there is one."""
        self._viewer.close()

    def _make_core(self, arguments: dict[str, Any]) -> Core:
        """Build the `Core` that holds and steps one episode. Each subclass supplies this."""
        raise NotImplementedError

    def _checked(self, action: Any) -> Ints:
        """Return the action as an array (1, entries), or raise `InputError` if it is invalid."""
        shape, choices = self.action_space.shape, self._core.mask.shape[-1]
        if shape == ():
            try:
                choice = operator.index(action)
            except TypeError:
                choice = -1
            if not 0 <= choice < choices:
                raise InputError(f"the action {action!r} is not in {self.action_space}")
            return np.array([[choice]])
        entries = index_array("the action", action)
        listed = entries.tolist()  # Python's min and max are the quicker on so few
        if entries.shape != shape or min(listed) < 0 or max(listed) >= choices:
            raise InputError(f"the action {listed} is not in {self.action_space}")
        return entries[None]

    def _observation_and_info(self) -> tuple[Observation, dict[str, Any]]:
        """Return the current observation and `info`. In the mode `"human"`, render as well."""
        if self.render_mode == "human":
            self.render()
        core = self._core
        mask = core.mask[0].copy()
        info: dict[str, Any] = {"action_mask": mask if mask.ndim == 1 else Masks(mask)}
        for key, rows in core.step_info().items():
            is_count = rows.ndim == 1 and rows.dtype.kind == "i"
            info[key] = Count(rows.item()) if is_count else rows[0].copy()
        return core.observe_one(0), info
