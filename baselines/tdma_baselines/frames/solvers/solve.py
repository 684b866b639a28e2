"""`solve` and `solve_many`: every method for a frame behind one function and one result."""

import dataclasses
import functools
import html
import inspect
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from tdma_baselines.certificates.bound import Bound
from tdma_baselines.frames.bounds.blocks import BlockBound, bound_kind, one_by_one
from tdma_baselines.frames.pair_bound import PairBound
from tdma_baselines.frames.solvers.methods import METHODS, MethodResult, Request, bounded
from tdma_baselines.frames.solvers.small import Proved, is_small, solve_small
from tdma_baselines.search.deadline import Deadline, clock, deadline_after
from tdma_baselines.search.problem import (
    OPTIMALITY,
    first_assignment,
    node_prices,
    problem_of,
    schedule_of,
)
from tdma_baselines.workers import count_cores, fan_out, in_order
from tdma_gym.errors import InputError, of_type, one_of, whole_number
from tdma_gym.networks.network import SILENCE, Network
from tdma_gym.networks.scenarios import get_scenario
from tdma_gym.support.arrays import Ints

_SHOWN = 12  # slots and clusters, in a notebook
_PIECES = 100  # about so many pieces of work are made of the networks of `solve_many`
# Small networks with so many possible slots in all are solved before processes could start.
_COLUMNS_NOT_WORTH_SHARING = 50_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """A feasible schedule, with proof that no schedule's utility is above `bound`.

    Attributes:
        method: The name of the method that made it.
        schedule: (slots, clusters): the node that each cluster sends in each slot, or -1 for
            silence.
        utility: The schedule's utility: the sum of each node's weight times its success chance.
        bound: No schedule's utility is above this.
        bound_kind: As `Bound.kind`, `"search"` if search has tightened the dual bound, or
            `"pairs"`.
        relaxation: The bound from prices on nodes, before any search, with those prices.
        seconds: The time taken, without compiling on first use.
        stopped: `"time limit"` or `"interrupt"` if that cut the work short, and otherwise None.
        history: For `lagrangian`, the best (bound, utility) after each iteration.
        pairs: If `bound_kind` is `"pairs"`, that bound with its prices.
    """

    method: str
    schedule: Ints
    utility: float
    bound: float
    bound_kind: str
    relaxation: Bound
    seconds: float
    stopped: str | None = None
    history: tuple[tuple[float, float], ...] = ()
    pairs: PairBound | None = None

    @property
    def optimal(self) -> bool:
        """Whether the schedule is proved optimal, to one part in a billion."""
        return self.bound - self.utility <= OPTIMALITY * self.utility + 1e-280

    @property
    def gap(self) -> float:
        """The largest fraction by which the schedule can fall short: 1 − utility / bound."""
        return 0.0 if self.optimal else 1 - self.utility / self.bound

    def __repr__(self) -> str:
        return f"Solution({self._summary()})"

    def _repr_html_(self) -> str:
        """Return the summary and a table of the schedule as HTML, for a notebook to show.

        The table is cut to the first `_SHOWN` slots and clusters.
        """
        slots, clusters = self.schedule.shape
        shown = self.schedule[:_SHOWN, :_SHOWN].tolist()
        rows = [["slot", *(f"cluster {index}" for index in range(len(shown[0])))]]
        for slot, nodes in enumerate(shown):
            rows.append([str(slot), *("–" if node == SILENCE else str(node) for node in nodes)])
        table = "".join(f"<tr><td>{'</td><td>'.join(row)}</td></tr>" for row in rows)
        key = "Each cell is a node's index, and – is silence."
        if max(slots, clusters) > _SHOWN:
            key += f" The whole schedule has {slots} slots and {clusters} clusters."
        return f"<p>{html.escape(self._summary())}</p><table>{table}</table><p>{key}</p>"

    def _summary(self) -> str:
        """Return one line with the method, the utility, the bound and the gap."""
        verdict = "proved optimal" if self.optimal else f"gap {self.gap:.3%}"
        if self.stopped:
            verdict += f", stopped by {self.stopped}"
        bound = f"bound {self.bound:.6g} ({self.bound_kind})"
        return f"{self.method}: utility {self.utility:.6g}, {bound}, {verdict}"


def solve(
    net: Network,
    method: str = "optimal",
    time_limit: float | None = None,
    seed: int = 0,
    **options: Any,
) -> Solution:
    """Schedule one frame of a network, and bound how far the schedule is from the best.

    At the time limit or Ctrl-C, the best result so far is returned.

    Args:
        net: The network.
        method: `optimal` (the default), `lagrangian`, `anneal`, `local-search`, `greedy` or
            `random`. The last three spend no time on a bound, and carry the interference-free one.
        time_limit: Seconds: 60 by default, and `math.inf` for none.
        seed: The seed of the method's random choices: 0 by default.
        **options: `lagrangian` takes `max_iterations=300`, `tolerance=1e-3` (the fraction of the
            utility by which the bound may exceed it at the end) and `price_rule` (`"polyak"`, the
            default, or `"paper"`). `anneal` takes `sweeps`, the tries of each move: 1,000 to
            100,000 by default, by the network's size.

    Returns:
        The schedule, with its utility and its bound.

    Raises:
        InputError: If the method or an option is unknown, or an argument is not valid.

    Example:
        >>> from tdma_baselines import solve
        >>> from tdma_gym import get_scenario
        >>> net = get_scenario("small").sample(0)
        >>> best = solve(net)
        >>> best.optimal
        True
        >>> solve(net, "random").utility <= best.bound
        True
    """
    run = METHODS[one_of("method", method, METHODS)]
    if options:
        _check_options(method, options)
    started = clock()
    deadline = deadline_after(time_limit)
    seed = whole_number("seed", seed)
    if method == "optimal" and deadline.remaining() > 0:
        proved = solve_small(net)
        if proved is not None:
            return _small_solution(net, proved, clock() - started)
    with deadline.watching(absorb=True):
        problem = problem_of(net)
        found = run(Request(net, problem, seed), deadline, **options)
    schedule = schedule_of(net, problem, found.assignment)
    bound, kind, pairs = found.tightest()
    return Solution(
        method=method,
        schedule=schedule,
        utility=net.utility(schedule),
        bound=bound,
        bound_kind=kind,
        relaxation=public_bound(net, found.relaxed),
        seconds=clock() - started,
        stopped=deadline.cause,
        history=found.history,
        pairs=pairs,
    )


def with_tight_bound(net: Network, solution: Solution, seconds: float) -> Solution:
    """Return a copy of `solution` with the tightest bound that `seconds` of work can find.

    It is for the methods that spend no time on a bound: the old bound is dropped even if it was
    lower. `stopped` then tells of this work alone, which Ctrl-C ends early.
    """
    problem = problem_of(net)
    found = MethodResult(first_assignment(problem), one_by_one(problem))
    with Deadline(seconds).watching(absorb=True) as deadline:
        found = bounded(Request(net, problem, 0), found, deadline)
    bound, kind, pairs = found.tightest()
    return dataclasses.replace(
        solution,
        bound=bound,
        bound_kind=kind,
        relaxation=public_bound(net, found.relaxed),
        stopped=deadline.cause,
        pairs=pairs,
    )


def _check_options(method: str, options: dict[str, Any]) -> None:
    """Raise `InputError` if `options` names one that the method does not have."""
    parameters = inspect.signature(METHODS[method]).parameters.values()
    known = [option.name for option in parameters if option.kind is option.KEYWORD_ONLY]
    unknown = [name for name in options if name not in known]
    if unknown:
        raise InputError(
            f"{method} has no option {unknown[0]}; it has {', '.join(known) or 'none'}"
        )


def _small_solution(net: Network, proved: Proved, seconds: float) -> Solution:
    """Convert the result of `solve_small` to a `Solution` of the method `optimal`."""
    return Solution(
        method="optimal",
        schedule=proved.schedule,
        utility=proved.utility,
        bound=min(proved.bound, proved.dual),
        bound_kind="search" if proved.bound < proved.dual else "dual",
        relaxation=Bound(proved.dual, proved.prices, "dual", (tuple(range(net.clusters)),)),
        seconds=seconds,
    )


def public_bound(net: Network, relaxed: BlockBound) -> Bound:
    """Convert a bound with prices on items to the public `Bound`, whose prices are on nodes."""
    prices = node_prices(relaxed.prices, net.candidates, net.nodes)
    return Bound(relaxed.value, prices, bound_kind(relaxed), tuple(map(tuple, relaxed.blocks)))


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
    """Run `solve` on each of many networks, in parallel.

    The results do not depend on the workers, unless a time limit cuts a search short.

    Args:
        networks: The networks.
        method: As in `solve`: `optimal` by default.
        time_limit: Seconds for each network: 60 by default, and `math.inf` for none.
        seed: The i-th network is solved with the seed `seed + i`. It is 0 by default.
        jobs: Local processes: all cores by default. Small networks are solved in this process if
            starting others would take longer.
        scheduler: The older name of `dask`.
        progress: Whether to show a progress bar: True by default.
        dask: The address of a Dask scheduler, whose workers are used instead. None by default.
        **options: The method's options, as in `solve`.

    Returns:
        Each network's solution, in the order given.

    Raises:
        InputError: As `solve` does, naming the network; or if the workers cannot be reached or die.
        KeyboardInterrupt: At Ctrl-C, which stops the whole batch.
    """
    nets = list(of_type("networks", networks, Iterable))  # type: ignore[type-abstract]
    with_seeds = list(enumerate(nets, whole_number("seed", seed)))
    cores = count_cores(jobs)
    deadline_after(time_limit)  # refuses a bad limit before any work
    small = method == "optimal" and all(map(is_small, nets))
    if small and sum(net.slots**net.clusters for net in nets) < _COLUMNS_NOT_WORTH_SHARING:
        cores = 1

    size = max(len(nets) // _PIECES, 1)
    starts = range(0, len(nets), size)
    pieces = [with_seeds[start : start + size] for start in starts]
    names = [_piece_name(start, min(start + size, len(nets)) - 1) for start in starts]
    arguments = {"time_limit": time_limit, **options}
    work = functools.partial(_solve_piece, method=method, small=small, arguments=arguments)
    address = dask or scheduler  # its older name
    _warm_up(method, small)  # here first, so that workers find the kernels compiled
    done = in_order(fan_out(work, pieces, cores, address, method if progress else None, names))
    return [solution for piece in done for solution in piece]


def solve_in_batch(net: Network, method: str = "optimal", **arguments: Any) -> Solution:
    """Run `solve`, but raise a Ctrl-C, so that it stops a whole batch and not just this network."""
    solution = solve(net, method, **arguments)
    if solution.stopped == "interrupt":
        raise KeyboardInterrupt
    return solution


def _piece_name(first: int, last: int) -> str:
    """Return what an error calls the piece of work with the networks `first` to `last`."""
    return f"network {first}" if first == last else f"networks {first} to {last}"


def _solve_piece(
    piece: list[tuple[int, Network]], method: str, small: bool, arguments: dict[str, Any]
) -> list[Solution]:
    """Return the solution of each (seed, network) in `piece`, with `arguments` passed to `solve`.

    The method's kernels are loaded first, or if `small` only those that small networks need.
    """
    _warm_up(method, small)
    return [solve_in_batch(net, method, seed=seed, **arguments) for seed, net in piece]


@functools.cache
def _warm_up(method: str, small: bool) -> None:
    """Load a method's kernels by a trial run, so that the first network's `seconds` are its own."""
    solve_in_batch(get_scenario("small").sample(0), method)
    if method == "optimal" and not small:  # larger networks take other kernels
        solve_in_batch(get_scenario("medium").sample(0))
