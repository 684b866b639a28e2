"""The one place that asks what a policy is. Behind it there are only adapters."""

import os
import re
import zipfile
from collections.abc import Callable
from dataclasses import replace
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

from tdma_baselines.scoring.policies.adapter import Adapter
from tdma_baselines.scoring.policies.batched import Batched, cluster_by_cluster
from tdma_baselines.scoring.policies.functions import declared_kind, tried_kind
from tdma_baselines.scoring.policies.planners import (
    NetworkFunction,
    RepeatedSlotframe,
    SamplingPolicy,
    ScheduleFile,
)
from tdma_baselines.scoring.policies.player import Player
from tdma_baselines.scoring.policies.stepping import Model, ObservationFunction
from tdma_gym.envs.registration import TRAFFIC_ID
from tdma_gym.errors import InputError, one_of
from tdma_gym.files.slotframes import holds_cells
from tdma_gym.networks.network import Network
from tdma_gym.support.importing import import_object
from tdma_gym.support.paths import FilePath
from tdma_gym.traffic.slotframe import Cells

FUNCTION_KINDS = ("network", "observation")
AS_AGENTS = "on parallel_env, with one agent for each cluster"
_SCHEDULE_SUFFIXES = (".csv", ".tsv", ".txt", ".json", ".npy", ".gz")


def adapter_for(given: object, example: Network, kind: str | None, seed: int) -> Adapter:
    """Open a policy, whatever it was given as, and return the adapter that plays it.

    Args:
        given: One policy, in any form that `score` takes.
        example: A network to try a function on, if nothing else tells what it takes.
        kind: What a function takes: "network", "observation", or None to find that out.
        seed: Seeds a policy's samples, and the errors of observation in frames.

    Raises:
        InputError: If it is no policy, or cannot be opened.
    """
    policy = opened(given)
    if isinstance(policy, Adapter):
        return policy
    if isinstance(policy, Cells) or (isinstance(policy, Path) and holds_cells(policy)):
        return RepeatedSlotframe(policy)
    if isinstance(policy, Path):
        return ScheduleFile(policy)
    if isinstance(policy, Player):
        return _adapter_of_player(policy, seed)
    if hasattr(policy, "act_locally") or hasattr(policy, "act_on_batch"):
        return _batched_adapter(policy)
    if hasattr(policy, "schedule_many"):
        return SamplingPolicy(policy, seed)
    if hasattr(policy, "schedule"):
        return NetworkFunction(policy.schedule)
    if callable(policy):
        return _adapter_of_function(policy, example, kind, seed)
    raise InputError(f"a {type(policy).__name__} is not a policy: see docs/scoring.md")


def _batched_adapter(policy: Any) -> Adapter:
    """Return the adapter of a policy for traffic that has `act_locally` or `act_on_batch`."""
    link_context = getattr(policy, "link_context", False)
    through = "with link_context, through" if link_context else "through"
    if hasattr(policy, "act_locally"):
        choose = cluster_by_cluster(policy.act_locally)
        played = f"{AS_AGENTS}, {through} act_locally"
        return Batched(choose, played, local=True, link_context=link_context)
    played = f"on {TRAFFIC_ID}, {through} act_on_batch"
    return Batched(policy.act_on_batch, played, link_context=link_context)


def _adapter_of_function(
    function: Callable[..., Any], example: Network, kind: str | None, seed: int
) -> Adapter:
    """Return the adapter of a function of a network, or of a function of an observation.

    Which it is, is told by `kind`, or else by its signature, or else by a call with the `example`.
    """
    kind = one_of("kind", kind, FUNCTION_KINDS) if kind else declared_kind(function)
    error_on_network = None
    if kind is None:
        kind, error_on_network = tried_kind(function, example)
    if kind == "network":
        return NetworkFunction(function)
    return ObservationFunction(Player(function), seed, error_on_network)


def _adapter_of_player(player: Player, seed: int) -> Adapter:
    """Return the adapter that steps an opened `Player`'s model or function through episodes.

    Anything else, such as a function of a network, raises `InputError`.
    """
    if hasattr(player.policy, "predict"):
        return Model(player, seed)
    if not callable(player.policy):
        kind = type(player.policy).__name__
        raise InputError(f"a {kind} cannot act on observations: see docs/scoring.md")
    if not player.inputs and declared_kind(player.policy) == "network":
        raise InputError("this function takes a network, so it cannot be played in steps")
    return ObservationFunction(player, seed)


def runs_of_sweep(policy: object) -> dict[str, list[Path]]:
    """Return each scenario's run folders, if this is a sweep's folder. Otherwise there are none."""
    if not (isinstance(policy, str | os.PathLike) and os.path.isdir(policy)):
        return {}
    (loader,) = entry_points(group="tdma_gym.loaders", name="sweep")
    return loader.load()(policy)


def name_of(policy: object) -> str:
    """Return a policy's name on the scoreboard: its own name, its path, or its class's name."""
    if isinstance(policy, Player):
        return policy.name or name_of(policy.policy)
    if isinstance(policy, str | os.PathLike):
        return os.fspath(policy)
    name = getattr(policy, "name", None) or getattr(policy, "__name__", type(policy).__name__)
    return "policy" if name == "<lambda>" else str(name)


def opened(policy: object) -> Any:
    """Return the policy that a name or path stands for. Most other policies come back as they are.

    A file of schedules or of cells comes back as a `Path`. A model comes back in a `Player` that
    says how it was trained.
    """
    if isinstance(policy, Player):
        return _opened_player(policy)
    if hasattr(_model_behind(policy), "predict"):  # Stable-Baselines3's interface
        return _opened_player(Player(policy))
    if not isinstance(policy, str | os.PathLike):
        return policy
    if _names_code(policy):
        return opened(_import_policy(os.fspath(policy)))
    return Path(policy) if _names_schedules(Path(policy)) else _load_trained(policy)


def _opened_player(player: Player) -> Player:
    """Return the player with its code imported, its files loaded and its model inspected."""
    policy = player.policy
    if isinstance(policy, str) and _names_code(policy):
        policy = _import_policy(policy)
    player = replace(player, policy=_model_behind(policy))
    names_a_file = any(isinstance(one, str | os.PathLike) for one in (policy, player.normalize))
    is_live_model = hasattr(player.policy, "get_env")
    return _load_trained(player) if names_a_file or is_live_model else player


def _model_behind(policy: Any) -> Any:
    """Return the model, if the policy is a model's `predict` method. Otherwise return the policy.

    Called bare, that method would sample its actions, and without masks.
    """
    owner = getattr(policy, "__self__", None)
    return owner if hasattr(owner, "get_env") and policy.__name__ == "predict" else policy


def _names_code(name: FilePath) -> bool:
    """Return whether a name has the form "module:attribute", and is not that of a file."""
    return not Path(name).exists() and bool(re.fullmatch(r"[\w.]+:[\w.]+", os.fspath(name)))


def _names_schedules(path: Path) -> bool:
    """Return whether a path looks like a file of schedules or cells, and not like a model's."""
    suffix = path.suffix.lower()
    return suffix in _SCHEDULE_SUFFIXES and not path.is_dir() and not zipfile.is_zipfile(path)


def _load_trained(source: FilePath | Player) -> Any:
    """Load and return a trained policy, through the entry point that `tdma_training` registers."""
    (loader,) = entry_points(group="tdma_gym.loaders", name="trained")
    return loader.load()(source)


def _import_policy(text: str) -> object:
    """Import "module:attribute" and return it. If it is a class, return an instance."""
    found = import_object(text)
    return found() if isinstance(found, type) else found
