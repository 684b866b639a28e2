"""Groups of copies that play the same instance, so that its luck can be taken out.

A step is judged against the same step of the others in its group. So a critic has to be right only
about differences within a group, and need not know what the rest of the instance is worth.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.buffers import DictRolloutBuffer
from stable_baselines3.common.type_aliases import DictRolloutBufferSamples
from torch import Tensor

from tdma_gym.support.arrays import Bools, Floats, Ints
from tdma_training.vec_env import TDMAVecEnv


class Deal(NamedTuple):
    """What a group plays next."""

    options: dict[str, Any]  # of `reset`
    unit: float  # of rewards and values, so that all instances count alike


class GroupedEnv(TDMAVecEnv):
    """Group g, of `size` copies, plays what `draw(g)` gives, one after another.

    Attributes:
        observation: The latest. It has one more key: each copy's `unit`.
    """

    autoreset_mode = AutoresetMode.DISABLED

    def __init__(
        self, env_id: str, groups: int, size: int, draw: Callable[[int], Deal], **arguments: Any
    ) -> None:
        super().__init__(groups * size, env_id, **arguments)
        unit = spaces.Box(0, np.inf, (1,))
        self.observation_space = spaces.Dict({**self.env.single_observation_space, "unit": unit})
        self.size, self._draw, self._unit = size, draw, np.ones((self.num_envs, 1), np.float32)

    def reset(self) -> Any:
        self._restart(np.ones(self.num_envs, bool))
        return self.observation

    def play(self, actions: Ints) -> tuple[Floats, Bools, dict[str, Any]]:
        """One step: the rewards, which copies it ended, and the `info`. Those then start anew."""
        observation, rewards, done, _, info = self.env.step(actions)
        if "acks" in info:  # a trainer may know the chances that late links keep from a policy
            info["success"] = self.env.unwrapped.success
        self.observation, rewards = observation | {"unit": self._unit}, rewards / self._unit[:, 0]
        if done.any():
            self._restart(done)
        return rewards, done, info

    def _restart(self, copies: Bools) -> None:
        options: dict[str, Any] = {"reset_mask": copies}
        self._unit = self._unit.copy()
        for group in np.flatnonzero(copies[:: self.size]).tolist():
            deal, own = self._draw(group), slice(group * self.size, (group + 1) * self.size)
            self._unit[own] = deal.unit
            for name, value in deal.options.items():
                options.setdefault(name, [None] * self.num_envs)[own] = [value] * self.size
        self.set_options(options)
        self.observation = super().reset() | {"unit": self._unit}


class GroupedBuffer(DictRolloutBuffer):
    """Gives minibatches of whole groups."""

    def __init__(self, *arguments: Any, group: int, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._group = group

    def get(self, batch_size: int | None = None) -> Iterator[DictRolloutBufferSamples]:  # type: ignore[override]
        firsts = np.random.permutation(self.values.size // self._group) * self._group  # noqa: NPY002
        count = max(round(self.values.size / (batch_size or self.values.size)), 1)
        for some in np.array_split(firsts, min(count, len(firsts))):
            yield self._minibatch((some[:, None] + np.arange(self._group)).ravel())

    def _minibatch(self, steps: np.ndarray) -> DictRolloutBufferSamples:
        def rows(array: np.ndarray) -> Tensor:
            return self.to_torch(array.reshape(-1, *array.shape[2:])[steps], copy=False)

        return DictRolloutBufferSamples(
            observations={key: rows(array) for key, array in self.observations.items()},
            actions=rows(self.actions),
            old_values=rows(self.values),
            old_log_prob=rows(self.log_probs),
            advantages=rows(self.advantages),
            returns=rows(self.returns),
        )


def rollout_settings(steps: int, group: int) -> dict[str, Any]:
    """The keywords with which PPO keeps so many steps of each copy, and learns by whole groups."""
    return {
        "n_steps": steps,
        "rollout_buffer_class": GroupedBuffer,
        "rollout_buffer_kwargs": {"group": group},
    }


def centred(values: Any, group: int) -> Any:
    """An array or tensor with the copies last, less each group's mean."""
    groups = values.reshape(-1, group)
    return (groups - groups.mean(1)[:, None]).reshape(values.shape)


def discounted(errors: Floats, goes_on: Floats, gae_lambda: float) -> Floats:
    """(steps, copies): each error, plus the later ones of its episode, discounted by λ a step."""
    sums = errors.copy()
    for step in reversed(range(len(sums) - 1)):
        sums[step] += gae_lambda * goes_on[step] * sums[step + 1]
    return sums
