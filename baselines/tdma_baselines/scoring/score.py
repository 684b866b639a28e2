"""`score`: run policies and baselines on the same networks, and value what they do ourselves."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from importlib.metadata import version
from typing import Any

import numpy as np

from tdma_baselines.scoring.benchmark import Benchmark, SuiteLike, benchmark_for
from tdma_baselines.scoring.policies.adapter import Adapter
from tdma_baselines.scoring.policies.resolve import adapter_for, name_of, runs_of_sweep
from tdma_baselines.scoring.scoreboard import Scoreboard
from tdma_baselines.scoring.settings import Settings
from tdma_baselines.scoring.suites import load_suite
from tdma_gym.errors import InputError, one_of
from tdma_gym.links.sources import LinksLike
from tdma_gym.networks.packet_format import PacketFormat
from tdma_gym.traffic.instance import InstanceRecipe
from tdma_gym.traffic.objectives import ObjectiveLike

USUAL = ("usual",)  # stands for the benchmark's usual baselines

# An older program may use these names for its own policies, and those then keep them.
NEWER_BASELINES = ("cyclic", "debt", "informed", "priced-total")


def score(
    policy: object = None,
    suite: SuiteLike = "paper",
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
    objective: ObjectiveLike = None,
    links: LinksLike = None,
    link_delay: int = 0,
    observation_error_db: float = 0.0,
) -> Scoreboard:
    """Score policies and baselines on the same networks, against the optimum or a proved bound.

    No policy's own account is trusted: what it sends is checked, and valued here.

    Args:
        policy: What to score; by default, only the baselines. It is a function of a network or of
            an observation; a Stable-Baselines3 model; a result of `load_policy`; or a string:
            `"ppo"`, a run folder, a model's zip (a pickle, which can run code),
            `"module:attribute"`, or a file of schedules or of cells. A dict scores several by
            name. A list, or a sweep's folder, stands for one method trained with several seeds.
            A `Player` says with which environment, options, wrappers and state a policy is played,
            and a `PerAgent` marks one as local.
        suite: What to score on: a frozen suite or its name, `"paper"` by default; one or more of
            your own networks, for frames; or one or more of `Instance`, for which
            (network, traffic) or (network, traffic, links) will do.
        baselines: The names of classical methods to run as well: those of `solve`, or with traffic
            the reference schedulers. The default, `"usual"`, stands for those that suit the suite.
        count: Use only the first so many networks; by default, all.
        samples: Let a policy trained for frames keep the best of so many schedules; 1 by default.
            A list gives a row for each number.
        kind: `"network"` or `"observation"`: what a function takes. By default that is guessed.
        draws: For frames, also `simulate` each schedule with so many draws of the fading. With the
            default, 0, nothing is simulated.
        clock_error: For that simulation, the standard deviation of the clusters' clocks, in
            symbols; 0 by default.
        packet: For that simulation, the format of a packet; by default, `PacketFormat()`.
        time_limit: Seconds for each baseline on each network; 10 by default.
        seed: Seeds the fading, drawn links and errors, and random methods; 0 by default.
        jobs: How many processes run the baselines: 1 by default, or None for one on each core.
            Policies always run in this process.
        scheduler: The older name of `dask`.
        progress: Whether to show progress bars in a terminal; by default, not.
        episodes: With traffic, how many to play on each network. By default it is one, or enough
            for 48 announced slots. On a lone network, it is enough to know the fraction of each
            node's deadlines that are met to 2 points, within `time_limit`.
        dask: The address of a Dask cluster that is to run the baselines; by default, none.
        objective: With traffic, anything that `get_objective` takes. By default each instance
            keeps its own.
        links: With traffic, anything that `get_links` takes. A model of links is drawn once for
            each instance, from `seed`. By default each instance keeps its own.
        link_delay: The slots by which methods see the links late. With the default, 0, each
            instance keeps its own delay.
        observation_error_db: With traffic, every method knows each link only with an error of
            this standard deviation, in dB; 0 by default.

    On a frozen suite, `objective`, `links` and `link_delay` replace the suite's own. The result is
    then a custom suite, which is bounded anew.

    Returns:
        A `Scoreboard` with a row for each method. Print it, index it by name, or save it.

    Raises:
        InputError: If an argument is bad or does not suit the problem, if a policy cannot be
            opened or gives what cannot be played, or if no episode ends in time.

    Example:
        >>> from tdma_baselines import score
        >>> def first_nodes(obs):
        ...     return [1, 1, 1, 1]  # each of the four clusters picks its first node
        >>> board = score(first_nodes, "paper-periodic", baselines=["edf"], count=2)
        >>> [row.name for row in board.rows]
        ['edf', 'first_nodes']
        >>> 0 < board["first_nodes"].gap_to_bound < 1
        True
    """
    parts: dict[str, Any] = {"objective": objective, "links": links, "link_delay": link_delay}
    settings = Settings(
        count=count,
        samples=np.atleast_1d(np.array(samples, object)).tolist(),
        kind=kind,
        draws=draws,
        clock_error=clock_error,
        packet=packet,
        episodes=episodes,
        recipe=InstanceRecipe(**parts),
        observation_error_db=observation_error_db,
        time_limit=time_limit,
        seed=seed,
        jobs=jobs,
        dask=dask or scheduler,
        progress=progress,
    )
    loaded = load_suite(suite) if isinstance(suite, str) else suite
    benchmark_class = benchmark_for(loaded, settings.recipe.objective)
    return evaluate(benchmark_class(loaded, settings), policy, baselines, settings)


def evaluate(
    benchmark: Benchmark, policy: object, baselines: Sequence[str], settings: Settings
) -> Scoreboard:
    """Run policies and baselines, as `score` takes them, on a benchmark; return the scoreboard."""
    own_names = list(policy) if isinstance(policy, Mapping) else [_name_of_method(policy)]
    taken = [name for name in NEWER_BASELINES if name in own_names]
    baseline_names = baselines_of(benchmark, baselines, unusual=taken)
    rows = _adapters_by_row(benchmark, _policies_by_name(policy, baseline_names), settings)
    results = benchmark.run(rows, baseline_names)
    played = {
        name: ", or ".join(dict.fromkeys(adapter.played for adapter in adapters))
        for name, adapters in rows.items()
        if name in results.runs
    }
    record = {"tdma_gym": version("tdma-gym"), "seed": int(settings.seed), "played": played}
    return Scoreboard(replace(results, settings=record | results.settings))


def baselines_of(
    benchmark: Benchmark | type[Benchmark],
    given: str | Sequence[str] | None,
    unusual: Collection[str] = (),
) -> list[str]:
    """Return the names that the argument `baselines` of `score` stands for, each once.

    A name that the benchmark does not know raises `InputError`.

    Args:
        given: That argument, in which "usual" stands for the benchmark's usual baselines.
        unusual: The baselines that "usual" is not to include.
    """
    listed = [given] if isinstance(given, str) else given or ()
    names: list[str] = []
    for name in listed:
        if name in USUAL:
            names += [usual for usual in benchmark.usual_baselines if usual not in unusual]
        else:
            names.append(one_of("baseline", name, benchmark.baselines))
    return list(dict.fromkeys(names))


def _name_of_method(policy: object) -> str:
    """Return the name of a policy that was given none. A list of seeds takes that of its first."""
    if isinstance(policy, list | tuple) and policy:
        return name_of(policy[0])
    return name_of(policy)


def _policies_by_name(policy: object, baselines: list[str]) -> dict[str, Sequence[object]]:
    """Return the argument `policy` of `score` as a dict: each method's name, and its seeds.

    Raises:
        InputError: If there is nothing to score, or a name is taken twice or has no policy.
    """
    if policy is None:
        if not baselines:
            raise InputError("there is nothing to score: give a policy or a baseline")
        return {}
    if not isinstance(policy, Mapping):
        name = _name_of_method(policy)
        policy = {f"{name} (yours)" if name in baselines else name: policy}
    named: dict[str, Sequence[object]] = {}
    for name, given in policy.items():
        for row, seeds in _seeds_by_row(str(name), given).items():
            if row in baselines or row in named or not seeds:
                raise InputError(f"{row!r} needs a policy, and a name that no baseline has")
            named[row] = seeds
    return named


def _seeds_by_row(name: str, given: object) -> dict[str, Sequence[object]]:
    """Return the scoreboard's rows for a policy, a list of seeds or a sweep, with each one's seeds.

    A sweep's scenarios are never averaged, so each of those has a row. A sweep's folder in a list
    with anything else raises `InputError`.
    """
    seeds = given if isinstance(given, list | tuple) else [given]
    sweeps = [runs for runs in map(runs_of_sweep, seeds) if runs]
    if not sweeps:
        return {name: seeds}
    if len(seeds) > 1:
        raise InputError(f"{name!r}: a sweep's folder has all seeds of a method, so give it alone")
    (runs_by_scenario,) = sweeps
    if len(runs_by_scenario) == 1:
        return {name: next(iter(runs_by_scenario.values()))}
    return {f"{name}, {scenario}": runs for scenario, runs in runs_by_scenario.items()}


def _adapters_by_row(
    benchmark: Benchmark, policies: Mapping[str, Sequence[object]], settings: Settings
) -> dict[str, list[Adapter]]:
    """Open the named policies, and return each row's adapters: one for each training seed.

    A policy that can sample gets a row for each number in `settings.samples`. If several samples
    are asked for and no policy can sample, `InputError` is raised.
    """
    rows: dict[str, list[Adapter]] = {}
    for name, seeds in policies.items():
        example = benchmark.networks[0]
        adapters = [adapter_for(one, example, settings.kind, settings.seed) for one in seeds]
        rows |= _rows_by_samples(name, adapters, settings.samples)
    if max(settings.samples) > 1 and not any(row[0].can_sample for row in rows.values()):
        raise InputError("samples above 1 need a policy trained with tdma-gym")
    return rows


def _rows_by_samples(
    name: str, adapters: list[Adapter], samples: Sequence[int]
) -> dict[str, list[Adapter]]:
    """Return a method's adapters by the name of their row on the scoreboard.

    If all can sample, each number in `samples` gets a row that keeps the best of so many schedules.
    Otherwise there is just one row.
    """
    if not all(adapter.can_sample for adapter in adapters):
        return {name: adapters}
    rows = {}
    for count in samples:
        row = name if count == 1 else f"{name}, best of {count}"
        rows[row] = [adapter.best_of(count) for adapter in adapters]
    return rows
