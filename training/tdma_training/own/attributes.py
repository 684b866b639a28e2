"""Looking through all that a user's module holds, including what PyTorch does not know of.

PyTorch trains and saves only registered parameters and buffers. A layer in a plain list, or a
tensor in a plain attribute, is neither. The functions here find such things, and name them.
"""

import copy
import inspect
import numbers
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from tdma_training.tensors import has_values

_BOOKKEEPING = frozenset(vars(nn.Module()))  # the attributes that PyTorch gives every module
_CONTAINERS = (list, tuple, deque)
_MOST_OBJECTS_DEEP = 2  # an object such as a logger leads on to the whole program
_MOST_NAMES = 4  # in a message


class Location(NamedTuple):
    """Where a value is kept: in an attribute of `holder`, or under a key or index of it."""

    holder: Any
    key: Any
    is_attribute: bool

    def put(self, value: object) -> None:
        """Replace the value that is kept here."""
        if self.is_attribute:
            setattr(self.holder, self.key, value)
        else:
            self.holder[self.key] = value


def attributes_of(module: nn.Module) -> dict[str, Any]:
    """Return everything that a module holds, at any depth, by a name such as `hidden[0].weight`."""
    return {name: value for name, _, value in _walk(module)}


def _walk(module: nn.Module) -> Iterator[tuple[str, Location, Any]]:
    """Yield the name, location and value of all that a module holds, holders before their parts."""
    entered = {id(module)}

    def enter(holder: object, path: str, objects_deep: int) -> Iterator[tuple[str, Location, Any]]:
        for location, value in _parts_of(holder):
            step = f".{location.key}" if location.is_attribute else f"[{location.key!r}]"
            name = (path + step).removeprefix(".")
            yield name, location, value
            depth = objects_deep + _is_plain_object(value)
            if id(value) not in entered and depth <= _MOST_OBJECTS_DEEP:
                entered.add(id(value))
                yield from enter(value, name, depth)

    return enter(module, "", 0)


def _parts_of(holder: object) -> list[tuple[Location, Any]]:
    """Return the location and the value of each thing that an object holds directly."""
    parts: list[tuple[Any, Any]] = []
    if isinstance(holder, nn.Module):
        parts += holder.named_parameters(recurse=False)
        parts += holder.named_buffers(recurse=False)
        parts += holder.named_children()
        parts += [item for item in vars(holder).items() if item[0] not in _BOOKKEEPING]
    elif isinstance(holder, Mapping):
        parts += holder.items()
    elif isinstance(holder, _CONTAINERS):
        parts += enumerate(holder)
    elif _is_plain_object(holder):
        parts += vars(holder).items()
    is_attribute = isinstance(holder, nn.Module) or _is_plain_object(holder)
    return [(Location(holder, key, is_attribute), value) for key, value in parts]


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


def scalars_in(module: nn.Module) -> dict[str, tuple[Location, Any]]:
    """Return the location and value of each single number in a module, by name.

    A tensor or an array of one number counts. Parameters and truth values do not.
    """

    def is_scalar(value: object) -> bool:
        if isinstance(value, Tensor):
            is_plain = _can_be_read(value) and not value.requires_grad
            return is_plain and value.numel() == 1 and value.dtype != torch.bool
        if isinstance(value, np.ndarray):
            return value.size == 1 and value.dtype.kind in "iuf"
        return isinstance(value, numbers.Real) and not isinstance(value, bool)

    return {name: (location, value) for name, location, value in _walk(module) if is_scalar(value)}


@contextmanager
def buffers_restored(module: nn.Module) -> Iterator[None]:
    """Give the buffers in a module's `state_dict` their present values again after the block.

    A buffer that the block makes or resizes is a cache, and is left as it then is. So is one
    outside the `state_dict`, which a module that has just been loaded may have yet to fill.
    """
    saved = {id(value) for value in module.state_dict(keep_vars=True).values()}
    snapshots = [
        (layer, name, buffer, buffer.detach().clone())
        for layer in module.modules()
        for name, buffer in layer.named_buffers(recurse=False)
        if id(buffer) in saved and _can_be_read(buffer) and buffer.layout == torch.strided
    ]
    try:
        yield
    finally:
        for layer, name, buffer, values in snapshots:
            now = getattr(layer, name, None)
            if not isinstance(now, Tensor) or now.shape != values.shape:
                continue
            if now is not buffer:
                setattr(layer, name, buffer)
            if not buffer.equal(values):
                buffer.detach().copy_(values)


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
