"""Choosing the triangles of clusters whose prices would lower the bound the most.

Adding triangles as they are needed follows Sontag, Meltzer, Globerson, Jaakkola and Weiss,
"Tightening LP relaxations for MAP using message passing", 2008.
"""

import numpy as np

from tdma_baselines.frames.bounds.pairs.pricing import Pricing
from tdma_gym.support.arrays import Ints

_NEIGHBOURS = 20
_MAX_WORK = 3e7  # for one cluster


def best_triangles(pricing: Pricing, count: int) -> Ints:
    """After a sweep, at most `count` new triangles: those whose sides disagree the most."""
    harms, terms, shares = pricing.harms, pricing.terms, pricing.shares()
    clusters, _, slots, labels = terms.prices.shape
    width = min(_NEIGHBOURS, clusters - 1, max(int((_MAX_WORK / labels) ** 0.5 / slots), 2))

    # meets[i, j, b, l] is the chance that i's label l meets j's place b.
    # affinity[i, j, a, b] is how much likelier two places are to meet than by chance.
    members = (terms.places[:, None] == np.arange(slots)[:, None]).astype(np.float32)
    meets = members @ terms.board
    by_chance = np.maximum(harms.capacity, 1).astype(np.float32) / slots
    affinity = (members * shares[:, None])[:, None] @ meets.transpose(0, 1, 3, 2)
    affinity /= by_chance[:, None, :, None] * by_chance[:, None]

    one, two = np.triu_indices(width, 1)
    found, scores = [], []
    for centre, near in enumerate(harms.neighbours[:, :width]):
        # If a label meets two places, they meet each other. How unlikely does their side find that?
        partners = meets[centre, near]
        surprise = -np.log(np.clip(affinity[near[:, None], near] @ partners, 1e-30, 1))
        score = np.einsum("jbl,jkbl->jk", partners * shares[centre], surprise)
        scores.append(score[one, two] + score[two, one])
        found.append(np.stack([np.full(len(one), centre), near[one], near[two]], axis=1))
    shape = (clusters,) * 3
    codes = np.ravel_multi_index(tuple(np.sort(np.concatenate(found), axis=1).T), shape)
    distinct, which = np.unique(codes, return_inverse=True)
    ranked = distinct[np.argsort(-np.bincount(which, np.concatenate(scores)), kind="stable")]
    new = ranked[~np.isin(ranked, np.ravel_multi_index(tuple(pricing.triangles.T), shape))]
    i, j, k = np.unravel_index(new, shape)
    return np.stack([i, j, k], axis=1)[harms.near[i, j] & harms.near[i, k] & harms.near[j, k]][
        :count
    ]
