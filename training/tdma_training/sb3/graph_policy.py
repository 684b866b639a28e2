"""A graph network as a policy for stock Stable-Baselines3."""

import copy
import io
import pickle
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, cast

import torch
from gymnasium import spaces
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from torch import Tensor, nn

from tdma_gym.errors import InputError
from tdma_training.class_names import name_of_class
from tdma_training.frames.ppo import FeatureSlice
from tdma_training.own.graph_network import GraphNetwork
from tdma_training.own.networks import Batch, OwnNetwork, OwnTrafficNetwork, cloned
from tdma_training.own.rehearsal import BatchOfOneError, LostStateError, rehearse
from tdma_training.own.weights import make_fit


class GraphPolicy(MaskableActorCriticPolicy):
    """A Stable-Baselines3 policy that wraps `GraphNetwork`, or a module of your own.

    Give the class to MaskablePPO or PPO on `TDMATraffic-v0`. With either, nodes that hold no packet
    are masked. The module is rehearsed before its first update, as it is in `train`.

    Args:
        observation_space, action_space, lr_schedule: The algorithm passes these.
        network: The module's class, or its name as `module:Class`. Any that
            `TrainConfig(policy=...)` takes for traffic will do. Give it in `policy_kwargs`. The
            default is `GraphNetwork`.
        network_kwargs: The keywords that the class is called with, also given in `policy_kwargs`.
            By default there are none.
        use_sde: Ignored. PPO passes it, and it is for continuous actions.
        **options: Further keywords of `MaskableActorCriticPolicy`, such as `optimizer_class`.

    Raises:
        InputError: If the observation is not the `Dict` of `TDMATraffic-v0`, or the module cannot
            be built.
    """

    _is_checked_for_training = False
    _is_checked_for_playing = False

    def __init__(
        self,
        observation_space: spaces.Space,
        action_space: spaces.Space,
        lr_schedule: Callable[[float], float],
        network: type[nn.Module] | str = GraphNetwork,
        network_kwargs: Mapping[str, Any] | None = None,
        use_sde: bool = False,  # which PPO passes, and which is for continuous actions
        **options: Any,
    ) -> None:
        """Build the module, and make its logits and value the policy's, with no further layers.

        Raises `InputError` if the observation is not the `Dict` of `TDMATraffic-v0`, or the module
        cannot be built.
        """
        if not (isinstance(observation_space, spaces.Dict) and "queue" in observation_space.spaces):
            raise InputError("GraphPolicy takes the Dict observation of TDMATraffic-v0, unwrapped")
        ours: dict[str, Any] = {
            "net_arch": [],
            "ortho_init": False,
            "features_extractor_class": _Output,
            "features_extractor_kwargs": {"network": network, "keywords": network_kwargs},
        }
        super().__init__(observation_space, action_space, lr_schedule, **ours | options)
        # The network has given logits and a value already, so the stock heads give way to slices.
        self.action_net, self.value_net = FeatureSlice(slice(-1)), FeatureSlice(slice(-1, None))  # type: ignore[assignment]

    @property
    def module(self) -> nn.Module:
        """The wrapped module. `load_policy(module)` plays it on networks of any size."""
        return self.features_extractor.get_submodule("network.module")

    def evaluate_actions(self, obs: Any, *arguments: Any, **options: Any) -> Any:
        """Evaluate the actions of a minibatch. The first call also checks the module for faults.

        For that, a second module of its class is played, updated, saved and loaded.

        Args:
            obs: The minibatch's observations, as tensors.
            *arguments: The actions, as Stable-Baselines3 passes them.
            **options: Any action masks.

        Returns:
            The values, the actions' log probabilities, and the entropies.

        Raises:
            InputError: If the module cannot be trained properly. If it would only change on being
                saved and loaded, or fail on a batch of one, there is a warning instead.
        """
        if not self._is_checked_for_training:
            try:
                self._rehearse(obs)
            except (LostStateError, BatchOfOneError) as error:  # neither harms the training
                warnings.warn(str(error), stacklevel=2)
            self._is_checked_for_training = self._is_checked_for_playing = True
        return super().evaluate_actions(obs, *arguments, **options)

    def predict(self, observation: Any, *arguments: Any, **options: Any) -> Any:
        """Choose actions outside training.

        The first call checks for faults on a second module of the same class, unless training has.
        A fault then gets only a warning, so that a saved model still plays.

        Args:
            observation: One observation, or a vector environment's batch.
            *arguments: The other arguments of the stock `predict`.
            **options: Its keywords, such as `deterministic`.

        Returns:
            The actions, and a recurrent state that is not used.
        """
        output = super().predict(observation, *arguments, **options)
        if not self._is_checked_for_playing:
            self._is_checked_for_playing = True
            self._warn_of_faults(self.obs_to_tensor(observation)[0])
        return output

    def load_state_dict(self, state_dict: Any, *arguments: Any, **options: Any) -> Any:
        """Load weights, even those of an older `GraphNetwork`, or with buffers that have grown.

        Args:
            state_dict: A policy's state, which is left as it is.
            *arguments: The other arguments of PyTorch's `load_state_dict`.
            **options: Its keywords, such as `strict`.

        Returns:
            PyTorch's record of the missing and the unexpected keys.

        Raises:
            RuntimeError: If the weights do not fit.
        """
        state = copy.copy(state_dict)
        make_fit(self, state)
        return super().load_state_dict(state, *arguments, **options)

    def _warn_of_faults(self, observation: Any) -> None:
        """Play, update, save and load a second module of the same class, and warn of faults.

        It is given these observations twice over. An `InputError` becomes a warning, and any other
        error is ignored.
        """
        doubled = {key: torch.cat([rows, rows]) for key, rows in observation.items()}
        fault = None
        with suppress(Exception):  # a module that is only played need not take an update
            try:
                self._rehearse(doubled)  # batch normalisation learns from no single row
            except InputError as error:
                fault = str(error)
        if fault:
            warnings.warn(fault, stacklevel=3)

    def _rehearse(self, observation: Batch) -> None:
        """Play, update, save and load a second module of the same class, on these observations.

        It is saved as in a model's zip. Raises `InputError` if it cannot be trained, or comes back
        as another. Our own `GraphNetwork` is not checked.
        """

        def build() -> OwnNetwork:
            """Return a new wrapped module, of the same class and keywords as this policy's."""
            space = cast(spaces.Dict, self.observation_space)
            return _Output(space, **self.features_extractor_kwargs).network

        def reopen(network: OwnNetwork) -> OwnNetwork:
            """Return a new network with this one's state, saved and loaded as in a model's zip."""
            return _load_as_in_a_zip(network, build())

        network = cast(_Output, self.features_extractor).network
        batch = {key: rows.float() for key, rows in observation.items()}
        rehearse(network, batch, build, reopen)


def _load_as_in_a_zip(saved: OwnNetwork, new: OwnNetwork) -> OwnNetwork:
    """Save one network's state as Stable-Baselines3 does, load it into `new`, and return that.

    Raises `InputError` if PyTorch cannot do so.
    """
    file = io.BytesIO()
    try:
        torch.save(saved.state_dict(), file)
        state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
        make_fit(new, state)
        new.load_state_dict(state)
    except (RuntimeError, ValueError, TypeError, AttributeError, pickle.PickleError) as error:
        cause = " ".join(str(error).split())[:300]
        raise InputError(f"PyTorch cannot load its state_dict ({cause})") from None
    return new


class _Output(BaseFeaturesExtractor):
    """The wrapped network as a features extractor, whose features are its logits and its value."""

    def __init__(
        self,
        observation_space: spaces.Dict,
        network: type[nn.Module] | str,
        keywords: Mapping[str, Any] | None,
    ) -> None:
        """Build the module from its class and keywords, and record its environment's options on it.

        Those are `link_context`, `queue_depth` and `lookahead`, as the space's shapes imply them.
        """
        super().__init__(observation_space, 1)
        self.network = OwnTrafficNetwork(name_of_class(network), keywords)
        shapes = {key: box.shape or () for key, box in observation_space.items()}
        self.network.note_env_options(shapes)

    def forward(self, observation: dict[str, Tensor]) -> Tensor:
        """Return each observation's masked logits, flattened, and then its value, as one row."""
        logits, value = self.network(cloned(observation))
        return torch.cat([logits.flatten(1), value[:, None]], dim=1)
