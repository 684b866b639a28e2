"""PPO for a network that gives only logits and a value, with the luck taken out.

1. A group of copies plays each instance, with the same fading.
2. Each step's errors, and the critic's targets, have their group's mean taken off.
3. With traffic, a slot's *luck* is Σ (arrived − p) × worth × (1 − 1 / slots left) over its senders,
   since a packet that is lost by bad luck can be sent again. Its mean is 0 whatever was chosen, so
   it is regressed out of the errors.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.utils import obs_as_tensor
from torch import Tensor, nn

from tdma_gym.envs.lag import lag_weighted
from tdma_gym.support.arrays import Floats, Ints
from tdma_training.config import TrainConfig
from tdma_training.copy_groups import (
    GroupedEnv,
    GroupedPolicy,
    GroupedPPO,
    PlayedStep,
    Rollout,
    SampledActions,
    centred,
    discounted,
)
from tdma_training.own.networks import LEAST_LOGPROB, Batch, OwnNetwork
from tdma_training.task import ppo_settings
from tdma_training.tensors import gumbel_like
from tdma_training.traffic.lagged import sent_packets

GROUP = 8  # copies that play one instance
_CRITIC_WEIGHT = 0.5

_SAMPLED_STEPS = 16  # in a minibatch for the rehearsal


def own_model(network: nn.Module, env: GroupedEnv, steps: int, config: TrainConfig) -> GroupedPPO:
    """Build the PPO that trains an `OwnNetwork` on one batch, of `steps` steps of each copy."""
    return GroupedPPO(
        OwnPolicy,
        env,
        advantages_without_luck,
        n_steps=steps,
        vf_coef=_CRITIC_WEIGHT,
        **ppo_settings(config, network),
    )


def advantages_without_luck(rollout: Rollout, gae_lambda: float) -> tuple[Floats, Floats]:
    """Return a rollout's advantages and returns, with the fading's luck regressed out.

    The luck is how far the worth that arrived was from what was expected. Errors and values have
    the mean of their group taken off: that is, of the eight copies that play one instance.
    """
    errors = centred(rollout.rewards + rollout.next_values - rollout.values, GROUP)
    luck = np.array([_luck_in_unit(step) for step in rollout.steps], np.float32)
    luck = centred(luck, GROUP)
    explained = luck * (errors * luck).sum() / max((luck * luck).sum(), 1e-12)  # least squares
    errors -= explained
    advantages = discounted(errors, rollout.goes_on, gae_lambda)
    returns = centred(rollout.values, GROUP) + advantages
    return advantages, returns


def fading_luck(
    observation: dict[str, Floats], actions: Ints, info: Mapping[str, Floats]
) -> Floats | float:
    """Return each copy's luck in a slot: Σ (arrived − p) × worth × (1 − urgency) over senders.

    `p` is a try's success chance, and the urgency is 1 / the packet's slots left. Worths are
    multiplied by any lag weights. The result is 0.0 if `info` has no acknowledgements.
    """
    if "acks" not in info:  # nothing is acknowledged, so nothing is left to chance
        return 0.0
    worth, urgency = sent_packets(lag_weighted(observation), actions)
    return ((info["acks"] - info["success"]) * worth * (1 - urgency)).sum(1)


def _luck_in_unit(step: PlayedStep) -> Floats:
    """Return the worth that each copy gained by lucky fading in a step, over its reward's divisor.

    That worth is what `fading_luck` gives, and the divisor is the observation's `unit`.
    """
    return fading_luck(step.observation, step.actions, step.info) / step.observation["unit"][:, 0]


class OwnPolicy(GroupedPolicy):
    """An `OwnNetwork` as a Stable-Baselines3 policy."""

    def forward(self, obs: Any, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """Return sampled actions, the values, and the actions' joint log probabilities.

        `deterministic` is ignored.
        """
        logprobs, value = self._logprobs_and_value(obs)
        actions = (logprobs + gumbel_like(logprobs)).argmax(2)
        return actions, value, _logprob_of(actions, logprobs)

    def sample(self, obs: Any) -> SampledActions:
        """Draw each copy's actions, and return them with their log probability and the value."""
        actions, value, logprob = self(obs)
        return SampledActions(actions, logprob, value, extras={})

    def predict_values(self, obs: Any) -> Tensor:
        """Return the value of each copy's state, divided by `obs["unit"]` as its rewards are."""
        return self._logprobs_and_value(obs)[1]

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the centred values, the actions' joint log probabilities, and the entropies.

        Each value has the mean taken off of the eight copies that play the same instance.
        """
        logprobs, value = self._logprobs_and_value(obs)
        entropy = -(logprobs.exp() * logprobs).sum((1, 2))
        actions = actions.long().view(logprobs.shape[:2])
        return centred(value, GROUP), _logprob_of(actions, logprobs), entropy

    def _logprobs_and_value(self, obs: Batch) -> tuple[Tensor, Tensor]:
        """Return the log probabilities of all choices, and the values divided by `obs["unit"]`.

        The former are (batch, deciding clusters, choices), and are raised to at least −50.
        """
        logits, value = self.network(_network_input(obs))
        return logits.log_softmax(2).clamp(min=LEAST_LOGPROB), value / obs["unit"][:, 0]


def sample_minibatch(network: OwnNetwork, env: GroupedEnv) -> Batch:
    """Return 16 observations as the module takes them, one from each step of random play.

    This seeds `env` with 0, resets it and steps it.
    """
    rng = np.random.default_rng(0)
    rows = []
    env.seed(0)
    env.reset()
    for _ in range(_SAMPLED_STEPS):
        seen = _network_input(obs_as_tensor(env.observation, network.device))
        copy = rng.integers(env.num_envs)
        rows.append({key: tensor[copy] for key, tensor in seen.items()})
        legal = network.legal(network.module_input(seen)).numpy(force=True)
        actions = (legal * rng.uniform(1, 2, legal.shape)).argmax(-1)  # any legal ones
        env.play(actions.reshape(env.num_envs, *env.action_space.shape or ()))
    return network.module_input({key: torch.stack([row[key] for row in rows]) for key in seen})


def _network_input(obs: Any) -> dict[str, Tensor]:
    """Return what a network is given of a `GroupedEnv`'s observation: every key but `unit`.

    It is a copy, since a module may change its input, which the rollout buffer shares.
    """
    return {key: obs[key].float().clone() for key in obs if key != "unit"}


def _logprob_of(actions: Tensor, logprobs: Tensor) -> Tensor:
    """Return the joint logprob of actions (batch, deciders), from the logprobs of all choices."""
    return logprobs.gather(2, actions[..., None]).sum((1, 2))
