"""The checks on how a user's module answers, which hold whether it is trained or only played.

An answer should depend on its own observation alone: neither on the other rows of the batch, nor
on earlier calls. The checks call the module many times, so give them a spare copy of it.
"""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from tdma_gym.errors import InputError
from tdma_training.own.attributes import (
    buffers_restored,
    differing,
    listed,
    numbers_in,
    unregistered_layers,
)
from tdma_training.own.networks import (
    HOW_TO_REGISTER,
    ROUNDING_IN_16_BITS,
    ROUNDING_ON_ONE_MACHINE,
    Batch,
    OwnNetwork,
    are_close,
    cloned,
    fits_16_bits,
    largest_of,
)
from tdma_training.tensors import seeded

# Another row has a material effect if it moves a log probability by this fraction of what the
# observation's own row does. So a new module, whose choices are all nearly uniform, is judged as
# strictly as a trained one. Dynamic quantisation gives about 0.05, and attention across the batch
# about 0.2.
_MATERIAL_FRACTION = 0.1
_MATERIAL_FRACTION_IN_BUFFERS = 0.01  # an effect that buffers keep adds up from call to call
_NOISY_TRIALS = 64  # seeds over which the answers of a module that draws noise are averaged
_BEYOND_CHANCE = 5.5  # noise alone takes |Σ d| / √(Σ d²) above this less than once in a million
_WHY_ROWS_MIX = (
    "Does an attention layer lack batch_first=True, or is a mean, max or norm taken over the batch?"
)


class Answer(NamedTuple):
    """What a module gives for a batch. The logits of illegal actions are 0."""

    logits: Tensor
    value: Tensor

    def has_logits_of(self, other: "Answer") -> bool:
        """Return whether two answers have the same logits, but for rounding."""
        return are_close(self.logits, other.logits)

    def matches(self, other: "Answer") -> bool:
        """Return whether two answers have the same logits and values, but for rounding."""
        return self.has_logits_of(other) and are_close(self.value, other.value)


def play_once(network: OwnNetwork, batch: Batch, training: bool = False, seed: int = 0) -> Answer:
    """Return the module's answer from a fixed seed. What it changes in itself stays changed."""
    network.train(training)
    with torch.no_grad(), seeded(seed):
        logits, value = network.masked_output(cloned(batch))
    return Answer(logits.where(network.legal(batch), 0), value.clone())


def answer_of(network: OwnNetwork, batch: Batch, seed: int = 0) -> Answer:
    """Return the module's answer in eval mode from a fixed seed, and restore its buffers."""
    with buffers_restored(network.module):
        return play_once(network, batch, seed=seed)


def repeats_itself(network: OwnNetwork, batch: Batch) -> bool:
    """Return whether a module gives the same answer twice, from the same seed and buffers."""
    return answer_of(network, batch).matches(answer_of(network, batch))


def check_playing(network: OwnNetwork, batch: Batch, with_values: bool = True) -> None:
    """Raise `InputError` if a module's policy depends materially on the other rows of its batch.

    A slight dependence gets a warning. So do a memory of earlier calls, and an unregistered layer
    that stays in training mode.

    Args:
        network: A spare one, since a module may change as it is played.
        batch: Observations as the module takes them.
        with_values: Whether the module's values count, which they do not in scoring.
    """
    is_repeatable = repeats_itself(network, batch)
    if is_repeatable:
        memory = _buffers_that_learn_in_play(network, batch)
    else:  # a random generator of the module's own does no harm, and changes nothing that we see
        memory = _changed_by_a_call(network, batch)
    effects = list(_effects_of_other_rows(network, batch))
    is_in_buffers = is_repeatable and bool(memory)
    fraction = _MATERIAL_FRACTION_IN_BUFFERS if is_in_buffers else _MATERIAL_FRACTION
    if _exceed(effects, fraction):
        advice = _WHY_ROWS_MIX
        if memory:
            advice = f"It changes {listed(memory)} in eval mode: update them only if self.training"
        raise InputError(
            f"what {network.name} gives for one observation depends on the others in its batch, so "
            f"its scores would too. {advice}"
        )
    if memory:
        _warn_of_memory(network.name, memory)
    else:
        _warn_of_slight_effects(network.name, effects, with_values)
    if is_repeatable:
        _warn_of_layers_left_training(network, batch)


def _buffers_that_learn_in_play(network: OwnNetwork, batch: Batch) -> list[str]:
    """Return the names of the buffers that a call in eval mode changes, if later answers move."""
    usual = answer_of(network, batch)
    before = numbers_in(network.module)
    with buffers_restored(network.module):
        play_once(network, batch)
        with suppress(Exception):  # a module need not take a batch that was made up
            play_once(network, _halved(batch))
        changed = differing(before, numbers_in(network.module))
        if usual.matches(play_once(network, batch)):
            return []
    return [name for name, _ in network.module.named_buffers() if name in changed]


def _changed_by_a_call(network: OwnNetwork, batch: Batch) -> list[str]:
    """Return the names of the numbers, saved buffers aside, that one call in eval mode changes."""
    before = numbers_in(network.module)
    answer_of(network, batch)
    return differing(before, numbers_in(network.module))


def _warn_of_memory(name: str, changed: list[str]) -> None:
    """Warn that a module's answers depend on earlier calls, through the attributes `changed`."""
    warnings.warn(
        f"{name} gives another answer when it is asked again, and changes {listed(changed)}. It "
        "cannot remember earlier steps, since a row of one batch is not the same episode in the "
        "next. If these are statistics, update them only if self.training",
        stacklevel=3,
    )


class _Effect(NamedTuple):
    """How the answer to an observation changes when another takes a row of its batch of two.

    Attributes:
        of_other_row: The most that a log probability moves if that is the other row. It is 0 if
            rounding or noise explains the move.
        of_own_row: The most that one moves if the other observation takes both rows.
        moves_value: Whether the other row moves the value.
    """

    of_other_row: float
    of_own_row: float
    moves_value: bool


def _exceed(effects: list[_Effect], fraction: float) -> bool:
    """Return whether other rows move a policy by more than a fraction of what its own row does."""
    of_other_rows = max((effect.of_other_row for effect in effects), default=0)
    of_own_row = max((effect.of_own_row for effect in effects), default=0)
    return of_other_rows > fraction * of_own_row


def _warn_of_slight_effects(name: str, effects: list[_Effect], with_values: bool) -> None:
    """Warn if other rows move a module's policy at all or, `with_values`, its value."""
    if any(effect.of_other_row for effect in effects):
        part = "policy"
    elif with_values and any(effect.moves_value for effect in effects):
        part = "value"
    else:
        return
    warnings.warn(
        f"the {part} that {name} gives for one observation depends on the others in its batch, "
        f"though its choices hardly do so far. {_WHY_ROWS_MIX}",
        stacklevel=3,
    )


def _effects_of_other_rows(network: OwnNetwork, batch: Batch) -> Iterator[_Effect]:
    """Yield the effect on an observation of standing beside another one, for a few such pairs."""
    # The rows with the most legal actions have the most logits to compare.
    choices = network.legal(batch).flatten(1).sum(1)
    busiest = choices.argsort(descending=True, stable=True)[:2]
    first = {key: rows[busiest[:1]] for key, rows in batch.items()}
    second = {key: rows[busiest[-1:]] for key, rows in batch.items()}
    halved = _halved(first)  # the real rows may be much alike
    for pair, row in [((first, second), 0), ((first, second), 1), ((first, halved), 0)]:
        try:
            effect = _effect_on_row(network, pair, row)
        except Exception:  # a module need not take a batch that was made up
            continue
        yield effect


def _effect_on_row(network: OwnNetwork, pair: tuple[Batch, Batch], row: int) -> _Effect:
    """Compare the answer to `pair[row]` in a batch of the pair with that beside a copy of itself.

    Policies are compared, and not logits, since a shift of all logits changes no choice.
    """
    own, other = pair[row], pair[1 - row]
    batches = [_joined(own, own), _joined(*pair), _joined(other, other)]
    alone, mixed, replaced = _sample_answers(network, batches, row)
    legal = network.legal(own)[0]
    legal_in_both = legal & network.legal(other)[0]

    def change_of_log_policy(answers: Answer, actions: Tensor) -> Tensor:
        before = alone.logits.where(actions, -torch.inf).log_softmax(-1)
        after = answers.logits.where(actions, -torch.inf).log_softmax(-1)
        return (after - before).nan_to_num(0, 0, 0)

    fraction = ROUNDING_IN_16_BITS if fits_16_bits(alone.logits) else ROUNDING_ON_ONE_MACHINE
    logit_rounding = fraction * max(largest_of(alone.logits), largest_of(mixed.logits))
    value_rounding = max(fraction * largest_of(alone.value), logit_rounding)
    change = change_of_log_policy(mixed, legal)
    return _Effect(
        of_other_row=largest_of(change.mean(0).where(_is_real(change, logit_rounding), 0)),
        of_own_row=largest_of(change_of_log_policy(replaced, legal_in_both).mean(0)),
        moves_value=bool(_is_real(mixed.value - alone.value, value_rounding)),
    )


def _sample_answers(network: OwnNetwork, batches: list[Batch], row: int) -> list[Answer]:
    """Return for each batch the answers to one of its rows, stacked over trials.

    One trial is enough, unless the first two batches get different answers and the module draws
    noise. How much it draws may depend on the data, and then one seed gives a row other noise.
    """

    def ask(batch: Batch, seed: int) -> Answer:
        logits, value = answer_of(network, batch, seed)
        return Answer(logits[row], value[row])

    def differ(one: Answer, other: Answer) -> bool:
        return not (one.logits.equal(other.logits) and one.value.equal(other.value))

    trials = [[ask(batch, 0)] for batch in batches]
    if differ(trials[0][0], trials[1][0]) and differ(trials[0][0], ask(batches[0], 1)):
        turns = list(zip(batches, trials, strict=True))
        for seed in range(1, _NOISY_TRIALS):
            turns.reverse()  # so that a drift from call to call favours no batch
            for batch, answers in turns:
                answers.append(ask(batch, seed))
    return [Answer(*map(torch.stack, zip(*answers, strict=True))) for answers in trials]


def _is_real(differences: Tensor, rounding: float) -> Tensor:
    """Return where the mean of differences (trials, ...) is due to neither rounding nor noise."""
    beyond_rounding = differences.mean(0).abs() > rounding
    if len(differences) == 1:
        return beyond_rounding
    spread = differences.square().sum(0).sqrt()
    return beyond_rounding & (differences.sum(0).abs() > _BEYOND_CHANCE * spread)


def _joined(top: Batch, bottom: Batch) -> Batch:
    """Return one batch with the rows of two."""
    return {key: torch.cat([top[key], bottom[key]]) for key in top}


def _halved(batch: Batch) -> Batch:
    """Return a made-up batch, in which every number is half of that in `batch`."""
    return {key: rows / 2 for key, rows in batch.items()}


def _warn_of_layers_left_training(network: OwnNetwork, batch: Batch) -> None:
    """Warn of layers that `eval()` misses and that it would change, such as dropout in a list."""
    layers = unregistered_layers(network.module)
    still_training = {name: layer for name, layer in layers.items() if layer.training}
    usual = answer_of(network, batch)
    affecting = []
    for name, layer in still_training.items():
        layer.training = False
        if not usual.matches(answer_of(network, batch)):
            affecting.append(name)
        layer.training = True
    if affecting:
        warnings.warn(
            f"PyTorch does not know of {listed(affecting)} in {network.name}, which stays in "
            f"training mode when the policy is scored. {HOW_TO_REGISTER}",
            stacklevel=2,
        )
