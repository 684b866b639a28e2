"""The lengths of table that are worth trying where clocks run free.

A short table leaves each device few cells, but crowds its slots. Between two lengths the crowding
does not fall evenly: it jumps up whenever the length passes a point at which some nodes need one
more cell. So we take the least crowded length from each of some bands, which grow in width.
"""

import math

import numpy as np

from tdma_baselines.planning.free_running import FreeRunningSite
from tdma_gym.cells import MAX_LENGTH
from tdma_gym.support.arrays import Ints

_BAND = 1.25  # the ratio of a band's longest length to its shortest
_MOST_CELLS = 512  # at one sink, unless no length has fewer
_LENGTHS_WEIGHED = 600  # which are spaced evenly in their logarithm
_LONGEST_IN_ANY_CASE, _SLOTS_FOR_A_NODE = 256, 10


def lengths_to_try(site: FreeRunningSite) -> tuple[list[int], list[int]]:
    """Return the preferred lengths and the others. Each list rises from the least with room.

    With hopping, a length is preferred if it shares no factor with that of the sequence, since each
    cell then visits every channel. Where the powers change with the slot, the others are multiples
    of the sequence's length, which let a cell keep to a good channel.
    """
    sequence = len(site.links.channels) if site.links else 1
    lengths = _lengths_weighed(site)
    shares_a_factor = np.gcd(lengths, sequence) > 1
    others = lengths[shares_a_factor]
    if len(site.tables) > 1:
        multiples = np.unique(lengths // sequence * sequence)
        others = multiples[multiples > site.beacon_slots]
    return _best_of_each_band(site, lengths[~shares_a_factor]), _best_of_each_band(site, others)


def _lengths_weighed(site: FreeRunningSite) -> Ints:
    longest = max(_LONGEST_IN_ANY_CASE, _SLOTS_FOR_A_NODE * site.net.nodes, 8 * site.beacon_slots)
    spread = np.geomspace(site.beacon_slots + 1, min(longest, MAX_LENGTH), _LENGTHS_WEIGHED)
    return np.unique(np.rint(spread).astype(np.int64))


def _best_of_each_band(site: FreeRunningSite, lengths: Ints) -> list[int]:
    if not len(lengths):
        return []
    fewest = _cells_of_nodes(site, lengths, site.fewest_tries)
    at_sinks = [
        fewest[:, site.net.cluster == sink].sum(axis=1) for sink in range(site.net.clusters)
    ]
    most_cells = np.max(at_sinks, axis=0)
    busiest = most_cells / (lengths - site.beacon_slots)
    # If no length has room, those that come nearest still give a table to show.
    has_room = busiest <= 1 if busiest.min() <= 1 else busiest <= _BAND * busiest.min()
    has_room &= most_cells <= max(_MOST_CELLS, 2 * most_cells[has_room].min())
    # Interference may cost a node one more try, so a length is better if that needs no more cells.
    with_a_spare_try = _cells_of_nodes(site, lengths, site.fewest_tries + 1)
    crowding = (fewest + with_a_spare_try).sum(axis=1) / (lengths - site.beacon_slots)

    lengths, crowding = lengths[has_room], crowding[has_room]
    band = np.floor(np.log(lengths / lengths[0]) / math.log(_BAND))
    return [int(lengths[band == one][crowding[band == one].argmin()]) for one in np.unique(band)]


def _cells_of_nodes(site: FreeRunningSite, lengths: Ints, tries: Ints) -> Ints:
    """Return (lengths, nodes): the evenly spread cells that give each node so many tries.

    A node that fails even alone is counted with one cell.
    """
    in_a_window = site.flow_counts * np.minimum(tries, site.most_tries)
    cells = np.ceil(lengths[:, None] * in_a_window / np.maximum(site.windows, 1))
    return np.where(site.lacking_db > 0, 1, cells).astype(np.int64)
