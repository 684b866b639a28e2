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
    """Open a trained policy: a shipped one, a run's best, a checkpoint, or a PyTorch module.

    Opening a run of a network of your own imports the class that it names, which runs that
    module's code, unless you give the class as `policy`.

    Args:
        source: The name of a shipped policy, a run folder, a checkpoint file, or a module for
            traffic, which is copied. A shipped name comes first, so write `./ppo` for a folder of
            that name. The default is `"ppo"`, the shipped policy for frames.
        device: The PyTorch device to play on, or `"auto"` for a GPU if there is one. The default
            is `"cpu"`. A module stays on its own device.
        policy: The class of a run's own network, if it cannot be imported or has been edited. By
            default it is the class that the run names.

    Returns:
        A `TrainedPolicy` for frames. For traffic, a `TrafficPolicy`, or a `LocalPolicy` if it
        plays one cluster's agent.

    Raises:
        InputError: If there is no such policy, its file is damaged, or the device cannot be used.
            Also if a run's class cannot be found or no longer answers as it did, and if a module
            gives an output of the wrong form or mixes the rows of a batch.
    """
    if isinstance(source, nn.Module):
        return BareModulePolicy(source)
    network = load_checkpoint(checkpoint_path(source), policy).network
    if isinstance(network, OwnNetwork):
        warn_of_faults(network)
    return policy_of(network.to(checked_device(device)), str(source))


def checkpoint_path(source: FilePath) -> Path:
    """Return the checkpoint file that a shipped name, a run folder or a file's path stands for.

    A shipped name comes first, and a folder gives its best checkpoint. Raises `InputError` if there
    is no such file.
    """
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
    """Return the PyTorch device of this name, and raise `InputError` if it cannot be used.

    `auto` is a GPU if there is one. Stable-Baselines3 alone would fall back to the CPU in silence.
    """
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).partition("\n")[0][:120]
        raise InputError(f"the device {name!r} cannot be used: {cause}") from None
    return device
