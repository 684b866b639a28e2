"""The rehearsal of a user's module: all that a run will do to it, done first on a stand-in.

The stand-in is a second module of the same class. It is built, played, updated, saved and loaded,
and what was loaded must answer as it does. The real module and the random generators are left as
they were, so a run ends with the same weights as it would without a rehearsal.

`train` and `GraphPolicy` call `rehearse`. A module that is only played gets `check_playing`.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tdma_gym.errors import InputError
from tdma_training.own.attributes import (
    differing,
    listed,
    numbers_in,
    unregistered_layers,
    unregistered_weights,
)
from tdma_training.own.networks import HOW_TO_REGISTER, Batch, OwnNetwork, cloned
from tdma_training.tensors import has_values, seeded

_UPDATES = 3  # enough for a gradient to reach the layers behind one that starts at zero
_LEARNING_RATE = 5e-3
_ROUNDING = 1e-4  # of an answer's largest number: the most by which equal answers differ
# These are unusual, so that no user's module starts with the same random numbers as a stand-in.
_SEED_OF_STAND_IN, _SEED_OF_REOPENED = 2_718_281_828, 3_141_592_653


class LostStateError(InputError):
    """A module trains and plays properly, but is not the same once it is saved and loaded."""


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


def rehearse(
    network: OwnNetwork,
    batch: Batch,
    build: Callable[[], OwnNetwork],
    reopen: Callable[[OwnNetwork], OwnNetwork],
    play: Callable[[OwnNetwork], object] | None = None,
) -> None:
    """Refuse a module that would not survive its run, or would come back as another.

    Args:
        network: The real one, which has been played, so that its lazy layers are made.
        batch: Observations as the module takes them, like those of a minibatch.
        build: Makes a new network of the same class and keywords.
        reopen: Saves a network as the run would, and loads that into a new one.
        play: Plays a network on whatever else the run will show it.
    """
    if network.is_ours:
        return
    with _left_as_it_is(network), seeded(_SEED_OF_STAND_IN), torch.enable_grad():
        stand_in = build().to(network.device)
        unregistered = unregistered_weights(stand_in.module)
        _play(stand_in, batch, play)
        _update(stand_in, batch, unregistered, network)
        is_repeatable = check_playing(stand_in, batch)
        with seeded(_SEED_OF_REOPENED):
            reopened = _reopened(stand_in, reopen).to(network.device)
        if is_repeatable:
            _check_same_answers(stand_in, reopened, batch)


def check_playing(network: OwnNetwork, batch: Batch, with_values: bool = True) -> bool:
    """Refuse a module whose answer depends on the other rows of its batch. Warn of lesser faults.

    Args:
        network: One that can be spared, since a module may change as it is played.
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


def check_keywords(network: OwnNetwork, given: dict[str, Any], batch: Batch) -> None:
    """Refuse keywords that build another module once JSON has changed them, as it does a tuple."""
    stored = network.architecture["policy_kwargs"]
    changed = [key for key in given if repr(given[key]) != repr(stored[key])]
    if not changed:
        return

    def answers(keywords: dict[str, Any]) -> list[Answer]:
        with seeded(_SEED_OF_STAND_IN):
            built = type(network)(network.name, keywords).to(network.device)
        return [answer_of(built, batch, training) for training in (False, True)]

    with _left_as_it_is(network):
        as_stored, again = answers(stored), answers(stored)
        as_given = as_stored
        with suppress(Exception):  # a class may take only what JSON makes of its keywords
            as_given = answers(given)
    is_repeatable = all(map(Answer.matches, as_stored, again))
    if is_repeatable and not all(map(Answer.matches, as_stored, as_given)):
        changes = "; ".join(f"{key}={given[key]!r} becomes {stored[key]!r}" for key in changed)
        raise InputError(
            f"policy_kwargs are stored with the run as JSON, where {changes}. {network.name} is "
            "then another network: let the class take what JSON gives"
        )


@contextmanager
def _left_as_it_is(network: OwnNetwork) -> Iterator[None]:
    """Restore a network after the block, since its class may give every module the same layer."""
    tensors = [*network.parameters(), *network.buffers()]
    dense = [one for one in tensors if has_values(one) and one.layout == torch.strided]
    values = [(tensor, tensor.detach().clone()) for tensor in dense]
    modes = [(layer, layer.training) for layer in network.modules()]
    try:
        yield
    finally:
        for tensor, value in values:
            if not torch.equal(tensor, value):
                tensor.data = value
        for layer, training in modes:
            layer.training = training


def _play(stand_in: OwnNetwork, batch: Batch, play: Callable[[OwnNetwork], object] | None) -> None:
    """Play as a rollout does, and refuse a module that makes parameters on the way."""
    at_first = dict(stand_in.module.named_parameters())
    answer_of(stand_in, batch)
    if play is not None:
        play(stand_in)
    late = [name for name, _ in stand_in.module.named_parameters() if name not in at_first]
    if late:
        raise InputError(
            f"{stand_in.name} makes {listed(late)} only when it is called, too late to be trained "
            "and loaded. Make every layer in __init__; a lazy one, such as nn.LazyLinear, will do"
        )


def _update(
    stand_in: OwnNetwork, batch: Batch, unregistered: dict[str, Tensor], network: OwnNetwork
) -> None:
    """Take a few steps with Adam, on a loss that uses the logits and the value as PPO's does."""
    optimiser = torch.optim.Adam(stand_in.parameters(), _LEARNING_RATE, eps=1e-5)
    unregistered = {name: weight for name, weight in unregistered.items() if has_values(weight)}
    at_first = {name: weight.detach().clone() for name, weight in unregistered.items()}
    for weight in unregistered.values():
        weight.retain_grad()
    stand_in.train()
    try:
        for update in range(_UPDATES):
            # Only the first is judged for NaN: a later one may owe it to this made-up loss.
            ask = stand_in.ask if update == 0 else stand_in.masked_output
            logits, value = ask(cloned(batch))
            log_probs = logits.log_softmax(-1).clamp(min=-50)
            loss = (log_probs.exp() * torch.randn_like(log_probs)).sum(-1).mean() + value.mean()
            loss.backward()
            if update == 0:
                _check_gradients(stand_in)
            optimiser.step()
            optimiser.zero_grad()
    finally:  # such a weight may well be the cause of an error in the update
        untrained = [
            name
            for name, weight in unregistered.items()
            if weight.grad is not None and torch.equal(weight, at_first[name])
        ]
        _report_untrained(untrained, stand_in, network)


def _check_gradients(stand_in: OwnNetwork) -> None:
    parameters = stand_in.module.named_parameters()
    gradients = {name: one.grad for name, one in parameters if one.grad is not None}
    if sparse := [name for name, gradient in gradients.items() if gradient.is_sparse]:
        raise InputError(
            f"{stand_in.name} gives {listed(sparse)} a sparse gradient, which Adam cannot take"
        )
    if broken := [name for name, gradient in gradients.items() if not gradient.isfinite().all()]:
        raise InputError(
            f"{stand_in.name} gives {listed(broken)} a gradient of NaN or infinity, so it cannot "
            "learn. Does it take the root or the log of 0?"
        )


def _report_untrained(names: list[str], stand_in: OwnNetwork, network: OwnNetwork) -> None:
    """Refuse unregistered weights that start at random. Others only stay at their first values."""
    if not names:
        return
    fault = (
        f"PyTorch does not know of {listed(names)} in {network.name}, which it would neither "
        f"train nor save. {HOW_TO_REGISTER}"
    )
    if set(names) & set(differing(numbers_in(stand_in.module), numbers_in(network.module))):
        raise InputError(fault)
    warnings.warn(fault, stacklevel=2)


def _reopened(stand_in: OwnNetwork, reopen: Callable[[OwnNetwork], OwnNetwork]) -> OwnNetwork:
    try:
        return reopen(stand_in)
    except InputError as error:
        raise LostStateError(f"{stand_in.name} cannot be saved and loaded: {error}") from None


def _check_same_answers(stand_in: OwnNetwork, reopened: OwnNetwork, batch: Batch) -> None:
    if answer_of(stand_in, batch).matches(answer_of(reopened, batch)):
        return
    lost = differing(numbers_in(stand_in.module), numbers_in(reopened.module))
    where = f", and differs in {listed(lost)}" if lost else ""
    raise LostStateError(
        f"{stand_in.name} answers differently once it is saved and loaded{where}. Only its "
        "state_dict is saved: keep whatever is random or changes in a persistent buffer, with "
        f"register_buffer. {HOW_TO_REGISTER}"
    )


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


def answer_of(network: OwnNetwork, batch: Batch, training: bool = False) -> Answer:
    """The module's answer from fixed seeds, so that one which draws noise can be compared too."""
    network.train(training)
    with torch.no_grad(), seeded(0):
        logits, value = network.masked_output(cloned(batch))
    return Answer(logits.where(network.legal(batch), 0), value.clone())


def _close(one: Tensor, other: Tensor) -> bool:
    largest = one.nan_to_num(0, 0, 0).abs().max().item()
    return torch.allclose(one, other, rtol=0, atol=_ROUNDING * largest, equal_nan=True)
