"""PPO for a network that gives only logits and a value, with the luck taken out.

1. A group of copies plays each instance, with the same fading.
2. Each step's errors, and the critic's targets, have their group's mean taken off.
3. With traffic, a slot's *luck* is Σ (arrived − p) × worth × (1 − 1 / slots left) over its senders,
   since a packet that is lost by bad luck can be sent again. Its mean is 0 whatever was chosen, so
   it is regressed out of the errors.
"""

from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.utils import obs_as_tensor
from torch import Tensor, nn

from tdma_gym.envs.lag import lag_weighted
from tdma_gym.support.arrays import Floats, Ints
from tdma_training.config import TrainConfig
from tdma_training.copy_groups import GroupedEnv, centred, discounted, rollout_settings
from tdma_training.own.networks import Batch, OwnNetwork
from tdma_training.task import ppo_settings
from tdma_training.traffic.lagged import sent_packets

GROUP = 8  # copies that play one instance
_SAMPLED_STEPS = 16  # in a minibatch for the rehearsal


def own_model(network: nn.Module, env: GroupedEnv, steps: int, config: TrainConfig) -> PPO:
    settings = ppo_settings(config, network) | rollout_settings(steps, GROUP)
    return OwnPPO(OwnPolicy, env, vf_coef=0.5, **settings)


class OwnPPO(PPO):
    """Stable-Baselines3's update, on rollouts and advantages of our own."""

    @torch.no_grad()
    def collect_rollouts(
        self, env: Any, callback: Any, rollout_buffer: Any, n_rollout_steps: int
    ) -> bool:
        buffer, steps = rollout_buffer, n_rollout_steps
        buffer.reset()
        self.policy.set_training_mode(False)
        luck, goes_on = np.zeros((2, steps, env.num_envs), np.float32)
        starts = np.ones(env.num_envs, bool)
        for step in range(steps):
            seen = env.observation
            chosen, value, log_prob = self.policy(obs_as_tensor(seen, self.device))
            actions = chosen.cpu().numpy().reshape(env.num_envs, *env.action_space.shape)
            reward, done, info = env.play(actions)
            luck[step], goes_on[step] = fading_luck(seen, actions, info) / seen["unit"][:, 0], ~done
            buffer.add(seen, actions, reward, starts, value, log_prob)
            starts = done
        last = self.policy.predict_values(obs_as_tensor(env.observation, self.device))
        after = goes_on * np.vstack([buffer.values[1:], last.numpy(force=True)])
        errors = centred(buffer.rewards + after - buffer.values, GROUP)
        luck = centred(luck, GROUP)
        errors -= luck * (errors * luck).sum() / max((luck * luck).sum(), 1e-12)
        buffer.advantages = discounted(errors, goes_on, self.gae_lambda)
        buffer.returns = centred(buffer.values, GROUP) + buffer.advantages
        self.num_timesteps += steps * env.num_envs
        return True


class OwnPolicy(ActorCriticPolicy):
    """An `OwnNetwork` as a Stable-Baselines3 policy. The stock heads idle."""

    def __init__(self, *arguments: Any, network: nn.Module, **options: Any) -> None:
        options.update(net_arch=[], ortho_init=False)
        super().__init__(*arguments, **options)
        self.network = network

    def forward(self, obs: Any, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        log_probs, value = self._ask(obs)
        gumbel = -torch.empty_like(log_probs).exponential_().clamp(min=1e-20).log()
        actions = (log_probs + gumbel).argmax(2)
        return actions, value, _log_prob(log_probs, actions)

    def predict_values(self, obs: Any) -> Tensor:
        return self._ask(obs)[1]

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        log_probs, value = self._ask(obs)
        entropy = -(log_probs.exp() * log_probs).sum((1, 2))
        actions = actions.long().view(log_probs.shape[:2])
        return centred(value, GROUP), _log_prob(log_probs, actions), entropy

    def _ask(self, obs: Any) -> tuple[Tensor, Tensor]:
        """The log probability of each choice, and the value in the instance's unit."""
        logits, value = self.network(_network_input(obs))
        return logits.log_softmax(2).clamp(min=-50), value / obs["unit"][:, 0]


def _network_input(obs: Any) -> dict[str, Tensor]:
    """What a network is given of a `GroupedEnv`'s observation.

    It is a copy, since a module may change its input, which the rollout buffer shares.
    """
    return {key: obs[key].float().clone() for key in obs if key != "unit"}


def sample_minibatch(network: OwnNetwork, env: GroupedEnv) -> Batch:
    """Observations as the module takes them, from various steps and copies of random play."""
    rng, rows = np.random.default_rng(0), []
    env.seed(0)
    env.reset()
    for _ in range(_SAMPLED_STEPS):
        seen = _network_input(obs_as_tensor(env.observation, network.device))
        copy = rng.integers(env.num_envs)
        rows.append({key: tensor[copy] for key, tensor in seen.items()})
        legal = network.legal(network.module_input(seen)).numpy(force=True)
        actions = (legal * rng.uniform(1, 2, legal.shape)).argmax(-1)
        env.play(actions.reshape(env.num_envs, *env.action_space.shape or ()))
    return network.module_input({key: torch.stack([row[key] for row in rows]) for key in seen})


def _log_prob(log_probs: Tensor, actions: Tensor) -> Tensor:
    return log_probs.gather(2, actions[..., None]).sum((1, 2))


def fading_luck(seen: dict[str, Floats], actions: Ints, info: dict[str, Any]) -> Floats | float:
    if "acks" not in info:  # nothing is acknowledged, so nothing is left to chance
        return 0.0
    worth, urgency = sent_packets(lag_weighted(seen), actions)
    return ((info["acks"] - info["success"]) * worth * (1 - urgency)).sum(1)
