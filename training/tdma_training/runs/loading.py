"""Opening trained policies: shipped ones and run folders."""

from pathlib import Path
from typing import Any

import torch
from torch import nn

from tdma_gym.errors import InputError
from tdma_gym.support.paths import FilePath
from tdma_training.architectures import policy_of
from tdma_training.own.networks import OwnNetwork
from tdma_training.own.policies import BareModulePolicy, warn_of_faults
from tdma_training.runs.checkpoints import BEST, load_checkpoint

PRETRAINED = Path(__file__).parents[1] / "pretrained"


def load_policy(
    source: FilePath | nn.Module = "ppo", device: str = "cpu", *, policy: type | None = None
) -> Any:
    """Open a shipped policy by name, a run folder's best checkpoint, or a checkpoint file.

    A shipped name comes first, so write `./ppo` for a folder of that name. Opening a run of a
    network of your own imports the class that it names, unless you give that as `policy`.
    A torch module for traffic that was trained elsewhere is copied, and becomes a policy too.

    Returns:
        A `TrainedPolicy` for frames; for traffic, a `TrafficPolicy` or a `LocalPolicy`.
    """
    if isinstance(source, nn.Module):
        return BareModulePolicy(source)
    network = load_checkpoint(checkpoint_path(source), policy).network
    if isinstance(network, OwnNetwork):
        warn_of_faults(network)
    return policy_of(network.to(checked_device(device)), str(source))


def checkpoint_path(source: FilePath) -> Path:
    shipped = sorted(folder.name for folder in PRETRAINED.iterdir())
    path = PRETRAINED / source if source in shipped else Path(source)
    if path.is_dir():
        path = path / BEST
    if not path.is_file():
        raise InputError(
            f"no policy at {path}: give a run folder, a checkpoint, module:attribute for code of "
            f"your own, or {', '.join(shipped)}. A classical method goes in baselines"
        )
    return path


def checked_device(name: str) -> torch.device:
    """Stable-Baselines3 would fall back to the CPU without a word."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).partition("\n")[0][:120]
        raise InputError(f"the device {name!r} cannot be used: {cause}") from None
    return device
