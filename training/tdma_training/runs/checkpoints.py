"""Checkpoints: one safetensors file each, with JSON in its header. Nothing is pickled."""

import hashlib
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import safetensors
import safetensors.torch
import torch

from tdma_gym.errors import InputError, one_of
from tdma_gym.files.stored import Format, parse_json
from tdma_gym.support.paths import naming, write_atomically
from tdma_training.architectures import ARCHITECTURES, name_of
from tdma_training.class_names import standing_in
from tdma_training.own.networks import OwnNetwork

CHECKPOINT = Format("tdma-gym-checkpoint", 3)
BEST = "best.safetensors"  # the checkpoint of a run folder that is used
_HEADER_KEY = "tdma_gym"


class Standing(NamedTuple):
    """How far a run has come."""

    step: int = 0
    seconds: float = 0.0
    best_gap: float = 1.0
    batches: int = 0  # version 1 did not count them


class Checkpoint(NamedTuple):
    network: torch.nn.Module
    standing: Standing
    moments: dict[int, dict[str, torch.Tensor]]  # Adam's state; empty in a checkpoint for use only


def save_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    network = checkpoint.network
    tensors = {f"network/{name}": value for name, value in network.state_dict().items()}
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
    write_atomically(path, safetensors.torch.save(tensors, {_HEADER_KEY: CHECKPOINT.dumps(header)}))


def load_checkpoint(path: Path, policy: type | None = None) -> Checkpoint:
    """Imports the class of a user's network, unless that is given as `policy`."""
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
            if policy is None:
                return _rebuild(content, tensors, chosen=False)
            if "policy" not in content["architecture"]:
                raise InputError("this is one of our networks, so it takes no policy=")
            with standing_in(content["architecture"]["policy"], policy):
                return _rebuild(content, tensors, chosen=True)


def _rebuild(content: dict[str, Any], tensors: dict[str, torch.Tensor], chosen: bool) -> Checkpoint:
    """`chosen` is whether the caller gave the class, and so may mean it to differ."""
    probe = {k.removeprefix("probe/"): tensors.pop(k) for k in [*tensors] if k.startswith("probe/")}
    weights = {}
    moments: dict[int, dict[str, torch.Tensor]] = {}
    for key, value in tensors.items():
        owner, _, name = key.rpartition("/")
        if owner == "network":
            weights[name] = value
        else:
            moments.setdefault(int(owner.removeprefix("adam/")), {})[name] = value
    build = ARCHITECTURES[one_of("kind of network", content["kind"], ARCHITECTURES)].build
    try:
        with torch.random.fork_rng(devices=[]):  # leaves the caller's random state alone
            network = build(**content["architecture"])
        network.load_state_dict(weights)
    except RuntimeError as error:
        cause = " ".join(str(error).split())[:300]
        raise InputError(f"the weights do not fit the network's architecture ({cause})") from None
    if probe and isinstance(network, OwnNetwork) and not network.repeats(probe):
        changed = f"{network.architecture['policy']} no longer computes what it did in this run"
        if not chosen:
            raise InputError(
                f"{changed}: its code was changed, or this is another class of that name. To use "
                "it all the same, give the class to load_policy or resume as policy="
            )
        warnings.warn(changed, stacklevel=2)
    return Checkpoint(network, Standing(**content["standing"]), moments)


def _digest(tensors: dict[str, torch.Tensor]) -> str:
    return hashlib.sha256(
        b"".join(tensors[k].flatten().view(torch.uint8).numpy().tobytes() for k in sorted(tensors))
    ).hexdigest()
