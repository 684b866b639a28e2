"""Lowering the pair bound by repricing one pair of clusters at a time.

**The problem.** Each cluster has a *candidate* for each slot of the frame, a node or a silence, and
sends them in any order. A candidate's *place* is its index in its cluster. Its weighted success
chance is best × e^(−t). Here *best* is that chance in an empty slot, and t adds up the *harm* that
the others in its slot do it. The utility is the sum of those chances.

**The bound.** A *label* is a candidate with a range of t. On each stretch of that range, a *chord*,
height − slope × t, lies above the success. Each label also has a *vector*, and each slot is
credited with |Σ its labels' vectors|², which is never negative. Of that square, a label's own |v|²
is added to its heights, and 2 v·v' is left for each two labels in the slot.

The bound lets every candidate choose its slot-mates alone, and sets *prices* so that they tend to
agree. Labels let those prices depend on how much harm a candidate expects. The squares count
against choices that no real slots could produce. The bound is the sum of a *term* for each
candidate, and of one for each slot with each chosen *triangle*: three clusters, whose three pairs
are its *sides*.

    a candidate's:  max over its labels and chords of  height + Σ over other clusters of a *part*,
                    where  part = max over that cluster's places of (price − slope × harm);
    a triangle's:   max over a label of each of three clusters of the sum of its sides' prices.

It holds if, for any two labels, the prices that all terms receive add up to at least 2 v·v'. This
is because any schedule gives each term one of its choices, which is at most the maximum. The sum of
those choices is at least the chords plus the squares, which is at least the utility.

**The step.** Every maximum is softened to T log2 Σ 2^(x / T), at a temperature T for candidates and
T' for triangles. A term's *offer* for two labels a and b is the most that it can make with them,
their own price left out. With the prices of all other pairs of clusters held, the softened bound is
least when each term gets a part of the *joint offer* in proportion to its temperature:

    joint offer = the sum of all terms' offers + 2 v·v',                                       (a)
    price = joint offer × the term's temperature / the sum of the temperatures − its offer.    (b)

Triangles are priced by (b). The two candidates have one temperature, and so should each get half of
the rest, r(a, b) = their two offers + 2 v·v' − the triangles' prices. But to save memory, the price
for label a tells only b's place, and not b itself. So it takes the most that any label there needs:

    price(a, place) = the soft maximum, over that place's labels b, of r(a, b) / 2 − offer.    (c)

That makes the step approximate. But a soft maximum is at least each of its values, so the prices
add up to at least 2 v·v', as they must. *Distant* clusters share no triangle, and their vectors'
product is 0. Their two prices are on places alone, and cancel.

`sweep` takes this step for each pair. The vectors and the triangles are fixed here; `pricing.py`
and `descent.py` change them between sweeps. No bound rests on this file, whose arithmetic is rough
and whose momentum may break the rule above: `bounds/recheck.py` sets each pair's last price anew,
and works out the bound in double precision.

The loops take `WIDTH` labels at a time, from `column` on, as one value of `lanes.py`: `load` and
`store` move such a value, and `spread` makes one of a number. Each cluster has a multiple of
`WIDTH` labels. `as_variable` only keeps Numba from compiling a kernel again for a constant.
"""

from typing import NamedTuple

import numpy as np

from tdma_baselines.frames.bounds.pairs.lanes import (
    DOUBLING,
    WIDTH,
    exp2,
    larger,
    load,
    log2,
    smaller,
    spread,
    store,
)
from tdma_baselines.frames.bounds.pairs.soft import (
    NOTHING,
    scaled,
    scaled_transpose,
    soft_max,
    soft_max_by_place,
    soft_product,
)
from tdma_gym.support.arrays import Bools, Floats, Ints
from tdma_gym.support.compiled import as_variable, inline_kernel, kernel

_MAX_LOSS = 30.0  # of slope × harm, which is infinite for two that cannot share a slot
_LEAST_LOG2_CHANCE = -40  # smaller chances are raised to this, to keep clear of underflow
# The sides of a triangle of clusters i < j < k. Side s of triangle n has the number 3 n + s.
_SIDE_IJ, _SIDE_IK, _SIDE_JK = 0, 1, 2
_SIDES = 3


class Terms(NamedTuple):
    """The arrays from which all terms are worked out. A sweep changes the last five in place.

    Where there are two axes of clusters, the first is the term's own and the second is the other.
    A cluster has as many places as there are slots. Its silences are alike, and are stored once.

    Attributes:
        starts: (clusters, places + 1): place p has the labels from `starts[p]` to `starts[p + 1]`.
        distinct: (clusters): the number of places in use.
        log_copies: (clusters, labels): log2 of the slots that the label's candidate fills.
        places: (clusters, labels): each label's place.
        near: (clusters, clusters): False for a pair that is distant.
        slope: (clusters, chords, labels): each chord's slope.
        harm: (clusters, clusters, places, labels): what the other's place adds to the label's t.
        prices: (clusters, clusters, places, labels): what the label receives for the other's place.
        parts: (clusters, clusters, chords, labels): the other cluster's part in each chord.
        totals: (clusters, chords, labels): each chord's height plus all its parts.
        triangle_prices: (triangles, 3, labels, labels): what each receives on each of its sides.
        board: (clusters, clusters, the other's labels, own labels). For each near pair, a sweep
            reads twice the product of two labels' vectors here, and overwrites it with the chance
            that the own label, when it is sent, has the other in its slot. Those chances move the
            vectors and choose triangles. The products must be written anew before each sweep.
    """

    starts: Ints
    distinct: Ints
    log_copies: Floats
    places: Ints
    near: Bools
    slope: Floats
    harm: Floats
    prices: Floats
    parts: Floats
    totals: Floats
    triangle_prices: Floats
    board: Floats


@kernel
def sweep(
    terms: Terms, pairs: Ints, sides: Ints, temperature: float, triangle_temperature: float
) -> None:
    """Reprice each of these pairs of clusters in turn, by the module's (a), (b) and (c).

    Args:
        terms: The terms, which are changed in place.
        pairs: A row for each pair: its two clusters, and the start and end of its run of `sides`.
        sides: The numbers of the triangles' sides, sorted by the pair on which they lie.
        temperature: T, of the candidates' terms.
        triangle_temperature: T', of the triangles' terms.
    """
    slots, labels = terms.prices.shape[2:]
    most_sides = 0
    for row in range(len(pairs)):
        most_sides = max(most_sides, pairs[row, 3] - pairs[row, 2])
    triangle_offers = np.empty((most_sides, labels, labels), np.float32)
    own_offers = np.empty((2, slots, labels), np.float32)
    squares = np.empty((4, labels, labels), np.float32)
    joint, transposed, scratch, more_scratch = squares[0], squares[1], squares[2], squares[3]

    for row in range(len(pairs)):
        one, two, first, last = pairs[row, 0], pairs[row, 1], pairs[row, 2], pairs[row, 3]
        _find_own_offer(terms, one, two, temperature, own_offers[0], scratch)
        _find_own_offer(terms, two, one, temperature, own_offers[1], scratch)
        if not terms.near[one, two]:
            _reprice_distant_pair(terms, one, two, temperature, own_offers, scratch)
            continue

        _join_offers(terms, one, two, own_offers, joint)
        if last > first:
            on_pair, prices = sides[first:last], terms.triangle_prices
            _find_triangle_offers(
                prices, on_pair, triangle_temperature, triangle_offers, scratch, more_scratch
            )
            all_temperatures = 2 * temperature + len(on_pair) * triangle_temperature
            fraction = triangle_temperature / all_temperatures
            _reprice_triangles(prices, on_pair, triangle_offers, fraction, joint, scratch)

        # `joint` is now r, of which each of the two clusters gets half, by (c).
        scaled_transpose(joint, 1.0, transposed)
        _reprice_own_terms(terms, one, two, temperature, transposed, own_offers[0])
        _reprice_own_terms(terms, two, one, temperature, joint, own_offers[1])


@kernel
def add_momentum(prices: Floats, previous: Floats, momentum: float) -> None:
    """Move `prices` on by this fraction of their change since `previous`, which is updated too."""
    for index in range(len(prices)):
        now = prices[index]
        prices[index] = now + np.float32(momentum) * (now - previous[index])
        previous[index] = now


@kernel
def update_all_parts(terms: Terms, temperature: float) -> None:
    """Bring `terms.parts` and `terms.totals` up to date with the prices, in place.

    A total is what a candidate can earn on one stretch of its harm, and a part is what one other
    cluster adds to that.
    """
    clusters = len(terms.places)
    for one in range(clusters):
        for two in range(clusters):
            if two != one:
                _update_parts(terms, one, two, temperature)


@kernel
def _find_own_offer(
    terms: Terms, one: int, two: int, temperature: float, offer: Floats, scratch: Floats
) -> None:
    """Fill `offer[place of two, label of one]` with the offers of the candidates of `one`.

        offer = soft max over the label's chords of (totals − the parts of `two` − slope × harm)
                − the present value of the candidate's term + T × log2 of its copies.

    A label is a candidate with a range of harm, and its chords are lines above its success. The
    soft maximum is the most that a label can earn beside a place, their own price left out.

    The rest of the formula lets all the cluster's candidates, each with a term of its own, act as
    one term. With it, 2^((offer + price) / T) is the expected number of slots that hold the label
    and the place. `scratch` is overwritten.
    """
    totals, parts, slope = terms.totals[one], terms.parts[one, two], terms.slope[one]
    harm, starts = terms.harm[one, two], terms.starts[one, : terms.distinct[one] + 1]
    chords, labels = totals.shape

    # Row 0 of `scratch` gets the present value of the term of each label's candidate: the soft
    # maximum over the label's chords, and then, in place, over the candidate's labels.
    for column in range(0, labels, WIDTH):
        store(scratch, 0, column, soft_max(totals, as_variable(0), chords, column, temperature))
    soft_max_by_place(scratch, starts, temperature)

    # Then come a row for each chord without `two`, and a row for each beside one place of `two`.
    alone, beside = 1, 1 + chords
    for column in range(0, labels, WIDTH):
        present = load(scratch, 0, column) - load(terms.log_copies, one, column) * temperature
        for chord in range(chords):
            rest = load(totals, chord, column) - load(parts, chord, column) - present
            store(scratch, alone + chord, column, rest)
        for place in range(terms.distinct[two]):
            for chord in range(chords):
                loss = _loss(load(slope, chord, column), load(harm, place, column))
                store(scratch, beside + chord, column, load(scratch, alone + chord, column) - loss)
            best = soft_max(scratch, beside, beside + chords, column, temperature)
            store(offer, place, column, best)


@kernel
def _reprice_distant_pair(
    terms: Terms, one: int, two: int, temperature: float, own_offers: Floats, scratch: Floats
) -> None:
    """Set in `terms` the prices that two distant clusters pay each other for sharing a slot.

    `own_offers[which, place, label]` is the most that a label can earn beside that place of the
    other cluster, their own price left out. A candidate's offer is the maximum of that over its
    labels, softened by `temperature`. Each price is (the other's offer − its own offer) / 2. There
    is one for each two candidates, since finer prices would only be slower for such a pair.

    The clusters' parts and totals in `terms` are updated, and `own_offers` and `scratch` are
    overwritten.
    """
    labels = own_offers.shape[2]
    # Each label's offer becomes that of its whole place.
    for which, (cluster, other) in enumerate(((one, two), (two, one))):
        starts, offer = terms.starts[cluster, : terms.distinct[cluster] + 1], own_offers[which]
        for place in range(terms.distinct[other]):
            for column in range(0, labels, WIDTH):
                store(scratch, 0, column, load(offer, place, column))
            soft_max_by_place(scratch, starts, temperature)
            for column in range(0, labels, WIDTH):
                store(offer, place, column, load(scratch, 0, column))

    for which, (cluster, other) in enumerate(((one, two), (two, one))):
        prices, places = terms.prices[cluster, other], terms.places[cluster]
        for place in range(terms.distinct[other]):
            their_label = terms.starts[other, place]  # any of that place's would do
            for label in range(labels):
                theirs = own_offers[1 - which, np.uint32(places[label]), their_label]
                ours = own_offers[which, place, label]
                prices[place, label] = (theirs - ours) * np.float32(0.5)
        _update_parts(terms, cluster, other, temperature)


@kernel
def _join_offers(terms: Terms, one: int, two: int, own_offers: Floats, joint: Floats) -> None:
    """Fill `joint[label of one, label of two]` with what two labels can earn in one slot.

    A label is a candidate with a range of harm. The sum is of what each can earn beside the other,
    from `own_offers`, and twice the product of their vectors, from `terms.board`. What triangles of
    clusters can earn is left out.
    """
    labels, offer_of_one, offer_of_two = len(joint), own_offers[0], own_offers[1]
    places_of_one, places_of_two = terms.places[one], terms.places[two]
    products = terms.board[two, one]
    for label in range(labels):
        for other in range(labels):
            joint[label, other] = offer_of_one[np.uint32(places_of_two[other]), label]
    for label in range(labels):
        for column in range(0, labels, WIDTH):
            offers = load(joint, label, column) + load(offer_of_two, places_of_one[label], column)
            store(joint, label, column, offers + load(products, label, column))


@kernel
def _find_triangle_offers(
    prices: Floats, sides: Ints, temperature: float, offers: Floats, left: Floats, right: Floats
) -> None:
    """Fill `offers[n]` with the most that a triangle of clusters earns off its side `sides[n]`.

    There is an entry for each two labels a and b on that side, a label being a candidate with a
    range of harm. It is the soft maximum over the third cluster's label c of the prices on the
    other two sides: left[a, c] + right[c, b]. `left` and `right` are scratch space for those.
    """
    # `soft_product` wants x / T in the units of a float's bits: see `lanes.DOUBLING`.
    scale = DOUBLING / temperature
    for index in range(len(sides)):
        triangle, side = prices[sides[index] // _SIDES], sides[index] % _SIDES
        if side == _SIDE_IJ:
            scaled(triangle[_SIDE_IK], scale, left)
            scaled_transpose(triangle[_SIDE_JK], scale, right)
        elif side == _SIDE_IK:
            scaled(triangle[_SIDE_IJ], scale, left)
            scaled(triangle[_SIDE_JK], scale, right)
        else:
            scaled_transpose(triangle[_SIDE_IJ], scale, left)
            scaled(triangle[_SIDE_IK], scale, right)
        soft_product(left, right, temperature, offers[index])


@kernel
def _reprice_triangles(
    prices: Floats, sides: Ints, offers: Floats, fraction: float, joint: Floats, whole: Floats
) -> None:
    """Set the prices of triangles of clusters on these `sides`, and subtract them from `joint`.

    The sides all join the same two clusters. `joint` has what those two can earn together, and
    `offers` what each triangle can earn on its other sides. `whole` is overwritten with the sum of
    all these, which is the joint offer of (a). Each price is `fraction` × whole − the triangle's
    offer, as in (b). What is then left in `joint` is the rest, r.
    """
    labels = len(joint)
    scaled(joint, 1.0, whole)  # a copy
    for index in range(len(sides)):
        offer = offers[index]
        for row in range(labels):
            for column in range(0, labels, WIDTH):
                store(whole, row, column, load(whole, row, column) + load(offer, row, column))

    for index in range(len(sides)):
        offer, on_side = offers[index], prices[sides[index] // _SIDES, sides[index] % _SIDES]
        for row in range(labels):
            for column in range(0, labels, WIDTH):
                price = load(whole, row, column) * fraction - load(offer, row, column)
                store(on_side, row, column, price)
                store(joint, row, column, load(joint, row, column) - price)


@kernel
def _reprice_own_terms(
    terms: Terms, one: int, two: int, temperature: float, joint: Floats, offer: Floats
) -> None:
    """Set the prices that cluster `one` receives for sharing a slot with each place of `two`.

    A label is a candidate with a range of harm. `joint[label of two, label of one]` is what the two
    can earn together, and `offer` is what a label of `one` can earn beside a place, unpriced. The
    price is that of (c). The soft maximum of `joint` / 2 at T is half that of `joint` at 2 T.

    `terms.board` gets each label's chance of sharing a slot with each label of `two`. The parts and
    totals of `one` are updated, and `offer` is overwritten.
    """
    prices, starts, places = terms.prices[one, two], terms.starts[two], terms.distinct[two]
    chances, labels = terms.board[one, two], len(joint)
    for column in range(0, labels, WIDTH):
        for place in range(places):
            with_place = soft_max(joint, starts[place], starts[place + 1], column, 2 * temperature)
            store(prices, place, column, with_place * 0.5 - load(offer, place, column))
            store(offer, place, column, with_place)
        with_any = soft_max(offer, as_variable(0), places, column, 2 * temperature)
        for label in range(labels):
            log2_chance = (load(joint, label, column) - with_any) * (0.5 / temperature)
            store(chances, label, column, exp2(larger(log2_chance, _LEAST_LOG2_CHANCE)))
    _update_parts(terms, one, two, temperature)


@kernel
def _update_parts(terms: Terms, one: int, two: int, temperature: float) -> None:
    """Work out again what cluster `two` adds to the earnings of the candidates of `one`, in place.

    For each chord, a line above a candidate's success, that is the soft maximum over the places of
    `two` of price − slope × harm. It goes to `terms.parts`, and `terms.totals` moves by the change.
    """
    totals, parts, slopes = terms.totals[one], terms.parts[one, two], terms.slope[one]
    prices, harm = terms.prices[one, two], terms.harm[one, two]
    for chord in range(len(totals)):
        for column in range(0, totals.shape[1], WIDTH):
            slope, top, odds = load(slopes, chord, column), spread(NOTHING), spread(0)
            for place in range(terms.distinct[two]):
                gain = load(prices, place, column) - _loss(slope, load(harm, place, column))
                top = larger(top, gain)
            for place in range(terms.distinct[two]):
                gain = load(prices, place, column) - _loss(slope, load(harm, place, column))
                odds = odds + exp2((gain - top) * (1 / temperature))
            part = top + log2(odds) * temperature
            change = part - load(parts, chord, column)
            store(totals, chord, column, load(totals, chord, column) + change)
            store(parts, chord, column, part)


@inline_kernel
def _loss(slope: Floats, harm: Floats) -> Floats:
    """Return what this harm takes off a line above the success: slope × harm, up to `_MAX_LOSS`."""
    return smaller(slope * harm, _MAX_LOSS)
