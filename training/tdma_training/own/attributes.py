"""Looking through all that a user's module holds, including what PyTorch does not know of.

PyTorch trains and saves only registered parameters and buffers. A layer in a plain list, or a
tensor in a plain attribute, is neither. The functions here find such things, and name them.
"""

import copy
import inspect
import numbers
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from torch import Tensor, nn

from tdma_training.tensors import has_values

_BOOKKEEPING = frozenset(vars(nn.Module()))  # the attributes that PyTorch gives every module
_CONTAINERS = (list, tuple, deque)
_MOST_OBJECTS_DEEP = 2  # an object such as a logger leads on to the whole program
_MOST_NAMES = 4  # in a message


def attributes_of(module: nn.Module) -> dict[str, Any]:
    """Everything that a module holds, at any depth, by a name such as `hidden[0].weight`."""
    found: dict[str, Any] = {}
    entered = {id(module)}

    def enter(holder: Any, holder_name: str, objects_deep: int) -> None:
        for step, value in _parts_of(holder):
            name = (holder_name + step).removeprefix(".")
            found[name] = value
            depth = objects_deep + _is_plain_object(value)
            if id(value) not in entered and depth <= _MOST_OBJECTS_DEEP:
                entered.add(id(value))
                enter(value, name, depth)

    enter(module, "", 0)
    return found


def _parts_of(holder: Any) -> Iterator[tuple[str, Any]]:
    """What an object holds directly, each with the text that reaches it: `.name` or `[key]`."""
    named: list[tuple[str, Any]] = []
    if isinstance(holder, nn.Module):
        named += holder.named_parameters(recurse=False)
        named += holder.named_buffers(recurse=False)
        named += holder.named_children()
        named += [item for item in vars(holder).items() if item[0] not in _BOOKKEEPING]
    elif isinstance(holder, Mapping):
        yield from ((f"[{key!r}]", value) for key, value in holder.items())
    elif isinstance(holder, _CONTAINERS):
        yield from ((f"[{index}]", value) for index, value in enumerate(holder))
    elif _is_plain_object(holder):
        named += vars(holder).items()
    yield from ((f".{name}", value) for name, value in named)


def _is_plain_object(value: Any) -> bool:
    """Whether a value keeps data in attributes, as a dataclass does, and is not PyTorch's."""
    if isinstance(value, (nn.Module, Tensor, Mapping, *_CONTAINERS)):
        return False
    is_code = inspect.isclass(value) or inspect.ismodule(value) or inspect.isroutine(value)
    return hasattr(value, "__dict__") and not is_code


def unregistered_weights(module: nn.Module) -> dict[str, Tensor]:
    """The tensors that ask for a gradient, but that no optimiser of the module would be given."""
    registered = {id(parameter) for parameter in module.parameters()}
    return {
        name: value
        for name, value in attributes_of(module).items()
        if isinstance(value, Tensor) and value.requires_grad and id(value) not in registered
    }


def unregistered_layers(module: nn.Module) -> dict[str, nn.Module]:
    """The layers that the module's `train()` and `eval()` do not reach."""
    registered = {id(layer) for layer in module.modules()}
    return {
        name: value
        for name, value in attributes_of(module).items()
        if isinstance(value, nn.Module) and id(value) not in registered
    }


def numbers_in(module: nn.Module) -> dict[str, np.ndarray]:
    """A copy of every number, array and tensor that a module holds now, by name."""
    found = {}
    for name, value in attributes_of(module).items():
        if isinstance(value, Tensor) and _can_be_read(value):
            dense = value.detach().to_dense()
            if dense.is_floating_point():  # NumPy lacks some of the narrow types
                dense = dense.double()
            found[name] = dense.numpy(force=True).copy()
        elif isinstance(value, np.ndarray | numbers.Number):
            found[name] = np.array(value)
    return found


def _can_be_read(tensor: Tensor) -> bool:
    return has_values(tensor) and not (tensor.is_meta or tensor.is_quantized)


def differing(one: Mapping[str, np.ndarray], other: Mapping[str, np.ndarray]) -> list[str]:
    """The names whose numbers differ between two results of `numbers_in`, or that one lacks."""

    def is_same(name: str) -> bool:
        return name in one and name in other and one[name].tobytes() == other[name].tobytes()

    return [name for name in {**one, **other} if not is_same(name)]


def listed(names: Iterable[str]) -> str:
    """The first few names, for a message."""
    quoted = [f"`{name}`" for name in names]
    more = len(quoted) - _MOST_NAMES
    return ", ".join(quoted[:_MOST_NAMES]) + (f" and {more} more" if more > 0 else "")


def copy_of(module: nn.Module) -> nn.Module:
    """A deep copy of a module, also of one that `copy.deepcopy` refuses.

    A stored activation is copied without its history. What cannot be copied at all, such as an
    open file, is shared with the original.
    """
    held = list(attributes_of(module).values())
    copies: dict[int, Any] = {
        id(value): value.detach().clone()
        for value in held
        if isinstance(value, Tensor) and not value.is_leaf
    }
    with suppress(Exception):
        return copy.deepcopy(module, dict(copies))
    for value in reversed(held):  # parts come before their holders, so that little is shared
        if not isinstance(value, nn.Module):
            try:
                copy.deepcopy(value, dict(copies))
            except Exception:
                copies[id(value)] = value
    return copy.deepcopy(module, copies)


def functions_tied_to(original: nn.Module, copied: nn.Module) -> list[str]:
    """The names of the copy's functions that still use the original, as a lambda on `self` does."""
    originals = {id(part) for part in (*original.modules(), *original.parameters())}
    return [
        name
        for name, value in attributes_of(copied).items()
        if inspect.isfunction(value) and not originals.isdisjoint(map(id, _captured_by(value)))
    ]


def _captured_by(function: Any) -> list[Any]:
    """The objects that a function takes along, beneath any decorator such as `torch.compile`."""
    inner = inspect.unwrap(function)
    if inspect.ismethod(inner):
        return [inner.__self__]
    if inspect.isfunction(inner):
        with suppress(ValueError):  # a variable that it would take along was never set
            return list(inspect.getclosurevars(inner).nonlocals.values())
    return [inner]
