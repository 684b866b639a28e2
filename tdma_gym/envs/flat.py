"""A flat observation beside its action mask, as other RL libraries want them."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from tdma_gym.errors import InputError, one_of
from tdma_gym.support.arrays import Bools, Floats

# Each library's key for the observation, and its key and type for the mask.
LIBRARIES = {
    "tianshou": ("obs", "mask", np.bool_),
    "rllib": ("observations", "action_mask", np.float32),  # it takes the mask's logarithm
    "torchrl": ("observation", "action_mask", np.bool_),
}


class FlatWithMask(gymnasium.ObservationWrapper, gymnasium.utils.RecordConstructorArgs):
    """A wrapper whose observation is a `Dict` of two arrays: all the numbers, and the mask.

    The numbers are float32, in the order of Gymnasium's `FlattenObservation`, and the mask is that
    of `action_masks()`.

    Args:
        env: One of our environments. It may be a vector environment, in any autoreset mode, and the
            result is then a vector wrapper.
        library: Whose keys to use: `"tianshou"` (`obs`, `mask`), which is the default; `"rllib"`
            (`observations`, `action_mask`); or `"torchrl"` (`observation`, `action_mask`).

    Raises:
        InputError: If the library is unknown, or the environment has no `action_masks()`.
    """

    def __new__(cls, env: Any = None, library: str = "tianshou") -> Any:
        """Return a `VectorFlatWithMask` for a vector environment, and otherwise this wrapper."""
        if isinstance(env, VectorEnv):
            return VectorFlatWithMask(env, library)
        return super().__new__(cls)

    def __init__(self, env: gymnasium.Env, library: str = "tianshou") -> None:
        """Wrap `env`, and set the space of flat observations and masks that `library` wants."""
        gymnasium.utils.RecordConstructorArgs.__init__(self, library=library)
        gymnasium.ObservationWrapper.__init__(self, env)
        self._layout = _Layout(env, env.observation_space, env.action_space, library)
        self.observation_space = self._layout.space

    def observation(self, observation: Any) -> dict[str, np.ndarray]:
        """Return the wrapped environment's `observation` flattened, beside the current mask."""
        return self._layout.pack(observation, self.action_masks())

    def action_masks(self) -> Bools:
        """Return the wrapped environment's action mask, as one flat bool array."""
        return self.env.get_wrapper_attr("action_masks")()


class VectorFlatWithMask(VectorWrapper):
    """The wrapper that `FlatWithMask` gives for a vector environment."""

    def __init__(self, env: VectorEnv, library: str) -> None:
        """Wrap `env`, and set the spaces of flat observations and masks that `library` wants."""
        super().__init__(env)
        self._layout = _Layout(env, env.single_observation_space, env.single_action_space, library)
        self.single_observation_space = self._layout.space
        self.observation_space = batch_space(self._layout.space, self.num_envs)

    @property
    def autoreset_mode(self) -> AutoresetMode:
        """The autoreset mode of the wrapped environment."""
        return self.metadata["autoreset_mode"]

    def reset(self, **arguments: Any) -> tuple[Any, dict[str, Any]]:  # type: ignore[override]
        """Reset the wrapped environment with `arguments`, and flatten its observations."""
        observation, info = self.env.reset(**arguments)
        return self._layout.pack(observation, self.action_masks()), info

    def step(
        self, actions: ArrayLike
    ) -> tuple[dict[str, np.ndarray], Floats, Bools, Bools, dict[str, Any]]:
        """Play `actions`, and flatten the observations, including any `final_obs` in `info`."""
        observation, rewards, terminated, truncated, info = self.env.step(actions)
        masks = self.action_masks()
        if "final_obs" in info:
            anything = np.ones_like(masks[0])  # no action follows a last observation
            for copy in np.flatnonzero(info["_final_obs"]):
                info["final_obs"][copy] = self._layout.pack(info["final_obs"][copy], anything)
        return self._layout.pack(observation, masks), rewards, terminated, truncated, info

    def action_masks(self) -> Bools:
        """Return the action mask as bools, with a flat row for each copy."""
        return self.unwrapped.action_masks()  # type: ignore[attr-defined]


class _Layout:
    """How one library wants an observation and its mask: their keys, shapes and types.

    Args:
        seen, actions: The observation space and the action space of one copy of `env`.

    Attributes:
        space: The space of what `pack` returns for one copy.
    """

    def __init__(
        self,
        env: gymnasium.Env | VectorEnv,
        seen: spaces.Space,
        actions: spaces.Space,
        library: str,
    ) -> None:
        """Work out the keys and the space in which `library` wants an observation and its mask.

        Raise `InputError` if the library is unknown, or `env` has no `action_masks()`.
        """
        one_of("library", library, LIBRARIES)
        self._key, self._mask_key, self._mask_type = LIBRARIES[library]
        if not hasattr(env.unwrapped, "action_masks"):
            raise InputError(
                f"{type(env.unwrapped).__name__} has no action_masks(): wrap one of our "
                "environments, or each copy inside a vector environment of Gymnasium's own"
            )
        self._seen = seen
        flat: Any = spaces.flatten_space(seen)
        low, high = flat.low.astype(np.float32), flat.high.astype(np.float32)
        self._mask_shape: tuple[int, ...] = (spaces.flatdim(actions),)
        choices = actions.nvec.tolist() if isinstance(actions, spaces.MultiDiscrete) else []
        if library == "torchrl" and len(set(choices)) == 1:  # it wants equal masks as rows
            self._mask_shape = (len(choices), choices[0])
        mask = spaces.Box(0, 1, self._mask_shape, self._mask_type)  # type: ignore
        self.space = spaces.Dict({self._key: spaces.Box(low, high), self._mask_key: mask})

    def pack(self, observation: Any, mask: Bools) -> dict[str, np.ndarray]:
        """Return the flat observation and the mask under the library's keys.

        They are of one copy, or of many if `mask` has a row for each.
        """
        copies = mask.shape[:-1]
        return {
            self._key: _flatten(self._seen, observation, copies),
            self._mask_key: mask.astype(self._mask_type).reshape(*copies, *self._mask_shape),
        }


def _flatten(space: spaces.Space, observation: Any, copies: tuple[int, ...]) -> np.ndarray:
    """Flatten an observation as `spaces.flatten` does, keeping leading axes of shape `copies`.

    A space that is not made of `Box` and `MultiBinary` parts raises `InputError`.
    """
    if isinstance(space, spaces.Dict):
        parts = [_flatten(part, observation[key], copies) for key, part in space.items()]
        return np.concatenate(parts, axis=-1)
    if not isinstance(space, spaces.Box | spaces.MultiBinary):
        raise InputError(f"FlatWithMask flattens arrays of numbers, not {space}")
    return np.asarray(observation, np.float32).reshape(*copies, -1)
