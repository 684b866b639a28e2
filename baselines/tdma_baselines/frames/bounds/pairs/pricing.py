"""The state of the search for pair prices, and the steps that change it.

Beside the prices, each label has a vector. Every slot is credited with the square of the sum of its
vectors, which no real slot loses by. But the terms assume meetings that no real slots could
produce, and under those the square can come out negative. So it lowers the bound, and reaches
clusters that no triangle joins.

A large network has a square for each of several overlapping *groups* of neighbours. One square over
all would tie distant clusters together, and their prices would take too long to settle.
"""

import numpy as np

from tdma_baselines.frames.bounds.pairs import sweeps
from tdma_baselines.frames.bounds.pairs.labels import (
    GROUP,
    Harms,
    Labels,
    chords_of,
    cuts_of,
    density_of,
    parents_of,
    place_labels,
)
from tdma_baselines.frames.bounds.pairs.sweeps import Terms
from tdma_baselines.frames.bounds.recheck import Certificate
from tdma_baselines.search.deadline import Deadline
from tdma_gym.support.arrays import Bools, Floats, Ints

_VECTOR_LENGTH = 48
_NEWTON_STEP = 0.8  # the fraction of a full step that the vectors take
_DAMPING = 0.1  # added to the curvature, for each cluster of a group
_RARE = 0.05  # a label is rare if it has under this fraction of its candidate's slots

_TRIANGLE_TEMPERATURE = 0.3  # as a fraction of the candidates' temperature
_MOMENTUM = 0.7  # the fraction of their last change by which prices are carried on
_SLICE_WORK = 3e8  # between looks at the deadline, in the units of `sweep_work`
# The work for each two labels: of a near pair, of a distant pair, and of a side beyond its loop.
_NEAR_WORK, _DISTANT_WORK, _SIDE_WORK = 130.0, 35.0, 25.0


class Squares:
    """The labels' vectors, whose squared sum over each group is credited to every slot.

    Attributes:
        groups: (groups, clusters in each), as in `Harms`.
        vectors: (groups, clusters in each, labels, length).
    """

    def __init__(self, harms: Harms, places: Ints) -> None:
        """Give each candidate a tiny random vector in each group of clusters that it is in.

        Its labels, the ranges into which its harm is split, all start with that vector. `places`
        has each label's candidate.
        """
        self.groups = harms.groups
        shape = (*self.groups.shape, harms.best.shape[1], _VECTOR_LENGTH)
        noise = 1e-3 * np.random.default_rng(0).standard_normal(shape, np.float32)
        self.vectors: Floats = noise  # zeros would never move
        self.inherit(places)

    def inherit(self, parents: Ints) -> None:
        """Give each new label the vectors of the old label `parents[cluster, label]`.

        A label is a candidate with a range of harm.
        """
        self.vectors = np.take_along_axis(self.vectors, parents[self.groups][..., None], axis=2)

    def own_squares(self) -> Floats:
        """Return the sum of the squared lengths of each label's vectors: (clusters, 1, labels).

        A label is a candidate with a range of harm. It has one vector for each group of
        neighbouring clusters that its own cluster is in.
        """
        squares = np.zeros((self.groups.max() + 1, 1, self.vectors.shape[2]), np.float32)
        for group, vectors in zip(self.groups, self.vectors, strict=True):
            squares[group, 0] += (vectors**2).sum(axis=2)
        return squares

    def write_products(self, board: Floats) -> None:
        """Overwrite `board` with twice the dot product of each two labels' vectors.

        A label is a candidate with a range of harm. The products are summed over the groups of
        clusters that hold both labels, and are 0 if none does.
        """
        board[:] = 0
        for group, vectors in zip(self.groups, self.vectors, strict=True):
            size, labels, length = vectors.shape
            products = 2 * vectors.reshape(-1, length) @ vectors.transpose(0, 2, 1)
            board[group[:, None], group] += products.reshape(size, size, labels, labels)

    def move(self, terms: Terms, frequencies: Floats, temperature: float) -> None:
        """Move the vectors by a damped Newton step towards slots whose vectors add up to nothing.

        Each label, a candidate with a range of harm, has vectors, and is sent in the fraction
        `frequencies` of the slots. Call it after a sweep, which leaves in `terms.board` the chances
        that labels share a slot. The board's entries for a cluster with itself are overwritten.
        """
        clusters, _, slots, labels = terms.prices.shape
        terms.board[np.arange(clusters), np.arange(clusters)] = np.eye(labels)
        same_place = (terms.places[:, :, None] == terms.places[:, None]).astype(np.float32)
        for group, vectors in zip(self.groups, self.vectors, strict=True):
            size, frequency = len(group), frequencies[group, :, None]
            flat = vectors.reshape(size * labels, -1)
            meets = terms.board[group[:, None], group].reshape(size, -1, labels)
            sums = meets.transpose(0, 2, 1) @ flat  # of each label's slot, on average
            # Every cluster answers for the sums' common part, so each takes a fraction of that.
            sums -= (frequency * sums).sum(axis=(0, 1)) / size * (1 - 2 / size)

            # A rare label's chances are too unsettled to follow, so it moves with its candidate.
            of_candidate = same_place[group] @ (frequency * sums) / (same_place[group] @ frequency)
            independence = frequency / (frequency + _RARE / slots)
            step = of_candidate + independence * (sums - of_candidate)

            curvature = flat.T @ (frequency.reshape(-1, 1) * flat) * (2 * np.log(2) / temperature)
            curvature += _DAMPING * GROUP * np.eye(len(curvature))
            vectors -= step @ (_NEWTON_STEP * np.linalg.inv(curvature)).astype(np.float32)


class Pricing:
    """The prices on pairs of labels, and each label's vector. They prove a bound at any moment."""

    terms: Terms

    def __init__(self, harms: Harms, count: int, temperature: float) -> None:
        """Start with prices of 0 on all pairs of clusters, and none on triples.

        Each cluster gets `count` labels, which are its candidates, each with a range of harm.
        """
        self.harms, self.temperature = harms, temperature
        self.triangles = np.empty((0, 3), int)
        self._density: Floats | None = None
        self._last: list[Floats] = []  # the prices before the latest sweeps
        labels = place_labels(harms, count)
        self._squares = Squares(harms, labels.places)
        prices = np.zeros((*harms.harm.shape[:3], count), np.float32)
        self._build_terms(labels, prices, np.empty((0, 3, count, count), np.float32))

    def relabel(self, count: int) -> None:
        """Split each cluster's candidates afresh into `count` labels, or ranges of harm.

        They are finest where the harm is now likely to fall. Each takes the prices and vectors of
        the old label that held its middle, and the prices' momentum is forgotten.
        """
        density = density_of(self._labels, self.chances())
        # With a memory, since the chances run to wherever the labels have just become coarse.
        self._density = density if self._density is None else (density + self._density) / 2
        labels = place_labels(self.harms, count, self._density)
        parents = parents_of(labels, self._labels)
        self._last.clear()
        self._squares.inherit(parents)
        old = self.terms.triangle_prices
        new = np.empty((len(old), 3, count, count), np.float32)
        for index, (i, j, k) in enumerate(parents[self.triangles]):
            for side, (rows, columns) in enumerate(((i, j), (i, k), (j, k))):
                new[index, side] = old[index, side].take(rows, axis=0).take(columns, axis=1)
        self._build_terms(labels, _by_label(self.terms.prices, parents), new)

    def add_triangles(self, triangles: Ints) -> None:
        """Add prices of 0 for these rows of three clusters, and forget all prices' momentum."""
        self.triangles = np.concatenate([self.triangles, triangles])
        self._last.clear()
        grown = np.pad(self.terms.triangle_prices, [(0, len(triangles)), (0, 0), (0, 0), (0, 0)])
        self.terms = self.terms._replace(triangle_prices=grown)
        self._list_pairs()

    def sweep_twice(self, deadline: Deadline, move_vectors: bool) -> None:
        """Reprice every pair of clusters in order, and then in reverse, until the deadline.

        Momentum would be unstable after a sweep one way. With `move_vectors`, the vectors take a
        step after each sweep.
        """
        backwards = [pairs[::-1].copy() for pairs in self._slices[::-1]]
        for slices in (self._slices, backwards):
            self._squares.write_products(self.terms.board)
            for pairs in slices:
                if deadline.expired():
                    return
                sweeps.sweep(
                    self.terms,
                    pairs,
                    self._sides,
                    self.temperature,
                    _TRIANGLE_TEMPERATURE * self.temperature,
                )
            if move_vectors:
                before = self._squares.own_squares()
                self._squares.move(self.terms, self.frequencies(), self.temperature)
                self.terms.totals[:] += self._squares.own_squares() - before

    def add_momentum(self) -> None:
        """Move the prices on by a fraction of their change since the last call, and redo totals.

        The first call after the prices are set up or made finer moves nothing.
        """
        all_prices = [self.terms.prices, self.terms.triangle_prices]
        if not self._last:
            self._last = [prices.copy() for prices in all_prices]
        for prices, last in zip(all_prices, self._last, strict=True):
            sweeps.add_momentum(prices.reshape(-1), last.reshape(-1), _MOMENTUM)
        self._refresh_totals()

    def chances(self) -> Floats:
        """Return the chance of each stretch of a candidate's harm: (clusters, chords, labels).

        A label is a range of a candidate's harm, and a chord covers a stretch of that range. The
        chances are a softmax of the chords' totals, and add up to 1 for each candidate.
        """
        places, totals = self.terms.places, self.terms.totals.astype(float)
        owner = places + self.harms.best.shape[1] * np.arange(len(places))[:, None]
        top = np.full(self.harms.best.size, -np.inf)
        np.maximum.at(top, owner, totals.max(axis=1))
        odds = np.exp2((totals - top[owner][:, None]) / self.temperature)
        return odds / np.bincount(owner.ravel(), odds.sum(axis=1).ravel())[owner][:, None]

    def frequencies(self) -> Floats:
        """Return the fraction of the slots in which each label is sent: (clusters, labels).

        A label is a candidate with a range of harm. The fractions are those that the present prices
        imply, and are never quite 0.
        """
        slots = self.harms.best.shape[1]
        frequencies = self.chances().sum(axis=1) * np.exp2(self.terms.log_copies) / slots
        return (frequencies + 1e-12).astype(np.float32)

    def certificate(self) -> Certificate:
        """Return the search's state as a `Certificate`, from which `recheck` proves a bound.

        It shares arrays with the search, so further steps may change it.
        """
        return Certificate(
            unit=self.harms.unit,
            places=self._labels.places,
            cuts=cuts_of(self.harms, self._labels)[:, 1:].transpose(0, 2, 1).copy(),
            prices=self.terms.prices[np.triu_indices(len(self.harms.best), 1)],
            triangles=self.triangles,
            triangle_prices=self.terms.triangle_prices,
            groups=self._squares.groups,
            vectors=self._squares.vectors,
        )

    def _build_terms(self, labels: Labels, prices: Floats, triangle_prices: Floats) -> None:
        """Replace `terms`, the arrays from which the bound is summed, by new ones for these prices.

        `labels` says how each candidate's range of harm is split. The pairs of clusters are listed
        afresh too.
        """
        capacity, count = self.harms.capacity, labels.places.shape[1]
        height, slope = (part.astype(np.float32) for part in chords_of(self.harms, labels))
        self._labels, self._height = labels, height
        self.terms = Terms(
            starts=labels.starts,
            distinct=np.count_nonzero(capacity, axis=1),
            log_copies=np.log2(
                np.take_along_axis(capacity, labels.places, axis=1), dtype=np.float32
            ),
            places=labels.places,
            near=self.harms.near,
            slope=slope,
            harm=_by_label(self.harms.harm, labels.places),
            prices=prices,
            parts=np.zeros((len(height), *height.shape), np.float32),
            totals=height.copy(),
            triangle_prices=triangle_prices,
            board=np.zeros((*prices.shape[:2], count, count), np.float32),
        )
        self._list_pairs()
        self._refresh_totals()

    def _list_pairs(self) -> None:
        """Store the pairs of clusters for `sweeps.sweep`, with the priced triples that hold each.

        They are cut into slices of similar work, between which the deadline can be checked.
        """
        clusters, labels = self.terms.places.shape
        # The pair of clusters i < j has the number i × clusters + j. The sides are ij, ik and jk.
        lies_on = (self.triangles[:, [0, 0, 1]] * clusters + self.triangles[:, [1, 2, 2]]).ravel()
        self._sides = np.argsort(lies_on, kind="stable")
        one, two = np.triu_indices(clusters, 1)
        first = lies_on[self._sides].searchsorted(one * clusters + two)
        last = lies_on[self._sides].searchsorted(one * clusters + two, side="right")
        work = np.cumsum(sweep_work(self.harms.near[one, two], last - first, labels))
        breaks = np.flatnonzero(np.diff(work // _SLICE_WORK)) + 1
        self._slices = np.split(np.stack([one, two, first, last], axis=1), breaks)

    def _refresh_totals(self) -> None:
        """Work out `terms.parts` and `terms.totals` afresh, from the prices and the vectors.

        A total is what a candidate can earn on one stretch of its harm, and a part is what one
        other cluster adds to that.
        """
        self.terms.parts[:] = 0
        self.terms.totals[:] = self._height + self._squares.own_squares()
        sweeps.update_all_parts(self.terms, self.temperature)


def sweep_work(near: Bools | bool, sides: Ints | int, labels: int) -> Floats:
    """Return roughly the work of repricing a pair of clusters that is in `sides` priced triples.

    Each cluster has so many `labels`, which are candidates with a range of harm, and `near` says
    whether the two are neighbours. The unit is one step of the inner loop for a triple.
    """
    own_work = np.where(near, _NEAR_WORK, _DISTANT_WORK)
    return np.asarray(labels**2 * (own_work + sides * (labels + _SIDE_WORK)))


def _by_label(array: Floats, chosen: Ints) -> Floats:
    """Return `array` with only the entries `chosen[cluster]` on each cluster's last axis."""
    out = np.empty((*array.shape[:-1], chosen.shape[1]), np.float32)
    for cluster, columns in enumerate(chosen):
        out[cluster] = array[cluster].take(columns, axis=-1)
    return out
