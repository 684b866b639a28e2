"""`solve_many`: one method on many networks, on all cores."""

import functools
from collections.abc import Iterable
from typing import Any

from tdma_baselines.methods import Solution, solve
from tdma_baselines.workers import fan_out
from tdma_gym.errors import instance, whole_number
from tdma_gym.network import Network
from tdma_gym.scenarios import get_scenario

_PIECES = 100


def solve_many(
    networks: Iterable[Network],
    method: str = "optimal",
    time_limit: float | None = None,
    seed: int = 0,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
    **options: Any,
) -> list[Solution]:
    """`solve` for each network, the i-th with the seed `seed + i`.

    The results do not depend on the workers, unless a time limit cuts a search short.

    Args:
        jobs: Local processes: all cores by default.
        scheduler: The address of a Dask scheduler, whose workers are used instead.
    """
    numbered = list(enumerate(instance("networks", networks, Iterable), whole_number("seed", seed)))  # type: ignore[type-abstract]
    size = max(len(numbered) // _PIECES, 1)
    pieces = [numbered[start : start + size] for start in range(0, len(numbered), size)]
    work = functools.partial(_solve_piece, method=method, time_limit=time_limit, **options)
    _warm_up(method)  # here first, so that workers find the kernels compiled
    done = dict(fan_out(work, pieces, jobs, scheduler, method if progress else None))
    return [solution for index in range(len(pieces)) for solution in done[index]]


def solve_in_batch(net: Network, method: str = "optimal", **arguments: Any) -> Solution:
    """`solve`, but Ctrl-C is raised, so that it stops the whole batch and not just this network."""
    solution = solve(net, method, **arguments)
    if solution.stopped == "interrupt":
        raise KeyboardInterrupt
    return solution


def _solve_piece(piece: list[tuple[int, Network]], method: str, **arguments: Any) -> list[Solution]:
    _warm_up(method)
    return [solve_in_batch(net, method, seed=seed, **arguments) for seed, net in piece]


@functools.cache
def _warm_up(method: str) -> None:
    """Load the kernels, so that the first network's `seconds` are its own."""
    solve_in_batch(get_scenario("small").sample(0), method)
