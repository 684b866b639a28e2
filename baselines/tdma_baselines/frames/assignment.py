"""`assign`: the exact solver for any dense tensor of values.

The solver's precision is a fraction of the values' range, which one huge value can stretch until
the others vanish in rounding. Three steps narrow the range and keep the best assignment the best:
closing a wide gap between the values, raising hopeless entries, and taking off prices.
"""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from tdma_baselines.frames.solvers.axial import Picked, padded, pick, unpadded
from tdma_baselines.search.deadline import Deadline, deadline_after
from tdma_baselines.search.problem import rounding_allowance
from tdma_gym.errors import InputError, real_array
from tdma_gym.support.arrays import Bools, Floats, Ints

MAX_ENTRIES = 50_000_000
# What an optimal answer may leave open, as a fraction of the smallest entry picked.
_RESOLUTION = 1e-4
# Solving again is worth it if the range would shrink this many times.
_WORTHWHILE = 8


@dataclass(frozen=True, eq=False)
class Assignment:
    """The result of `assign`: entries of a tensor that share no index on any axis.

    Attributes:
        indices: (entries, axes), sorted; `values[tuple(indices.T)]` are the entries.
        value: Their sum.
        bound: No assignment's sum is above this.
        optimal: Whether `value` is proved to be the best: to about a billionth of the entries'
            size, and to a ten-thousandth of the smallest one picked, however huge the others are.
    """

    indices: Ints
    value: float
    bound: float
    optimal: bool


def assign(values: ArrayLike, time_limit: float | None = None) -> Assignment:
    """Pick the entries of a tensor that have the greatest sum and share no index on any axis.

    This is the axial assignment problem. As many entries are picked as the shortest axis is long.

    Args:
        values: An array with two or more axes. An entry of `-inf` is forbidden.
        time_limit: Seconds: 60 by default, and `math.inf` for none. With three or more axes, the
            best result so far is returned then, or at Ctrl-C. A matrix goes to the auction, which
            always runs to its end.

    Returns:
        The entries picked, with their sum and a bound on the best sum.

    Raises:
        InputError: If every assignment holds a forbidden entry. Also if `values` has NaN or `+inf`,
            or would have over 50 million entries when padded to a cube.
        TimeoutError: If time ran out before any assignment without a forbidden entry was found.
    """
    given, forbidden = _checked(values)
    working, gap, closed = _close_widest_gap(given)
    count, low = min(given.shape), float(working.min())
    if forbidden.any():
        if count * float(np.ptp(working)) > 1e305:
            raise InputError("values are too far apart to forbid any of them")
        penalty = 2 * count * (float(np.ptp(working)) or abs(low) or 1.0)
        working = np.where(forbidden, low - penalty, working)
    with deadline_after(time_limit).watching(absorb=True) as deadline:
        cube, picked = _solve_raising_hopeless(working, deadline)
        picked = _solve_less_prices(cube, picked, given, deadline)

    indices = unpadded(picked.indices, given.shape)
    if forbidden[tuple(indices.T)].any():
        if picked.shortfall < penalty / 2:
            raise InputError("no assignment is feasible: each holds a forbidden entry (-inf)")
        if deadline.cause == "interrupt":
            raise KeyboardInterrupt
        raise TimeoutError("the search ended before it found a feasible assignment")

    entries, shortfall = given[tuple(indices.T)], picked.shortfall
    if closed:  # each entry that could still cross the gap would gain the part closed as well
        shortfall += closed * min(math.floor(shortfall / gap + 0.5), count)
    value = float(entries.sum())
    bound = value + shortfall + rounding_allowance(float(abs(entries).sum()))
    return Assignment(indices, value, bound, picked.proved and _is_resolved(picked, given))


def _checked(values: ArrayLike) -> tuple[Floats, Bools]:
    """Check a user's values, and return them as floats with a mask of the forbidden entries.

    Each forbidden entry is replaced by the least of the others.

    Raises `InputError` for a bad shape, for values that are not numbers, too many or too large, and
    if all are forbidden (`-inf`).
    """
    forbidden = np.zeros((), bool)
    with suppress(ValueError, TypeError):  # `real_array` names any such fault
        forbidden = np.asarray(values) == -np.inf
    given = real_array("values", np.where(forbidden, 0, values) if forbidden.any() else values)
    if given.size == 0 or given.ndim < 2:
        raise InputError(f"values needs two or more axes, none empty, not the shape {given.shape}")
    if forbidden.all():
        raise InputError("no assignment is feasible: every entry is forbidden (-inf)")
    given[forbidden] = given.min(where=~forbidden, initial=np.inf)
    if max(given.shape) ** given.ndim > MAX_ENTRIES or abs(given).max() > 1e300:
        raise InputError(
            f"values is limited to {MAX_ENTRIES:,} entries as a cube, each under 1e300"
        )
    return given, forbidden


def _close_widest_gap(values: Floats) -> tuple[Floats, float, float]:
    """Bring the values closer together if they form two groups that are far apart.

    While the gap outweighs all differences within the groups, an assignment with more entries above
    it is better, and its width changes no ranking. Returns the new values, the gap that is left,
    and the width that was closed. Both are 0 if nothing was changed.
    """
    low, high = float(values.min()), float(values.max())
    above = values > low / 2 + high / 2
    lower_edge = float(values.max(where=~above, initial=low))
    upper_edge = float(values.min(where=above, initial=high))
    gap = 2 * min(values.shape) * ((lower_edge - low) + (high - upper_edge))
    if not 0 < gap < (upper_edge - lower_edge) / _WORTHWHILE:
        return values, 0.0, 0.0
    if abs(lower_edge) > abs(upper_edge):  # the group nearer zero stays, and keeps all its digits
        moved = np.where(above, values, values - lower_edge + (upper_edge - gap))
    else:
        moved = np.where(above, values - upper_edge + (lower_edge + gap), values)
    return moved, gap, upper_edge - lower_edge - gap


def _solve_raising_hopeless(values: Floats, deadline: Deadline) -> tuple[Floats, Picked]:
    """Solve an assignment, raise the entries too low to be in a better one, and solve again.

    It repeats while that narrows the values' range enough, and time allows. Returns the last copy
    of `values`, padded to a cube, that was solved, and the entries picked from it.
    """
    top, cutoff = float(values.max()), float(values.min())
    cube = padded(values)
    picked = pick(cube, values.shape, deadline)
    while picked.proved:
        # An entry further below the top than all those picked together is in no better assignment.
        depth = 2 * float((top - _entries_picked(values, picked)).sum())
        if depth == 0:
            return cube, picked._replace(shortfall=0.0)
        if _WORTHWHILE * depth >= top - cutoff:
            break
        cutoff = top - depth
        raised = padded(np.maximum(values, cutoff))
        again = pick(raised, values.shape, deadline)
        if not again.proved:
            return cube, picked._replace(proved=False)
        cube, picked = raised, again
    return cube, picked


def _solve_less_prices(cube: Floats, picked: Picked, given: Floats, deadline: Deadline) -> Picked:
    """Return `picked`, refined if it holds huge entries whose rounding hides small ones.

    While it does, the prices are taken off the cube, and it is solved again. Every assignment pays
    the same prices. What is left of the entries that matter is small, and is worked out from the
    cube with a single rounding.

    It gives up at the deadline, or when the range would shrink too little. `given` has the user's
    own values.
    """
    left = cube
    paid: list[Floats] = []  # negated, and each as large as the cube without taking its memory
    while picked.proved and not _is_resolved(picked, given):
        paid += np.meshgrid(*-picked.prices, indexing="ij", copy=False)
        rough = sum(paid[-cube.ndim :], left)
        top, span = float(rough.max()), float(np.ptp(left))
        noise = rounding_allowance(len(cube) * (float(abs(left).max()) + span))
        depth = 2 * (float((top - rough[tuple(picked.indices.T)]).sum()) + noise)
        if not 0 < _WORTHWHILE * depth < span:
            break

        # Only entries within `depth` of the top can matter. The others are raised to that level.
        near = rough > top - depth
        terms = zip(*(array[near] for array in (cube, *paid)), strict=True)
        left = np.full(cube.shape, top - depth)
        left[near] = np.maximum(np.fromiter(map(math.fsum, terms), float), top - depth)
        again = pick(left, given.shape, deadline)
        if not again.proved:
            break
        picked = again
    return picked


def _is_resolved(picked: Picked, given: Floats) -> bool:
    """Return whether the picked entries are proved best to 1/10,000 of the smallest of them.

    Sizes are absolute values in `given`. If the smallest picked is 0, the smallest nonzero entry of
    all stands in for it.
    """
    smallest = float(abs(_entries_picked(given, picked)).min())
    if smallest == 0:
        smallest = float(abs(given).min(where=given != 0, initial=np.inf))
    return picked.shortfall <= _RESOLUTION * smallest


def _entries_picked(values: Floats, picked: Picked) -> Floats:
    """Return the entries of `values` that were picked from its padded cube."""
    return values[tuple(unpadded(picked.indices, values.shape).T)]
