"""The rehearsal of a user's module: all that a run will do to it, done first on a stand-in.

The stand-in is a second module of the same class. It is built, played, updated, saved and loaded,
and what was loaded must answer as it does. The real module and the random generators are left as
they were, so a run ends with the same weights as it would without a rehearsal.

`train` and `GraphPolicy` call `rehearse`. A module that is only played gets `check_playing`.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tdma_gym.errors import InputError
from tdma_training.own.attributes import (
    Location,
    differing,
    listed,
    numbers_in,
    scalars_in,
    unregistered_weights,
)
from tdma_training.own.checks import Answer, answer_of, check_playing, play_once, repeats_itself
from tdma_training.own.networks import HOW_TO_REGISTER, LEAST_LOGPROB, Batch, OwnNetwork, cloned
from tdma_training.tensors import has_values, seeded

_UPDATES = 3  # enough for a gradient to reach the layers behind one that starts at zero
_LEARNING_RATE = 5e-3
# These are unusual, so that no user's module starts with the same random numbers as a stand-in.
_SEED_OF_STAND_IN, _SEED_OF_REOPENED = 2_718_281_828, 3_141_592_653
# A counter is tried this many times as far on as the rehearsal took it. The nearest come first,
# since a module's work may grow with its counter.
_LEAPS = [10**power for power in range(1, 9)]


class LostStateError(InputError):
    """A module trains and plays properly, but is not the same once it is saved and loaded."""


class BatchOfOneError(InputError):
    """A module trains properly, but cannot answer a single observation."""


def rehearse(
    network: OwnNetwork,
    batch: Batch,
    build: Callable[[], OwnNetwork],
    reopen: Callable[[OwnNetwork], OwnNetwork],
    play: Callable[[OwnNetwork], object] | None = None,
) -> None:
    """Raise `InputError` if a module would not survive its run, or would come back as another.

    A second module of its class is played, updated, saved and loaded, and lesser faults get a
    warning. The real one is left as it was. Our own `GraphNetwork` is not checked.

    Args:
        network: The real network. It must have been played, so that its lazy layers are made.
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
        as_built = numbers_in(stand_in.module)
        _play(stand_in, batch, play)
        _update(stand_in, batch, unregistered, network)
        check_playing(stand_in, batch)
        _check_batch_of_one(stand_in, batch)
        reopened = _reopened(stand_in, reopen)
        if repeats_itself(stand_in, batch):
            _check_same_answers(stand_in, reopened, batch)
            _check_counters(stand_in, reopened, batch, as_built, reopen)
        else:
            _check_same_constants(stand_in, reopened, as_built)


def check_keywords(network: OwnNetwork, given: dict[str, Any], batch: Batch) -> None:
    """Raise `InputError` if JSON changes the `given` keywords so that the module's answers do.

    JSON turns a tuple into a list, and any key into text. The class is built both ways.
    """
    stored = network.architecture["policy_kwargs"]
    changed = [key for key in given if repr(given[key]) != repr(stored[key])]
    if not changed:
        return

    def answers(keywords: dict[str, Any]) -> list[Answer]:
        """Build a network with these keywords, and return its outputs in eval and training mode.

        The seed is fixed, and the outputs are those for the batch that is being checked.
        """
        with seeded(_SEED_OF_STAND_IN):
            built = type(network)(network.name, keywords).to(network.device)
        return [play_once(built, batch, training) for training in (False, True)]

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
    """Restore a network's weights, buffers and modes after the block.

    Work on a second module of its class can change them, since the two may share a layer.
    """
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
    """Call `stand_in` on a batch in eval mode, and then call `play(stand_in)` if that is given.

    Raises `InputError` if its module makes new parameters meanwhile.
    """
    at_first = dict(stand_in.module.named_parameters())
    play_once(stand_in, batch)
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
    """Train the trial network `stand_in` for three steps of Adam, on a made-up loss like PPO's.

    Raises `InputError` if the first step's output or gradients are unfit to learn from.
    `unregistered` holds weights that PyTorch does not know of. One that gets a gradient and yet
    stays as it was gets a warning, or an `InputError` if it differs in the real `network`.
    """
    optimiser = torch.optim.Adam(stand_in.parameters(), _LEARNING_RATE, eps=1e-5)
    unregistered = {name: weight for name, weight in unregistered.items() if has_values(weight)}
    at_first = {name: weight.detach().clone() for name, weight in unregistered.items()}
    for weight in unregistered.values():
        weight.retain_grad()
    stand_in.train()
    try:
        for update in range(_UPDATES):
            # Only the first is judged for NaN: a later one may owe it to the made-up loss.
            ask = stand_in.ask if update == 0 else stand_in.masked_output
            logits, value = ask(cloned(batch))
            _made_up_loss(logits, value).backward()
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


def _made_up_loss(logits: Tensor, value: Tensor) -> Tensor:
    """Return the mean of Σ probability × a random advantage, plus the mean value."""
    probabilities = logits.log_softmax(-1).clamp(min=LEAST_LOGPROB).exp()
    advantages = torch.randn_like(probabilities)
    return (probabilities * advantages).sum(-1).mean() + value.mean()


def _check_gradients(stand_in: OwnNetwork) -> None:
    """Raise `InputError` if a parameter's gradient is sparse, NaN or infinite."""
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
    """Warn of the named weights, if any, which are neither trained nor saved, or raise an error.

    It is an `InputError` if they differ between the real `network` and `stand_in`, a second one of
    its class. They then start at random, so a module that is loaded would have other ones.
    """
    if not names:
        return
    fault = (
        f"PyTorch does not know of {listed(names)} in {network.name}, which it would neither "
        f"train nor save. {HOW_TO_REGISTER}"
    )
    if set(names) & set(differing(numbers_in(stand_in.module), numbers_in(network.module))):
        raise InputError(fault)
    warnings.warn(fault, stacklevel=2)


def _check_batch_of_one(stand_in: OwnNetwork, batch: Batch) -> None:
    """Raise `BatchOfOneError` if a module fails when given only the first row of the batch."""
    try:
        answer_of(stand_in, {key: rows[:1] for key, rows in batch.items()})
    except InputError as error:
        raise BatchOfOneError(str(error)) from None
    except Exception as error:
        raise BatchOfOneError(
            f"{stand_in.name} fails on a batch of one observation ({error}). If it calls "
            "squeeze(), which drops the axis of such a batch too, use squeeze(-1)"
        ) from error


def _reopened(stand_in: OwnNetwork, reopen: Callable[[OwnNetwork], OwnNetwork]) -> OwnNetwork:
    """Return the new network that `reopen` makes by saving and loading `stand_in`.

    The seed is fixed, and an `InputError` is raised again as `LostStateError`.
    """
    try:
        with seeded(_SEED_OF_REOPENED):
            return reopen(stand_in).to(stand_in.device)
    except InputError as error:
        raise LostStateError(f"{stand_in.name} cannot be saved and loaded: {error}") from None


def _check_same_answers(stand_in: OwnNetwork, reopened: OwnNetwork, batch: Batch) -> None:
    """Raise `LostStateError` if a network and its reloaded copy give a batch different outputs."""
    if answer_of(stand_in, batch).matches(answer_of(reopened, batch)):
        return
    lost = differing(numbers_in(stand_in.module), numbers_in(reopened.module))
    raise _lost_state_error(stand_in, lost)


def _check_counters(
    stand_in: OwnNetwork,
    reopened: OwnNetwork,
    batch: Batch,
    as_built: dict[str, np.ndarray],
    reopen: Callable[[OwnNetwork], OwnNetwork],
) -> None:
    """Raise `LostStateError` for a counter that is not saved, and would change the output later.

    A counter is any single number in the trial network `stand_in` that differs both from its first
    value, in `as_built`, and from that in `reopened`, its saved and loaded copy. Each is set to
    values that only a long run would reach, and is put back if it passes. One that is only logged
    changes no output, and passes.
    """
    now = numbers_in(stand_in.module)
    unsaved = set(differing(as_built, now)) & set(differing(now, numbers_in(reopened.module)))
    usual = answer_of(stand_in, batch)

    def is_lost_at(location: Location, later_value: object) -> bool:
        """Set a counter, and return whether that moves the output in a way that saving loses.

        The counter is left at `later_value`. The result is False if setting it or playing fails.
        """
        try:
            location.put(later_value)
            later = answer_of(stand_in, batch)
        except Exception:  # it may be a number that never gets so far, such as an index
            return False
        if later.matches(usual):
            return False
        return not later.matches(answer_of(_reopened(stand_in, reopen), batch))

    for name, (location, value) in scalars_in(stand_in.module).items():
        if name not in unsaved:
            continue
        start = as_built[name].item() if name in as_built and as_built[name].size == 1 else 0
        if any(is_lost_at(location, value + leap * (value - start)) for leap in _LEAPS):
            raise LostStateError(
                f"`{name}` changes as {stand_in.name} runs, and in time changes its answers, but "
                "is not saved. So the module would not be the same once it is saved and loaded. "
                "Keep it in a persistent buffer, with register_buffer"
            )
        with suppress(TypeError, AttributeError):  # a tuple took no other value either
            location.put(value)


def _check_same_constants(
    stand_in: OwnNetwork, reopened: OwnNetwork, as_built: dict[str, np.ndarray]
) -> None:
    """Raise `LostStateError` if an array that never changes is another once saved and loaded.

    `as_built` has the first values of the trial network `stand_in`, and `reopened` is its saved and
    loaded copy. Single numbers are not compared. This serves for a module whose outputs cannot be
    compared, since it does not repeat them.
    """
    now = numbers_in(stand_in.module)
    changed = differing(as_built, now)
    different = differing(now, numbers_in(reopened.module))
    constants = [name for name in as_built if name not in changed and as_built[name].size > 1]
    if lost := [name for name in constants if name in different]:
        raise _lost_state_error(stand_in, lost)


def _lost_state_error(stand_in: OwnNetwork, lost: list[str]) -> LostStateError:
    """Return the error for a module whose attributes `lost` do not survive saving and loading."""
    where = f", and differs in {listed(lost)}" if lost else ""
    return LostStateError(
        f"{stand_in.name} is not the same once it is saved and loaded{where}. Only its "
        "state_dict is saved: keep whatever is random or changes in a persistent buffer, with "
        f"register_buffer. {HOW_TO_REGISTER}"
    )
