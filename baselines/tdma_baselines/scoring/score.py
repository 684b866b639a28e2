"""`score`: run policies and baselines on the same networks, and value what they do ourselves."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from importlib.metadata import version
from typing import Any

import numpy as np

from tdma_baselines.scoring.benchmark import Benchmark, benchmark_for
from tdma_baselines.scoring.policies.adapter import Adapter
from tdma_baselines.scoring.policies.resolve import adapter_for, name_of, runs_of_sweep
from tdma_baselines.scoring.scoreboard import Scoreboard
from tdma_baselines.scoring.settings import Settings
from tdma_baselines.scoring.suites import load_suite
from tdma_gym.errors import InputError, one_of
from tdma_gym.networks.packet_format import PacketFormat

USUAL = ("usual",)  # stands for the benchmark's usual baselines

# An older program may use these names for its own policies, and those then keep them.
NEWER_BASELINES = ("cyclic", "debt", "informed", "priced-total")


def score(
    policy: Any = None,
    suite: Any = "paper",
    *,
    baselines: Sequence[str] = USUAL,
    count: int | None = None,
    samples: int | Sequence[int] = 1,
    kind: str | None = None,
    draws: int = 0,
    clock_error: float = 0.0,
    packet: PacketFormat | None = None,
    time_limit: float | None = None,
    seed: int = 0,
    jobs: int | None = 1,
    scheduler: str | None = None,
    progress: bool = False,
    episodes: int | None = None,
    dask: str | None = None,
    objective: Any = None,
    links: Any = None,
    link_delay: int = 0,
    observation_error_db: float = 0.0,
) -> Scoreboard:
    """The scoreboard for anyone's policy. Every schedule is checked, and its utility recomputed.

    Args:
        policy: A function of a network or of an observation; a Stable-Baselines3 model; a result
            of `load_policy`; or a string: `"ppo"`, a run folder, a model's zip (a pickle, which
            can run code), `"module:attribute"`, or a file of schedules or of cells. A dict scores
            several by name. A list, or a sweep's folder, stands for one method trained with several
            seeds. A `Player` says with which environment, options, wrappers and state a policy is
            played, and a `PerAgent` marks one as local.
        suite: A frozen suite's name, your own networks, or one or more of `Instance`, for
            which (network, traffic) or (network, traffic, links) will do.
        baselines: The methods of `solve` to run as well; with traffic, the reference schedulers.
        count: Use only the first so many networks.
        samples: For trained policies, keep the best of so many tries; a list gives a row each.
        kind: `"network"` or `"observation"`, if a function's argument is guessed wrong.
        draws, clock_error, packet: With `draws` above 0, `simulate` every schedule as well.
        time_limit: Seconds for each baseline on each network; 10 by default.
        jobs, dask: Where the baselines run, as in `solve_many`. Policies run here.
        episodes: With traffic, for each network. By default one, or enough for 48 announced slots;
            on one network, enough to know each node's share to 2 points, within `time_limit`.
        objective, links, link_delay: For traffic, as in the environment. A model of links is drawn
            once for each instance, from `seed`. On a frozen suite they replace its own, and the
            result is a custom suite, which is bounded anew. A `link_delay` of 0 keeps the suite's.
        observation_error_db: With traffic, every method knows each link only with such an error.
    """
    settings = Settings(
        count=count,
        samples=np.atleast_1d(np.array(samples, object)).tolist(),
        kind=kind,
        draws=draws,
        clock_error=clock_error,
        packet=packet,
        episodes=episodes,
        objective=objective,
        links=links,
        link_delay=link_delay,
        observation_error_db=observation_error_db,
        time_limit=time_limit,
        seed=seed,
        jobs=jobs,
        dask=dask or scheduler,  # its older name
        progress=progress,
    )
    loaded = load_suite(suite) if isinstance(suite, str) else suite
    return evaluate(benchmark_for(loaded, objective)(loaded, settings), policy, baselines, settings)


def evaluate(benchmark: Benchmark, policy: Any, baselines: Any, settings: Settings) -> Scoreboard:
    own = list(policy) if isinstance(policy, Mapping) else [_name_of_method(policy)]
    methods = baselines_of(benchmark, baselines, [name for name in NEWER_BASELINES if name in own])
    rows: dict[str, list[Adapter]] = {}
    for name, members in _by_name(policy, methods).items():
        example = benchmark.networks[0]
        adapters = [adapter_for(one, example, settings.kind, settings.seed) for one in members]
        rows |= _by_samples(name, adapters, settings.samples)
    if max(settings.samples) > 1 and not any(row[0].can_sample for row in rows.values()):
        raise InputError("samples above 1 need a policy trained with tdma-gym")
    results = benchmark.run(rows, methods)
    played = {
        name: ", or ".join(dict.fromkeys(adapter.played for adapter in rows[name]))
        for name in rows
        if name in results.runs
    }
    record = {"tdma_gym": version("tdma-gym"), "seed": int(settings.seed), "played": played}
    return Scoreboard(replace(results, settings=record | results.settings))


def baselines_of(benchmark: Any, given: Any, unusual: Collection[str] = ()) -> list[str]:
    """The names that the argument `baselines` stands for, on a benchmark or its class."""
    names: list[str] = []
    for name in (given,) if isinstance(given, str) else given or ():
        if (name,) == USUAL:
            names += [usual for usual in benchmark.usual_baselines if usual not in unusual]
        else:
            names.append(one_of("baseline", name, benchmark.baselines))
    return list(dict.fromkeys(names))


def _name_of_method(policy: Any) -> str:
    return name_of(policy[0] if isinstance(policy, list | tuple) and policy else policy)


def _by_name(policy: Any, methods: list[str]) -> dict[str, Sequence[Any]]:
    """Each method's policies: one for each training seed."""
    if policy is None and not methods:
        raise InputError("there is nothing to score: give a policy or a baseline")
    if not isinstance(policy, Mapping):
        name = _name_of_method(policy)
        policy = {} if policy is None else {f"{name} (yours)" if name in methods else name: policy}
    named: dict[str, Sequence[Any]] = {}
    for name, given in policy.items():
        for row, seeds in _rows_of(str(name), given).items():
            if row in methods or row in named or not seeds:
                raise InputError(f"{row!r} needs a policy, and a name that no baseline has")
            named[row] = seeds
    return named


def _rows_of(name: str, given: Any) -> dict[str, Sequence[Any]]:
    """Return the seeds of each row. A sweep's scenarios are never averaged, so each has a row."""
    seeds = given if isinstance(given, list | tuple) else [given]
    sweeps = [swept for swept in map(runs_of_sweep, seeds) if swept]
    if not sweeps:
        return {name: seeds}
    if len(seeds) > 1:
        raise InputError(f"{name!r}: a sweep's folder has all seeds of a method, so give it alone")
    (swept,) = sweeps
    if len(swept) == 1:
        return {name: next(iter(swept.values()))}
    return {f"{name}, {scenario}": runs for scenario, runs in swept.items()}


def _by_samples(name: str, adapters: list[Adapter], samples: Sequence[int]) -> dict[str, Any]:
    """A method that can sample gets a row for each number of samples."""
    if not all(adapter.can_sample for adapter in adapters):
        return {name: adapters}
    return {
        name if tries == 1 else f"{name}, best of {tries}": [one.best_of(tries) for one in adapters]
        for tries in samples
    }
