"""The bound that a pair certificate proves. It shares no code with the search for the prices.

A *candidate* is what a cluster may send in a slot: a node or a silence. Its weighted success is
best × e^(−t), where t adds up the *harm* from the candidate of each other cluster in its slot. The
range of t is cut into pieces, and a *label* is a candidate with a run of those pieces. So a
schedule gives every candidate a label and a piece: those that hold its t.

Take any schedule. Four facts bound its utility, and each has a function below.

1. e^(−t) is convex, so on each piece the success is at most height − slope × t. That is a sum with
   a part for each other cluster.
2. A square is never negative, so each slot may add |Σ vectors|² over the labels of each group of
   clusters. That is a sum with a part for each label and for each pair of labels.
3. The parts are gathered into *terms*: one for each candidate, and one for each slot and triangle
   of clusters. Terms may pay each other any prices for two labels that share a slot, since the
   payments cancel in the sum.
4. No term exceeds its maximum, which does not depend on the schedule.

The bound is the sum of those maxima, with an allowance for rounding.

Nothing is taken on trust. The lines are built here, and each pair's last price is set here so that
the payments cancel. So any certificate of the right shape gives a true bound, and a bad one gives
a loose bound.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from tdma_gym.errors import InputError
from tdma_gym.networks.network import Network
from tdma_gym.networks.radio import success_factors
from tdma_gym.support.arrays import Floats, Ints


class Certificate(NamedTuple):
    """The labels, prices and vectors from which `recheck` works out a bound.

    Prices are in multiples of `unit`. A *place* is a column of `Network.candidates`.
    """

    unit: float
    places: Ints  # (clusters, labels): each label's place. A free cluster's silences use the first
    cuts: Floats  # (clusters, labels, pieces): the t, above its least, at which each piece ends
    prices: Floats  # (pairs i < j, slots, labels): to i's term, for j's place and i's label
    triangles: Ints  # (triangles, 3): clusters i < j < k
    triangle_prices: Floats  # (triangles, 3, labels, labels): for the sides ij, ik and jk
    groups: Ints  # (groups, clusters in each): clusters, in rising order
    vectors: Floats  # (groups, clusters in each, labels, any length)


class _Lines(NamedTuple):
    """A line for each piece of each label: there, weighted success ≤ height − slope × t."""

    height: Floats  # (clusters, labels, pieces)
    slope: Floats  # (clusters, labels, pieces)
    harm: Floats  # (clusters, places, victim's cluster, victim's label): what a sender adds to t


class _Payment(NamedTuple):
    """The prices that one cluster's terms receive for sharing a slot with another's labels."""

    cluster: int
    other: int
    amounts: Floats  # (own label, other's label); −∞ where the two cannot share a slot


# For clusters i < j: the vectors of i's labels and of j's, in each group that has both.
_CrossTerms = dict[tuple[int, int], list[tuple[Floats, Floats]]]


def recheck(net: Network, certificate: Certificate) -> float:
    """Return the bound that a certificate proves: no schedule of `net` has a higher utility.

    Raises:
        InputError: If the certificate does not have the form that this network needs.
    """
    _check_form(certificate, _labelled_places(net))
    lines = _lines_above_success(net, certificate)
    raised_lines, cross_terms = _add_squares(certificate, lines)
    payments = _balanced_payments(net, certificate, cross_terms)
    total = _sum_of_maxima(net, certificate, raised_lines, payments)
    return _allow_for_rounding(total, net, certificate, lines)


def _lines_above_success(net: Network, certificate: Certificate) -> _Lines:
    """Return lines that lie above each candidate's weighted success, as a function of its harm t.

    There is one for each piece into which the certificate cuts the range of t. This is fact 1: a
    line that is above a convex curve at both ends of a piece is above it between.
    """
    best, harm = _best_and_harm(net, certificate.places)
    start, end = _pieces(certificate, most=harm.max(axis=1).sum(axis=0))
    at_start, at_end = best[..., None] * np.exp(-start), best[..., None] * np.exp(-end)
    # The chord's slope is the tightest. Any would be safe, since the height then clears both ends.
    slope = np.abs(at_start - at_end) / np.maximum(np.abs(end - start), 1e-12)
    height = np.maximum(at_start + slope * start, at_end + slope * end)
    return _Lines(height, slope, harm)


def _best_and_harm(net: Network, places: Ints) -> tuple[Floats, Floats]:
    """Return each label's best success, and the harm to it from each place of each cluster.

    A label is a candidate with a range of its total harm t, and `places` has each label's
    candidate. The results give equation (5) as best × e^(−t). The least harm of each cluster goes
    into `best`, not t.
    """
    alone, interference_factors = success_factors(net.snr, net.threshold, net.candidates)
    # The lower limit keeps the harm finite. Less harm is on the safe side.
    harm = -np.log(np.maximum(interference_factors, 1e-17)).reshape(*net.candidates.shape, -1)
    least = harm.min(axis=1, keepdims=True)
    best = alone * net.weights[net.candidates.ravel()] * np.exp(-least.sum(axis=(0, 1)))
    candidate_of_label = places + net.slots * np.arange(net.clusters)[:, None]
    return best[candidate_of_label], (harm - least)[:, :, candidate_of_label]


def _pieces(certificate: Certificate, most: Floats) -> tuple[Floats, Floats]:
    """Return the start and the end of each piece into which a candidate's range of harm t is cut.

    A candidate's first piece starts at 0, each other starts where the one before ended, and the
    last ends at `most`. So they cover every t that can occur, whatever the cuts are.
    """
    new_place = np.diff(certificate.places, axis=1, prepend=-1, append=-1) != 0
    first_label, last_label = new_place[:, :-1], new_place[:, 1:]
    end = np.clip(certificate.cuts.astype(float), 0, most[..., None])
    end[last_label, -1] = most[last_label]
    start = np.roll(end.reshape(len(end), -1), 1, axis=1).reshape(end.shape)
    start[first_label, 0] = 0
    return start, end


def _add_squares(certificate: Certificate, lines: _Lines) -> tuple[_Lines, _CrossTerms]:
    """Return the lines raised by their labels' squared vectors, and the squares' cross terms.

    This is fact 2: 0 ≤ |Σ v_i|² = Σ |v_i|² + Σ_{i<j} 2 v_i·v_j, over the labels of a group in a
    slot. The cross terms are left for the pair's payments.

    A label is a candidate with a range of harm, and the lines lie above its success.
    """
    height = lines.height.copy()
    cross_terms: _CrossTerms = defaultdict(list)
    for group, vectors in zip(certificate.groups, certificate.vectors.astype(float), strict=True):
        height[group] += certificate.unit * (vectors**2).sum(axis=2, keepdims=True)
        for (i, left), (j, right) in itertools.combinations(zip(group, vectors, strict=True), 2):
            cross_terms[i, j].append((left, right))
    return lines._replace(height=height), cross_terms


def _balanced_payments(
    net: Network, certificate: Certificate, cross_terms: _CrossTerms
) -> Iterator[_Payment]:
    """Yield the prices that each cluster receives for sharing a slot with each other cluster.

    There is one for each two labels, which are candidates with a range of harm. This is fact 3:
    what all terms of the bound receive for two labels adds up to exactly their `cross_terms`. For
    clusters i < j, the certificate says what i and the triangles on that side receive, and j
    receives the rest. Labels that cannot share a slot get −∞.
    """
    unit, places = certificate.unit, certificate.places
    to_triangles = defaultdict(list)
    for triangle, sides in zip(certificate.triangles, certificate.triangle_prices, strict=True):
        for pair, side in zip(itertools.combinations(triangle, 2), sides, strict=True):
            to_triangles[pair].append(side)

    for i, j, to_i in _pair_prices(certificate):
        to_j = -to_i
        for left, right in cross_terms[i, j]:
            to_j += 2 * unit * (left @ right.T)
        for side in to_triangles[i, j]:
            to_j -= unit * side.astype(float)
        if net.is_fixed[i] and net.is_fixed[j]:  # their candidates meet only in their own slot
            apart = places[i][:, None] != places[j]
            to_i[apart] = to_j[apart] = -np.inf
        yield _Payment(i, j, to_i)
        yield _Payment(j, i, to_j.T)


def _sum_of_maxima(
    net: Network, certificate: Certificate, lines: _Lines, payments: Iterable[_Payment]
) -> float:
    """Return the sum of every term's maximum, which is the bound but for rounding.

    This is fact 4: each term is at most what it would be if it could choose all of its labels.

    A triangle's term is the sum of its sides' prices, so it chooses three labels. A candidate's is

        height + Σ over the other clusters of (payment − slope × harm),

    so it chooses its own label and piece, and then a label of each other cluster.

    A label is a candidate with a range of harm, and a piece is a part of that range.
    """
    total = 0.0
    for ij, ik, jk in _triangle_prices(certificate):
        total += net.slots * max((ij[a][:, None] + ik[a] + jk).max() for a in range(len(ij)))

    places, terms = certificate.places, lines.height.copy()
    for cluster, other, amounts in payments:
        harm = lines.harm[other, places[other], cluster].T
        loss = lines.slope[cluster][:, :, None] * harm[:, None, :]  # (label, piece, other's label)
        terms[cluster] += (amounts[:, None, :] - loss).max(axis=2)
    for cluster, candidates in enumerate(_labelled_places(net)):
        total += sum(terms[cluster, places[cluster] == place].max() for place in candidates)
    return total


def _allow_for_rounding(
    total: float, net: Network, certificate: Certificate, lines: _Lines
) -> float:
    """Return `total` plus the most that floating point can have taken off it."""
    # `size` is at least the sum of all magnitudes that any one slot adds up.
    size = lines.height.max(axis=(1, 2)).sum()
    size += (lines.slope.max(axis=2) * lines.harm.max(axis=1).sum(axis=0)).max(axis=1).sum()
    for vectors in certificate.vectors.astype(float):
        size += certificate.unit * (np.abs(vectors).max(axis=1).sum(axis=0) ** 2).sum()
    # A price counts twice: one term receives it, and another pays it.
    for ij, ik, jk in _triangle_prices(certificate):
        size += 2 * (np.abs(ij).max() + np.abs(ik).max() + np.abs(jk).max())
    for _, _, prices in _pair_prices(certificate):
        size += 2 * np.abs(prices).max()

    # `steps` covers every rounding on the way to one term. Each errs by at most 2^−53 of its
    # result, and is allowed four times that.
    steps = (200 + net.slots) * net.clusters + len(certificate.triangles)
    steps += len(certificate.groups) + certificate.vectors.shape[3]
    rounding = steps * 2.0**-51 * net.slots * size
    underflow = 1e-300 * (1 + net.weights.sum())
    return float(total + rounding + underflow)


def _pair_prices(certificate: Certificate) -> Iterator[tuple[int, int, Floats]]:
    """Yield each pair of clusters i < j, with the prices that i receives for sharing a slot with j.

    They are in units of utility, as (label of i, label of j). A label is a candidate with a range
    of harm.
    """
    pairs = itertools.combinations(range(len(certificate.places)), 2)
    for (i, j), by_place in zip(pairs, certificate.prices, strict=True):
        yield i, j, certificate.unit * by_place.astype(float)[certificate.places[j]].T


def _triangle_prices(certificate: Certificate) -> Iterator[Floats]:
    """Yield the prices of each triangle of clusters i < j < k, on its sides ij, ik and jk.

    They are in units of utility, as (3, labels, labels). A label is a candidate with a range of
    harm.
    """
    for sides in certificate.triangle_prices:
        yield certificate.unit * sides.astype(float)


def _labelled_places(net: Network) -> Ints:
    """Return the place under which a certificate lists each candidate: (clusters, slots).

    That is its own place, except that a free cluster's silences all have those of the first.
    """
    own = np.arange(net.slots)
    first_silence = (net.candidates >= 0).sum(axis=1, keepdims=True)
    return np.where(net.is_fixed[:, None], own, np.minimum(own, first_silence))


def _check_form(certificate: Certificate, labelled_places: Ints) -> None:
    """Raise `InputError` unless a certificate's shapes, types and indices fit the network.

    Its numbers must also be finite and not huge. `labelled_places` has the places that it must list
    for each cluster.
    """
    unit, places, cuts, prices, triangles, triangle_prices, groups, vectors = certificate
    clusters, slots = labelled_places.shape
    labels = places.shape[-1] if places.ndim else 0
    fits = (
        places.shape == (clusters, labels)
        and (cuts.ndim, triangles.ndim, groups.ndim, vectors.ndim) == (3, 2, 2, 4)
        and cuts.shape[:2] == (clusters, labels)
        and cuts.size > 0
        and prices.shape == (clusters * (clusters - 1) // 2, slots, labels)
        and triangles.shape[1] == 3
        and triangle_prices.shape == (len(triangles), 3, labels, labels)
        and vectors.shape[:3] == (*groups.shape, labels)
    )
    if not fits:
        raise InputError(f"the certificate does not fit {clusters} clusters and {slots} slots")
    if any(array.dtype.kind != "i" for array in (places, triangles, groups)):
        raise InputError("the certificate's places, triangles and groups must be whole numbers")
    for given, needed in zip(places.tolist(), labelled_places.tolist(), strict=True):
        if given != sorted(given) or set(given) != set(needed):
            raise InputError("the certificate's labels do not fit this network's clusters")
    for listed in triangles.tolist() + groups.tolist():
        if not all(i < j for i, j in itertools.pairwise([-1, *listed, clusters])):
            raise InputError("the certificate's triangles and groups need clusters in rising order")
    arrays = (cuts, prices, triangle_prices, vectors)
    moderate = all(
        array.dtype.kind == "f" and (np.abs(array) < np.float64(1e30)).all() for array in arrays
    )
    if not (moderate and 0 <= unit < 1e210):
        raise InputError("the certificate holds a number that is not finite, or is far too large")
