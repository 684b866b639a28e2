"""Training on a fair objective, which pays too little and too late to learn from as it is.

`worst-node` pays only for the one node that is worst. So training pays for every packet, with the
weight that its node's lag has just then. Validation goes by the objective itself.

A policy could raise an easy node's weight by starving it, and then collect. So all copies of a
group go by the progress of its first. What that copy does to the weights, it does for all, and a
step is judged only against the others in its group.
"""

from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector import VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from tdma_gym.envs.agents import PREFIX, local_part
from tdma_gym.envs.lag import lag_weighted
from tdma_gym.support.arrays import Bools, Floats, Ints

Observation = dict[str, Floats]


class LagWeighted(VectorWrapper):
    """Pays the lag-weighted worth that a slot's senders can expect to deliver.

    Unless `keep_progress`, it also shows the worths so weighted, in place of `progress`.
    """

    def __init__(self, env: VectorEnv, group: int, keep_progress: bool) -> None:
        super().__init__(env)
        self._keep_progress = keep_progress
        self._leader = np.arange(self.num_envs) // group * group
        if not keep_progress:
            given: Any = env.single_observation_space
            kept = {key: box for key, box in given.items() if not key.endswith("progress")}
            self.single_observation_space = spaces.Dict(kept)
            self.observation_space = batch_space(self.single_observation_space, self.num_envs)

    def reset(self, **arguments: Any) -> tuple[Any, dict[str, Any]]:  # type: ignore[override]
        observation, info = self.env.reset(**arguments)
        return self._show(observation), info

    def step(self, actions: Any) -> Any:
        observation, _, terminated, truncated, info = self.env.step(actions)
        rewards = (self.unwrapped.success * sent_packets(self._weighted, actions)[0]).sum(1)  # type: ignore[attr-defined]
        return self._show(observation), rewards, terminated, truncated, info

    def action_masks(self) -> Bools:
        return self.unwrapped.action_masks()  # type: ignore[attr-defined]

    def _show(self, observation: Observation) -> Observation:
        progress = [key for key in observation if key.endswith("progress")]  # and the agents'
        observation = observation | {key: observation[key][self._leader] for key in progress}
        self._weighted = lag_weighted(observation)
        if self._keep_progress:
            return observation
        local = {PREFIX + k: array for k, array in lag_weighted(local_part(observation)).items()}
        weighted = self._weighted | local
        return {key: weighted[key] for key in self.single_observation_space}  # type: ignore[attr-defined]


def sent_packets(observation: Observation, actions: Ints) -> Floats:
    """(2, copies, clusters): the worth and urgency of each packet sent. Any will do for silence."""
    width = observation["held"].shape[1] // actions.shape[1]
    queues = observation["queue"].reshape(*actions.shape, width, -1)
    place = np.maximum(actions - 1, 0)[..., None, None]
    return np.take_along_axis(queues[..., :2], place, axis=2)[:, :, 0].transpose(2, 0, 1)
