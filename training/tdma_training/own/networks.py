"""A user's module, wrapped so that the trainer sees the same thing on every problem."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch import Tensor, nn

from tdma_gym.envs.agents import local_part
from tdma_gym.envs.shown import env_options_of
from tdma_gym.errors import InputError
from tdma_training.class_names import ClassName, class_named
from tdma_training.own.attributes import buffers_restored, copy_of, listed, unregistered_weights
from tdma_training.own.graph_network import GraphNetwork
from tdma_training.tensors import seeded

Batch = Mapping[str, Tensor]  # observations, with the batch first

HOW_TO_REGISTER = "Keep layers in an nn.ModuleList or nn.ModuleDict, and weights in an nn.Parameter"
LEAST_LOGPROB = -50  # stands for the log probability of a masked action
_MASKED_LOGIT = -1e8
_ANSWER = "_answer"  # in a probe, beside the keys of the observation
_16_BIT_TYPES = (torch.float16, torch.bfloat16)
_LAYERS_WITH_FAST_PATH = (nn.TransformerEncoderLayer, nn.MultiheadAttention)
_OPTIONS = "tdma_env_options"  # the attribute for the options that a module learned with

# The fractions of their size by which rounding alone may make two answers differ.
ROUNDING_ON_ONE_MACHINE = 1e-4
ROUNDING_BETWEEN_MACHINES = 2e-3
ROUNDING_IN_16_BITS = 3e-2


class OutputFormError(InputError):
    """A module's output is not two tensors with the right numbers of axes, whatever their sizes."""


class OwnNetwork(nn.Module):
    """A user's module, with the masking and the checks of its output that the trainer needs.

    Each subclass serves one problem. Its `forward` maps a batch of observations to masked logits
    (batch, deciders, choices) and values (batch). What it takes and what it gives are in single
    precision, whatever the module's is.

    Args:
        policy: The name of the module's class, as `module:Class`.
        policy_kwargs: The keywords that the class is called with.

    Attributes:
        module: The user's module.
        architecture: Those two arguments, from which a checkpoint builds the network again.
        example: One observation like those that the module learned from, as a batch of one.
    """

    # The parameter in whose precision the module takes its input, once an observation has shown
    # which that is. The tuple keeps PyTorch from registering it a second time.
    _leading: tuple[Tensor, ...] = ()
    _avoids_fast_path = False  # set once PyTorch's fused attention has failed on the module

    def __init__(self, policy: str, policy_kwargs: Mapping[str, Any] | None = None) -> None:
        """Build the user's module from the name of its class and its keywords.

        Raises `InputError` if the class cannot be found, refuses the keywords, or gives no PyTorch
        module with parameters.
        """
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
        """Return a network that holds a copy of a built module, and calls it `name` in messages."""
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
        """The options of the environment that the module learned with, or {} if not known."""
        noted = (getattr(layer, _OPTIONS, None) for layer in self.module.modules())
        return next(filter(None, noted), {})

    def note_env_options(self, shapes: Mapping[str, Sequence[int]]) -> None:
        """Record on the module the environment's options that an observation's shapes imply.

        They are `link_context`, `queue_depth` and `lookahead`; shapes that are not those of traffic
        record nothing. The module itself keeps them, so that `load_policy(module)` finds them too.
        """
        if "queue" in shapes:
            setattr(self.module, _OPTIONS, env_options_of(shapes))

    def module_input(self, observation: Batch) -> Batch:
        """Return a batch of the environment's observations unchanged, as the module's input.

        A subclass overrides this if its module takes something else, such as each agent's view.
        """
        return observation

    def legal(self, batch: Batch) -> Tensor:
        """Return the mask of the legal actions, which has the shape of the module's logits.

        Each subclass must define this. Here it raises `NotImplementedError`.
        """
        raise NotImplementedError

    def ask(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """Return the module's masked logits and its values, for a batch of its inputs.

        Raises `InputError` if they have the wrong shape or are not finite. Where gradients are
        enabled, it raises too if the logits have none, and it keeps the batch's first row as
        `example`, unless there is one with the same keys already.
        """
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
        """Return the module's masked logits and its values, checking only their shapes.

        Illegal actions get the logit −1e8. A wrong shape raises `InputError`.
        """
        legal = self.legal(batch)
        logits, value = self._output(batch, legal.shape)
        return logits.where(legal, _MASKED_LOGIT), value

    def _output(self, batch: Batch, shape: torch.Size) -> tuple[Tensor, Tensor]:
        """Return the module's unmasked logits and its values, in single precision.

        Raises `InputError` unless the logits have `shape`, and there is one value for each row.
        """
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
        """Return the precision in which the module takes its input. The first batch settles it."""
        if not self._leading:
            self._leading = (_leading_parameter(self.module, batch),)
        weights = self._leading[0]
        return weights.dtype if weights.is_floating_point() else torch.float32

    def _keep_example(self, batch: Batch) -> None:
        """Keep a batch's first row as `example`, in place of any earlier one.

        With traffic, the environment's options that its shapes imply are recorded on the module.
        """
        self.example = {key: rows[:1].clone() for key, rows in batch.items()}
        self.note_env_options({key: rows.shape[1:] for key, rows in batch.items()})

    def probe(self) -> dict[str, Tensor]:
        """Return the kept example observation and the module's output for it, for a checkpoint.

        A later change in the module's code shows as another output. The output, under the key
        `_answer`, is left out if it is random, and the dict is empty if there is no example yet.
        """
        if not self.example:
            return {}
        answer = self.answer_to_example()
        if not _matches_stored(answer, self.answer_to_example(seed=1)):
            return self.example
        return self.example | {_ANSWER: answer}

    def adopt_example(self, probe: Batch) -> None:
        """Keep as `example` the observation that a checkpoint stored to test the module with.

        `probe` holds that observation, and perhaps the module's output for it, which is dropped.
        With traffic, the environment's options that its shapes imply are recorded on the module.
        """
        self._keep_example({key: rows for key, rows in probe.items() if key != _ANSWER})

    def answers_as_in(self, probe: Batch) -> bool:
        """Return whether the module's output for `example` is still what a checkpoint stored.

        `probe` holds the stored output, and if it has none, the result is True. Rounding is allowed
        for.
        """
        return _ANSWER not in probe or _matches_stored(self.answer_to_example(), probe[_ANSWER])

    def answer_to_example(self, seed: int = 0) -> Tensor:
        """Return the unmasked logits and then the value for the kept observation, as one vector.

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
    """A user's module for frames. It gives logits (batch, slots), for the cluster in turn."""

    def forward(self, observation: Batch) -> tuple[Tensor, Tensor]:
        """Return masked logits (batch, 1, slots) and values (batch)."""
        logits, value = self.ask(observation)
        return logits[:, None], value

    def legal(self, batch: Batch) -> Tensor:
        """Return the mask (batch, slots) of the slots that are free in the cluster in turn."""
        turn = batch["turn"]
        free = batch["free"].view(*turn.shape, -1)
        return (turn[..., None] * free).sum(1) > 0


class OwnTrafficNetwork(OwnNetwork):
    """A user's module for traffic. It gives logits (batch, clusters, 1 + width)."""

    def forward(self, observation: Batch) -> tuple[Tensor, Tensor]:
        """Return masked logits (batch, clusters, 1 + width) and values (batch)."""
        return self.ask(observation)

    def legal(self, batch: Batch) -> Tensor:
        """Return the mask (batch, clusters, 1 + width) of silence and of nodes with a packet."""
        held = batch["held"]
        clusters = batch["gain"].shape[1] // held.shape[1]
        return _with_silence(held.view(len(held), clusters, -1))


class OwnLocalNetwork(OwnNetwork):
    """A user's module for one cluster's agent. It gives logits (agents, 1 + width).

    Each row comes from one agent's view. The team's value is the sum of its agents'.
    """

    def forward(self, observation: Batch) -> tuple[Tensor, Tensor]:
        """Return masked logits (batch, clusters, 1 + width) and the team's values (batch)."""
        copies = len(observation["held"])
        logits, values = self.ask(self.module_input(observation))
        return logits.unflatten(0, (copies, -1)), values.unflatten(0, (copies, -1)).sum(1)

    def module_input(self, observation: Batch) -> Batch:
        """Return what each cluster's agent sees of a batch of observations, with a row for each.

        The batch's axes (copies, clusters) are flattened into one.
        """
        views: Mapping[str, Any] = local_part(observation)  # type: ignore[arg-type]
        return {key: view.flatten(0, 1) for key, view in views.items()}

    def legal(self, batch: Batch) -> Tensor:
        """Return the mask (agents, 1 + width) of silence and of nodes with a packet."""
        return _with_silence(batch["held"])


def cloned(batch: Batch) -> dict[str, Tensor]:
    """Return a copy of a batch to give to a module, which may change its input."""
    return {key: rows.clone() for key, rows in batch.items()}


def _with_new_containers(value: Any) -> Any:
    """Return a value with its lists and dicts copied, so that a class cannot change ours."""
    if type(value) is dict:
        return {key: _with_new_containers(item) for key, item in value.items()}
    if type(value) is list:
        return [_with_new_containers(item) for item in value]
    return value


def _leading_parameter(module: nn.Module, batch: Batch) -> Tensor:
    """Return a parameter in whose precision the module takes its input.

    If its parameters have several precisions, the batch is tried in each on a copy of the module,
    single precision first. The first that works is taken, or the first tried if none does.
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
    """Return a new dict of a batch's tensors, cast from single precision to `dtype`."""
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

    The scale is by default the largest finite |other|. NaN counts as equal to NaN.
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
    """Return whether two vectors of logits and a value agree, but for two machines' rounding.

    They may differ by about 0.2%, or by 3% if the stored logits seem to be computed in 16 bits.
    """
    logits = stored[:-1]
    if fits_16_bits(logits):
        return are_close(answer, stored, ROUNDING_IN_16_BITS, scale=max(largest_of(logits), 1))
    return are_close(answer, stored, ROUNDING_BETWEEN_MACHINES, scale=1)


def _shapes(parts: Sequence[object]) -> tuple[Any, ...]:
    """Return the shape of each part that is a tensor, and None for each other."""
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
    """Return a mask of the nodes that hold a packet, with True for silence put first."""
    return nn.functional.pad(held, (1, 0), value=1).bool()
