"""A user's module, wrapped so that the trainer sees the same thing on every problem."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from tdma_gym.envs.agents import local_part
from tdma_gym.errors import InputError
from tdma_training.class_names import class_named

_BARRED = -1e8  # the logit of an action that is masked


class OwnNetwork(nn.Module):
    """Maps a batch of observations to masked logits (batch, deciders, choices) and values (batch).

    Attributes:
        module: The user's, built from the class that `policy` names.
    """

    def __init__(self, policy: str, policy_kwargs: Mapping[str, Any] | None = None) -> None:
        super().__init__()
        self.architecture = {"policy": policy, "policy_kwargs": policy_kwargs}
        build = class_named(policy)
        if not (isinstance(build, type) and issubclass(build, nn.Module)):
            raise InputError(f"the policy {policy} must be a subclass of torch.nn.Module")
        try:
            self.module = build(**policy_kwargs or {})
        except TypeError as error:
            raise InputError(f"cannot build {policy} from policy_kwargs: {error}") from None
        if not any(weight.requires_grad for weight in self.module.parameters()):
            raise InputError(f"{policy} has no parameters to train")

    def ask(self, observation: Mapping[str, Tensor], mask: Tensor) -> tuple[Tensor, Tensor]:
        """The module's own output, checked, with the logits masked. `mask` has their shape."""
        name, output = self.architecture["policy"], self.module(dict(observation))
        wanted = [tuple(mask.shape), (len(mask),)]
        is_pair = isinstance(output, tuple | list) and len(output) == 2
        if not (is_pair and all(isinstance(part, Tensor) for part in output)):
            raise InputError(f"{name} must return two tensors, (logits, value), of {wanted}")
        for part, shape, what in zip(output, wanted, ("logits", "values"), strict=True):
            if part.shape != shape:
                raise InputError(
                    f"for a batch of {len(mask)}, {name} must give {what} of the shape {shape}, "
                    f"not {tuple(part.shape)}"
                )
        logits, value = output[0].where(mask, _BARRED), output[1]
        if not math.isfinite(logits.sum().item() + value.sum().item()):
            raise InputError(f"{name} gave NaN or infinity; in training, a lower rate may help")
        if torch.is_grad_enabled() and not output[0].requires_grad:
            raise InputError(f"the logits of {name} have no gradient, so it cannot learn")
        return logits, value


class OwnFrameNetwork(OwnNetwork):
    """The module gives logits (batch, slots), for the cluster in turn."""

    def forward(self, observation: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
        turn = observation["turn"]
        free = observation["free"].view(*turn.shape, -1)
        logits, value = self.ask(observation, (turn[..., None] * free).sum(1) > 0)
        return logits[:, None], value


class OwnTrafficNetwork(OwnNetwork):
    """The module gives logits (batch, clusters, 1 + width)."""

    def forward(self, observation: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
        held = observation["held"]
        clusters = observation["gain"].shape[1] // held.shape[1]
        return self.ask(observation, _with_silence(held.view(len(held), clusters, -1)))


class OwnLocalNetwork(OwnNetwork):
    """The module gives logits (agents, 1 + width), each from one agent's view.

    The team's value is the sum of its agents'.
    """

    def forward(self, observation: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
        views: Mapping[str, Any] = local_part(observation)  # type: ignore[arg-type]
        batch, clusters = views["held"].shape[:2]
        logits, values = self.ask_agents({key: view.flatten(0, 1) for key, view in views.items()})
        return logits.view(batch, clusters, -1), values.view(batch, clusters).sum(1)

    def ask_agents(self, views: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
        return self.ask(views, _with_silence(views["held"]))


def _with_silence(held: Tensor) -> Tensor:
    return nn.functional.pad(held, (1, 0), value=1).bool()
