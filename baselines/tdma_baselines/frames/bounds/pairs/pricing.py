"""The state of the search for pair prices, and the steps that change it.

The labels' vectors.

Every slot is credited with the square of the sum of its vectors, which no real slot loses by. But
the terms assume meetings that no real slots could produce, and under those the square can come out
negative. So it lowers the bound, and reaches clusters that no triangle joins.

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

_LENGTH = 48
_STEP = 0.8
_DAMPING = 0.1  # for each cluster of a group
_RARE = 0.05  # of a candidate's slots


class Squares:
    def __init__(self, harms: Harms, places: Ints) -> None:
        self.groups = harms.groups
        shape = (*self.groups.shape, harms.best.shape[1], _LENGTH)
        noise = 1e-3 * np.random.default_rng(0).standard_normal(shape, np.float32)
        self.vectors: Floats = noise  # (groups, members, labels, length). Zeros would never move
        self.inherit(places)

    def inherit(self, parents: Ints) -> None:
        """Give each label its parent's vectors."""
        self.vectors = np.take_along_axis(self.vectors, parents[self.groups][..., None], axis=2)

    def own(self) -> Floats:
        """(clusters, 1, labels): the squares of each label's own vectors."""
        squares = np.zeros((self.groups.max() + 1, 1, self.vectors.shape[2]), np.float32)
        for group, vectors in zip(self.groups, self.vectors, strict=True):
            squares[group, 0] += (vectors**2).sum(axis=2)
        return squares

    def write_products(self, board: Floats) -> None:
        board[:] = 0
        for group, vectors in zip(self.groups, self.vectors, strict=True):
            members, labels, length = vectors.shape
            products = 2 * vectors.reshape(-1, length) @ vectors.transpose(0, 2, 1)
            board[group[:, None], group] += products.reshape(members, members, labels, labels)

    def move(self, terms: Terms, shares: Floats, temperature: float) -> None:
        """After a sweep, a damped Newton step towards slots whose vectors add up to nothing."""
        clusters, _, slots, labels = terms.prices.shape
        terms.board[np.arange(clusters), np.arange(clusters)] = np.eye(labels)
        kin = (terms.places[:, :, None] == terms.places[:, None]).astype(np.float32)
        for group, vectors in zip(self.groups, self.vectors, strict=True):
            members, share = len(group), shares[group, :, None]
            flat = vectors.reshape(members * labels, -1)
            meets = terms.board[group[:, None], group].reshape(members, -1, labels)
            sums = meets.transpose(0, 2, 1) @ flat  # of each label's slot, on average
            # Every member answers for the sums' common part, so each takes only a share of that.
            sums -= (share * sums).sum(axis=(0, 1)) / members * (1 - 2 / members)
            # A rare label's chances are too unsettled to follow, so it moves with its candidate.
            together = kin[group] @ (share * sums) / (kin[group] @ share)
            step = together + share / (share + _RARE / slots) * (sums - together)
            curvature = flat.T @ (share.reshape(-1, 1) * flat) * (2 * np.log(2) / temperature)
            curvature += _DAMPING * GROUP * np.eye(len(curvature))
            vectors -= step @ (_STEP * np.linalg.inv(curvature)).astype(np.float32)


_TRIANGLE_TEMPERATURE = 0.3  # as a share of the candidates' temperature
_MOMENTUM = 0.7
_SLICE_WORK = 3e8


class Pricing:
    """Prices on pairs of labels, and a vector for each label. They prove a bound at any moment."""

    terms: sweeps.Terms

    def __init__(self, harms: Harms, count: int, temperature: float) -> None:
        self.harms, self.temperature = harms, temperature
        self.triangles = np.empty((0, 3), int)
        self._density: Floats | None = None
        self._last: list[Floats] = []  # the prices before the latest sweeps
        labels = place_labels(harms, count)
        self._squares = Squares(harms, labels.places)
        prices = np.zeros((*harms.harm.shape[:3], count), np.float32)
        self._arrange(labels, prices, np.empty((0, 3, count, count), np.float32))

    def relabel(self, count: int) -> None:
        """Move the labels to where they matter now. Each takes over the prices of its parent."""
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
        self._arrange(labels, _by_label(self.terms.prices, parents), new)

    def add_triangles(self, triangles: Ints) -> None:
        self.triangles = np.concatenate([self.triangles, triangles])
        self._last.clear()
        grown = np.pad(self.terms.triangle_prices, [(0, len(triangles)), (0, 0), (0, 0), (0, 0)])
        self.terms = self.terms._replace(triangle_prices=grown)
        self._list_pairs()

    def sweep_twice(self, deadline: Deadline, move_vectors: bool) -> None:
        """Reprice every pair, there and back: momentum is unstable after a sweep one way."""
        for slices in (self._slices, [pairs[::-1].copy() for pairs in self._slices[::-1]]):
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
                before = self._squares.own()
                self._squares.move(self.terms, self.shares(), self.temperature)
                self.terms.totals[:] += self._squares.own() - before

    def push(self) -> None:
        """Carry the prices on in the direction in which they last moved."""
        tables = [self.terms.prices, self.terms.triangle_prices]
        if not self._last:
            self._last = [table.copy() for table in tables]
        for table, last in zip(tables, self._last, strict=True):
            sweeps.push(table.reshape(-1), last.reshape(-1), _MOMENTUM)
        self._refresh()

    def chances(self) -> Floats:
        """(clusters, chords, labels): how much of its candidate's soft maximum each chord makes."""
        places, totals = self.terms.places, self.terms.totals.astype(float)
        owner = places + self.harms.best.shape[1] * np.arange(len(places))[:, None]
        top = np.full(self.harms.best.size, -np.inf)
        np.maximum.at(top, owner, totals.max(axis=1))
        odds = np.exp2((totals - top[owner][:, None]) / self.temperature)
        return odds / np.bincount(owner.ravel(), odds.sum(axis=1).ravel())[owner][:, None]

    def shares(self) -> Floats:
        """(clusters, labels): the share of the slots in which each label is sent."""
        slots = self.harms.best.shape[1]
        shares = self.chances().sum(axis=1) * np.exp2(self.terms.copies) / slots
        return (shares + 1e-12).astype(np.float32)

    def certificate(self) -> Certificate:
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

    def _arrange(self, labels: Labels, prices: Floats, triangle_prices: Floats) -> None:
        capacity, count = self.harms.capacity, labels.places.shape[1]
        height, slope = (part.astype(np.float32) for part in chords_of(self.harms, labels))
        self._labels, self._height = labels, height
        self.terms = sweeps.Terms(
            starts=labels.starts,
            distinct=np.count_nonzero(capacity, axis=1),
            copies=np.log2(np.take_along_axis(capacity, labels.places, axis=1), dtype=np.float32),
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
        self._refresh()

    def _list_pairs(self) -> None:
        clusters, labels = self.terms.places.shape
        lies_on = (self.triangles[:, [0, 0, 1]] * clusters + self.triangles[:, [1, 2, 2]]).ravel()
        self._sides = np.argsort(lies_on, kind="stable")
        one, two = np.triu_indices(clusters, 1)
        first = lies_on[self._sides].searchsorted(one * clusters + two)
        last = lies_on[self._sides].searchsorted(one * clusters + two, side="right")
        work = np.cumsum(sweep_work(self.harms.near[one, two], last - first, labels))
        breaks = np.flatnonzero(np.diff(work // _SLICE_WORK)) + 1
        self._slices = np.split(np.stack([one, two, first, last], axis=1), breaks)

    def _refresh(self) -> None:
        self.terms.parts[:] = 0
        self.terms.totals[:] = self._height + self._squares.own()
        sweeps.add_all_parts(self.terms, self.temperature)


def sweep_work(near: Bools | bool, sides: Ints | int, labels: int) -> Floats:
    """For a pair of clusters: roughly, in units of one step of a triangle's inner loop."""
    return np.asarray(labels**2 * (np.where(near, 130.0, 35.0) + sides * (labels + 25.0)))


def _by_label(table: Floats, chosen: Ints) -> Floats:
    """For each cluster, its chosen entries along the last axis."""
    out = np.empty((*table.shape[:-1], chosen.shape[1]), np.float32)
    for cluster, columns in enumerate(chosen):
        out[cluster] = table[cluster].take(columns, axis=-1)
    return out
