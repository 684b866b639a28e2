"""The graph of `as_graph` as an environment's observation."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from tdma_gym.envs.graph import LARGEST_FEATURE, as_graph
from tdma_gym.errors import InputError
from tdma_gym.support.arrays import Bools


class GraphObservation(gymnasium.ObservationWrapper, gymnasium.utils.RecordConstructorArgs):
    """Observations of `TDMATraffic-v0` become a `Dict` of the parts of their `Graph`.

    The mask's key is `action_mask`. It also wraps a vector environment, in any autoreset mode.
    """

    def __new__(cls, env: Any = None) -> Any:
        return VectorGraphObservation(env) if isinstance(env, VectorEnv) else super().__new__(cls)

    def __init__(self, env: gymnasium.Env) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(self)
        gymnasium.ObservationWrapper.__init__(self, env)
        self.observation_space = _space_from(env.observation_space)

    def observation(self, observation: Any) -> dict[str, np.ndarray]:
        return _as_dict(observation)

    def action_masks(self) -> Bools:
        return self.env.get_wrapper_attr("action_masks")()


class VectorGraphObservation(VectorWrapper):
    """What `GraphObservation` makes of a vector environment."""

    def __init__(self, env: VectorEnv) -> None:
        super().__init__(env)
        self.single_observation_space = _space_from(env.single_observation_space)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)

    @property
    def autoreset_mode(self) -> AutoresetMode:
        return self.metadata["autoreset_mode"]

    def reset(self, **arguments: Any) -> tuple[Any, dict[str, Any]]:  # type: ignore[override]
        observation, info = self.env.reset(**arguments)
        return _as_dict(observation), info

    def step(self, actions: Any) -> Any:
        observation, rewards, terminated, truncated, info = self.env.step(actions)
        for copy in np.flatnonzero(info.get("_final_obs", False)):
            info["final_obs"][copy] = _as_dict(info["final_obs"][copy])
        return _as_dict(observation), rewards, terminated, truncated, info

    def action_masks(self) -> Bools:
        """The mask, with a row for each copy in the form that MaskablePPO takes."""
        bare: Any = self.unwrapped
        if hasattr(bare, "action_masks"):
            return bare.action_masks()
        return np.stack(bare.call("action_masks"))  # Gymnasium's own holds single environments


def _as_dict(observation: Any) -> dict[str, np.ndarray]:
    graph = as_graph(observation)
    parts = {"edges": graph.edges, "mates": graph.mates, "nodes": graph.nodes}
    if graph.link_nodes is not None:
        parts |= {"link_nodes": graph.link_nodes, "mean_edges": graph.mean_edges}
    return {"action_mask": graph.mask, **parts, "unit": graph.unit[..., None]}


def _space_from(given: spaces.Space) -> spaces.Dict:
    if not isinstance(given, spaces.Dict):
        raise InputError("GraphObservation must come before wrappers that change the observation")
    example = _as_dict({key: np.zeros(box.shape or (), np.float32) for key, box in given.items()})
    ranges = {"nodes": (-1.0, LARGEST_FEATURE), "unit": (0.0, float(np.finfo(np.float32).max))}
    ranges["link_nodes"] = -LARGEST_FEATURE, LARGEST_FEATURE
    return spaces.Dict(
        {
            key: spaces.Box(*ranges.get(key, (0.0, 1.0)), array.shape, array.dtype.type)
            for key, array in example.items()
        }
    )
