"""The one place that asks what a policy is. Behind it there are only adapters."""

import os
import re
import zipfile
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
_SCHEDULE_FILES = (".csv", ".tsv", ".txt", ".json", ".npy", ".gz")


def adapter_for(given: Any, example: Network, kind: str | None, seed: int) -> Adapter:
    """`kind` says what a function takes. If nothing else tells, it is tried on the `example`."""
    policy = opened(given)
    if isinstance(policy, Adapter):
        return policy
    if isinstance(policy, Cells) or (isinstance(policy, Path) and holds_cells(policy)):
        return RepeatedSlotframe(policy)
    if isinstance(policy, Path):
        return ScheduleFile(policy)
    if isinstance(policy, Player):
        return _adapter_of_player(policy, seed)
    context = getattr(policy, "link_context", False)
    how = "with link_context, through" if context else "through"
    if hasattr(policy, "act_locally"):
        choose = cluster_by_cluster(policy.act_locally)
        return Batched(choose, f"{AS_AGENTS}, {how} act_locally", True, link_context=context)
    if hasattr(policy, "act_on_batch"):
        played = f"on {TRAFFIC_ID}, {how} act_on_batch"
        return Batched(policy.act_on_batch, played, link_context=context)
    if hasattr(policy, "schedule_many"):
        return SamplingPolicy(policy, seed)
    if hasattr(policy, "schedule"):
        return NetworkFunction(policy.schedule)
    if not callable(policy):
        raise InputError(f"a {type(policy).__name__} is not a policy: see docs/scoring.md")
    kind, error = one_of("kind", kind, FUNCTION_KINDS) if kind else declared_kind(policy), None
    if kind is None:
        kind, error = tried_kind(policy, example)
    if kind == "network":
        return NetworkFunction(policy)
    return ObservationFunction(Player(policy), seed, error)


def _adapter_of_player(player: Player, seed: int) -> Adapter:
    if hasattr(player.policy, "predict"):
        return Model(player, seed)
    if not callable(player.policy):
        kind = type(player.policy).__name__
        raise InputError(f"a {kind} cannot act on observations: see docs/scoring.md")
    if not player.inputs and declared_kind(player.policy) == "network":
        raise InputError("this function takes a network, so it cannot be played in steps")
    return ObservationFunction(player, seed)


def runs_of_sweep(policy: Any) -> dict[str, list[Path]]:
    """Return each scenario's run folders, if this is a sweep's folder. Otherwise there are none."""
    if not (isinstance(policy, str | os.PathLike) and os.path.isdir(policy)):
        return {}
    (loader,) = entry_points(group="tdma_gym.loaders", name="sweep")
    return loader.load()(policy)


def name_of(policy: Any) -> str:
    if isinstance(policy, Player):
        return policy.name or name_of(policy.policy)
    if isinstance(policy, str | os.PathLike):
        return os.fspath(policy)
    name = getattr(policy, "name", None) or getattr(policy, "__name__", type(policy).__name__)
    return "policy" if name == "<lambda>" else str(name)


def opened(policy: Any) -> Any:
    """The object behind a name or path. A `Path` stands for a file of schedules or of cells.

    A model comes back in a `Player` that says how it was trained.
    """
    if isinstance(policy, Player):
        return _opened_player(policy)
    if hasattr(_owner(policy), "predict"):  # Stable-Baselines3's interface
        return _opened_player(Player(policy))
    if not isinstance(policy, str | os.PathLike):
        return policy
    if _names_code(policy):
        return opened(_import(os.fspath(policy)))
    return Path(policy) if _names_schedules(Path(policy)) else _load_trained(policy)


def _opened_player(player: Player) -> Player:
    policy = player.policy
    if isinstance(policy, str) and _names_code(policy):
        policy = _import(policy)
    player = replace(player, policy=_owner(policy))
    paths = (isinstance(value, str | os.PathLike) for value in (policy, player.normalize))
    return _load_trained(player) if any(paths) or hasattr(player.policy, "get_env") else player


def _owner(policy: Any) -> Any:
    """A model's `predict` stands for the model: called bare, it would sample, without masks."""
    owner = getattr(policy, "__self__", None)
    return owner if hasattr(owner, "get_env") and policy.__name__ == "predict" else policy


def _names_code(name: FilePath) -> bool:
    return not Path(name).exists() and bool(re.fullmatch(r"[\w.]+:[\w.]+", os.fspath(name)))


def _names_schedules(path: Path) -> bool:
    suffix = path.suffix.lower()
    return suffix in _SCHEDULE_FILES and not path.is_dir() and not zipfile.is_zipfile(path)


def _load_trained(source: FilePath | Player) -> Any:
    (loader,) = entry_points(group="tdma_gym.loaders", name="trained")
    return loader.load()(source)


def _import(text: str) -> Any:
    found = import_object(text)
    return found() if isinstance(found, type) else found
