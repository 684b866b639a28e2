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
    """A wrapper that pays the lag-weighted worth that a slot's senders can expect to deliver.

    Each `group` of copies goes by the progress of its first. Unless `keep_progress`, the wrapper
    also shows the worths so weighted, in place of `progress`.
    """

    def __init__(self, env: VectorEnv, group: int, keep_progress: bool) -> None:
        """Find each group's first copy, and drop the spaces of `progress` unless it is kept."""
        super().__init__(env)
        self._keep_progress = keep_progress
        self._leader = np.arange(self.num_envs) // group * group
        if not keep_progress:
            given: Any = env.single_observation_space
            kept = {key: box for key, box in given.items() if not key.endswith("progress")}
            self.single_observation_space = spaces.Dict(kept)
            self.observation_space = batch_space(self.single_observation_space, self.num_envs)

    def reset(self, **arguments: Any) -> tuple[Any, dict[str, Any]]:  # type: ignore[override]
        """Reset the copies, and return the observation and the `info`.

        Each copy has the progress of its group's first: as `progress` if that is kept, or else as
        lag weights on its worths.
        """
        observation, info = self.env.reset(**arguments)
        return self._show(observation), info

    def step(self, actions: Ints) -> tuple[Any, Floats, Bools, Bools, dict[str, Any]]:
        """Play a slot, and pay Σ success chance × lag-weighted worth over its senders."""
        observation, _, terminated, truncated, info = self.env.step(actions)
        worth, _ = sent_packets(self._weighted, actions)
        rewards = (self.unwrapped.success * worth).sum(1)  # type: ignore[attr-defined]
        return self._show(observation), rewards, terminated, truncated, info

    def action_masks(self) -> Bools:
        """Return which actions are legal in each copy, as the bare environment has it."""
        return self.unwrapped.action_masks()  # type: ignore[attr-defined]

    def _show(self, observation: Observation) -> Observation:
        """Return the observation that a policy sees, and keep its lag-weighted worths to pay by.

        Each copy takes the `progress` of its group's first. Unless that key is kept, it is dropped,
        and the worths are shown weighted.
        """
        progress = [key for key in observation if key.endswith("progress")]  # and the agents'
        observation = observation | {key: observation[key][self._leader] for key in progress}
        self._weighted = lag_weighted(observation)
        if self._keep_progress:
            return observation
        views = lag_weighted(local_part(observation))
        weighted = self._weighted | {PREFIX + key: array for key, array in views.items()}
        return {key: weighted[key] for key in self.single_observation_space}  # type: ignore[attr-defined]


def sent_packets(observation: Observation, actions: Ints) -> Floats:
    """Return the worth and the urgency of the packet that each action sends: (2, copies, clusters).

    A silent cluster gets those of its first node, so the caller must count them for nothing.
    """
    width = observation["held"].shape[1] // actions.shape[1]
    queues = observation["queue"].reshape(*actions.shape, width, -1)
    most_urgent = queues[..., :2]  # (copies, clusters, nodes, 2)
    node = np.maximum(actions - 1, 0)[..., None, None]
    return np.take_along_axis(most_urgent, node, axis=2)[:, :, 0].transpose(2, 0, 1)
