"""Trying a user's module on an observation that it was once given."""

import copy
from collections.abc import Mapping

import torch
from torch import Tensor, nn

from tdma_gym.errors import InputError

Example = Mapping[str, Tensor]  # a batch of one


def rehearse(module: nn.Module, example: Example, name: str) -> None:
    """Refuse a module that would fail in its first update, or that mixes a batch's rows."""
    same, other = (
        {key: torch.cat([row, factor * row]) for key, row in example.items()} for factor in (1, 0.5)
    )
    if not _is_random(module, example) and not alike(answer(module, same), answer(module, other)):
        raise InputError(
            f"what {name} gives for one observation depends on the others in its batch, so its "
            "scores would too. Does an attention layer lack batch_first=True?"
        )
    logits, value = copy.deepcopy(module).train()(other)
    (logits[logits.isfinite()].sum() + value.sum()).backward()


def fingerprint(module: nn.Module, example: Example) -> Tensor | None:
    """By which a change in the module's code shows. None if it answers at random."""
    return None if _is_random(module, example) else answer(module, example)


def answer(module: nn.Module, batch: Example) -> Tensor:
    """The logits and the value of the batch's first row."""
    was_training = module.training
    with torch.no_grad(), torch.random.fork_rng(devices=[]):
        logits, value = module.eval()({key: rows.clone() for key, rows in batch.items()})
    module.train(was_training)
    return torch.cat([logits[0].flatten(), value[:1]]).float().cpu()


def alike(one: Tensor, other: Tensor) -> bool:
    """With room for another machine's rounding."""
    return one.shape == other.shape and torch.allclose(one, other, rtol=2e-3, atol=2e-3)


def _is_random(module: nn.Module, example: Example) -> bool:
    first = answer(module, example)
    with torch.random.fork_rng(devices=[]):
        torch.rand(1)  # so that any draws differ
        return not alike(first, answer(module, example))
