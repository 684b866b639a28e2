"""Opening whatever is scored by name: our own policies, and Stable-Baselines3's models.

A Stable-Baselines3 model must be played behind the wrappers and the statistics that it was trained
behind. What the model proves of those is repeated. Anything else is either refused, or assumed with
a warning that stays with the score. Both name the argument of `Player` that settles it.
"""

import json
import os
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

from stable_baselines3.common.base_class import BaseAlgorithm

from tdma_baselines.scoring.policies.player import InspectedPlayer, Player
from tdma_gym.cli.console import say
from tdma_gym.errors import InputError
from tdma_gym.support.importing import search_current_folder
from tdma_gym.support.paths import FilePath
from tdma_training.runs.loading import checkpoint_path, load_policy
from tdma_training.sb3.statistics import with_file, with_statistics
from tdma_training.sb3.wrappers import with_wrappers

_ZIP_SIGNATURE = b"PK\x03\x04"  # the first bytes of a zip file


def load_trained(source: FilePath | Player) -> Any:
    """Open a policy that is given by name, by path or in a `Player`, ready to be scored.

    A Stable-Baselines3 model comes back in a `Player` that says how it was trained.
    `tdma_baselines.score` calls this, through an entry point, for all that needs PyTorch.
    """
    player = source if isinstance(source, Player) else Player(source)
    if not isinstance(player.policy, str | os.PathLike):
        return as_trained(player)
    path = _find_model(player.policy)
    if path is not None:
        return as_trained(replace(player, policy=_load_model(path)), path)
    policy = load_policy(player.policy)
    return as_trained(replace(player, policy=policy)) if player is source else policy


def as_trained(given: Player, saved_at: Path | None = None) -> Player:
    """Return a copy of a player, with its model's wrappers, options and statistics filled in.

    The statistics are those of a `VecNormalize`, and any that are given as a path are loaded. The
    rest is only for a Stable-Baselines3 model, whose zip, if any, is `saved_at`. What the player
    states is kept. Raises `InputError` if the model cannot be played as it was trained.
    """
    player = InspectedPlayer.of(given)
    if isinstance(player.normalize, str | os.PathLike):
        player = with_file(player, Path(player.normalize))
    if not isinstance(player.policy, BaseAlgorithm):
        return player
    player = with_wrappers(player)
    return with_statistics(player, saved_at) if player.normalize is None else player


def _find_model(name: FilePath) -> Path | None:
    """Return the Stable-Baselines3 zip that a name means, or None if it means none.

    The name may have or lack `.zip`, since Stable-Baselines3 adds that when it saves, unless the
    name holds a dot. A path with `.zip` is returned even if it does not exist. If a name means one
    of our own policies too, that one wins: a line says so, and the result is None.
    """
    path, longer = Path(name), Path(f"{os.fspath(name)}.zip")
    if path.suffix.lower() == ".zip" and not path.is_dir():
        shorter = path.with_suffix("")
        return shorter if not path.exists() and _is_zip(shorter) else path
    try:
        ours = checkpoint_path(name)
    except InputError:
        return longer if longer.is_file() else None
    if _is_zip(ours):
        return ours
    if _is_zip(path) or longer.is_file():
        meant = f"./{name}" if _is_zip(path) else longer
        say(f"Taking {name} to mean {ours}. For the Stable-Baselines3 model, write {meant}.")
    return None


def _is_zip(path: Path) -> bool:
    """Return whether a path is a readable file that begins as a zip does, whatever its name."""
    try:
        with path.open("rb") as file:
            return file.read(len(_ZIP_SIGNATURE)) == _ZIP_SIGNATURE
    except OSError:
        return False


def _load_model(path: Path) -> BaseAlgorithm:
    """Load a model's zip on the CPU with the first algorithm that can, or raise `InputError`.

    It prints a caution first, since a zip is a pickle, and makes the current folder importable.
    """
    algorithms = _algorithms_to_try(_policy_module(path))
    say(
        f"Loading {path}. A model's zip is a pickle, which can run code: load only those you trust."
    )
    causes = []
    search_current_folder()  # for a policy network of the user's own
    for algorithm in algorithms:
        try:
            return algorithm.load(path, device="cpu")
        except ImportError as error:
            raise InputError(
                f"{path} needs code of your own ({error}): run from its folder"
            ) from None
        except (TypeError, ValueError, AttributeError, RuntimeError, AssertionError) as error:
            causes.append(error)
    raise InputError(f"{path}: load it yourself and score the model; we could not ({causes[0]})")


def _policy_module(path: Path) -> str:
    """Return the name of the module that defines a saved model's policy, without unpickling it.

    Raises `InputError` if the file is no readable zip of a Stable-Baselines3 model.
    """
    try:
        with zipfile.ZipFile(path) as archive:
            return json.loads(archive.read("data"))["policy_class"]["__module__"]
    except (OSError, zipfile.BadZipFile, KeyError, ValueError) as error:
        raise InputError(f"{path}: not a readable Stable-Baselines3 model ({error})") from None


def _algorithms_to_try(policy_module: str) -> list[type[BaseAlgorithm]]:
    """List the algorithms that may load a zip, first those with a stock policy in this module.

    A zip does not name its algorithm, and a policy of one's own may belong to any. Those that
    refuse another's policy go before PPO, which takes whatever it can build.
    """
    from sb3_contrib import QRDQN, MaskablePPO, RecurrentPPO
    from stable_baselines3 import DQN, PPO

    def has_no_policy_there(algorithm: type[BaseAlgorithm]) -> bool:
        """Return whether none of an algorithm's stock policies is in the saved policy's module."""
        stock_policies = algorithm.policy_aliases.values()
        return all(policy.__module__ != policy_module for policy in stock_policies)

    return sorted([MaskablePPO, RecurrentPPO, PPO, DQN, QRDQN], key=has_no_policy_there)
