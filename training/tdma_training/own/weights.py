"""A user's `state_dict` as the plain tensors that a checkpoint holds, and back."""

import json
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import safetensors.torch
import torch
from torch import Tensor, nn

from tdma_gym.errors import InputError
from tdma_training.own.graph_network import GraphNetwork
from tdma_training.tensors import has_values

_AS_JSON = "json:"  # before the name of a state that is no tensor, whose text is stored as bytes


def stored_weights(network: nn.Module) -> dict[str, Tensor]:
    """Return a network's `state_dict` as tensors alone, for a checkpoint.

    Extra state that is no tensor becomes the bytes of its JSON. The weights of a lazy layer that
    was never called are left out.
    """
    stored = {}
    for name, value in network.state_dict().items():
        if not isinstance(value, Tensor):  # from `get_extra_state`
            text = json.dumps(value).encode()
            stored[_AS_JSON + name] = torch.tensor(list(text), dtype=torch.uint8)
        elif has_values(value):
            stored[name] = value
    return stored


def load_weights(network: nn.Module, stored: Mapping[str, Tensor]) -> None:
    """Load a checkpoint's tensors into a new network, turning any stored JSON back into state.

    The network's buffers are first made or resized to fit. Raises `RuntimeError` if a weight has
    the wrong shape, is unexpected, or is missing and not a lazy layer's.
    """
    state: dict[str, Any] = {}
    for name, value in stored.items():
        if name.startswith(_AS_JSON):
            state[name.removeprefix(_AS_JSON)] = json.loads(bytes(value.tolist()))
        else:
            state[name] = value
    make_fit(network, state)
    missing, unexpected = network.load_state_dict(state, strict=False)
    held = network.state_dict()
    missing = [name for name in missing if not _is_lazy(held.get(name))]
    if missing or unexpected:
        raise RuntimeError(f"missing: {missing}; unexpected: {unexpected}")


def _is_lazy(value: object) -> bool:
    """Return whether a value is a tensor of a lazy layer that has not been called yet."""
    return isinstance(value, Tensor) and not has_values(value)


def check_weights_storable(module: nn.Module) -> None:
    """Raise `InputError` if a module's `state_dict` has an entry that a checkpoint cannot hold."""
    for name, value in module.state_dict().items():
        if not (_is_lazy(value) or _is_storable(value)):
            raise InputError(
                f"a checkpoint cannot hold `{name}`. It takes dense tensors of the usual types, "
                "and extra state that JSON gives back unchanged"
            )


def _is_storable(value: object) -> bool:
    """Return whether a value is a tensor that safetensors takes, or survives JSON unchanged."""
    try:
        if isinstance(value, Tensor):
            safetensors.torch.save({"value": value.cpu().contiguous().clone()})
            return True
        return bool(json.loads(json.dumps(value)) == value)
    except (TypeError, ValueError, KeyError, RuntimeError):
        return False


def make_fit(network: nn.Module, state: dict[str, Any]) -> None:
    """Change a new network and a saved state in place, so that `load_state_dict` accepts it.

    The state gains the weights that an older `GraphNetwork` lacked, and the network gains the
    buffers that the saved one made or resized as it ran.
    """
    for name, layer in network.named_modules(remove_duplicate=False):
        if isinstance(layer, GraphNetwork):
            add_link_weights(layer, state, f"{name}." if name else "")
    _grow_buffers(network, state)


def add_link_weights(network: nn.Module, state: dict[str, Any], prefix: str, *_: object) -> None:
    """Add zeros for `links.encode` and `links.doubt` to a saved state that lacks them, in place.

    An older `GraphNetwork` had neither. They are its last parameters, so such a run's optimiser
    still fits. `prefix` goes before their names. A `GraphNetwork` that release 3 pickled calls this
    as a hook, with more arguments, which are ignored.
    """
    for name, parameter in network.named_parameters():
        if name in ("links.encode", "links.doubt"):
            state.setdefault(prefix + name, torch.zeros_like(parameter))


def _grow_buffers(network: nn.Module, state: Mapping[str, Any]) -> None:
    """Make or resize a new network's buffers to match a state whose caches have grown."""
    layers = dict(network.named_modules(remove_duplicate=False))
    buffers = dict(network.named_buffers(remove_duplicate=False))
    held = network.state_dict()
    for name, value in state.items():
        layer_name, _, attribute = name.rpartition(".")
        if layer_name not in layers or not isinstance(value, Tensor):
            continue
        layer, buffer = layers[layer_name], buffers.get(name)
        if buffer is not None and has_values(buffer) and buffer.shape != value.shape:
            setattr(layer, attribute, value.to(buffer.device, copy=True))
        elif name not in held and getattr(layer, attribute, None) is None:
            # PyTorch refuses a name that is kept for something else, and loading then says so.
            with suppress(KeyError):
                layer.register_buffer(attribute, value.clone())
