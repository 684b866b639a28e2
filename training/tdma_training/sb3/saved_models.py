"""Opening whatever is scored by name: our own policies, and Stable-Baselines3's models.

Finding out what a Stable-Baselines3 model was trained behind, so that it is played so.

What the model proves is repeated. Anything else is either refused, or assumed with a warning that
stays with the score. Both name the argument of `Player` that settles it.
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


def load_trained(source: FilePath | Player) -> Any:
    """What `tdma_baselines.score` calls, through an entry point, for all that needs PyTorch.

    A model comes back in a `Player` that says how it was trained.
    """
    player = source if isinstance(source, Player) else Player(source)
    if not isinstance(player.policy, str | os.PathLike):
        return as_trained(player)
    path = _find_model(player.policy)
    if path is not None:
        return as_trained(replace(player, policy=_load_model(path)), path)
    policy = load_policy(player.policy)
    return as_trained(replace(player, policy=policy)) if player is source else policy


def _find_model(name: FilePath) -> Path | None:
    """Stable-Baselines3 adds .zip to a name when it saves, unless the name holds a dot."""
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
    try:
        with path.open("rb") as file:
            return file.read(4) == b"PK\x03\x04"
    except OSError:
        return False


def _load_model(path: Path) -> Any:
    from sb3_contrib import QRDQN, MaskablePPO, RecurrentPPO
    from stable_baselines3 import DQN, PPO

    try:
        with zipfile.ZipFile(path) as archive:
            module = json.loads(archive.read("data"))["policy_class"]["__module__"]
    except (OSError, zipfile.BadZipFile, KeyError, ValueError) as error:
        raise InputError(f"{path}: not a readable Stable-Baselines3 model ({error})") from None
    say(
        f"Loading {path}. A model's zip is a pickle, which can run code: load only those you trust."
    )
    # A zip does not name its algorithm, and a policy of one's own may belong to any. Those that
    # refuse another's policy go before PPO, which takes whatever it can build.
    algorithms: list[Any] = [MaskablePPO, RecurrentPPO, PPO, DQN, QRDQN]
    algorithms.sort(key=lambda a: module not in {p.__module__ for p in a.policy_aliases.values()})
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


def as_trained(given: Player, saved_at: Path | None = None) -> Player:
    """Fill in what the player leaves unsaid."""
    player = InspectedPlayer.of(given)
    if isinstance(player.normalize, str | os.PathLike):
        player = with_file(player, Path(player.normalize))
    if not isinstance(player.policy, BaseAlgorithm):
        return player
    player = with_wrappers(player)
    return with_statistics(player, saved_at) if player.normalize is None else player
