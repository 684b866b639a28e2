"""`assign` against SciPy, brute force and published optima, also with huge or forbidden entries."""

import csv
import itertools
import math

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from support import outside_data
from tdma_baselines import assign
from tdma_baselines.search.auction import auction
from tdma_gym import InputError


def every_assignment(shape):
    """Return an index that picks every assignment of a tensor of this shape, one to a row."""
    count = min(shape)
    picks = [itertools.combinations(range(shape[0]), count)]
    picks += [itertools.permutations(range(length), count) for length in shape[1:]]
    return tuple(np.array(list(itertools.product(*picks))).transpose(1, 0, 2))


def exact_shortfall(values, result):
    """Return by how much the best assignment beats `result`, with no rounding on the way."""
    lost = (-values[tuple(result.indices.T)]).tolist()
    return max(math.fsum(row + lost) for row in values[every_assignment(values.shape)].tolist())


def assert_optimal(values, result, optimum):
    """Assert that `result` is a feasible assignment of `values`, proved to reach `optimum`."""
    assert all(len(set(axis)) == min(values.shape) for axis in result.indices.T)
    assert result.value == values[tuple(result.indices.T)].sum()
    slack = 1e-9 * np.ptp(values) * len(values) + 1e-12 * abs(optimum)
    assert optimum - slack <= result.value <= result.bound <= optimum + slack
    assert result.bound >= optimum
    assert result.optimal


@pytest.mark.parametrize("scale", [1e-12, 1e-6, 1, 1e6, 1e12])
def test_the_auction_matches_scipy(scale):
    rng = np.random.default_rng(0)
    for shape in [(1, 1), (2, 2), (7, 7), (40, 40), (3, 9), (8, 2)] * 4:
        tied, near = rng.integers(0, 3, shape), 1 + 1e-7 * rng.random(shape)
        for values in (scale * v for v in (rng.normal(size=shape), tied, near, np.ones(shape))):
            assert_optimal(
                values, assign(values), values[linear_sum_assignment(values, True)].sum()
            )


@pytest.mark.parametrize(("size", "minimum"), [(100, 305), (200, 475), (300, 626)])
def test_beasleys_matrices(size, minimum):
    numbers = outside_data(f"assignment_2d/assign{size}.txt").read_text().split()
    values = -np.array(numbers[1:], float).reshape(size, size)
    assert_optimal(values, assign(values), -minimum)


def test_balas_and_saltzmans_cubes():
    folder = outside_data("assignment_3d")
    rows = list(csv.DictReader((folder / "optima.csv").read_text().splitlines()))
    assert len(rows) == 10
    for row in rows:
        values = -np.loadtxt(folder / row["file"]).reshape([int(row["n"])] * 3)
        assert_optimal(values, assign(values), -int(row["optimum"]))


@pytest.mark.parametrize("shape", [(1, 1, 1), (4, 4, 4), (5, 5, 5), (3,) * 5, (2, 4, 3), (4, 2, 4)])
def test_tensors_match_brute_force(shape):
    rng, every = np.random.default_rng(1), every_assignment(shape)
    for _ in range(15):
        for values in (
            rng.normal(-5, 1, shape),
            rng.integers(0, 4, shape),
            rng.integers(0, 99, shape),
        ):
            assert_optimal(values, assign(values), values[every].sum(axis=1).max())


@pytest.mark.parametrize("penalty", [-1e6, -1e9, -1e18, -1e200])
@pytest.mark.parametrize("shape", [(6, 6), (4, 4, 4), (3, 5, 4)])
def test_a_huge_penalty_costs_no_precision(shape, penalty):
    rng = np.random.default_rng(0)
    for _ in range(20):
        values, forbidden = rng.random(shape), rng.random(shape) < 0.1
        result = assign(np.where(forbidden, penalty, values))
        mild = np.where(forbidden, -10, values)
        assert_optimal(mild, result, assign(mild).value)


def test_a_row_of_penalties_leaves_the_other_rows_their_best():
    values = np.array([[1, 9, 2, 3], [8, 1, 2, 1], [2, 3, 1, 7], [-1e15] * 4])
    result = assign(values)
    assert (result.indices[:, 1].tolist(), result.optimal) == ([1, 0, 3, 2], True)


HUGE = {
    "one penalty": lambda rng, small: np.full(small.shape, -(10.0 ** rng.choice([9, 15, 200]))),
    "one bonus": lambda rng, small: np.full(small.shape, 1e18),
    "an added penalty": lambda rng, small: small - 1e13,
    "several": lambda rng, small: rng.choice([-3e15, -1e15, -1e40, 2e17], small.shape),
    "all sizes": lambda rng, small: -(10.0 ** rng.uniform(0, 60, small.shape)),
}


@pytest.mark.parametrize("kind", HUGE)
@pytest.mark.parametrize("shape", [(5, 5), (3, 5), (4, 4, 4), (3, 4, 2)])
def test_huge_values_that_must_be_picked_spoil_no_optimal_answer(shape, kind):
    rng, proved = np.random.default_rng(0), []
    for trial in range(30):
        small = rng.random(shape) if trial % 2 else rng.integers(0, 3, shape)
        values = np.where(rng.random(shape) < rng.uniform(0.3, 0.9), HUGE[kind](rng, small), small)
        result = assign(values)
        shortfall = exact_shortfall(values, result)
        assert result.value + shortfall <= result.bound
        if result.optimal:
            assert shortfall <= 1e-4 * max(abs(values[tuple(result.indices.T)]).min(), 1e-3)
        proved.append(result.optimal)
    # With more axes, several huge values may leave a huge duality gap, which no prices remove.
    assert np.mean(proved) >= (0.5 if len(shape) > 2 and kind in ("several", "all sizes") else 1)


@pytest.mark.parametrize("shape", [(1, 1), (5, 5), (3, 6), (6, 2), (4, 4, 4), (3, 4, 2)])
def test_minus_infinity_forbids_an_entry(shape):
    rng, every, feasible = np.random.default_rng(0), every_assignment(shape), set()
    for trial in range(60):
        allowed = [rng.normal(size=shape), rng.integers(0, 3, shape), np.zeros(shape)][trial % 3]
        values = np.where(rng.random(shape) < rng.uniform(0.2, 0.95), -np.inf, allowed)
        optimum = values[every].sum(axis=1).max()
        feasible.add(optimum > -np.inf)
        if optimum == -np.inf:
            with pytest.raises(InputError, match="no assignment is feasible"):
                assign(values)
        else:
            result = assign(values)
            assert result.optimal
            assert result.value == values[tuple(result.indices.T)].sum() == pytest.approx(optimum)
            assert optimum <= result.bound <= optimum + 1e-6
    assert feasible == {True, False}


def test_a_search_that_is_cut_does_not_call_a_problem_infeasible():
    rng = np.random.default_rng(0)
    values = np.where(rng.random((40, 40, 40)) < 0.004, 1.0, -np.inf)
    values[np.arange(40), rng.permutation(40), rng.permutation(40)] = 1.0
    with pytest.raises(TimeoutError, match="before it found a feasible"):
        assign(values, time_limit=0)


@pytest.mark.parametrize("shape", [(18, 18, 18), (18, 9, 14)])
def test_a_cut_search_keeps_a_valid_bound(shape):
    values = np.random.default_rng(0).random(shape)
    cut, whole = assign(values, time_limit=0), assign(values)
    assert cut.value <= whole.value + 1e-12 <= cut.bound + 2e-12
    assert all(len(set(axis)) == min(shape) for axis in cut.indices.T)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_values_that_are_not_finite_are_refused(bad):
    values = np.array([[1.0, bad], [0.0, 2.0]])
    with pytest.raises(InputError, match=r"NaN or infinity at \[0, 1\]"):
        assign(values)
    with pytest.raises(ValueError, match="finite"):
        auction(values)
