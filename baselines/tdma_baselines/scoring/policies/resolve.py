"""Turning whatever a user calls a policy into schedules."""

import importlib
import itertools
import os
import re
import sys
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import replace
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any, NamedTuple

from tdma_baselines.scoring.policies.player import Player, is_model
from tdma_baselines.scoring.policies.signatures import declared_kind, tried_kind, with_inputs
from tdma_baselines.scoring.policies.stepping import Actor
from tdma_baselines.scoring.policies.wrapped import Instance
from tdma_baselines.scoring.stopwatch import Stopwatch
from tdma_baselines.search.deadline import clock
from tdma_gym.cli.console import progress_bar
from tdma_gym.envs.registration import NODE_ID, SLOT_ID
from tdma_gym.errors import InputError, one_of
from tdma_gym.files.schedules import read_schedules
from tdma_gym.network import Network
from tdma_gym.support.arrays import Ints
from tdma_gym.support.paths import FilePath, naming

KINDS = ("network", "observation")
_SCHEDULE_FILES = (".csv", ".tsv", ".txt", ".json", ".npy", ".gz")


class Entry(NamedTuple):
    """One policy's checked schedules."""

    schedules: list[Ints]
    illegal: int = 0  # actions that the environment had to replace
    seconds: float | None = None  # for each network
    aid: str = ""  # the sampling or search that helped, if any
    played: str = ""  # how, in words that follow "played"
    batched: bool = False  # whether `seconds` is a share of a batch's time


def name_of(policy: Any) -> str:
    if isinstance(policy, Player):
        return policy.name or name_of(policy.policy)
    if isinstance(policy, str | os.PathLike):
        return os.fspath(policy)
    name = getattr(policy, "name", None) or getattr(policy, "__name__", type(policy).__name__)
    return "policy" if name == "<lambda>" else str(name)


def parse_policies(texts: Sequence[str]) -> dict[str, list[str]]:
    """Command-line policies by name. NAME=A,B is one method with several seeds."""
    named: dict[str, list[str]] = {}
    for text in texts:
        name, grouped, members = (text, "", "") if os.path.exists(text) else text.partition("=")
        if name in named:
            raise InputError(f"the name {name!r} is given twice")
        named[name] = members.split(",") if grouped else [text]
    return named


def resolve(policy: Any) -> Any:
    """The object behind a name or path. A `Path` stands for a file of schedules.

    A model comes back in a `Player` that says how it was trained.
    """
    if isinstance(policy, Player):
        return _resolve_player(policy)
    if is_model(_owner(policy)):
        return _resolve_player(Player(policy))
    if not isinstance(policy, str | os.PathLike):
        return policy
    if _names_code(policy):
        return resolve(_import(os.fspath(policy)))
    return Path(policy) if _names_schedules(Path(policy)) else _load_trained(policy)


def _resolve_player(player: Player) -> Player:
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


def enter(
    policy: Any,
    networks: Sequence[Network],
    samples: int = 1,
    seed: int = 0,
    kind: str | None = None,
    progress: str | None = None,
) -> Entry:
    """Run a resolved policy on every network."""
    if isinstance(policy, Path):
        return Entry(read_schedules(policy, networks), played="from a file of schedules")
    builder = _builder(policy, networks[0], samples, seed, kind)
    schedules: list[Ints] = []
    size = builder.batch_size
    with progress_bar(progress is not None) as bar:
        for start in bar.track(range(0, len(networks), size), description=progress or ""):
            batch = networks[start : start + size]
            for net, schedule in zip(batch, builder.build(batch, start), strict=True):
                with naming(f"network {len(schedules)}"):
                    schedules.append(net.check(schedule))
    aid = f"best of {samples}" if samples > 1 else ""
    seconds, batched = builder.seconds / len(networks), min(size, len(networks)) > 1
    return Entry(schedules, builder.illegal, seconds, aid, builder.played, batched)


class _Planner:
    """Schedules from a policy that is given whole networks."""

    illegal, played, seconds = 0, "on whole networks, giving a frame for each", 0.0

    def __init__(self, plan: Callable[[Sequence[Network]], list[Any]], batch_size: int) -> None:
        self._plan, self.batch_size = plan, batch_size

    def build(self, networks: Sequence[Network], first: int) -> list[Any]:
        began = clock()
        results = self._plan(networks)
        self.seconds += clock() - began
        return [getattr(result, "schedule", result) for result in results]


class _FrameActor:
    """Schedules from the episodes of a policy that acts on observations."""

    def __init__(self, policy: Any, seed: int, other_error: Exception | None = None) -> None:
        self._actor = Actor(policy, (NODE_ID, SLOT_ID))
        self._seed, self._other_error = seed, other_error
        self.batch_size = self._actor.batch_size
        self.illegal, self.played, self.seconds = 0, "", 0.0

    def build(self, networks: Sequence[Network], first: int) -> list[Any]:
        """`first` is the index of the first network: each has its own errors of observation."""
        seeds = itertools.count(self._seed * 2**32 + first)
        instances = [Instance({"network": net}, next(seeds)) for net in networks]
        stopwatch = Stopwatch()
        try:
            last = [steps[-1].info for steps in self._actor.play(instances, stopwatch)]
        except Exception as error:
            if self._other_error:
                error.add_note(f"Given a network instead of an observation: {self._other_error!r}")
            raise
        self.illegal += sum(info["illegal_actions"] for info in last)
        self.played, self.seconds = self._actor.played, self.seconds + stopwatch.seconds
        return [info["schedule"] for info in last]


def _builder(
    policy: Any, first: Network, samples: int, seed: int, kind: str | None
) -> _Planner | _FrameActor:
    if hasattr(policy, "schedule_many"):
        policy.schedule_many([first])  # so that loading is not timed
        size = max(256 // samples, 1)
        return _Planner(lambda batch: policy.schedule_many(batch, samples, seed), size)
    if samples > 1:
        raise InputError("samples above 1 need a policy from load_policy")
    actor, error = as_actor(policy, first, kind)
    if actor is not None:
        return _FrameActor(actor, seed, error)
    plan = getattr(policy, "schedule", policy)
    return _Planner(lambda batch: [plan(net) for net in batch], 1)


def as_actor(policy: Any, first: Network, kind: str | None) -> tuple[Any, Exception | None]:
    """The policy as an `Actor` takes it, or None if it plans whole frames.

    Also the error that it raised, if it had to be tried on a network.
    """
    if isinstance(policy, Path) or hasattr(policy, "schedule_many"):
        return None, None
    if isinstance(policy, Player) or is_model(policy):
        return policy, None
    if hasattr(policy, "schedule"):
        return None, None
    if not callable(policy):
        raise InputError(f"a {type(policy).__name__} is not a policy: see docs/scoring.md")
    kind, error = one_of("kind", kind, KINDS) if kind else declared_kind(policy), None
    if kind is None:
        kind, error = tried_kind(policy, first)
    return (with_inputs(Player(policy)), error) if kind == "observation" else (None, None)


def _import(text: str) -> Any:
    module_name, _, attributes = text.partition(":")
    if os.getcwd() not in sys.path:  # as `python -m` would have it
        sys.path.append(os.getcwd())
    try:
        found: Any = importlib.import_module(module_name.removesuffix(".py"))
    except (ModuleNotFoundError, TypeError) as error:
        raise InputError(f"cannot import it: {error}") from None
    for name in attributes.split("."):
        if not hasattr(found, name):
            raise InputError(f"{module_name} has no attribute {attributes}")
        found = getattr(found, name)
    return found() if isinstance(found, type) else found
