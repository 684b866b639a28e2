"""A user's module, wrapped so that the trainer sees the same thing on every problem."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from tdma_gym.envs.agents import local_part
from tdma_gym.errors import InputError
from tdma_training.class_names import class_named, standing_in
from tdma_training.own import checks
from tdma_training.tensors import as_tensors

_BARRED = -1e8  # the logit of an action that is masked
_ANSWER = "_answer"  # in a probe, beside the keys of the observation


class OwnNetwork(nn.Module):
    """Maps a batch of observations to masked logits (batch, deciders, choices) and values (batch).

    Attributes:
        module: The user's, built from the class that `policy` names.
        example: An observation like those that it learned from, on which `checks` try it.
    """

    def __init__(self, policy: str, policy_kwargs: Mapping[str, Any] | None = None) -> None:
        super().__init__()
        self.architecture = {"policy": policy, "policy_kwargs": policy_kwargs}
        self.example: dict[str, Tensor] = {}
        build = class_named(policy)
        if not callable(build) or (isinstance(build, type) and not issubclass(build, nn.Module)):
            raise InputError(f"the policy {policy} must be a subclass of torch.nn.Module")
        try:
            self.module = build(**policy_kwargs or {})
        except TypeError as error:
            raise InputError(f"cannot build {policy} from policy_kwargs: {error}") from None
        if not isinstance(self.module, nn.Module):
            raise InputError(f"the policy {policy} must build a torch.nn.Module")
        if not list(self.module.parameters()):
            raise InputError(f"{policy} has no parameters to train")

    @classmethod
    def around(cls, module: nn.Module) -> "OwnNetwork":
        """A copy of a module that has been built already."""
        name = type(module).__name__
        with standing_in(name, lambda: copy.deepcopy(module)):
            return cls(name)

    @property
    def link_context(self) -> bool | None:
        """Whether it learned with that option of the environment. None if that is not known."""
        return "tries" in self.example if self.example else None

    def rehearse(self) -> None:
        checks.rehearse(self.module, self._example(), str(self.architecture["policy"]))

    def probe(self) -> dict[str, Tensor]:
        """For a checkpoint: the example, and the module's answer to it unless that is random."""
        answer = checks.fingerprint(self.module, self._example()) if self.example else None
        return self.example if answer is None else self.example | {_ANSWER: answer}

    def repeats(self, probe: dict[str, Tensor]) -> bool:
        """Whether the module still answers as it did when the probe was made."""
        self.example = {key: rows for key, rows in probe.items() if key != _ANSWER}
        if _ANSWER not in probe:
            return True
        return checks.alike(checks.answer(self.module, self._example()), probe[_ANSWER])

    def _example(self) -> dict[str, Tensor]:
        return as_tensors(self.example, self)

    def ask(self, observation: Mapping[str, Tensor], mask: Tensor) -> tuple[Tensor, Tensor]:
        """The module's own output, checked, with the logits masked. `mask` has their shape."""
        name = self.architecture["policy"]
        # Training may go on with other keys than those of the weights that it starts from.
        if not self.example or (
            torch.is_grad_enabled() and self.example.keys() != observation.keys()
        ):
            self.example = {key: rows[:1].clone() for key, rows in observation.items()}
        try:
            output = self.module(dict(observation))
        except RuntimeError as error:
            error.add_note(f"This is in {name}, asked for logits of the shape {tuple(mask.shape)}.")
            raise
        wanted = mask.shape, mask.shape[:1]
        if not isinstance(output, tuple | list) or _shapes(output) != wanted:
            raise InputError(_wrong_shape(str(name), output, wanted))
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


def _shapes(parts: Sequence[Any]) -> tuple[Any, ...]:
    return tuple([part.shape if isinstance(part, Tensor) else None for part in parts])


def _wrong_shape(name: str, output: Any, wanted: tuple[torch.Size, torch.Size]) -> str:
    given = _shapes(output) if isinstance(output, tuple | list) else ()
    if len(given) != 2 or None in given:
        return f"{name} must return two tensors, (logits, value), of {list(map(tuple, wanted))}"
    part = 0 if given[0] != wanted[0] else 1
    return (
        f"for a batch of {wanted[1][0]}, {name} must give {('logits', 'values')[part]} of the "
        f"shape {tuple(wanted[part])}, not {tuple(given[part])}"
    )


def _with_silence(held: Tensor) -> Tensor:
    return nn.functional.pad(held, (1, 0), value=1).bool()
