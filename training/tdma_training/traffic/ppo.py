"""Playing traffic for PPO, with three kinds of luck taken out of the advantages.

*Which packets arrived.* The critic foretells the next state's value as `waiting` less the *price*
of each packet that arrives; fitting that is what teaches it the prices. A slot is then judged by
its senders' chances: it *gains* the reward less chance × price, whatever the fading did.

*What was tried later.* A step's advantage is its gain over that of the actor's plan, plus the
critic's errors from there on, fading by λ a slot. Later actions count only through those errors.

*Which instance was drawn.* Each instance is played by a *group* of copies, with different fading,
and a step is judged against the same slot of the others. So the critic has to be right only about
differences within a group, and never needs to know what the packets still to come are worth.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.buffers import DictRolloutBuffer
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.type_aliases import DictRolloutBufferSamples
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn
from torch import Tensor, nn

from tdma_gym.envs.registration import TRAFFIC_ID
from tdma_gym.network import Network
from tdma_gym.support.arrays import Bools, Floats
from tdma_gym.traffic import Traffic
from tdma_training.traffic.critic import Decision
from tdma_training.vec_env import TDMAVecEnv

GROUP = 4  # copies that play one instance


class GroupedEnv(TDMAVecEnv):
    """Group g plays the instances that `draw(g)` gives, one after another.

    Rewards are in units of the instance's mean worth, so that all instances count alike. The
    observation has that `unit` too.

    Attributes:
        arrived, success: (copies, clusters): the last step's packets, and their chances.
    """

    autoreset_mode = AutoresetMode.DISABLED

    def __init__(
        self, groups: int, draw: Callable[[int], tuple[Network, Traffic]], **arguments: Any
    ) -> None:
        super().__init__(groups * GROUP, TRAFFIC_ID, **arguments)
        unit = spaces.Box(0, np.inf, (1,))
        self.observation_space = spaces.Dict({**self.env.single_observation_space, "unit": unit})
        self._draw, self._unit = draw, np.ones((self.num_envs, 1), np.float32)
        self._no_news: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]

    def reset(self) -> Any:
        self._deal(np.ones(self.num_envs, bool))
        return self._shown(super().reset())

    def step_async(self, actions: np.ndarray) -> None:
        self._chosen = actions

    def step_wait(self) -> VecEnvStepReturn:
        observation, rewards, done, _, info = self.env.step(self._chosen)
        self.arrived, self.success = info["acks"], info["success"]
        rewards = rewards / self._unit[:, 0]
        if done.any():
            self._deal(done)
            observation = super().reset()
        return self._shown(observation), rewards, done, self._no_news

    def _deal(self, copies: Bools) -> None:
        """Have the next reset start these copies, and no others, on new instances."""
        networks: list[Any] = [None] * self.num_envs
        traffics = networks.copy()
        for group in np.flatnonzero(copies[::GROUP]).tolist():
            net, traffic = self._draw(group)
            own, worth = slice(group * GROUP, (group + 1) * GROUP), traffic.worth(net)
            networks[own], traffics[own] = [net] * GROUP, [traffic] * GROUP
            self._unit[own] = worth[worth > 0].mean() if worth.any() else 1
        self.set_options({"network": networks, "traffic": traffics, "reset_mask": copies})

    def _shown(self, observation: Any) -> dict[str, Floats]:
        return observation | {"unit": self._unit.copy()}


class GroupedPolicy(ActorCriticPolicy):
    """A network that gives a `Decision`, as a Stable-Baselines3 policy. The stock heads idle."""

    def __init__(self, *arguments: Any, network: nn.Module, **options: Any) -> None:
        options |= {"net_arch": [], "ortho_init": False}
        super().__init__(*arguments, **options)
        self.network = network

    def _decide(self, obs: Any, actions: Tensor | None = None, greedy: bool = False) -> Decision:
        with torch.autocast("cpu", enabled=_has_bfloat16()):
            return self.network(obs, actions, greedy)

    def forward(self, obs: Any, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """In the value's place come the columns `waiting`, `gain`, and the senders' prices."""
        choice, *columns = self._decide(obs, greedy=deterministic)
        return choice.actions, torch.column_stack(columns) / obs["unit"], choice.log_chance

    def predict_values(self, obs: Any) -> Tensor:
        decision = self._decide(obs, greedy=True)
        return (decision.waiting + decision.gain)[:, None] / obs["unit"]

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The value is the next state's, foretold from the arrivals, against the group's."""
        choice, waiting, _, prices = self._decide(obs, actions.long())
        foretold = (waiting - (obs["arrived"] * prices).sum(1)) / obs["unit"][:, 0]
        return _centred(foretold), choice.log_chance, choice.entropy


class GroupedBuffer(DictRolloutBuffer):
    """Advantages without luck, in minibatches of whole groups."""

    def __init__(self, *arguments: Any, env: GroupedEnv, **options: Any) -> None:
        self._env = env
        super().__init__(*arguments, **options)

    def reset(self) -> None:
        super().reset()
        self._arrived = np.zeros(self.actions.shape, np.float32)
        self._foretold, self._over_plan = np.zeros((2, *self.values.shape), np.float32)

    def add(  # type: ignore[override]
        self, obs: Any, action: Any, reward: Any, episode_start: Any, value: Tensor, log_prob: Any
    ) -> None:
        columns, env = value.cpu().numpy(), self._env
        waiting, gain, prices = columns[:, 0], columns[:, 1], columns[:, 2:]
        self._arrived[self.pos] = env.arrived
        self._foretold[self.pos] = waiting - (env.arrived * prices).sum(1)
        self._over_plan[self.pos] = reward - (env.success * prices).sum(1) - gain
        super().add(obs, action, reward, episode_start, torch.as_tensor(waiting + gain), log_prob)

    def compute_returns_and_advantage(self, last_values: Tensor, dones: np.ndarray) -> None:
        goes_on = 1 - np.vstack([self.episode_starts[1:], dones])
        following = np.vstack([self.values[1:], last_values.cpu().numpy().T])
        errors = goes_on * following - self._foretold
        for step in reversed(range(len(errors) - 1)):
            errors[step] += self.gae_lambda * goes_on[step] * errors[step + 1]
        self.advantages = _centred(self._over_plan + errors)
        self.returns = _centred(self._foretold + errors)

    def get(self, batch_size: int | None = None) -> Iterator[DictRolloutBufferSamples]:  # type: ignore[override]
        firsts = np.random.permutation(self.values.size // GROUP) * GROUP  # noqa: NPY002
        count = max(round(self.values.size / (batch_size or self.values.size)), 1)
        for some in np.array_split(firsts, min(count, len(firsts))):
            yield self._minibatch((some[:, None] + np.arange(GROUP)).ravel())

    def _minibatch(self, steps: np.ndarray) -> DictRolloutBufferSamples:
        def rows(array: np.ndarray) -> Tensor:
            return self.to_torch(array.reshape(-1, *array.shape[2:])[steps], copy=False)

        observations = self.observations | {"arrived": self._arrived}
        return DictRolloutBufferSamples(
            observations={key: rows(array) for key, array in observations.items()},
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
