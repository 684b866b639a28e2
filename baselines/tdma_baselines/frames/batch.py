"""`solve_many`: one method on many networks, on all cores."""

import functools
from collections.abc import Iterable
from typing import Any

from tdma_baselines.frames.solvers.small import is_small
from tdma_baselines.frames.solvers.solve import Solution, solve
from tdma_baselines.search.deadline import deadline_after
from tdma_baselines.workers import count_cores, fan_out, in_order
from tdma_gym.errors import of_type, whole_number
from tdma_gym.networks.network import Network
from tdma_gym.networks.scenarios import get_scenario

_PIECES = 100
# Small networks with so many possible slots in all are solved before processes could start.
_COLUMNS_NOT_WORTH_SHARING = 50_000_000


def solve_many(
    networks: Iterable[Network],
    method: str = "optimal",
    time_limit: float | None = None,
    seed: int = 0,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
    dask: str | None = None,
    **options: Any,
) -> list[Solution]:
    """`solve` for each network, the i-th with the seed `seed + i`.

    The results do not depend on the workers, unless a time limit cuts a search short.

    Args:
        jobs: Local processes: all cores by default, unless starting them would take longer.
        dask: The address of a Dask scheduler, whose workers are used instead.
    """
    nets = list(of_type("networks", networks, Iterable))  # type: ignore[type-abstract]
    numbered, cores = list(enumerate(nets, whole_number("seed", seed))), count_cores(jobs)
    deadline_after(time_limit)  # refuses a bad limit before any work
    small = method == "optimal" and all(map(is_small, nets))
    if small and sum(net.slots**net.clusters for net in nets) < _COLUMNS_NOT_WORTH_SHARING:
        cores = 1
    size = max(len(nets) // _PIECES, 1)
    starts = range(0, len(nets), size)
    pieces = [numbered[start : start + size] for start in starts]
    names = [_name(start, min(start + size, len(nets)) - 1) for start in starts]
    arguments = {"time_limit": time_limit, **options}
    work = functools.partial(_solve_piece, method=method, small=small, arguments=arguments)
    address = dask or scheduler  # its older name
    _warm_up(method, small)  # here first, so that workers find the kernels compiled
    done = in_order(fan_out(work, pieces, cores, address, method if progress else None, names))
    return [solution for piece in done for solution in piece]


def solve_in_batch(net: Network, method: str = "optimal", **arguments: Any) -> Solution:
    """`solve`, but Ctrl-C is raised, so that it stops the whole batch and not just this network."""
    solution = solve(net, method, **arguments)
    if solution.stopped == "interrupt":
        raise KeyboardInterrupt
    return solution


def _name(first: int, last: int) -> str:
    return f"network {first}" if first == last else f"networks {first} to {last}"


def _solve_piece(
    piece: list[tuple[int, Network]], method: str, small: bool, arguments: dict[str, Any]
) -> list[Solution]:
    _warm_up(method, small)
    return [solve_in_batch(net, method, seed=seed, **arguments) for seed, net in piece]


@functools.cache
def _warm_up(method: str, small: bool) -> None:
    """Load the kernels, so that the first network's `seconds` are its own."""
    solve_in_batch(get_scenario("small").sample(0), method)
    if method == "optimal" and not small:  # larger networks take other kernels
        solve_in_batch(get_scenario("medium").sample(0))
