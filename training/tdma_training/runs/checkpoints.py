"""Checkpoints: one safetensors file each, with JSON in its header. Nothing is pickled."""

import hashlib
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from tdma_gym.errors import InputError, one_of
from tdma_gym.files.stored import Format, parse_json
from tdma_gym.support.paths import naming, write_atomically
from tdma_training.architectures import ARCHITECTURES, name_of
from tdma_training.class_names import ClassName
from tdma_training.own.networks import OwnNetwork
from tdma_training.own.weights import check_weights_storable, load_weights, stored_weights

CHECKPOINT = Format("tdma-gym-checkpoint", 3)
BEST = "best.safetensors"  # the checkpoint of a run folder that is used
_HEADER_KEY = "tdma_gym"
# The checksum and the class of each file that this process wrote for a user's network. The name in
# the file may since have gone to another class, as it does when a notebook's cell is run again.
_writers: dict[Path, tuple[str, str]] = {}


class Standing(NamedTuple):
    """How far a run has come."""

    step: int = 0
    seconds: float = 0.0
    best_gap: float = 1.0
    batches: int = 0  # version 1 did not count them


class Checkpoint(NamedTuple):
    network: torch.nn.Module
    standing: Standing
    moments: dict[int, dict[str, Tensor]]  # Adam's state; empty in a checkpoint for use only


def save_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    """Write a checkpoint's file."""
    header, tensors = _pack(checkpoint)
    write_atomically(path, safetensors.torch.save(tensors, {_HEADER_KEY: CHECKPOINT.dumps(header)}))
    if isinstance(checkpoint.network, OwnNetwork):
        _writers[path.resolve()] = header["sha256"], checkpoint.network.name


def load_checkpoint(path: Path, policy: Callable[..., Any] | None = None) -> Checkpoint:
    """Read a checkpoint's file.

    That imports the class of a user's network, unless it is given as `policy`, or this process
    wrote the file.
    """
    with naming(path):
        try:
            with safetensors.safe_open(path, "pt") as file:
                header = (file.metadata() or {}).get(_HEADER_KEY, "{}")
                tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        except safetensors.SafetensorError as error:
            raise InputError(f"damaged checkpoint ({error})") from None
        document = parse_json(header)
        with CHECKPOINT.opening(document) as content:
            if content["sha256"] != _digest(tensors):
                raise InputError("damaged checkpoint: the weights do not match their checksum")
            if document["version"] == 1:  # it knew one kind, and named the weights after it
                content["kind"] = "planner"
                tensors = {k.replace("planner/", "network/"): v for k, v in tensors.items()}
            _choose_class(content, path, policy)
            checkpoint = _unpack(content, tensors)
            _check_probe(checkpoint.network, _entries("probe", tensors), chosen=policy is not None)
            return checkpoint


def saved_and_loaded(network: OwnNetwork) -> OwnNetwork:
    """A new network, loaded from a checkpoint of this one that is made in memory."""
    check_weights_storable(network.module)
    header, tensors = _pack(Checkpoint(network, Standing(), {}))
    tensors = safetensors.torch.load(safetensors.torch.save(tensors))
    loaded: Any = _unpack(header, tensors).network
    loaded.adopt_example(_entries("probe", tensors))
    loaded.answer_to_example()  # its first call, as on opening a file, which may fill its caches
    return loaded


def _pack(checkpoint: Checkpoint) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """A checkpoint's header and its tensors."""
    network = checkpoint.network
    tensors = {f"network/{name}": value for name, value in stored_weights(network).items()}
    if isinstance(network, OwnNetwork):
        tensors |= {f"probe/{name}": value for name, value in network.probe().items()}
    for index, state in checkpoint.moments.items():
        tensors |= {f"adam/{index}/{name}": value for name, value in state.items()}
    tensors = {name: value.detach().cpu().contiguous().clone() for name, value in tensors.items()}
    header = {
        "kind": name_of(network),
        "architecture": network.architecture,
        "standing": checkpoint.standing._asdict(),
        "sha256": _digest(tensors),
    }
    return header, tensors


def _choose_class(header: dict[str, Any], path: Path, policy: Callable[..., Any] | None) -> None:
    """Tie the name in a header to the class that was given, or else to the one that wrote it."""
    architecture = header["architecture"]
    checksum, writer = _writers.get(path.resolve(), (None, None))
    if policy is not None:
        if "policy" not in architecture:
            raise InputError("this is one of our networks, so it takes no policy=")
        architecture["policy"] = ClassName(architecture["policy"], policy)
    elif checksum == header["sha256"] and writer == architecture.get("policy"):
        architecture["policy"] = writer


def _unpack(header: dict[str, Any], tensors: dict[str, Tensor]) -> Checkpoint:
    build = ARCHITECTURES[one_of("kind of network", header["kind"], ARCHITECTURES)].build
    try:
        with torch.random.fork_rng(devices=[]):  # leaves the caller's random state alone
            network = build(**header["architecture"])
            load_weights(network, _entries("network", tensors))
    except RuntimeError as error:
        cause = " ".join(str(error).split())[:300]
        raise InputError(f"the weights do not fit the network's architecture ({cause})") from None
    moments: dict[int, dict[str, Tensor]] = {}
    for key, value in _entries("adam", tensors).items():
        index, _, name = key.partition("/")
        moments.setdefault(int(index), {})[name] = value
    return Checkpoint(network, Standing(**header["standing"]), moments)


def _entries(owner: str, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """The tensors under `owner/`, by the rest of their names, which may hold slashes too."""
    prefix = f"{owner}/"
    return {key.removeprefix(prefix): v for key, v in tensors.items() if key.startswith(prefix)}


def _check_probe(network: torch.nn.Module, probe: dict[str, Tensor], chosen: bool) -> None:
    """Refuse a user's network that answers otherwise than when it was saved.

    If the caller has `chosen` the class, and so may mean it to differ, there is only a warning.
    """
    if not probe or not isinstance(network, OwnNetwork):
        return
    network.adopt_example(probe)
    if network.answers_as_in(probe):
        return
    changed = (
        f"{network.name} no longer computes what it did in this run: its code was changed, this "
        "is another class of that name, or it had state outside its state_dict"
    )
    if not chosen:
        raise InputError(
            f"{changed}. To use it all the same, give the class to load_policy or resume as policy="
        )
    warnings.warn(changed, stacklevel=2)


def _digest(tensors: dict[str, Tensor]) -> str:
    return hashlib.sha256(
        b"".join(tensors[k].flatten().view(torch.uint8).numpy().tobytes() for k in sorted(tensors))
    ).hexdigest()
