"""PPO for traffic, with three kinds of luck taken out of the advantages.

*Which packets arrived.* The critic predicts the next state's value as `waiting`, less the *price*
of each packet that arrives; fitting that is what teaches it the prices. A slot is then judged by
its senders' chances: it *gains* the reward less chance × price, whatever the fading did.

*What was tried later.* A step's advantage is its gain over that of the actor's plan, plus the
critic's errors from there on, discounted by λ a slot. Later actions count only through the errors.

*Which instance was drawn.* Each instance is played by a *group* of copies, with different fading,
and a step is judged against the same slot of the others. So the critic has to be right only about
differences within a group, and never needs to know what the packets still to come are worth.

PPO and the λ-sum of errors (GAE) are from Schulman et al., arXiv:1707.06347 and arXiv:1506.02438.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from gymnasium.vector import AutoresetMode
from stable_baselines3 import PPO
from stable_baselines3.common.buffers import DictRolloutBuffer
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.type_aliases import DictRolloutBufferSamples
from stable_baselines3.common.utils import obs_as_tensor
from torch import Tensor, nn

from tdma_gym.envs.registration import TRAFFIC_ID
from tdma_gym.instance import Instance
from tdma_gym.support.arrays import Bools, Floats, Ints
from tdma_training.config import TrainConfig
from tdma_training.task import ppo_settings
from tdma_training.traffic.critic import Decision
from tdma_training.vec_env import TDMAVecEnv

GROUP = 4  # copies that play one instance
_CRITIC_WEIGHT = 20.0  # its errors are small beside the normalised advantages


class GroupedEnv(TDMAVecEnv):
    """Group g plays the instances that `draw(g)` gives, one after another.

    Attributes:
        observation: The latest. It has one more key, `unit`: the instance's mean worth. Rewards and
            values are in that unit, so that all instances count alike.
    """

    autoreset_mode = AutoresetMode.DISABLED

    def __init__(self, groups: int, draw: Callable[[int], Instance], **arguments: Any) -> None:
        super().__init__(groups * GROUP, TRAFFIC_ID, skip_together=GROUP, **arguments)
        unit, arrived = spaces.Box(0, np.inf, (1,)), spaces.Box(0, 1, self.action_space.shape)
        stored = {**self.env.single_observation_space, "unit": unit, "arrived": arrived}
        self.observation_space = spaces.Dict(stored)  # what the rollout buffer keeps of a step
        self._draw, self._unit = draw, np.ones((self.num_envs, 1), np.float32)

    def reset(self) -> Any:
        self._restart(np.ones(self.num_envs, bool))
        return self.observation

    def play(self, actions: Ints) -> tuple[Floats, Bools, dict[str, Any]]:
        """One slot: the rewards, which copies it ended, and the `info`. Those then start anew."""
        observation, rewards, done, _, info = self.env.step(actions)
        self.observation, rewards = observation | {"unit": self._unit}, rewards / self._unit[:, 0]
        if done.any():
            self._restart(done)
        return rewards, done, info

    def _restart(self, copies: Bools) -> None:
        instances: list[Instance | None] = [None] * self.num_envs
        self._unit = self._unit.copy()
        for group in np.flatnonzero(copies[::GROUP]).tolist():
            instance, own = self._draw(group), slice(group * GROUP, (group + 1) * GROUP)
            instances[own], worth = [instance] * GROUP, instance.worth
            self._unit[own] = worth[worth > 0].mean() if worth.any() else 1
        self.set_options({"instance": instances, "reset_mask": copies})
        self.observation = super().reset() | {"unit": self._unit}


def grouped_model(network: nn.Module, env: GroupedEnv, steps: int, config: TrainConfig) -> PPO:
    settings: dict[str, Any] = ppo_settings(config, network) | {
        "n_steps": steps,
        "vf_coef": _CRITIC_WEIGHT,
    }
    return GroupedPPO(GroupedPolicy, env, rollout_buffer_class=GroupedBuffer, **settings)


class GroupedPPO(PPO):
    """Stable-Baselines3's update, on rollouts and advantages of our own."""

    policy: "GroupedPolicy"

    @torch.no_grad()
    def collect_rollouts(
        self, env: Any, callback: Any, rollout_buffer: Any, n_rollout_steps: int
    ) -> bool:
        buffer, steps = rollout_buffer, n_rollout_steps
        buffer.reset()
        predicted, over_plan, goes_on = np.zeros((3, steps, env.num_envs), np.float32)
        starts = np.ones(env.num_envs, bool)
        for step in range(steps):
            seen = env.observation
            decision = self.policy.decide(obs_as_tensor(seen, self.device))
            choice, (waiting, gain, prices) = (
                decision.choice,
                (x.cpu().numpy() for x in decision[1:]),
            )
            actions = choice.actions.cpu().numpy()
            reward, done, info = env.play(actions)
            predicted[step] = waiting - (info["acks"] * prices).sum(1)
            over_plan[step] = reward - (info["success"] * prices).sum(1) - gain
            goes_on[step] = ~done
            stored = seen | {"arrived": info["acks"]}
            buffer.add(stored, actions, reward, starts, decision.value, choice.log_prob)
            starts = done
        last = self.policy.decide(obs_as_tensor(env.observation, self.device), greedy=True)
        errors = goes_on * np.vstack([buffer.values[1:], last.value.cpu().numpy()]) - predicted
        for step in reversed(range(steps - 1)):
            errors[step] += self.gae_lambda * goes_on[step] * errors[step + 1]
        buffer.advantages = _centred(over_plan + errors)
        buffer.returns = _centred(predicted + errors)
        self.num_timesteps += steps * env.num_envs
        return True


class GroupedPolicy(ActorCriticPolicy):
    """A network that gives a `Decision`, as a Stable-Baselines3 policy. The stock heads idle."""

    def __init__(self, *arguments: Any, network: nn.Module, **options: Any) -> None:
        options |= {"net_arch": [], "ortho_init": False}
        super().__init__(*arguments, **options)
        self.network = network

    def decide(self, obs: Any, actions: Tensor | None = None, greedy: bool = False) -> Decision:
        """The network's decision, with its values in the instance's unit."""
        with torch.autocast("cpu", enabled=_has_bfloat16()):
            choice, waiting, gain, prices = self.network(obs, actions, greedy)
        unit = obs["unit"]
        return Decision(choice, waiting / unit[:, 0], gain / unit[:, 0], prices / unit)

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The value is the next state's, predicted from the arrivals, against the group's."""
        choice, waiting, _, prices = self.decide(obs, actions.long())
        predicted = waiting - (obs["arrived"] * prices).sum(1)
        return _centred(predicted), choice.log_prob, choice.entropy


class GroupedBuffer(DictRolloutBuffer):
    """Gives minibatches of whole groups."""

    def get(self, batch_size: int | None = None) -> Iterator[DictRolloutBufferSamples]:  # type: ignore[override]
        firsts = np.random.permutation(self.values.size // GROUP) * GROUP  # noqa: NPY002
        count = max(round(self.values.size / (batch_size or self.values.size)), 1)
        for some in np.array_split(firsts, min(count, len(firsts))):
            yield self._minibatch((some[:, None] + np.arange(GROUP)).ravel())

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


def _has_bfloat16() -> bool:
    """Matrix products in 16 bits are several times quicker on such a CPU, and slower on others."""
    if not hasattr(torch.cpu, "get_capabilities"):  # older releases cannot tell
        return False
    return bool(torch.cpu.get_capabilities().get("avx512_bf16"))


def _centred(values: Any) -> Any:
    """An array or tensor with the copies last, less each group's mean."""
    groups = values.reshape(-1, GROUP)
    return (groups - groups.mean(1)[:, None]).reshape(values.shape)
