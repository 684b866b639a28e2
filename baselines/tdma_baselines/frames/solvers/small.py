"""The exact solver for a small network, as one kernel: on these, Python would take half the time.

The steps are those of `ListedColumns.minimise_dual` and `close_gap`. Their work is capped at some
milliseconds, so no deadline is needed. A network that takes more is left to the general solver.
"""

from typing import NamedTuple

import numpy as np

from tdma_baselines.frames.bounds import column_generation
from tdma_baselines.frames.bounds.column_generation import (
    all_columns,
    block_width,
    dual_value,
    largest,
    tie_at,
)
from tdma_baselines.frames.bounds.simplex import (
    empty_basis,
    optimise_slice,
    reduced_in_blocks,
    round_basis,
)
from tdma_baselines.frames.solvers.cover import begin_cover, cover_slice
from tdma_baselines.frames.solvers.exact import FIRST_REACH, SLACK
from tdma_baselines.search.problem import (
    ITEM,
    build_problem,
    capacity_of,
    column_values,
    count_columns,
    node_prices,
    problem_of,
)
from tdma_gym.errors import of_type
from tdma_gym.networks.network import Network
from tdma_gym.networks.radio import success_chances
from tdma_gym.support.arrays import Bools, Floats, Ints
from tdma_gym.support.compiled import as_variable, kernel

_MAX_COLUMNS, _MAX_ITEMS = 10_000, 48
_MAX_WORK = 3_000_000  # of the simplex, and of each search for a cover
_MAX_LISTED = 1000  # near-best columns
_MAX_SHAPES = 64  # that are remembered


class Proved(NamedTuple):
    """An optimal schedule, with its utility and the bounds that prove it so."""

    schedule: Ints
    utility: float
    bound: float
    dual: float  # the bound before any search
    prices: Floats  # one for each node, which prove `dual`


class _Shape(NamedTuple):
    """The arrays that all networks with the same candidates share, so that they are made once."""

    fixed: Bools
    columns: Ints
    width: int
    capacity: Ints


_shapes: dict[tuple[object, ...], _Shape] = {}


def is_small(net: Network) -> bool:
    """Return whether a network has few enough items and columns for `solve_small` to try it."""
    clusters, slots = of_type("net", net, Network).candidates.shape
    most_columns = min(_MAX_COLUMNS, column_generation.MAX_LISTED_COLUMNS)
    return clusters * slots <= _MAX_ITEMS and slots**clusters <= most_columns


def solve_small(net: Network) -> Proved | None:
    """Return a small network's optimal schedule; None if it is not small, or proves hard."""
    if not is_small(net):
        return None
    schedule, prices = np.empty((net.slots, net.clusters), np.int64), np.empty(net.nodes)
    threshold = net.threshold
    bound, dual = _solve(
        net.snr, threshold, net.weights, net.candidates, *_shape_of(net), schedule, prices
    )
    if bound == np.inf:
        return None
    utility = float(net.weights @ success_chances(net.snr, threshold, schedule))
    return Proved(schedule, utility, bound, dual, prices)


def _shape_of(net: Network) -> _Shape:
    """Return a network's fixed clusters, all its possible slots, and its items' capacities.

    The `width` that `reduced_in_blocks` needs comes with them. The result is cached for all
    networks with the same candidates and fixed clusters, and a full cache is emptied.
    """
    key = (net.candidates.tobytes(), net.slots, *net.fixed)
    shape = _shapes.get(key)
    if shape is None:
        problem = problem_of(net)
        columns = all_columns(problem.items, problem.fixed, count_columns(problem))
        shape = _Shape(problem.fixed, columns, block_width(problem), capacity_of(problem))
        if len(_shapes) >= _MAX_SHAPES:
            _shapes.clear()
        _shapes[key] = shape
    return shape


@kernel
def _solve(
    snr: Floats,
    threshold: float,
    weights: Floats,
    candidates: Ints,
    fixed: Bools,
    columns: Ints,
    width: int,
    capacity: Ints,
    schedule: Ints,
    prices: Floats,
) -> tuple[float, float]:
    """Fill `schedule` with an optimal schedule, and `prices` with the nodes' dual prices.

    The first four arguments are the network's, and the next four are from `_shape_of`. Returns the
    bound after search and the dual bound. If it takes too much work, the first is infinite and
    nothing is filled.
    """
    clusters, slots = candidates.shape
    values = column_values(build_problem(snr, threshold, weights, candidates, fixed), columns)

    basis, scale, start = empty_basis(capacity), largest(values), as_variable(0)
    finished, _, _, _ = optimise_slice(
        basis, columns, values, width, tie_at(scale), start, start, start, as_variable(_MAX_WORK)
    )
    if not finished:
        return np.inf, np.inf
    reduced = reduced_in_blocks(columns, values, basis.prices, width)
    dual = dual_value(capacity, clusters, basis.prices, largest(reduced), scale)

    assignment = np.empty((slots, clusters), ITEM)
    value = round_basis(basis, columns, values, capacity, assignment)
    bound = _close_gap(columns, values, reduced, capacity, dual, assignment, value)
    if bound < np.inf:
        _write_schedule(assignment, candidates, fixed, schedule)
        for node, price in enumerate(node_prices(basis.prices, candidates, len(prices))):
            prices[node] = price
    return bound, dual


@kernel
def _close_gap(
    columns: Ints,
    values: Floats,
    reduced: Floats,
    capacity: Ints,
    dual: float,
    assignment: Ints,
    value: float,
) -> float:
    """Improve `assignment`, worth `value`, to the optimum, in place.

    `reduced` has the columns' values less the prices that prove `dual`. Returns a bound on the
    optimum, which is infinite on giving up.
    """
    slots, axes = assignment.shape
    top, slack, reach = largest(reduced), SLACK * dual, FIRST_REACH * dual
    rows, regrets = np.empty(_MAX_LISTED, np.int64), np.empty(_MAX_LISTED)
    covered = 0.0  # every assignment with less regret than this has been seen
    while dual - value - slack > covered:
        reach = min(reach, dual - value - slack)
        count = _list_within(reduced, top, reach, rows, regrets)
        if count < 0 or reach <= covered:
            return np.inf
        near, regret = np.empty((count, axes), ITEM), regrets[:count]
        for position in range(count):
            for axis in range(axes):
                near[position, axis] = columns[rows[position], axis]

        budget = min(dual - value - slack, 2 * reach)
        cover = begin_cover(near, regret, capacity, budget, slots + 1)
        depth, _ = cover_slice(
            near, regret, cover, as_variable(0), budget, slack, as_variable(_MAX_WORK)
        )
        if depth >= 0:
            return np.inf
        if cover.best[0] >= 0:
            value = 0.0
            for slot, position in enumerate(cover.best):
                value += values[rows[position]]
                for axis in range(axes):
                    assignment[slot, axis] = near[position, axis]
        covered, reach = reach, 2 * reach
    return value + slack


@kernel
def _list_within(reduced: Floats, top: float, reach: float, rows: Ints, regrets: Floats) -> int:
    """List the entries of `reduced` that are within `reach` of `top`, highest first.

    `rows` gets their indices, and `regrets` how far each is below `top`. Returns their count, or -1
    if there is no room for them all.
    """
    count = 0
    for row, gain in enumerate(reduced):
        if gain < top - reach:
            continue
        if count == len(rows):
            return -1
        at = count
        while at > 0 and regrets[at - 1] > top - gain:
            rows[at], regrets[at] = rows[at - 1], regrets[at - 1]
            at -= 1
        rows[at], regrets[at] = row, top - gain
        count += 1
    return count


@kernel
def _write_schedule(assignment: Ints, candidates: Ints, fixed: Bools, schedule: Ints) -> None:
    """Fill `schedule` with an assignment's nodes, as (slots, clusters).

    The slots are ordered so that the fixed clusters, or else the first cluster, send their
    candidates in order.
    """
    slots, clusters = assignment.shape
    leading = 0
    for cluster in range(clusters):
        if fixed[cluster]:
            leading = cluster
    taken = np.zeros(slots, np.int64)  # repeated silences share a place, and follow it in turn
    for column in assignment:
        place = column[leading] % slots
        for cluster in range(clusters):
            schedule[place + taken[place], cluster] = candidates[cluster, column[cluster] % slots]
        taken[place] += 1
