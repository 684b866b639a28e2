"""For each slot, a pool of good columns: the entries that its clusters might send together.

The search for prices weighs only these. No bound depends on the pool being complete.
"""

from typing import NamedTuple

import numpy as np

from tdma_baselines.search.climbing import climb_column
from tdma_baselines.search.problem import ITEM, Problem, values_with_each
from tdma_baselines.traffic.lives import Lives
from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.support.compiled import kernel

_KEPT = (
    60  # temperatures below the best. With fewer columns, a descent runs off where none is listed.
)
_MOST_CELLS = 8_000_000  # of all pools, where long horizons would otherwise take gigabytes


class Pool(NamedTuple):
    entries: Ints  # (slots, room, clusters)
    success: Floats  # (slots, room, clusters)
    listed: Ints  # (slots); silence is always on offer, and is not listed


def empty_pool(slots: int, clusters: int, room: int) -> Pool:
    shape = (slots, max(min(room, _MOST_CELLS // (slots * clusters)), 4), clusters)
    return Pool(np.empty(shape, ITEM), np.empty(shape, np.float32), np.zeros(slots, np.int64))


@kernel
def add_columns(
    pool: Pool, lives: Lives, radio: Problem, gains: Floats, prices: Floats, columns: Ints
) -> None:
    """Offer each slot its row of `columns`."""
    values = np.empty(pool.entries.shape[1])
    for slot in range(len(columns)):
        _weigh(pool, gains, prices, slot, np.inf, values)
        _offer(pool, lives, radio, gains, prices, slot, columns[slot], values)


@kernel
def grow(
    pool: Pool,
    lives: Lives,
    radio: Problem,
    gains: Floats,
    prices: Floats,
    temperature: float,
    climbs: int,
    noise: Floats,
    slot: int,
    max_work: int,
) -> int:
    """Drop columns that are far from the best, and climb to new ones. Returns the next slot.

    The first climb begins at the best column, and its near neighbours are kept too. The others
    begin at shaken columns, with prices shaken by about `temperature`. `noise` is in [0, 1).
    """
    clusters, places = radio.items.shape
    size, silence = clusters * places, len(lives.later)
    alone, fees, entry_at = np.empty(size), np.empty(size), np.empty(size, ITEM)
    column, entries = np.empty(clusters, ITEM), np.empty(clusters, ITEM)
    values, swapped = np.empty(pool.entries.shape[1]), np.empty(places)
    problem = Problem(alone, radio.spared, radio.items, radio.fixed)
    drawn = slot * 7919
    while slot < len(pool.listed) and max_work > 0:
        best = _weigh(pool, gains, prices, slot, _KEPT * temperature, values)
        max_work -= 10 * climbs * (lives.first[slot + 1] - lives.first[slot])
        for climb in range(climbs):
            entry_at[:], alone[:], fees[:] = silence, 0.0, np.inf
            for entry in range(lives.first[slot], lives.first[slot + 1]):
                drawn += 1
                item, shake = lives.item[entry], noise[drawn % len(noise)]
                fee = prices[entry] + (3 * temperature * (shake - 0.5) if climb else 0.0)
                gain = radio.alone[item] * gains[entry]
                # A node offers one packet: the one that is best at a guess of the interference.
                guess = 1 - 0.6 * noise[(drawn - entry + item) % len(noise)]
                if gain > max(fee, 0) and guess * gain - fee > guess * alone[item] - fees[item]:
                    entry_at[item], alone[item], fees[item] = entry, gain, fee
            row = best
            if climb and pool.listed[slot]:
                row = int(noise[drawn % len(noise)] * pool.listed[slot])
            for cluster in range(clusters):
                drawn += 2
                column[cluster] = radio.items[cluster, places - 1]
                fees[column[cluster]] = 0.0
                if row >= 0 and pool.entries[slot, row, cluster] != silence:
                    column[cluster] = lives.item[pool.entries[slot, row, cluster]]
                if climb and noise[drawn % len(noise)] < 0.5:
                    place = int(noise[(drawn + 1) % len(noise)] * places)
                    column[cluster] = radio.items[cluster, place]
            max_work -= climb_column(problem, fees, column, drawn % clusters, swapped)
            for cluster in range(clusters):
                entries[cluster] = entry_at[column[cluster]]
            _offer(pool, lives, radio, gains, prices, slot, entries, values)
            for cluster in range(clusters if climb == 0 else 0):
                values_with_each(problem, column, cluster, swapped)
                first, kept = cluster * places, column[cluster]
                least = swapped[kept - first] - fees[kept] - 2 * temperature
                for item in range(first, first + places):
                    if item != kept and swapped[item - first] - fees[item] > least:
                        entries[cluster] = entry_at[item]
                        _offer(pool, lives, radio, gains, prices, slot, entries, values)
                entries[cluster] = entry_at[kept]
        slot += 1
    return slot


@kernel
def _weigh(
    pool: Pool, gains: Floats, prices: Floats, slot: int, reach: float, values: Floats
) -> int:
    """Value a slot's columns, and drop those not within `reach` of the best. Returns its row."""
    top, clusters = -np.inf, pool.entries.shape[2]
    for row in range(pool.listed[slot]):
        value = 0.0
        for cluster in range(clusters):
            entry = np.uint32(pool.entries[slot, row, cluster])
            value += pool.success[slot, row, cluster] * gains[entry] - prices[entry]
        values[row], top = value, max(top, value)
    kept, best = 0, -1
    for row in range(pool.listed[slot]):
        if values[row] >= top - reach:
            best = kept if values[row] == top else best
            values[kept] = values[row]
            for cluster in range(clusters):
                pool.entries[slot, kept, cluster] = pool.entries[slot, row, cluster]
                pool.success[slot, kept, cluster] = pool.success[slot, row, cluster]
            kept += 1
    pool.listed[slot] = kept
    return best


@kernel
def _offer(
    pool: Pool,
    lives: Lives,
    radio: Problem,
    gains: Floats,
    prices: Floats,
    slot: int,
    entries: Ints,
    values: Floats,
) -> None:
    """List a column if it is new: in place of the worst, if the pool is full."""
    count, clusters, worst = pool.listed[slot], len(entries), 0
    for row in range(count):
        same = 0
        while same < clusters and pool.entries[slot, row, same] == entries[same]:
            same += 1
        if same == clusters:
            return
        worst = row if values[row] < values[worst] else worst
    row = count if count < len(values) else worst
    pool.listed[slot], values[row] = max(count, row + 1), 0.0
    for cluster in range(clusters):
        entry = entries[cluster]
        success = radio.alone[lives.item[entry]]
        for sender in range(clusters):
            success *= radio.spared[lives.item[entries[sender]], lives.item[entry]]
        pool.entries[slot, row, cluster], pool.success[slot, row, cluster] = entry, success
        values[row] += pool.success[slot, row, cluster] * gains[entry] - prices[entry]
