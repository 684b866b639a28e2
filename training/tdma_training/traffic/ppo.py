"""PPO for our networks for traffic, with three kinds of luck taken out of the advantages.

*Which packets arrived.* The critic predicts the next state's value as `waiting`, less the *price*
of each packet that arrives; fitting that is what teaches it the prices. A slot is then judged by
its senders' chances: it *gains* the reward less chance × price, whatever the fading did.

*What was tried later.* A step's advantage is its gain over that of the actor's plan, plus the
critic's errors from there on, discounted by λ a slot. Later actions count only through the errors.

*Which instance was drawn.* Each instance is played by a group of copies, with different fading:
see `tdma_training.copy_groups`.

PPO and the λ-sum of errors (GAE) are from Schulman et al., arXiv:1707.06347 and arXiv:1506.02438.
"""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor, nn

from tdma_gym.support.arrays import Floats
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
from tdma_training.task import ppo_settings
from tdma_training.traffic.critic import Decision

GROUP = 4  # copies that play one instance
_CRITIC_WEIGHT = 20.0  # its errors are small beside the normalised advantages


def grouped_model(
    network: nn.Module, env: GroupedEnv, steps: int, config: TrainConfig
) -> GroupedPPO:
    """Build the PPO that trains one of our networks on one batch, of `steps` steps a copy.

    This adds the key `arrived` to the observation space of `env`, for the rollout buffer to keep.
    """
    stored: Any = env.observation_space  # what the rollout buffer keeps of a step
    stored["arrived"] = spaces.Box(0, 1, env.action_space.shape)
    return GroupedPPO(
        DecisionPolicy,
        env,
        advantages_from_prices,
        n_steps=steps,
        vf_coef=_CRITIC_WEIGHT,
        **ppo_settings(config, network),
    )


def advantages_from_prices(rollout: Rollout, gae_lambda: float) -> tuple[Floats, Floats]:
    """Return a rollout's advantages and returns, judging each slot by the critic's prices."""
    predicted = np.array([_predicted_next_value(step) for step in rollout.steps], np.float32)
    over_plan = np.array([_gain_over_plan(step) for step in rollout.steps], np.float32)
    errors = discounted(rollout.next_values - predicted, rollout.goes_on, gae_lambda)
    advantages = centred(over_plan + errors, GROUP)
    returns = centred(predicted + errors, GROUP)
    return advantages, returns


def _predicted_next_value(step: PlayedStep) -> Floats:
    """Return the critic's prediction of the value after a step: waiting − Σ arrived × price.

    `waiting` is the critic's value if nothing were sent, and a price is what that loses when a
    packet arrives.
    """
    prices_paid = (step.info["acks"] * step.extras["prices"]).sum(1)
    return step.extras["waiting"] - prices_paid


def _gain_over_plan(step: PlayedStep) -> Floats:
    """Return a step's gain, reward − Σ success × price, less the gain that the actor expected.

    A price is what the critic's value loses when the packet that was sent arrives.
    """
    prices_expected = (step.info["success"] * step.extras["prices"]).sum(1)
    return step.rewards - prices_expected - step.extras["gain"]


class DecisionPolicy(GroupedPolicy):
    """A network that gives a `Decision`, as a Stable-Baselines3 policy."""

    def decide(self, obs: Any, actions: Tensor | None = None, greedy: bool = False) -> Decision:
        """Return the network's decision, with values and prices divided by the `unit` in `obs`."""
        with torch.autocast("cpu", enabled=_has_bfloat16()):
            choice, waiting, gain, prices = self.network(obs, actions, greedy)
        unit = obs["unit"]
        return Decision(choice, waiting / unit[:, 0], gain / unit[:, 0], prices / unit)

    def sample(self, obs: Any) -> SampledActions:
        """Draw each copy's actions. The extras are the critic's `waiting`, `gain` and `prices`."""
        decision = self.decide(obs)
        extras = {
            "waiting": decision.waiting.cpu().numpy(),
            "gain": decision.gain.cpu().numpy(),
            "prices": decision.prices.cpu().numpy(),
        }
        choice = decision.choice
        return SampledActions(choice.actions, choice.log_prob, decision.value, extras)

    def predict_values(self, obs: Any) -> Tensor:
        """Return the value of each copy's state, without drawing a random number."""
        return self.decide(obs, greedy=True).value

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the value, the logprob of the actions and the entropy, for PPO's update.

        The value is that of the next state, as predicted from the arrivals, less its group's mean.
        """
        choice, waiting, _, prices = self.decide(obs, actions.long())
        predicted = waiting - (obs["arrived"] * prices).sum(1)
        return centred(predicted, GROUP), choice.log_prob, choice.entropy


def _has_bfloat16() -> bool:
    """Return whether PyTorch reports that the CPU has AVX-512 instructions for bfloat16.

    Matrix products in 16 bits are several times quicker on such a CPU, and slower on others.
    """
    if not hasattr(torch.cpu, "get_capabilities"):  # older releases cannot tell
        return False
    return bool(torch.cpu.get_capabilities().get("avx512_bf16"))
