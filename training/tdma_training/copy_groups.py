"""PPO on groups of copies that play the same instance, so that its luck can be taken out.

A step is judged against the same step of the others in its group. So a critic has to be right only
about differences within a group, and need not know what the rest of the instance is worth.

`GroupedPPO` has the one loop that collects rollouts. It is given a function that works out their
advantages: that of `traffic.ppo` for our networks, or that of `own.ppo` for a user's.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from gymnasium import spaces
from gymnasium.vector import AutoresetMode
from stable_baselines3 import PPO
from stable_baselines3.common.buffers import DictRolloutBuffer
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.type_aliases import DictRolloutBufferSamples
from stable_baselines3.common.utils import obs_as_tensor
from torch import Tensor, nn

from tdma_gym.support.arrays import Bools, Floats, Ints
from tdma_training.vec_env import TDMAVecEnv

Values = TypeVar("Values", np.ndarray, Tensor)


class Deal(NamedTuple):
    """The instance that a group plays next."""

    options: dict[str, Any]  # the options of `reset` that select it
    unit: float  # divides its rewards and values, so that all instances count alike


class GroupedEnv(TDMAVecEnv):
    """An environment in which group g, of `size` copies, plays one `draw(g)` after another.

    Attributes:
        observation: The latest observation. It has one more key: each copy's `unit`.
    """

    autoreset_mode = AutoresetMode.DISABLED

    def __init__(
        self, env_id: str, groups: int, size: int, draw: Callable[[int], Deal], **arguments: Any
    ) -> None:
        """Make `groups` × `size` copies of the environment, and add `unit` to its observations.

        That is the divisor of a copy's rewards. `draw` gives a group's next instance and its unit.
        """
        super().__init__(groups * size, env_id, **arguments)
        unit = spaces.Box(0, np.inf, (1,))
        self.observation_space = spaces.Dict({**self.env.single_observation_space, "unit": unit})
        self.size = size
        self._draw = draw
        self._unit = np.ones((self.num_envs, 1), np.float32)

    def reset(self) -> dict[str, Floats]:
        """Draw a new instance for every group of copies, and return the first observation."""
        self._restart(np.ones(self.num_envs, bool))
        return self.observation

    def play(self, actions: Ints) -> tuple[Floats, Bools, dict[str, Any]]:
        """Take one step, and return the rewards, which copies ended, and the `info`.

        Each reward is divided by its instance's `unit`. The groups that ended start on new
        instances, and the next observation is kept in `observation`.
        """
        observation, rewards, done, _, info = self.env.step(actions)
        if "acks" in info:  # a trainer may know the chances that late links keep from a policy
            info["success"] = self.env.unwrapped.success
        self.observation: dict[str, Floats] = observation | {"unit": self._unit}
        rewards = rewards / self._unit[:, 0]
        if done.any():
            self._restart(done)
        return rewards, done, info

    def _restart(self, copies: Bools) -> None:
        """Reset the marked copies, which are whole groups, each group on a new instance."""
        options: dict[str, Any] = {"reset_mask": copies}
        self._unit = self._unit.copy()  # earlier observations still hold the old array
        for group in np.flatnonzero(copies[:: self.size]).tolist():
            deal = self._draw(group)
            rows = slice(group * self.size, (group + 1) * self.size)
            self._unit[rows] = deal.unit
            for name, value in deal.options.items():
                by_copy = options.setdefault(name, [None] * self.num_envs)
                by_copy[rows] = [value] * self.size
        self.set_options(options)
        self.observation = super().reset() | {"unit": self._unit}


class GroupedBuffer(DictRolloutBuffer):
    """A rollout buffer whose minibatches are made of whole groups of `group` copies."""

    def __init__(self, *arguments: Any, group: int, **options: Any) -> None:
        """Make the buffer, and keep the number of copies that a minibatch must hold together."""
        super().__init__(*arguments, **options)
        self._group = group

    def get(self, batch_size: int | None = None) -> Iterator[DictRolloutBufferSamples]:  # type: ignore[override]
        """Yield the rollout in shuffled minibatches, each of about `batch_size` rows."""
        rows = self.values.size
        first_rows = np.random.permutation(rows // self._group) * self._group  # noqa: NPY002
        minibatches = max(round(rows / (batch_size or rows)), 1)
        for firsts in np.array_split(first_rows, min(minibatches, len(first_rows))):
            whole_groups = firsts[:, None] + np.arange(self._group)
            yield self._minibatch(whole_groups.ravel())

    def _minibatch(self, rows: Ints) -> DictRolloutBufferSamples:
        """Return these rows of the rollout as tensors. A row's number is step × copies + copy."""

        def rows_of(array: np.ndarray) -> Tensor:
            """Return the chosen rows of a (steps, copies, ...) array, as a tensor."""
            return self.to_torch(array.reshape(-1, *array.shape[2:])[rows], copy=False)

        return DictRolloutBufferSamples(
            observations={key: rows_of(array) for key, array in self.observations.items()},
            actions=rows_of(self.actions),
            old_values=rows_of(self.values),
            old_log_prob=rows_of(self.log_probs),
            advantages=rows_of(self.advantages),
            returns=rows_of(self.returns),
        )


class SampledActions(NamedTuple):
    """What a policy answers to one observation of every copy, while a rollout is collected."""

    actions: Tensor
    logprob: Tensor
    value: Tensor
    extras: Mapping[str, Floats]  # whatever else of the critic's the advantages are made from


class PlayedStep(NamedTuple):
    """One step of a rollout. Every array has the copies first."""

    observation: dict[str, Floats]
    actions: Ints
    rewards: Floats
    info: dict[str, Floats]  # with traffic, each cluster's `acks` and `success`; else empty
    extras: Mapping[str, Floats]  # as in `SampledActions`


class Rollout(NamedTuple):
    """The steps that were played for one batch. Every array is (steps, copies)."""

    steps: list[PlayedStep]
    rewards: Floats
    values: Floats
    next_values: Floats  # the value of the state after the step, or 0 if the episode ended
    goes_on: Floats  # 0 if the episode ended with the step, and else 1


# A function from a rollout and GAE's λ to the advantages and the critic's targets, the returns.
AdvantageEstimator = Callable[[Rollout, float], tuple[Floats, Floats]]


class GroupedPolicy(ActorCriticPolicy):
    """The base of the Stable-Baselines3 policies that `GroupedPPO` trains.

    `network` does all the work, and the stock heads are unused. A subclass also overrides
    `predict_values` and `evaluate_actions`.
    """

    def __init__(self, *arguments: Any, network: nn.Module, **options: Any) -> None:
        """Build the policy round `network`, and override `net_arch` and `ortho_init` to none."""
        options |= {"net_arch": [], "ortho_init": False}
        super().__init__(*arguments, **options)
        self.network = network

    def sample(self, obs: Any) -> SampledActions:
        """Draw an action for each copy's observation."""
        raise NotImplementedError


class GroupedPPO(PPO):
    """Stable-Baselines3's PPO update, on rollouts of a `GroupedEnv` and advantages of our own."""

    policy: GroupedPolicy

    def __init__(
        self,
        policy: type[GroupedPolicy],
        env: GroupedEnv,
        estimate_advantages: AdvantageEstimator,
        **settings: Any,
    ) -> None:
        """Set up PPO with minibatches of whole groups, and keep the function for advantages."""
        super().__init__(
            policy,
            env,
            rollout_buffer_class=GroupedBuffer,
            rollout_buffer_kwargs={"group": env.size},
            **settings,
        )
        self._estimate_advantages = estimate_advantages

    @torch.no_grad()
    def collect_rollouts(  # type: ignore[override]
        self,
        env: GroupedEnv,
        callback: BaseCallback,
        rollout_buffer: GroupedBuffer,
        n_rollout_steps: int,
    ) -> bool:
        """Fill the buffer with a rollout, its advantages and its returns. No callback is called."""
        rollout = self._play(env, rollout_buffer, n_rollout_steps)
        advantages, returns = self._estimate_advantages(rollout, self.gae_lambda)
        rollout_buffer.advantages = advantages
        rollout_buffer.returns = returns
        self.num_timesteps += n_rollout_steps * env.num_envs
        return True  # training goes on

    def _play(self, env: GroupedEnv, buffer: GroupedBuffer, length: int) -> Rollout:
        """Empty the buffer, fill it with `length` steps of every copy, and return the rollout."""
        buffer.reset()
        self.policy.set_training_mode(False)
        steps = []
        goes_on = np.zeros((length, env.num_envs), np.float32)
        starts = np.ones(env.num_envs, bool)
        for step in range(length):
            observation = env.observation
            sampled = self.policy.sample(obs_as_tensor(observation, self.device))
            actions = sampled.actions.cpu().numpy()
            actions = actions.reshape(env.num_envs, *env.action_space.shape or ())
            rewards, done, info = env.play(actions)

            # The buffer keeps `arrived` only if the observation space has been given that key.
            with_arrivals: dict[str, Any] = observation | {"arrived": info.get("acks")}
            buffer.add(with_arrivals, actions, rewards, starts, sampled.value, sampled.logprob)
            stored = {key: array[step] for key, array in buffer.observations.items()}
            steps.append(PlayedStep(stored, actions, rewards, _outcome(info), sampled.extras))
            goes_on[step] = ~done
            starts = done

        last_values = self.policy.predict_values(obs_as_tensor(env.observation, self.device))
        next_values = goes_on * np.vstack([buffer.values[1:], last_values.cpu().numpy()])
        return Rollout(steps, buffer.rewards, buffer.values, next_values, goes_on)


def centred(values: Values, group: int) -> Values:
    """Subtract from each value the mean of its group: `group` neighbours on the last axis."""
    groups = values.reshape(-1, group)
    return (groups - groups.mean(1)[:, None]).reshape(values.shape)


def discounted(errors: Floats, goes_on: Floats, gae_lambda: float) -> Floats:
    """Return each error (steps, copies) plus the later ones of its episode, times λ for each step.

    This is generalised advantage estimation with γ = 1: A[t] = δ[t] + λ × goes_on[t] × A[t + 1].
    """
    sums = errors.copy()
    for step in reversed(range(len(sums) - 1)):
        sums[step] += gae_lambda * goes_on[step] * sums[step + 1]
    return sums


def _outcome(info: dict[str, Any]) -> dict[str, Floats]:
    """Copy from a step's `info` which tries arrived and their success chances, if it tells."""
    if "acks" not in info:
        return {}
    return {"acks": info["acks"].copy(), "success": info["success"].copy()}
