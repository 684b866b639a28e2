"""PPO for a network that plans once: an action is a whole frame, and its reward the frame's.

A plan is dear and playing it is cheap. So each network of a batch is planned once and played many
times, and the mean reward of those plays takes the place of a critic.

A finished plan leaves nothing to chance, and so gives no gradient. Each batch therefore stops after
a random number of rounds and plays that draft, with an entropy bonus that is the larger, the
earlier it stopped. The network learns to keep its options open, and to close them slowly.
"""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from gymnasium.vector import AutoresetMode
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn
from torch import Tensor

from tdma_gym.envs.registration import SLOT_ID
from tdma_gym.networks.network import Network
from tdma_gym.networks.scenarios import Scenario
from tdma_gym.support.arrays import Floats
from tdma_training.config import TrainConfig
from tdma_training.frames.decoding import NETWORK_KEYS, best_picks
from tdma_training.frames.ppo import PlainPlannerPolicy
from tdma_training.frames.whole_frame import WholeFramePlanner
from tdma_training.mixtures import network_of
from tdma_training.task import ppo_settings
from tdma_training.tensors import gumbel_like
from tdma_training.vec_env import TDMAVecEnv

_PLAYS = 32  # of each network
_BARRED = -1e9  # the logit of a candidate that has sent already


def whole_frame_model(
    planner: WholeFramePlanner,
    source: Scenario | Network,
    config: TrainConfig,
    rng: np.random.Generator,
) -> PPO:
    """Build the PPO for one batch of whole frames, with a random number of the planner's rounds."""
    networks = [network_of(source, rng) for _ in range(max(config.episodes // _PLAYS, 1))]
    env = WholeFrameEnv(
        networks,
        config.episodes,
        reward=config.reward,
        observation_error_db=config.observation_error_db,
    )
    rounds = int(rng.integers(planner.rounds)) + 1
    settings: dict[str, Any] = ppo_settings(config, planner) | {
        "normalize_advantage": False,  # so that the entropy bonus is a temperature
        "ent_coef": config.entropy ** (rounds / planner.rounds),
        "policy_kwargs": {"network": planner, "rounds": rounds},
    }
    return PPO(WholeFramePolicy, env, n_steps=1, **settings)


class WholeFrameEnv(TDMAVecEnv):
    """An environment that plays each given network in several copies, a whole frame in one step.

    The copies of a network share one observation, in which `network` is its index. Rewards have
    their mean over those copies taken off, and count the heaviest node as 1, as observations do.
    """

    autoreset_mode = AutoresetMode.DISABLED

    def __init__(self, networks: list[Network], copies: int, **arguments: Any) -> None:
        """Share the copies evenly among the networks, and make an action a whole frame's picks."""
        super().__init__(copies, SLOT_ID, network=networks[0], **arguments)
        self._group = np.arange(copies) * len(networks) // copies
        self._networks = [networks[index] for index in self._group]
        self._heaviest = np.array([net.weights.max() or 1 for net in self._networks])
        clusters, slots = networks[0].candidates.shape
        shown = {key: self.env.single_observation_space[key] for key in NETWORK_KEYS}
        shown["network"] = spaces.Box(0, len(networks), (1,), np.float32)
        self.observation_space = spaces.Dict(shown)
        self.action_space = spaces.MultiDiscrete([slots] * (slots * clusters))

    def reset(self) -> dict[str, Floats]:
        """Start every copy's frame, and show it the observation of its network's first copy."""
        self.set_options({"network": self._networks})
        observation = super().reset()
        first = np.searchsorted(self._group, self._group)
        shown = {key: observation[key][first] for key in NETWORK_KEYS}
        self._shown = shown | {"network": self._group[:, None].astype(np.float32)}
        return self._shown

    def step(self, actions: np.ndarray) -> VecEnvStepReturn:
        """Play each copy's whole frame, and pay what it earned above its network's mean.

        The networks stay as they are, and `reset` must come before they are played again.
        """
        frames = actions.reshape(self.num_envs, -1, self._networks[0].slots)
        rewards = [self.env.step(slot)[1] for slot in np.moveaxis(frames, 2, 0)]
        earned = np.sum(rewards, axis=0) / self._heaviest
        mean = np.bincount(self._group, earned) / np.bincount(self._group)
        done = np.ones(self.num_envs, bool)
        return self._shown, earned - mean[self._group], done, [{} for _ in done]


class WholeFramePolicy(PlainPlannerPolicy):
    """A `WholeFramePlanner` that stops after `rounds` rounds, as a Stable-Baselines3 policy.

    Slot by slot, each cluster draws from its row of the plan, among its unsent candidates.
    """

    def __init__(self, *arguments: Any, rounds: int, **options: Any) -> None:
        """Build the policy, and keep the number of rounds after which its planner stops."""
        super().__init__(*arguments, **options)
        self._rounds = rounds

    def forward(self, obs: Any, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """Draw a frame for each copy, and return the frames, values of 0, and their logprobs."""
        logits, _ = self._draft(obs)
        gumbel = gumbel_like(logits)
        frames = best_picks(logits if deterministic else logits + gumbel)
        logprob, _ = _logprob_and_entropy(logits, frames)
        return frames.flatten(1), self.predict_values(obs), logprob

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return values of 0, the logprob of each frame, and its scaled entropy.

        The scale is what a candidate of that radio network typically stands to lose.
        """
        logits, unit = self._draft(obs)
        frames = actions.long().view(logits.shape[:3])
        logprob, entropy = _logprob_and_entropy(logits, frames)
        return self.predict_values(obs), logprob, unit * entropy

    def predict_values(self, obs: Any) -> Tensor:
        """Return 0 for every copy, since the rewards have had their mean taken off."""
        return torch.zeros_like(obs["network"])

    def _draft(self, observation: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        """Return each copy's logits after the set rounds, and its candidates' typical loss.

        Copies of one radio network share the work, which is done only once.
        """
        distinct, group = observation["network"][:, 0].unique(return_inverse=True)
        one_each = (observation["network"] == distinct).int().argmax(0)
        planner: Any = self.features_extractor.network
        networks = {key: observation[key][one_each] for key in NETWORK_KEYS}
        logits, unit = planner.draft(networks, self._rounds)
        return logits[group], unit[group]


def _logprob_and_entropy(logits: Tensor, frames: Tensor) -> tuple[Tensor, Tensor]:
    """Return the log probability of each frame, and the summed entropy of its picks."""
    picked = torch.zeros_like(logits).scatter_(3, frames[..., None], 1)
    sent_earlier = picked.cumsum(2) > picked
    logprobs = logits.masked_fill(sent_earlier, _BARRED).log_softmax(3)
    entropy = -(logprobs.exp() * logprobs).sum(3)
    return (logprobs * picked).sum((1, 2, 3)), entropy.sum((1, 2))
