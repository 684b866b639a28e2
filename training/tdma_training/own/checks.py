"""The checks on how a user's module answers, which hold whether it is trained or only played."""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from tdma_gym.errors import InputError
from tdma_training.own.attributes import differing, listed, numbers_in, unregistered_layers
from tdma_training.own.networks import HOW_TO_REGISTER, Batch, OwnNetwork, cloned
from tdma_training.tensors import seeded

_ROUNDING = 1e-4  # of an answer's largest number: the most by which equal answers differ


class Answer(NamedTuple):
    """What a module gives for a batch. The logits of illegal actions are 0."""

    logits: Tensor
    value: Tensor

    def row(self, index: int) -> "Answer":
        return Answer(self.logits[index], self.value[index])

    def has_logits_of(self, other: "Answer") -> bool:
        return _close(self.logits, other.logits)

    def matches(self, other: "Answer") -> bool:
        return self.has_logits_of(other) and _close(self.value, other.value)


def answer_of(network: OwnNetwork, batch: Batch, training: bool = False) -> Answer:
    """The module's answer from fixed seeds, so that one which draws noise can be compared too."""
    network.train(training)
    with torch.no_grad(), seeded(0):
        logits, value = network.masked_output(cloned(batch))
    return Answer(logits.where(network.legal(batch), 0), value.clone())


def check_playing(network: OwnNetwork, batch: Batch, with_values: bool = True) -> bool:
    """Refuse a module whose answer depends on the other rows of its batch. Warn of lesser faults.

    Args:
        network: One that can be interference_factors, since a module may change as it is played.
        with_values: Whether its values count, which they do not in scoring.

    Returns:
        Whether it repeats its answers. If it does not, they cannot be compared.
    """
    if not _repeats_itself(network, batch):
        return False
    if _mixes_rows(network, batch, with_values):
        raise InputError(
            f"what {network.name} gives for one observation depends on the others in its batch, so "
            "its scores would too. Does an attention layer lack batch_first=True?"
        )
    _warn_of_layers_left_training(network, batch)
    return True


def _repeats_itself(network: OwnNetwork, batch: Batch) -> bool:
    """Whether a module gives one answer twice, from the same seeds. It is warned of if not."""
    first = answer_of(network, batch)
    before = numbers_in(network.module)
    if first.matches(answer_of(network, batch)):
        return True
    # A module with a random generator of its own does no harm, and changes nothing that we see.
    if changed := differing(before, numbers_in(network.module)):
        warnings.warn(
            f"{network.name} gives another answer when it is asked again, and changes "
            f"{listed(changed)}. It cannot remember earlier steps, since a row of one batch is "
            "not the same episode in the next",
            stacklevel=2,
        )
    return False


def _mixes_rows(network: OwnNetwork, batch: Batch, with_values: bool) -> bool:
    """Whether two observations get other answers side by side than each gets beside itself."""

    def answer_to(top: Batch, bottom: Batch) -> Answer:
        pair = {key: torch.cat([top[key], bottom[key]]) for key in batch}
        return answer_of(network, pair)

    is_same = Answer.matches if with_values else Answer.has_logits_of
    # The rows with the most legal actions have the most logits to compare.
    choices = network.legal(batch).flatten(1).sum(1)
    busiest = choices.argsort(descending=True, stable=True)[:2]
    first = {key: rows[busiest[:1]] for key, rows in batch.items()}
    runner_up = {key: rows[busiest[-1:]] for key, rows in batch.items()}
    halved = {key: row / 2 for key, row in first.items()}  # the real rows may be much alike
    for second in (runner_up, halved):
        try:
            together = answer_to(first, second)
            first_alone, second_alone = answer_to(first, first), answer_to(second, second)
        except Exception:  # a module need not take a batch that was made up
            continue
        if not is_same(together.row(0), first_alone.row(0)):
            return True
        if second is runner_up and not is_same(together.row(1), second_alone.row(1)):
            return True
    return False


def _warn_of_layers_left_training(network: OwnNetwork, batch: Batch) -> None:
    """A dropout layer in a plain list goes on dropping units when the policy is scored."""
    layers = unregistered_layers(network.module)
    left = {name: layer for name, layer in layers.items() if layer.training}
    usual, guilty = answer_of(network, batch), []
    for name, layer in left.items():
        layer.training = False
        if not usual.matches(answer_of(network, batch)):
            guilty.append(name)
        layer.training = True
    if guilty:
        warnings.warn(
            f"PyTorch does not know of {listed(guilty)} in {network.name}, which stays in "
            f"training mode when the policy is scored. {HOW_TO_REGISTER}",
            stacklevel=2,
        )


def _close(one: Tensor, other: Tensor) -> bool:
    largest = one.nan_to_num(0, 0, 0).abs().max().item()
    return torch.allclose(one, other, rtol=0, atol=_ROUNDING * largest, equal_nan=True)
