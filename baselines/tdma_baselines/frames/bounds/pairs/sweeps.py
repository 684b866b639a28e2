"""Lowering the bound, one pair of clusters at a time.

Every maximum is softened. A term's *offer* for a pair of labels is the most that it can make with
them, their own price left out. New prices for a pair of clusters give each term a share of the
offers' sum, in proportion to its temperature. The terms then agree on how likely each pair of
labels is.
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
from tdma_gym.support.compiled import as_variable, kernel

_WORST = 30.0  # losses are cut off here, so that a barred pair does not swamp single precision


class Terms(NamedTuple):
    starts: Ints  # (clusters, slots + 1): each place's first label
    distinct: Ints  # (clusters): the places in use, since a cluster's silences share one
    copies: Floats  # (clusters, labels): log2 of the number of candidates that share the label
    places: Ints  # (clusters, labels)
    near: Bools  # (clusters, clusters)
    slope: Floats  # (clusters, chords, labels)
    harm: Floats  # (clusters, clusters, slots, labels): to the first's label by the second's place
    prices: Floats  # (clusters, clusters, slots, labels): of those two, in the first's term
    parts: Floats  # (clusters, clusters, chords, labels): what the second adds to a chord
    totals: Floats  # (clusters, chords, labels): a chord's height, and all its parts
    triangle_prices: Floats  # (triangles, 3, labels, labels): for i < j < k, the sides ij, ik, jk
    # (clusters, clusters, the second's labels, the first's). A sweep reads twice the product of two
    # labels' vectors here, and leaves the chance that the first has the second in its slot.
    board: Floats


@kernel
def push(table: Floats, last: Floats, momentum: float) -> None:
    for index in range(len(table)):
        now = table[index]
        table[index] = now + np.float32(momentum) * (now - last[index])
        last[index] = now


@kernel
def add_all_parts(terms: Terms, temperature: float) -> None:
    clusters = len(terms.places)
    for one in range(clusters):
        for two in range(clusters):
            if two != one:
                _add_up(terms, one, two, temperature)


@kernel
def sweep(
    terms: Terms, pairs: Ints, sides: Ints, temperature: float, triangle_temperature: float
) -> None:
    """Reprice these pairs: rows of two clusters, and the range of `sides` that lie on them."""
    slots, labels = terms.prices.shape[2:]
    most = 0
    for row in range(len(pairs)):
        most = max(most, pairs[row, 3] - pairs[row, 2])
    offers = np.empty((most, labels, labels), np.float32)
    spare = np.empty((4, labels, labels), np.float32)
    own = np.empty((2, slots, labels), np.float32)
    joint, turned, left, right = spare[0], spare[1], spare[2], spare[3]
    for row in range(len(pairs)):
        one, two, first, last = pairs[row, 0], pairs[row, 1], pairs[row, 2], pairs[row, 3]
        _own_offer(terms, one, two, temperature, own[0], left)
        _own_offer(terms, two, one, temperature, own[1], left)
        if not terms.near[one, two]:
            _pay_by_place(terms, one, two, temperature, own, left)
            continue
        _join(terms, one, two, own, joint)
        if last > first:
            for index in range(first, last):
                tables = terms.triangle_prices[sides[index] // 3]
                _triangle_offer(
                    tables,
                    sides[index] % 3,
                    triangle_temperature,
                    left,
                    right,
                    offers[index - first],
                )
            share = triangle_temperature / (2 * temperature + (last - first) * triangle_temperature)
            _pay_triangles(terms.triangle_prices, sides[first:last], offers, share, joint, left)
        scaled_transpose(joint, 1.0, turned)
        _pay_own(terms, one, two, temperature, turned, own[0])
        _pay_own(terms, two, one, temperature, joint, own[1])


@kernel
def _own_offer(
    terms: Terms, one: int, two: int, temperature: float, offer: Floats, spare: Floats
) -> None:
    """offer[place of `two`, label of `one`], less all that the label's candidate makes now."""
    totals, parts, slope = terms.totals[one], terms.parts[one, two], terms.slope[one]
    harm, starts = terms.harm[one, two], terms.starts[one, : terms.distinct[one] + 1]
    chords, labels = totals.shape
    for column in range(0, labels, WIDTH):
        store(spare, 0, column, soft_max(totals, as_variable(0), chords, column, temperature))
    soft_max_by_place(spare, starts, temperature)
    for column in range(0, labels, WIDTH):
        now = load(spare, 0, column) - load(terms.copies, one, column) * temperature
        for chord in range(chords):
            rest = load(totals, chord, column) - load(parts, chord, column) - now
            store(spare, 1 + chord, column, rest)
        for place in range(terms.distinct[two]):
            for chord in range(chords):
                loss = smaller(load(slope, chord, column) * load(harm, place, column), _WORST)
                store(spare, 1 + chords + chord, column, load(spare, 1 + chord, column) - loss)
            store(
                offer,
                place,
                column,
                soft_max(spare, 1 + chords, 1 + 2 * chords, column, temperature),
            )


@kernel
def _pay_by_place(
    terms: Terms, one: int, two: int, temperature: float, own: Floats, spare: Floats
) -> None:
    """With no triangle or square on a pair, labels add nothing to its prices but slowness."""
    labels = own.shape[2]
    for side, (cluster, other) in enumerate(((one, two), (two, one))):
        starts, offer = terms.starts[cluster, : terms.distinct[cluster] + 1], own[side]
        for place in range(terms.distinct[other]):
            for column in range(0, labels, WIDTH):
                store(spare, 0, column, load(offer, place, column))
            soft_max_by_place(spare, starts, temperature)
            for column in range(0, labels, WIDTH):
                store(offer, place, column, load(spare, 0, column))
    for side, (cluster, other) in enumerate(((one, two), (two, one))):
        prices, places = terms.prices[cluster, other], terms.places[cluster]
        for place in range(terms.distinct[other]):
            first = terms.starts[other, place]
            for label in range(labels):
                theirs = own[1 - side, np.uint32(places[label]), first]
                prices[place, label] = (theirs - own[side, place, label]) * np.float32(0.5)
        _add_up(terms, cluster, other, temperature)


@kernel
def _join(terms: Terms, one: int, two: int, own: Floats, joint: Floats) -> None:
    """joint[label of `one`, label of `two`] = their own offers, and their vectors' product."""
    labels, first, second = len(joint), own[0], own[1]
    places, other_places, board = terms.places[one], terms.places[two], terms.board[two, one]
    for label in range(labels):
        for other in range(labels):
            joint[label, other] = first[np.uint32(other_places[other]), label]
    for label in range(labels):
        for column in range(0, labels, WIDTH):
            offers = load(joint, label, column) + load(second, places[label], column)
            product = load(board, label, column)
            store(joint, label, column, offers + product)


@kernel
def _triangle_offer(
    tables: Floats, side: int, temperature: float, left: Floats, right: Floats, offer: Floats
) -> None:
    scale = DOUBLING / temperature
    if side == 0:
        scaled(tables[1], scale, left)
        scaled_transpose(tables[2], scale, right)
    elif side == 1:
        scaled(tables[0], scale, left)
        scaled(tables[2], scale, right)
    else:
        scaled_transpose(tables[0], scale, left)
        scaled(tables[1], scale, right)
    soft_product(left, right, temperature, offer)


@kernel
def _pay_triangles(
    prices: Floats, sides: Ints, offers: Floats, share: float, joint: Floats, total: Floats
) -> None:
    """Give each triangle its share, and leave the rest in `joint`."""
    labels = len(joint)
    scaled(joint, 1.0, total)
    for index in range(len(sides)):
        offer = offers[index]
        for row in range(labels):
            for column in range(0, labels, WIDTH):
                store(total, row, column, load(total, row, column) + load(offer, row, column))
    for index in range(len(sides)):
        offer, table = offers[index], prices[sides[index] // 3, sides[index] % 3]
        for row in range(labels):
            for column in range(0, labels, WIDTH):
                new = load(total, row, column) * share - load(offer, row, column)
                store(table, row, column, new)
                store(joint, row, column, load(joint, row, column) - new)


@kernel
def _pay_own(
    terms: Terms, one: int, two: int, temperature: float, joint: Floats, offer: Floats
) -> None:
    """Give `one` half of joint[label of `two`, label of `one`], and note the labels' chances."""
    prices, starts = terms.prices[one, two], terms.starts[two]
    board, labels = terms.board[one, two], len(joint)
    for column in range(0, labels, WIDTH):
        for place in range(terms.distinct[two]):
            both = soft_max(joint, starts[place], starts[place + 1], column, 2 * temperature)
            store(prices, place, column, both * 0.5 - load(offer, place, column))
            store(offer, place, column, both)
        everything = soft_max(offer, as_variable(0), terms.distinct[two], column, 2 * temperature)
        for label in range(labels):
            power = (load(joint, label, column) - everything) * (0.5 / temperature)
            store(board, label, column, exp2(larger(power, -40)))
    _add_up(terms, one, two, temperature)


@kernel
def _add_up(terms: Terms, one: int, two: int, temperature: float) -> None:
    totals, parts, slope = terms.totals[one], terms.parts[one, two], terms.slope[one]
    prices, harm = terms.prices[one, two], terms.harm[one, two]
    for chord in range(len(totals)):
        for column in range(0, totals.shape[1], WIDTH):
            steep, top, total = load(slope, chord, column), spread(NOTHING), spread(0)
            for place in range(terms.distinct[two]):
                loss = smaller(steep * load(harm, place, column), _WORST)
                top = larger(top, load(prices, place, column) - loss)
            for place in range(terms.distinct[two]):
                loss = smaller(steep * load(harm, place, column), _WORST)
                total = total + exp2((load(prices, place, column) - loss - top) * (1 / temperature))
            part = top + log2(total) * temperature
            change = part - load(parts, chord, column)
            store(totals, chord, column, load(totals, chord, column) + change)
            store(parts, chord, column, part)
