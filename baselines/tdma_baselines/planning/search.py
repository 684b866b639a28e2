"""The search for a table that meets every target, and for the least change that gives one."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from fractions import Fraction

import numpy as np

from tdma_baselines.planning.shares import sure_shares
from tdma_baselines.planning.site import Site
from tdma_baselines.search.deadline import Deadline
from tdma_baselines.traffic.cycles.cycle import MAX_ENTRIES, channel_of, cycle_of
from tdma_baselines.traffic.cycles.floor_search import Costs, FloorSearch, cost_of_shortfall
from tdma_gym.cells import MAX_LENGTH, Cells
from tdma_gym.errors import InputError
from tdma_gym.links.hopping import Hopping, choose_offsets
from tdma_gym.support.arrays import Floats

_MOVES_FOR_A_CELL = 200  # at an effort of 1
_ROUNDS = 4  # at most, at each effort
_MARGIN, _MARGIN_IF_SIMULATED = 1e-4, 0.2  # in the log of a loss
_FIRST_CHANNEL, _MOST_CHANNELS = 11, 16  # of IEEE 802.15.4 at 2.4 GHz
_MOST_STRETCH = 64
_EFFORTS_FOR_ADVICE = (1, 4, 16)


class TableSearch:
    """Keeps the best table that annealing has found so far.

    Attributes:
        cells, shares: That table, and what each node is sure of with it.
    """

    cells: Cells
    shares: Floats

    def __init__(self, site: Site, seed: int) -> None:
        self._site, self._seed, self._least = site, seed, math.inf
        cycle = cycle_of(site.net, site.cycle, site.packets)
        margin = np.where(site.overlapping, _MARGIN_IF_SIMULATED, _MARGIN)
        goal = np.log1p(-np.nan_to_num(site.targets)) - margin
        # A cell changes the loss of a node with many packets but little. A node that fails even
        # alone gets only what the others leave.
        packets = np.bincount(cycle.node, minlength=site.net.nodes)
        self._strictness = np.where(site.lacking_db > 0, 0.02 * packets, packets).astype(float)
        costs = Costs(np.zeros(site.net.nodes), self._strictness, goal)
        channel = channel_of(site.net, site.links, site.cycle)
        self._search = FloorSearch(cycle, channel, costs, site.beacon_slots, seed)

    @property
    def met(self) -> bool:
        return not (self.shares < self._site.targets).any()

    def run(self, efforts: Iterable[int], deadline: Deadline, report: Callable[[], None]) -> bool:
        """Anneal with each effort in turn, until the targets are met or time is up."""
        cells = min(self._site.cells_needed.sum() + self._site.net.nodes, 10**6)
        for effort in efforts:
            moves = int(effort * _MOVES_FOR_A_CELL * cells)
            for _ in range(_ROUNDS):
                self._search.anneal(moves, deadline.part(0.9), report)
                if self._site.lacking_db.any():
                    self._search.descend(moves // 4, deadline.part(0.5))
                self._search.prune()
                shortfall = self._check(deadline)
                if self.met or deadline.expired():
                    return self.met
                # The search only guesses which packet a queue sends, so simulation corrects it.
                if not self._search.tighten((shortfall + _MARGIN_IF_SIMULATED) * (shortfall > 0)):
                    break
            if not self._site.lacking_db.any() and self._search.insist(moves, deadline.part(0.9)):
                self._search.prune()
                self._check(deadline)
                if self.met:
                    return True
        return False

    def _check(self, deadline: Deadline) -> Floats:
        """Keep the table if it is the best yet. Returns each node's shortfall, in log loss."""
        cells = self._site.cells(self._search.table)
        shares = sure_shares(self._site, cells, self._seed, deadline)
        loss = np.nan_to_num(1 - shares)
        shortfall = np.log(np.fmax(loss / (1 - self._site.targets), 1))
        if (cost := sum(map(cost_of_shortfall, shortfall, loss, self._strictness))) < self._least:
            self._least, self.cells, self.shares = cost, cells, shares
        return shortfall


def fewest_channels(
    site: Site, seed: int, deadline: Deadline, report: Callable[[], None]
) -> int | None:
    """With offsets of our choice. Each channel is taken to have the network's own powers."""

    def works(count: int, limit: Deadline) -> bool:
        hopping = Hopping(tuple(range(_FIRST_CHANNEL, _FIRST_CHANNEL + count)))
        return _is_found(replace(site, links=hopping.sample(site.net, 1)), seed, limit, report)

    links, too_few = site.links, 1
    if links and links.offsets == choose_offsets(site.net, links.channels):
        too_few = len(set(links.channels))
    return _least(works, too_few, min(site.net.clusters, _MOST_CHANNELS), deadline)


def least_stretch(
    site: Site, seed: int, deadline: Deadline, report: Callable[[], None]
) -> Fraction | None:
    """A factor for `Flows.stretched`. Whole periods stay whole; if one is not, the shortest is."""
    cycle, counts = site.cycle, np.rint(site.cycle / site.flows.period).astype(int).tolist()
    repeats = math.lcm(*counts) if all(cycle % count == 0 for count in counts) else max(counts)
    unit = Fraction(cycle, repeats)  # the slots that are stretched to a whole number

    def works(slots: int, limit: Deadline) -> bool:
        stretched = replace(site, flows=site.flows.stretched(slots / unit))
        return _is_found(stretched, seed, limit, report)

    longest = min(MAX_LENGTH, _MOST_STRETCH * cycle, MAX_ENTRIES // site.net.nodes)
    found = _least(works, math.floor(unit), longest // repeats, deadline)
    return found / unit if found else None


def _is_found(site: Site, seed: int, deadline: Deadline, report: Callable[[], None]) -> bool:
    try:
        if site.lacking_db.any() or site.overloaded:
            return False
        return TableSearch(site, seed).run(_EFFORTS_FOR_ADVICE, deadline, report)
    except InputError:  # the change has made it too large
        return False


def _least(
    works: Callable[[int, Deadline], bool], fails: int, most: int, deadline: Deadline
) -> int | None:
    """The least count above `fails` that is seen to work: by doubling, and then by halving."""
    found = None
    while fails + 1 < (found or most + 1) and not deadline.expired():
        count = (fails + found) // 2 if found else min(2 * fails, most)
        if works(count, deadline.part(0.25)):
            found = count
        else:
            fails = count
    return found
