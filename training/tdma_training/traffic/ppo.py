"""PPO for traffic, with three kinds of luck taken out of the advantages.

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
from stable_baselines3 import PPO
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.utils import obs_as_tensor
from torch import Tensor, nn

from tdma_training.config import TrainConfig
from tdma_training.copy_groups import GroupedEnv, centred, discounted, rollout_settings
from tdma_training.task import ppo_settings
from tdma_training.traffic.critic import Decision

GROUP = 4  # copies that play one instance
_CRITIC_WEIGHT = 20.0  # its errors are small beside the normalised advantages


def grouped_model(network: nn.Module, env: GroupedEnv, steps: int, config: TrainConfig) -> PPO:
    stored: Any = env.observation_space  # what the rollout buffer keeps of a step
    stored["arrived"] = spaces.Box(0, 1, env.action_space.shape)
    settings = ppo_settings(config, network) | rollout_settings(steps, GROUP)
    return GroupedPPO(GroupedPolicy, env, vf_coef=_CRITIC_WEIGHT, **settings)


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
        last = self.policy.decide(obs_as_tensor(env.observation, self.device), greedy=True).value
        following = np.vstack([buffer.values[1:], last.cpu().numpy()])
        errors = discounted(goes_on * following - predicted, goes_on, self.gae_lambda)
        buffer.advantages = centred(over_plan + errors, GROUP)
        buffer.returns = centred(predicted + errors, GROUP)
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
        return centred(predicted, GROUP), choice.log_prob, choice.entropy


def _has_bfloat16() -> bool:
    """Matrix products in 16 bits are several times quicker on such a CPU, and slower on others."""
    if not hasattr(torch.cpu, "get_capabilities"):  # older releases cannot tell
        return False
    return bool(torch.cpu.get_capabilities().get("avx512_bf16"))
