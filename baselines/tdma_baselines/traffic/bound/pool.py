"""For each slot, a pool of good columns: the entries that its clusters might send together.

The search for prices weighs only these. No bound depends on the pool being complete.

A column's value is Σ (success × gain − price) over its entries, where an entry's *gain* is w − v
in the proof of `dual`. As the prices move, `grow` drops the columns that have fallen far behind
and finds new ones by hill-climbing. Its small steps take only the arrays that they read, since
Numba counts a reference to each array in each call.
"""

from typing import NamedTuple

import numpy as np

from tdma_baselines.search.climbing import climb_column
from tdma_baselines.search.problem import ITEM, AssignmentProblem, values_with_each
from tdma_baselines.traffic.lives import Lives
from tdma_baselines.traffic.radios import SlotRadios, tune
from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.support.compiled import inline_kernel, kernel

# These three are in temperatures.
_KEPT = 60  # below the best column. With fewer columns, a descent runs off where none is listed.
_NEAR = 2  # below the top of a climb, for a neighbour to be listed too
_SHAKE = 3  # the width of the noise on the prices

_WORST_LOSS = 0.6  # a guess at the most of a node's success that interference takes
_REDRAWN = 0.5  # the chance that a cluster begins a shaken climb with a random sender
_DRAWS_APART = 7919  # between the places in the noise at which two slots begin
_MOST_ENTRIES = 8_000_000  # of all pools, where long horizons would otherwise take gigabytes


class Pool(NamedTuple):
    """The columns that are listed for each slot, each in a row of its own."""

    entries: Ints  # (slots, room, clusters): what each cluster sends
    success: Floats  # (slots, room, clusters): the success chance of that, beside the others
    listed: Ints  # (slots): the rows in use. Silence is always on offer, and is not listed


class _Menu(NamedTuple):
    """The one packet that each node would send. A climb chooses among nodes, not packets."""

    alone: Floats  # (items): the packet's gain × its success in an otherwise empty slot
    prices: Floats  # (items): the packet's price, or infinite if the node has none worth sending
    entry: Ints  # (items): the packet's entry, or else the silence


def empty_pool(slots: int, clusters: int, room: int) -> Pool:
    """Return an empty pool of columns for each slot, with `room` for so many in each.

    The room is cut so that all hold at most `_MOST_ENTRIES` numbers, but it is never under 4.
    """
    shape = (slots, max(min(room, _MOST_ENTRIES // (slots * clusters)), 4), clusters)
    return Pool(np.empty(shape, ITEM), np.empty(shape, np.float32), np.zeros(slots, np.int64))


@kernel
def add_columns(
    pool: Pool, lives: Lives, radios: SlotRadios, gains: Floats, prices: Floats, columns: Ints
) -> None:
    """Add each slot's row of `columns` to its pool, unless it is listed already.

    A full pool loses its worst column to the new one. `radios` is tuned to each slot in turn.
    """
    values = np.empty(pool.entries.shape[1])
    for slot in range(len(columns)):
        tune(radios, slot)
        _fill_values(pool, gains, prices, slot, values)
        _offer(pool, lives, radios.now, gains, prices, slot, columns[slot : slot + 1], values)


@kernel
def grow(
    pool: Pool,
    lives: Lives,
    radios: SlotRadios,
    gains: Floats,
    prices: Floats,
    temperature: float,
    climbs: int,
    noise: Floats,
    slot: int,
    max_work: int,
) -> int:
    """Renew the pools from `slot` on, until the work is spent. Returns the next slot.

    The first climb in a slot begins at its best column, and the near neighbours of its top are
    listed too. The others begin at shaken columns, with shaken prices. `noise` holds uniform draws
    from [0, 1), which the steps read in turn.

    To renew a slot's pool is to drop its poor columns, and to add those that hill-climbing finds.
    """
    radio = radios.now
    clusters, places = radio.items.shape
    size = clusters * places
    menu = _Menu(np.empty(size), np.empty(size), np.empty(size, ITEM))
    problem = AssignmentProblem(menu.alone, radio.interference_factors, radio.items, radio.fixed)
    column, found = np.empty(clusters, ITEM), np.empty((size, clusters), ITEM)
    values, scratch = np.empty(pool.entries.shape[1]), np.empty(places)
    drawn = slot * _DRAWS_APART  # where the noise is being read
    while slot < len(pool.listed) and max_work > 0:
        if radios.matrix[slot] != radios.tuned[0]:
            tune(radios, slot)
            max_work -= size * size
        top = _fill_values(pool, gains, prices, slot, values)
        best = _drop_poor_columns(pool, slot, values, top, _KEPT * temperature)
        max_work -= 10 * climbs * (lives.first[slot + 1] - lives.first[slot])
        for climb in range(climbs):
            shake = _SHAKE * temperature if climb else 0.0
            drawn = _fill_menu(menu, lives, radio.alone, gains, prices, slot, shake, noise, drawn)
            for cluster in range(clusters):
                menu.prices[radio.items[cluster, -1]] = 0.0  # silence is free

            # Choose the senders at which the climb begins.
            row = best
            if climb and pool.listed[slot]:
                row = int(_draw(noise, drawn) * pool.listed[slot])
            _copy_senders(pool.entries, lives.item, radio.items, slot, row, column)
            if climb:
                _shake_senders(radio.items, column, noise, drawn)
            drawn += 2 * clusters

            # Climb, and offer the pool what is found.
            max_work -= climb_column(problem, menu.prices, column, drawn % clusters, scratch)
            for cluster in range(clusters):
                found[0, cluster] = menu.entry[column[cluster]]
            count = 1
            if climb == 0:
                count = _add_neighbours(menu, problem, column, _NEAR * temperature, scratch, found)
            _offer(pool, lives, radio, gains, prices, slot, found[:count], values)
        slot += 1
    return slot


@inline_kernel
def _fill_values(pool: Pool, gains: Floats, prices: Floats, slot: int, values: Floats) -> float:
    """Fill `values` with the value of each column that a slot has listed. Return the highest.

    A column is what all clusters send, and its value is Σ (success chance × gain − price). The
    highest is −inf if none is listed.
    """
    top = -np.inf
    for row in range(pool.listed[slot]):
        value = 0.0
        for cluster in range(pool.entries.shape[2]):
            entry = np.uint32(pool.entries[slot, row, cluster])
            value += pool.success[slot, row, cluster] * gains[entry] - prices[entry]
        values[row], top = value, max(top, value)
    return top


@inline_kernel
def _drop_poor_columns(pool: Pool, slot: int, values: Floats, top: float, reach: float) -> int:
    """Drop a slot's columns that are more than `reach` below the `top` value.

    The rest move up, in the pool and in `values`. It returns the new row of the last column whose
    value is `top`, or -1 if there is none.
    """
    kept, best = 0, -1
    for row in range(pool.listed[slot]):
        if values[row] >= top - reach:
            if values[row] == top:
                best = kept
            values[kept] = values[row]
            for cluster in range(pool.entries.shape[2]):
                pool.entries[slot, kept, cluster] = pool.entries[slot, row, cluster]
                pool.success[slot, kept, cluster] = pool.success[slot, row, cluster]
            kept += 1
    pool.listed[slot] = kept
    return best


@inline_kernel
def _fill_menu(
    menu: _Menu,
    lives: Lives,
    success_alone: Floats,
    gains: Floats,
    prices: Floats,
    slot: int,
    shake: float,
    noise: Floats,
    drawn: int,
) -> int:
    """Overwrite `menu` with each node's best packet in this slot, if one pays even when sent alone.

    Packets are compared at a random guess of the interference factor, and each price gets noise of
    the width `shake`. The noise is read from `drawn` on, and the place that was reached is
    returned.
    """
    alone, menu_prices = menu.alone, menu.prices
    for item in range(len(alone)):
        menu.entry[item], alone[item], menu_prices[item] = len(lives.later), 0.0, np.inf
    for entry in range(lives.first[slot], lives.first[slot + 1]):
        drawn += 1
        item = lives.item[entry]
        price = prices[entry] + shake * (_draw(noise, drawn) - 0.5)
        gain = success_alone[item] * gains[entry]
        # `drawn` and `entry` rise together, so all of a node's packets get the same guess.
        factor = 1 - _WORST_LOSS * _draw(noise, drawn - entry + item)
        pays_alone = gain > max(price, 0)
        if pays_alone and factor * gain - price > factor * alone[item] - menu_prices[item]:
            menu.entry[item], alone[item], menu_prices[item] = entry, gain, price
    return drawn


@inline_kernel
def _copy_senders(
    entries: Ints, item_of_entry: Ints, items: Ints, slot: int, row: int, column: Ints
) -> None:
    """Fill `column` with each cluster's sender in `entries[slot, row]`. Row -1 is all silence."""
    silence = len(item_of_entry) - 1
    for cluster in range(len(column)):
        if row >= 0 and entries[slot, row, cluster] != silence:
            column[cluster] = item_of_entry[entries[slot, row, cluster]]
        else:
            column[cluster] = items[cluster, -1]


@inline_kernel
def _shake_senders(items: Ints, column: Ints, noise: Floats, drawn: int) -> None:
    """Give each cluster in `column`, with the chance `_REDRAWN`, a random sender or silence.

    It reads two draws of `noise` for each cluster, after the index `drawn`.
    """
    clusters, places = items.shape
    for cluster in range(clusters):
        drawn += 2
        if _draw(noise, drawn) < _REDRAWN:
            column[cluster] = items[cluster, int(_draw(noise, drawn + 1) * places)]


@inline_kernel
def _add_neighbours(
    menu: _Menu,
    problem: AssignmentProblem,
    column: Ints,
    reach: float,
    scratch: Floats,
    found: Ints,
) -> int:
    """Put in `found` the columns that change one sender of `column`, and lose less than `reach`.

    Row 0 of `found` must have the packets' entries for `column`, and the new rows follow it. It
    returns how many rows are in use.
    """
    clusters, places = problem.items.shape
    count = 1
    for cluster in range(clusters):
        values_with_each(problem, column, cluster, scratch)
        first, sender = cluster * places, column[cluster]
        cutoff = scratch[sender - first] - menu.prices[sender] - reach
        for item in range(first, first + places):
            if item != sender and scratch[item - first] - menu.prices[item] > cutoff:
                for other in range(clusters):
                    found[count, other] = found[0, other]
                found[count, cluster] = menu.entry[item]
                count += 1
    return count


@inline_kernel
def _draw(noise: Floats, index: int) -> float:
    """Return the uniform draw at this index of the noise, which repeats without end."""
    return noise[index % len(noise)]


@kernel
def _offer(
    pool: Pool,
    lives: Lives,
    radio: AssignmentProblem,
    gains: Floats,
    prices: Floats,
    slot: int,
    columns: Ints,
    values: Floats,
) -> None:
    """Add each of these columns of entries to a slot's pool, unless it is listed already.

    Its success chances go in the pool too, and its value in `values`. In a full pool it takes the
    row of the worst column.
    """
    clusters = columns.shape[1]
    for new in range(len(columns)):
        row = _row_for(pool.entries, slot, pool.listed[slot], values, columns, new)
        if row < 0:
            continue
        pool.listed[slot], values[row] = max(pool.listed[slot], row + 1), 0.0
        for cluster in range(clusters):
            entry = columns[new, cluster]
            item = lives.item[entry]
            success = radio.alone[item]
            for other in range(clusters):
                success *= radio.interference_factors[lives.item[columns[new, other]], item]
            pool.entries[slot, row, cluster], pool.success[slot, row, cluster] = entry, success
            values[row] += pool.success[slot, row, cluster] * gains[entry] - prices[entry]


@inline_kernel
def _row_for(entries: Ints, slot: int, listed: int, values: Floats, columns: Ints, new: int) -> int:
    """Return the row of a slot's pool for `columns[new]`: a free one, or else the worst.

    It returns -1 if that column is listed already.
    """
    clusters, worst = columns.shape[1], 0
    for row in range(listed):
        same = 0
        while same < clusters and entries[slot, row, same] == columns[new, same]:
            same += 1
        if same == clusters:
            return -1
        worst = row if values[row] < values[worst] else worst
    return listed if listed < len(values) else worst
