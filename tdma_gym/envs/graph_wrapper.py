"""The graph of `as_graph` as an environment's observation."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from tdma_gym.envs.graph import LARGEST_FEATURE, as_graph
from tdma_gym.envs.shells.core import Observation
from tdma_gym.envs.shells.vector import VectorStep
from tdma_gym.errors import InputError
from tdma_gym.support.arrays import Bools


class GraphObservation(gymnasium.ObservationWrapper, gymnasium.utils.RecordConstructorArgs):
    """A wrapper that turns each observation of `TDMATraffic-v0` into the parts of its `Graph`.

    The observation is a `Dict` of `nodes`, `edges`, `mates`, `unit` and `action_mask`, which is the
    graph's `mask`. With `link_context` it has `link_nodes` and `mean_edges` too.

    Args:
        env: A `TDMATraffic-v0` whose observation no wrapper has changed. It may be a vector
            environment, in any autoreset mode, and the result is then a vector wrapper.

    Raises:
        InputError: If the observation is not the `Dict` of `TDMATraffic-v0`.
    """

    def __new__(cls, env: Any = None) -> Any:
        """Return a `VectorGraphObservation` for a vector environment, and else this wrapper."""
        return VectorGraphObservation(env) if isinstance(env, VectorEnv) else super().__new__(cls)

    def __init__(self, env: gymnasium.Env) -> None:
        """Wrap `env`, and set the observation space to that of its graphs."""
        gymnasium.utils.RecordConstructorArgs.__init__(self)
        gymnasium.ObservationWrapper.__init__(self, env)
        self.observation_space = _graph_space(env.observation_space)

    def observation(self, observation: Observation) -> dict[str, np.ndarray]:
        """Return the parts of the graph of the wrapped environment's `observation`."""
        return _graph_as_dict(observation)

    def action_masks(self) -> Bools:
        """Return the wrapped environment's action mask, as one flat bool array."""
        return self.env.get_wrapper_attr("action_masks")()


class VectorGraphObservation(VectorWrapper):
    """The wrapper that `GraphObservation` gives for a vector environment."""

    def __init__(self, env: VectorEnv) -> None:
        """Wrap `env`, and set the observation spaces to those of its graphs."""
        super().__init__(env)
        self.single_observation_space = _graph_space(env.single_observation_space)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)

    @property
    def autoreset_mode(self) -> AutoresetMode:
        """The autoreset mode of the wrapped environment."""
        return self.metadata["autoreset_mode"]

    def reset(self, **arguments: Any) -> tuple[Any, dict[str, Any]]:  # type: ignore[override]
        """Reset the wrapped environment with `arguments`, and return its graphs and `info`."""
        observation, info = self.env.reset(**arguments)
        return _graph_as_dict(observation), info

    def step(self, actions: ArrayLike) -> VectorStep:
        """Play `actions`, and turn the observations into graphs, including any `final_obs`."""
        observation, rewards, terminated, truncated, info = self.env.step(actions)
        for copy in np.flatnonzero(info.get("_final_obs", False)):
            info["final_obs"][copy] = _graph_as_dict(info["final_obs"][copy])
        return _graph_as_dict(observation), rewards, terminated, truncated, info

    def action_masks(self) -> Bools:
        """Return the action mask as bools with a flat row for each copy, as MaskablePPO wants."""
        bare: Any = self.unwrapped
        if hasattr(bare, "action_masks"):
            return bare.action_masks()
        return np.stack(bare.call("action_masks"))  # Gymnasium's own holds single environments


def _graph_as_dict(observation: Observation) -> dict[str, np.ndarray]:
    """Return the graph of an observation, or of a batch, under the keys of `GraphObservation`."""
    graph = as_graph(observation)
    parts = {"edges": graph.edges, "mates": graph.mates, "nodes": graph.nodes}
    if graph.link_nodes is not None:
        parts |= {"link_nodes": graph.link_nodes, "mean_edges": graph.mean_edges}
    return {"action_mask": graph.mask, **parts, "unit": graph.unit[..., None]}


def _graph_space(given: spaces.Space) -> spaces.Dict:
    """Return the space of the graphs that are made from observations in the `given` space.

    Raise `InputError` unless that is the `Dict` space of `TDMATraffic-v0`.
    """
    if not isinstance(given, spaces.Dict):
        raise InputError("GraphObservation must come before wrappers that change the observation")
    blank = {key: np.zeros(box.shape or (), np.float32) for key, box in given.items()}
    example = _graph_as_dict(blank)
    ranges = {  # the other parts lie between 0 and 1
        "nodes": (-1.0, LARGEST_FEATURE),
        "link_nodes": (-LARGEST_FEATURE, LARGEST_FEATURE),
        "unit": (0.0, float(np.finfo(np.float32).max)),
    }
    return spaces.Dict(
        {
            key: spaces.Box(*ranges.get(key, (0.0, 1.0)), array.shape, array.dtype.type)
            for key, array in example.items()
        }
    )
