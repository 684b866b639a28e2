"""`score`: run policies and baselines on the same networks, and value what they do ourselves."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tdma_baselines.scoring.frames.benchmark import frame_results
from tdma_baselines.scoring.policies.per_agent import is_local
from tdma_baselines.scoring.policies.resolve import name_of, resolve
from tdma_baselines.scoring.scoreboard import Scoreboard
from tdma_baselines.scoring.settings import Plan
from tdma_baselines.scoring.suites import load_suite
from tdma_baselines.scoring.traffic.benchmark import TRAFFIC_BASELINES, Contest
from tdma_baselines.scoring.traffic.suites import is_traffic
from tdma_baselines.search.deadline import deadline_after
from tdma_baselines.solvers.solve import METHODS
from tdma_gym.errors import InputError, one_of, real_number, whole_number
from tdma_gym.packets import PacketFormat

BASELINES = ("optimal", "lagrangian", "local-search", "greedy", "random")


def score(
    policy: Any = None,
    suite: Any = "paper",
    *,
    baselines: Sequence[str] = BASELINES,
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
) -> Scoreboard:
    """The scoreboard for anyone's policy. Every schedule is checked, and its utility recomputed.

    Args:
        policy: A function of a network or of an observation; a Stable-Baselines3 model; a result
            of `load_policy`; or a string: `"ppo"`, a run folder, a model's zip (a pickle, which
            can run code), `"module:attribute"`, or a file of schedules. A dict scores several by
            name, and a list stands for one method trained with several seeds. A `Player` says
            with which environment, options, wrappers and state a policy is played, and a `PerAgent`
            marks one as local.
        suite: A frozen suite's name, your own networks, or a list of (network, traffic) pairs.
        baselines: The methods of `solve` to run as well; with traffic, the reference schedulers.
        count: Use only the first so many networks.
        samples: For trained policies, keep the best of so many tries; a list gives a row each.
        kind: `"network"` or `"observation"`, if a function's argument is guessed wrong.
        draws, clock_error, packet: With `draws` above 0, `simulate` every schedule as well.
        time_limit: Seconds for each baseline on each network; 10 by default.
        jobs, scheduler: Where the baselines run, as in `solve_many`. Policies run here.
        episodes: With traffic, for each network. By default one, or enough for 48 announced slots;
            on one network, enough to know each node's share to 2 points, within `time_limit`.
    """
    frozen = load_suite(suite) if isinstance(suite, str) else suite
    traffic = is_traffic(frozen)
    if baselines is BASELINES and traffic:  # the default, and not a choice
        baselines = TRAFFIC_BASELINES
    baselines = [baselines] if isinstance(baselines, str) else baselines or []
    known = TRAFFIC_BASELINES if traffic else METHODS
    methods = [one_of("baseline", name, known) for name in baselines]
    counts = [whole_number("samples", n, 1) for n in np.atleast_1d(np.array(samples, object))]
    whole_number("draws", draws, 2 if draws else 0)
    if real_number("clock_error", clock_error, 0) and not draws:
        raise InputError("a clock error needs draws to simulate")
    if traffic and (draws or packet):
        raise InputError("packet-level simulation is for frames, and not for traffic")
    if episodes is not None and not traffic:
        raise InputError("episodes are for traffic: a frame's utility is exact")
    deadline_after(time_limit)  # checks it before any work is done
    plan = Plan(
        groups=_resolve_all(policy, methods, max(counts)),
        methods=methods,
        samples=counts,
        kind=kind,
        first=None if count is None else whole_number("count", count, 1),
        time_limit=time_limit,
        seed=whole_number("seed", seed),
        where={"jobs": jobs, "scheduler": scheduler},
        progress=progress,
    )
    if traffic:
        return Scoreboard(Contest(frozen, plan, episodes).results())
    for name, group in plan.groups.items():
        if any(is_local(one) or hasattr(one, "act_on_batch") for one in group):
            raise InputError(
                f"{name} plays traffic, but this is a suite of frames: give one such as "
                "--suite paper-periodic, or --network with --traffic"
            )
    simulation = {"draws": draws, "clock_error": clock_error, "packet": packet or PacketFormat()}
    return Scoreboard(frame_results(frozen, plan, simulation))


def _resolve_all(policy: Any, methods: list[str], most_samples: int) -> dict[str, list[Any]]:
    if policy is None and not methods:
        raise InputError("there is nothing to score: give a policy or a baseline")
    if not isinstance(policy, Mapping):
        first = policy[0] if isinstance(policy, list | tuple) and policy else policy
        name = f"{name_of(first)} (yours)" if name_of(first) in methods else name_of(first)
        policy = {} if policy is None else {name: policy}
    groups = {}
    for name, given in policy.items():
        members = given if isinstance(given, list | tuple) else [given]
        if name in methods or not members:
            raise InputError(f"{name!r} needs a policy, and a name that no baseline has")
        groups[str(name)] = [resolve(member) for member in members]
    if most_samples > 1 and not any(
        hasattr(group[0], "schedule_many") for group in groups.values()
    ):
        raise InputError("samples above 1 need a policy trained with tdma-gym")
    return groups
