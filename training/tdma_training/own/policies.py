"""The schedulers that `load_policy` gives for a user's module, one for each problem."""

import warnings
from functools import cached_property
from typing import Any

import gymnasium
import numpy as np
import torch
from torch import Tensor, nn

from tdma_gym.envs.registration import TRAFFIC_ID
from tdma_gym.envs.shown import env_options_of
from tdma_gym.errors import InputError
from tdma_training.frames.decoding import PickByPick
from tdma_training.frames.policy import TrainedPolicy
from tdma_training.own.attributes import functions_tied_to, listed
from tdma_training.own.checks import answer_of, check_playing, play_once, repeats_itself
from tdma_training.own.networks import (
    Batch,
    OutputFormError,
    OwnNetwork,
    OwnTrafficNetwork,
    cloned,
)
from tdma_training.traffic.policy import LocalPolicy, Observation, TrafficPolicy

_COPIES, _SILENT_SLOTS = 4, 8  # of the episodes on which a bare module is checked
# These come of a fault in a module's code, and not of an observation of the wrong size.
_ERRORS_OF_CODE = (TypeError, AttributeError, NameError, ImportError, NotImplementedError)


class OwnFramePolicy(TrainedPolicy):
    """The trained scheduler of frames that plays a user's module, one pick at a time."""

    def __init__(self, network: OwnNetwork, name: str = "policy") -> None:
        """Keep the wrapped module that is to be played, and the name that the policy goes by."""
        super().__init__(network, name)
        self._network = network

    @property
    def module(self) -> Any:
        """The user's module."""
        return self._network.module

    @cached_property
    def _decoder(self) -> PickByPick:
        """The builder of frames that asks the module anew for each pick of a slot for a node."""
        return PickByPick(self._logits)

    def _logits(self, batch: Observation) -> tuple[Tensor]:
        """Return the masked logits of the slots for the next node, as a tuple of one tensor."""
        return (_masked_logits(self._network, batch),)


class OwnTrafficPolicy(TrafficPolicy):
    """The trained scheduler for traffic that plays a user's module, which sees every cluster."""

    def __init__(self, network: OwnNetwork, name: str = "policy") -> None:
        """Keep the wrapped module, and note whether it learned with `link_context`, if known."""
        super().__init__(network.module, name)
        self._network = network
        self.link_context = network.env_options.get("link_context")  # `score` looks for this

    def _choose(self, batch: Observation) -> Tensor:
        """Return the module's greedy actions for a batch: (batch, clusters).

        Raises `InputError` if the module learned with `link_context`, and the batch lacks it.
        """
        _check_context(self, batch)
        return _masked_logits(self._network, batch).argmax(2)


class OwnLocalPolicy(LocalPolicy):
    """The trained scheduler for one cluster's agent that plays a user's module."""

    def __init__(self, network: OwnNetwork, name: str = "policy") -> None:
        """Keep the wrapped module, and note whether it learned with `link_context`, if known."""
        super().__init__(network.module, name)
        self._network = network
        self.link_context = network.env_options.get("link_context")

    def _choose(self, views: Observation) -> Tensor:
        """Return the module's greedy action for each agent's view.

        Raises `InputError` if the module learned with `link_context`, and the views lack it.
        """
        _check_context(self, views)
        return _masked_logits(self._network, views).argmax(1)


class BareModulePolicy(OwnTrafficPolicy):
    """The scheduler for a module for traffic that comes with no run. It plays a copy.

    There is no example observation, so the module is checked on the default environment. If it
    does not fit that one, as a flat network of another size does not, it is checked on the first
    observation that gives it a choice.
    """

    def __init__(self, module: nn.Module) -> None:
        """Copy the module into eval mode, and check it on the default environment if it fits that.

        Warns if a function in the copy still uses the original. Raises `InputError` if the module's
        output has the wrong form, or depends on the other rows of its batch.
        """
        name = type(module).__name__
        super().__init__(OwnTrafficNetwork.around(module, name).eval(), name)
        if tied := functions_tied_to(module, self.module):
            warnings.warn(
                f"the policy is a copy of {name}, but {listed(tied)} still uses the original, and "
                "follows its training and its mode. Make it a method or a layer",
                stacklevel=3,
            )
        self._has_played = False
        self._is_checked = self._check_on_default_env()

    def _check_on_default_env(self) -> bool:
        """Check a copy of the module on the default environment, and return whether it could run.

        It returns False if the module may only need another size of observation, and passes on any
        other error. It raises `InputError` if the module mixes the rows of a batch, and warns of
        lesser faults, or if `link_context` may be missing.
        """
        spare, options = _spare_copy(self._network), self._network.env_options
        batch = _default_batch(spare, options)
        try:
            play_once(spare, batch)
        except Exception as error:
            if _fails_at_every_size(spare, error):
                raise
            return False
        check_playing(spare, batch, with_values=False)
        if not options and repeats_itself(spare, batch):
            _warn_if_link_context_counts(spare, batch)
        return True

    def _choose(self, batch: Observation) -> Tensor:
        """Return the module's greedy actions for a batch, and make any check that is still due.

        The first call warns of another `queue_depth` or `lookahead` than in training. A module that
        is still unchecked is checked on the first batch with a packet. `InputError` is raised if it
        mixes a batch's rows, or if it learned with `link_context` and the batch lacks that.
        """
        actions = super()._choose(batch)
        if not self._has_played:
            self._warn_of_other_options(batch)
            self._has_played = True
        if not self._is_checked and batch["held"].any():
            with torch.inference_mode(False):
                spare = _spare_copy(self._network)
                check_playing(spare, _as_batch(batch, spare), with_values=False)
            self._is_checked = True
        return actions

    def _warn_of_other_options(self, batch: Observation) -> None:
        """Warn if a batch has another `queue_depth` or `lookahead` than the module learned with."""
        shown = env_options_of({key: rows.shape[1:] for key, rows in batch.items()})
        for option in ("queue_depth", "lookahead"):
            learned = self._network.env_options.get(option, shown[option])
            if learned != shown[option]:
                warnings.warn(
                    f"{self.name} learned with {option}={learned}, and is played with "
                    f"{shown[option]}. To score it as it learned, give "
                    f"Player(policy, env_kwargs={self._network.env_options})",
                    stacklevel=2,
                )


def warn_of_faults(network: OwnNetwork) -> None:
    """Warn if a loaded network mixes a batch's rows, remembers calls, or stays in training mode.

    A copy is tried on the example observation that was saved with it. What would be an `InputError`
    is only a warning, so that its run opens. Our own `GraphNetwork`, and a network with no example,
    are skipped.
    """
    if network.is_ours or not network.example:
        return
    spare = _spare_copy(network)
    try:
        check_playing(spare, _as_batch(network.example, spare))
    except InputError as error:
        warnings.warn(str(error), stacklevel=3)


def _spare_copy(network: OwnNetwork) -> OwnNetwork:
    """Return a copy of a network, so that trial calls leave the caches of the real one alone."""
    return type(network).around(network.module, network.name)


def _default_batch(network: OwnNetwork, options: dict[str, Any]) -> Batch:
    """Return observations of four copies of the default traffic environment, with these options.

    Eight silent slots are played first, so that packets queue. `network` gives only the device.
    """
    envs = gymnasium.make_vec(TRAFFIC_ID, _COPIES, **options)
    envs.reset(seed=0)
    silence = np.zeros(envs.action_space.shape or (), int)
    for _ in range(_SILENT_SLOTS):
        observation = envs.step(silence)[0]
    return _as_batch(observation, network)


def _fails_at_every_size(network: OwnNetwork, error: Exception) -> bool:
    """Return whether a module's error on the default environment seems not to be due to its size.

    That is so for an output of the wrong form. It is so too for an error such as `TypeError`, if
    the module has no record of its training options, and fails in such a way with `link_context` as
    well.
    """
    if isinstance(error, OutputFormError):
        return True
    has_learned_here = bool(network.env_options)
    if has_learned_here or not isinstance(error, _ERRORS_OF_CODE):
        return False
    try:  # it may only have missed the features of links, which are otherwise None
        play_once(network, _default_batch(network, {"link_context": True}))
    except Exception as second_error:
        return isinstance(second_error, (OutputFormError, *_ERRORS_OF_CODE))
    return False


def _warn_if_link_context_counts(network: OwnNetwork, batch: Batch) -> None:
    """Warn if `link_context` changes a module's logits, since it may have learned with that.

    `batch` is from the default environment without that option. There is no warning if the module
    fails with it.
    """
    try:
        with_context = answer_of(network, _default_batch(network, {"link_context": True}))
    except Exception:  # it cannot have learned with that option
        return
    if not with_context.has_logits_of(answer_of(network, batch)):
        warnings.warn(
            f"{network.name} answers differently with link_context, and is scored without it. If "
            "it learned with that option, set policy.link_context = True",
            stacklevel=5,
        )


def _masked_logits(network: OwnNetwork, observation: Observation) -> Tensor:
    """Return a network's masked logits for a batch of arrays, with no gradient."""
    if network.is_ours:
        return network.ask(_as_batch(observation, network))[0]
    # A tensor that a module cached in inference mode would make its next update fail.
    with torch.inference_mode(False), torch.no_grad():
        return network.ask(cloned(_as_batch(observation, network)))[0]


def _as_batch(observation: Observation | Batch, network: OwnNetwork) -> Batch:
    """Convert arrays to tensors of single precision, on the network's device."""
    device = network.device
    return {
        key: torch.as_tensor(rows, dtype=torch.float32, device=device)
        for key, rows in observation.items()
    }


def _check_context(policy: OwnTrafficPolicy | OwnLocalPolicy, observation: Observation) -> None:
    """Raise `InputError` if a policy learned with `link_context`, and the observation lacks it."""
    if policy.link_context and "tries" not in observation:
        raise InputError(
            f"{policy.name} learned on links that change: make its environment with "
            "link_context=True"
        )
