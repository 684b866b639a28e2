"""A user's module, wrapped so that the trainer sees the same thing on every problem."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch import Tensor, nn

from tdma_gym.envs.agents import local_part
from tdma_gym.errors import InputError
from tdma_training.class_names import ClassName, class_named
from tdma_training.own.attributes import buffers_restored, copy_of, listed, unregistered_weights
from tdma_training.own.graph_network import GraphNetwork
from tdma_training.tensors import seeded

Batch = Mapping[str, Tensor]  # observations, with the batch first

HOW_TO_REGISTER = "Keep layers in an nn.ModuleList or nn.ModuleDict, and weights in an nn.Parameter"
_BARRED = -1e8  # the logit of an action that is masked
_ANSWER = "_answer"  # in a probe, beside the keys of the observation
_16_BIT_TYPES = (torch.float16, torch.bfloat16)
_LAYERS_WITH_FAST_PATH = (nn.TransformerEncoderLayer, nn.MultiheadAttention)
_OPTIONS = "tdma_env_options"  # the attribute in which a module keeps those that it learned with

# The fractions of their size by which rounding alone may make two answers differ.
ROUNDING_ON_ONE_MACHINE = 1e-4
ROUNDING_BETWEEN_MACHINES = 2e-3
ROUNDING_IN_16_BITS = 3e-2


class OutputFormError(InputError):
    """A module's output is not two tensors with the right numbers of axes, whatever their sizes."""


class OwnNetwork(nn.Module):
    """Maps a batch of observations to masked logits (batch, deciders, choices) and values (batch).

    Both what it takes and what it gives are in single precision, whatever the module's is.

    Attributes:
        module: The user's, built from the class that `policy` names.
        example: One observation like those that the module learned from, as a batch of one.
    """

    # The parameter in whose precision the module takes its input, once an observation has shown
    # which that is. The tuple keeps PyTorch from registering it a second time.
    _leading: tuple[Tensor, ...] = ()
    _avoids_fast_path = False  # set once PyTorch's fused attention has failed on the module

    def __init__(self, policy: str, policy_kwargs: Mapping[str, Any] | None = None) -> None:
        super().__init__()
        build = class_named(policy)
        self.architecture: dict[str, Any] = {
            "policy": ClassName(policy, build),
            "policy_kwargs": policy_kwargs,
        }
        self.example: dict[str, Tensor] = {}
        if not callable(build) or (isinstance(build, type) and not issubclass(build, nn.Module)):
            raise InputError(f"the policy {policy} must be a subclass of torch.nn.Module")
        try:
            self.module = build(**_with_new_containers(dict(policy_kwargs or {})))
        except TypeError as error:
            raise InputError(f"cannot build {policy} from policy_kwargs: {error}") from None
        if not isinstance(self.module, nn.Module):
            raise InputError(f"the policy {policy} must build a torch.nn.Module")
        if not list(self.module.parameters()):
            names = listed(unregistered_weights(self.module))
            advice = f": PyTorch does not know of {names}. {HOW_TO_REGISTER}" if names else ""
            raise InputError(f"{policy} has no parameters to train{advice}")

    @classmethod
    def around(cls, module: nn.Module, name: str) -> "OwnNetwork":
        """The network for a copy of a module that has been built already."""
        return cls(ClassName(name, lambda: copy_of(module)))

    @property
    def name(self) -> str:
        """The name of the module's class."""
        return self.architecture["policy"]

    @property
    def device(self) -> torch.device:
        """The device of the module's weights."""
        return self._leading[0].device if self._leading else next(self.parameters()).device

    @property
    def is_ours(self) -> bool:
        """Whether the module is our own `GraphNetwork`, which needs no precautions."""
        return type(self.module) is GraphNetwork

    @property
    def env_options(self) -> dict[str, Any]:
        """The options of the environment that the module learned with, where they are known."""
        noted = (getattr(layer, _OPTIONS, None) for layer in self.module.modules())
        return next(filter(None, noted), {})

    def note_env_options(self, shapes: Mapping[str, Sequence[int]]) -> None:
        """Note on the module which observations it learns from, for when it is taken out."""
        if "queue" in shapes:
            setattr(self.module, _OPTIONS, env_options_of(shapes))

    def module_input(self, observation: Batch) -> Batch:
        """What the module is shown of the environment's observations."""
        return observation

    def legal(self, batch: Batch) -> Tensor:
        """The mask of the legal actions, which has the shape of the module's logits."""
        raise NotImplementedError

    def ask(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The module's logits, masked, and its values. An output that is of no use is refused."""
        learning = torch.is_grad_enabled()
        # Training may go on with other keys than those of the weights that it starts from.
        if learning and self.example.keys() != batch.keys():
            self._keep_example(batch)
        logits, value = self.masked_output(batch)
        if not math.isfinite(logits.sum().item() + value.sum().item()):
            raise InputError(
                f"{self.name} gave NaN or infinity; in training, a lower rate may help"
            )
        if learning and not logits.requires_grad:
            raise InputError(f"the logits of {self.name} have no gradient, so it cannot learn")
        return logits, value

    def masked_output(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The module's logits, masked, and its values. Only their shapes are checked."""
        legal = self.legal(batch)
        logits, value = self._output(batch, legal.shape)
        return logits.where(legal, _BARRED), value

    def _output(self, batch: Batch, shape: torch.Size) -> tuple[Tensor, Tensor]:
        try:
            output = self._call_module(_in_precision(batch, self._precision(batch)))
        except RuntimeError as error:
            error.add_note(f"This is in {self.name}, asked for logits of the shape {tuple(shape)}.")
            raise
        wanted = shape, shape[:1]
        if not isinstance(output, tuple | list) or _shapes(output) != wanted:
            raise _wrong_output_error(self.name, output, wanted)
        return output[0].float(), output[1].float()

    def _call_module(self, batch: Batch) -> object:
        """Call the module, without PyTorch's fused attention if the module fails with it.

        That fast path is taken in eval mode, and fails under `autocast` on a CPU. It is not turned
        off for every module, since it is quicker, and stored runs hold the answers that it gave.
        """
        if not self._avoids_fast_path:
            try:
                return self.module(dict(batch))
            except RuntimeError:
                layers = self.module.modules()
                if self.training or not any(isinstance(x, _LAYERS_WITH_FAST_PATH) for x in layers):
                    raise
        with _without_fast_path():
            output = self.module(dict(batch))
        self._avoids_fast_path = True
        return output

    def _precision(self, batch: Batch) -> torch.dtype:
        if not self._leading:
            self._leading = (_leading_parameter(self.module, batch),)
        weights = self._leading[0]
        return weights.dtype if weights.is_floating_point() else torch.float32

    def _keep_example(self, batch: Batch) -> None:
        self.example = {key: rows[:1].clone() for key, rows in batch.items()}
        self.note_env_options({key: rows.shape[1:] for key, rows in batch.items()})

    def probe(self) -> dict[str, Tensor]:
        """The example and the module's answer to it, by which a change in its code will show.

        A checkpoint keeps these. The answer is left out if the module answers at random.
        """
        if not self.example:
            return {}
        answer = self.answer_to_example()
        if not _matches_stored(answer, self.answer_to_example(seed=1)):
            return self.example
        return self.example | {_ANSWER: answer}

    def adopt_example(self, probe: Batch) -> None:
        """Keep the observation in a checkpoint's probe as this network's example."""
        self._keep_example({key: rows for key, rows in probe.items() if key != _ANSWER})

    def answers_as_in(self, probe: Batch) -> bool:
        """Return whether the module gives its example the answer that a probe holds, if any."""
        return _ANSWER not in probe or _matches_stored(self.answer_to_example(), probe[_ANSWER])

    def answer_to_example(self, seed: int = 0) -> Tensor:
        """Return the example's unmasked logits and then its value, as one vector.

        The module is asked in eval mode. Its mode and its buffers are then restored.
        """
        example = {key: rows.to(self.device, torch.float32) for key, rows in self.example.items()}
        was_training = self.training
        self.eval()
        with torch.no_grad(), seeded(seed), buffers_restored(self.module):
            logits, value = self._output(cloned(example), self.legal(example).shape)
            answer = torch.cat([logits.flatten(), value]).cpu()
        self.train(was_training)
        return answer


class OwnFrameNetwork(OwnNetwork):
    """The module gives logits (batch, slots), for the cluster in turn."""

    def forward(self, observation: Batch) -> tuple[Tensor, Tensor]:
        logits, value = self.ask(observation)
        return logits[:, None], value

    def legal(self, batch: Batch) -> Tensor:
        turn = batch["turn"]
        free = batch["free"].view(*turn.shape, -1)
        return (turn[..., None] * free).sum(1) > 0


class OwnTrafficNetwork(OwnNetwork):
    """The module gives logits (batch, clusters, 1 + width)."""

    def forward(self, observation: Batch) -> tuple[Tensor, Tensor]:
        return self.ask(observation)

    def legal(self, batch: Batch) -> Tensor:
        held = batch["held"]
        clusters = batch["gain"].shape[1] // held.shape[1]
        return _with_silence(held.view(len(held), clusters, -1))


class OwnLocalNetwork(OwnNetwork):
    """The module gives logits (agents, 1 + width), each from one agent's view.

    The team's value is the sum of its agents'.
    """

    def forward(self, observation: Batch) -> tuple[Tensor, Tensor]:
        copies = len(observation["held"])
        logits, values = self.ask(self.module_input(observation))
        return logits.unflatten(0, (copies, -1)), values.unflatten(0, (copies, -1)).sum(1)

    def module_input(self, observation: Batch) -> Batch:
        views: Mapping[str, Any] = local_part(observation)  # type: ignore[arg-type]
        return {key: view.flatten(0, 1) for key, view in views.items()}

    def legal(self, batch: Batch) -> Tensor:
        return _with_silence(batch["held"])


def cloned(batch: Batch) -> dict[str, Tensor]:
    """A copy of a batch to give to a module, which may change its input."""
    return {key: rows.clone() for key, rows in batch.items()}


def env_options_of(shapes: Mapping[str, Sequence[int]]) -> dict[str, Any]:
    """The options that gave one observation of traffic these keys and shapes."""
    places = math.prod(shapes["held"])
    return {
        "link_context": "tries" in shapes,
        "queue_depth": math.prod(shapes["queue"]) // (2 * places),
        "lookahead": math.prod(shapes["coming"]) // (3 * places),
    }


def _with_new_containers(value: Any) -> Any:
    """A keyword's value in new lists and dicts, so that a class cannot change what is stored."""
    if type(value) is dict:
        return {key: _with_new_containers(item) for key, item in value.items()}
    if type(value) is list:
        return [_with_new_containers(item) for item in value]
    return value


def _leading_parameter(module: nn.Module, batch: Batch) -> Tensor:
    """A parameter in whose precision the module takes its input.

    Of several precisions it is the first that the module accepts, with single precision first.
    """
    by_precision = {one.dtype: one for one in module.parameters() if one.is_floating_point()}
    precisions = sorted(by_precision, key=lambda dtype: dtype != torch.float32)
    if len(precisions) > 1:
        for dtype in precisions:
            with suppress(RuntimeError), torch.no_grad(), seeded(0):
                copy_of(module)(_in_precision(cloned(batch), dtype))
                return by_precision[dtype]
    return by_precision[precisions[0]] if precisions else next(module.parameters())


def _in_precision(batch: Batch, dtype: torch.dtype) -> dict[str, Tensor]:
    if dtype == torch.float32:
        return dict(batch)
    return {key: rows.to(dtype) for key, rows in batch.items()}


@contextmanager
def _without_fast_path() -> Iterator[None]:
    """Turn off PyTorch's fused attention within the block."""
    was_enabled = torch.backends.mha.get_fastpath_enabled()
    torch.backends.mha.set_fastpath_enabled(False)
    try:
        yield
    finally:
        torch.backends.mha.set_fastpath_enabled(was_enabled)


def are_close(
    one: Tensor,
    other: Tensor,
    rounding: float = ROUNDING_ON_ONE_MACHINE,
    scale: float | None = None,
) -> bool:
    """Return whether the shapes agree, and |one − other| ≤ rounding × (|other| + scale) throughout.

    The scale is by default the largest number in `other`.
    """
    if one.shape != other.shape:
        return False
    scale = largest_of(other) if scale is None else scale
    return torch.allclose(one, other, rtol=rounding, atol=rounding * scale, equal_nan=True)


def largest_of(numbers: Tensor) -> float:
    """Return the largest absolute value among the finite numbers of a tensor."""
    return numbers.nan_to_num(0, 0, 0).abs().max().item()


def fits_16_bits(logits: Tensor) -> bool:
    """Return whether 16 bits hold these logits exactly, a sign that they were computed in 16."""
    finite = logits.nan_to_num(0, 0, 0)
    return any(finite.equal(finite.to(dtype).float()) for dtype in _16_BIT_TYPES)


def _matches_stored(answer: Tensor, stored: Tensor) -> bool:
    """Return whether an answer to the example is a probe's, but for another machine's rounding."""
    logits = stored[:-1]
    if fits_16_bits(logits):
        return are_close(answer, stored, ROUNDING_IN_16_BITS, scale=max(largest_of(logits), 1))
    return are_close(answer, stored, ROUNDING_BETWEEN_MACHINES, scale=1)


def _shapes(parts: Sequence[Any]) -> tuple[Any, ...]:
    return tuple([part.shape if isinstance(part, Tensor) else None for part in parts])


def _wrong_output_error(
    name: str, output: object, wanted: tuple[torch.Size, torch.Size]
) -> InputError:
    """Return the error for an output that is not logits and values of the `wanted` shapes."""
    given = _shapes(output) if isinstance(output, tuple | list) else ()
    if len(given) != 2 or None in given:
        shapes = [tuple(shape) for shape in wanted]
        return OutputFormError(f"{name} must return two tensors, (logits, value), of {shapes}")
    index = 0 if given[0] != wanted[0] else 1
    part, rows = ("logits", "values")[index], wanted[1][0]
    shape, wanted_shape = tuple(given[index]), tuple(wanted[index])
    message = (
        f"for a batch of {rows}, {name} must give {part} of the shape {wanted_shape}, not {shape}"
    )
    if rows == 1 and shape == wanted_shape[1:]:
        message += ". squeeze() drops the axis of a batch of one too: use squeeze(-1)"
    return InputError(message) if len(shape) == len(wanted_shape) else OutputFormError(message)


def _with_silence(held: Tensor) -> Tensor:
    return nn.functional.pad(held, (1, 0), value=1).bool()
