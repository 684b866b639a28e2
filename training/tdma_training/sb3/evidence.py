"""What a Stable-Baselines3 model itself shows of how it was trained."""

from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm


class Evidence:
    """The traces that training leaves in a model, and in its zip.

    Attributes:
        last: Its last observation in training. Giving it another environment erases this.
        changed: Whether that observation is outside its space, so that a wrapper had changed it.
        had_vec_normalize: Whether it was trained behind one; None if it does not show.
        holds_own_env: Whether it still holds the environment that it was trained on.
    """

    def __init__(self, model: BaseAlgorithm) -> None:
        """Read off a model its last observation, and what it shows of wrappers in its training."""
        # The only private names that we read. Both are fields of the saved format, and nothing
        # public tells a model whose statistics are missing from one that needs none.
        self.last = vars(model)["_last_obs"]
        original = vars(model)["_last_original_obs"]
        trained = model.num_timesteps > 0
        self.changed = self.last is not None and not _within(self.last, model.observation_space)
        self.had_vec_normalize: bool | None = None
        if trained and isinstance(model, OnPolicyAlgorithm):  # the others always keep an original
            self.had_vec_normalize = original is not None
        # A zip does not keep the buffer, so a model with steps in it has trained in this process.
        buffer = getattr(model, "rollout_buffer", None) or getattr(model, "replay_buffer", None)
        trained_here = self.last is not None and buffer is not None and buffer.size() > 0
        self.holds_own_env = model.get_env() is not None and (trained_here or not trained)


def _within(values: Any, space: spaces.Space) -> bool:
    """Return whether a batch of observations fits a space's ranges, even as stacked frames.

    A zero always fits, and only `Box` spaces are checked.
    """
    if isinstance(space, spaces.Dict):
        return all(_within(values[key], part) for key, part in space.items())
    if not (isinstance(space, spaces.Box) and space.shape):
        return True
    # VecFrameStack repeats each entry's range, but lays whole frames side by side, at first zeros.
    ranges = np.array([space.low, space.high])
    length = space.shape[-1]
    for frames in (count for count in range(1, length + 1) if length % count == 0):
        of_one_frame = ranges[..., ::frames]
        if np.array_equal(np.repeat(of_one_frame, frames, axis=-1), ranges):
            low, high = np.tile(of_one_frame, frames)
            if np.all((values == 0) | ((low <= values) & (values <= high))):
                return True
    return False
