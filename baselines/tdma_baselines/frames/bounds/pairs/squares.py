"""The labels' vectors.

Every slot is credited with the square of the sum of its vectors, which no real slot loses by. But
the terms assume meetings that no real slots could produce, and under those the square can come out
negative. So it lowers the bound, and reaches clusters that no triangle joins.

A large network has a square for each of several overlapping *groups* of neighbours. One square over
all would tie distant clusters together, and their prices would take too long to settle.
"""

import numpy as np

from tdma_baselines.frames.bounds.pairs.harms import GROUP, Harms
from tdma_baselines.frames.bounds.pairs.sweeps import Terms
from tdma_gym.support.arrays import Floats, Ints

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
