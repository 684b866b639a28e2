"""The bound on traffic at given prices, by an exact search of every slot.

Give packet i a price f[i, t] ≥ 0 for each slot of its life, and let v[i, t] be the sum of its
prices after slot t. With w its worth and p its success chance beside the others chosen,

    bound = Σ f[i, t] + Σ_t max Σ_i (p_i (w_i − v[i, t]) − f[i, t]),

the maximum being over one live packet or none in each cluster. To see why, credit each sending
with p·w + (arrived − p)·v, whose mean is that of the worth delivered. It equals

    (p (w − v) − f) + (f + arrived · v).

In each slot the first parts add up to at most the maximum. For each packet the second parts add up
to at most its prices, since nothing is sent after it has arrived. So no episode's credit is above
the bound, whatever the policy knows. Where links change, p is that of the slot's own table. Links
never depend on actions, so nothing else differs, and the policy may know every table.

Bounding a policy that knows the future, with a penalty whose mean is zero, follows Brown, Smith and
Sun, "Information relaxations and duality in stochastic dynamic programs", 2010.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from tdma_baselines.search.deadline import Deadline
from tdma_baselines.search.problem import ITEM, AssignmentProblem, rounding_allowance
from tdma_baselines.search.slot_search import SlotLookups, SlotSearch, SlotStack, best_column
from tdma_baselines.traffic.lives import Lives, fill_gains, first_prices, radio_of
from tdma_baselines.traffic.radios import radios_of
from tdma_gym.envs.traffic.record import Sendings
from tdma_gym.errors import InputError
from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.support.compiled import kernel
from tdma_gym.support.limits import MAX_CANDIDATES
from tdma_gym.traffic.instance import Instance

_SLICES_IN_ONE_GO = 50  # a slot that needs more is searched again, in slices
_MOST_KEPT = 10_000_000  # factors of interference, in the searches that are kept for the next value


class QueuesTooLongError(InputError):
    """A node has more packets worth a look in one slot than the search's tables can hold."""


class DualFunction:
    """The bound for some clusters, as if all others were silent.

    Attributes:
        columns: (slots, clusters): the best entries that the last `value` found in each slot.
    """

    def __init__(self, instance: Instance, lives: Lives, clusters: Sequence[int]) -> None:
        self._instance, self._lives, self._clusters = instance, lives, clusters
        self.radios = radios_of(instance, lives, clusters)
        self._alone = self.radios.alone_by_entry(lives)
        self._searches: dict[tuple[int, int], tuple[AssignmentProblem, SlotSearch]] = {}
        self.columns = np.empty((len(lives.first) - 1, len(clusters)), ITEM)

    def value(self, prices: Floats, deadline: Deadline) -> float | None:
        """At `prices`, one for each entry and 0 for the silence. None if time ran out."""
        lives, gains = self._lives, np.empty(len(prices))
        fill_gains(lives, prices, gains)
        layer, depth = np.empty(len(prices), np.int64), np.zeros(len(self.columns), np.int64)
        slot = 0
        for work in deadline.slices():
            slot = _rank_rivals(lives, self._alone, gains, prices, layer, depth, slot, work)
            if slot == len(depth):
                break
        else:
            return None
        tops = np.zeros(len(depth))
        self.columns[:] = len(lives.later)
        if len(self._clusters) == 1:  # nothing interferes, so there is nothing to search
            _best_alone(lives, self._alone, gains, prices, self.columns, tops)
        else:
            for index, (layers, slots) in enumerate(self._alike(depth)):
                if index and self._instance.changing_links and deadline.expired():
                    return None
                if not self._search(layers, slots, gains, prices, layer, tops, deadline):
                    return None
        total = float(prices.sum() + tops.sum())
        return total + rounding_allowance(total, float(lives.worth.sum()))

    def _alike(self, depth: Ints) -> Iterator[tuple[int, Ints]]:
        """The slots that one search serves: they have the same table, and need as many layers."""
        busy = np.flatnonzero(depth > 0)
        layers = 2 ** np.ceil(np.log2(depth[busy])).astype(int)
        kind = layers * len(depth) + self.radios.table[busy]
        order = kind.argsort(kind="stable")
        for same in np.split(order, np.flatnonzero(np.diff(kind[order])) + 1) if len(busy) else ():
            yield int(layers[same[0]]), busy[same]

    def _search(
        self,
        layers: int,
        slots: Ints,
        gains: Floats,
        prices: Floats,
        layer: Ints,
        tops: Floats,
        deadline: Deadline,
    ) -> bool:
        """Search slots of one table, in which no node has more than `layers` rival packets."""
        problem, search = self._layered(layers, slots[0])
        size = len(problem.alone)
        entry_at, alone, fees = np.empty(size, ITEM), np.empty(size), np.empty(size)
        offer = (self._lives, gains, prices, layer, layers, problem, entry_at, alone, fees)
        done = 0
        for work in deadline.slices():
            budget = (work, _SLICES_IN_ONE_GO * work)
            done, stuck = _search_slots(
                *offer, search.tables, search.stack, slots, done, *budget, self.columns, tops
            )
            if stuck:
                long_search = SlotSearch(problem._replace(alone=alone), [])
                column, top, finished = long_search.best(fees, np.empty((1, 0), ITEM), deadline)
                if not finished:
                    return False
                self.columns[slots[done]], tops[slots[done]] = entry_at[column[0]], top[0]
                done += 1
            if done == len(slots):
                return True
        return False

    def _layered(self, layers: int, slot: int) -> tuple[AssignmentProblem, SlotSearch]:
        key = layers, int(self.radios.table[slot])
        if key in self._searches:
            return self._searches[key]
        if layers > 1 and layers * len(self.radios.now.alone) > MAX_CANDIDATES:
            raise QueuesTooLongError(
                f"a node holds over {layers // 2} packets that compete for one slot, which is "
                "beyond exact search: pass the bound's blocks"
            )
        net = self._instance.network_in(self._lives.slot[slot])
        problem = radio_of(net, self._clusters, layers)
        search = SlotSearch(problem, [])
        if len(self._searches) * problem.interference_factors.size < _MOST_KEPT:
            self._searches[key] = problem, search
        return problem, search


class Credit:
    """An episode's Σ p·w + (arrived − p)·v: the worth delivered, less most fading noise."""

    def __init__(self, instance: Instance, prices: Floats) -> None:
        starts = first_prices(instance.traffic)
        self._worth, self._later = instance.worth, np.empty(len(prices))
        self._offset = (
            starts[:-1] - instance.traffic.release
        )  # from a slot to a packet's price in it
        _sum_later(starts, prices, self._later)

    def __call__(self, sent: Sendings) -> float:
        later = self._later[self._offset[sent.packet] + sent.slot]
        expected = sent.success @ self._worth[sent.packet]
        # No bound is above all the worth, so only rounding could take a credit there.
        return float(min(expected + (sent.arrived - sent.success) @ later, self._worth.sum()))


@kernel
def _sum_later(starts: Ints, prices: Floats, later: Floats) -> None:
    for packet in range(len(starts) - 1):
        total = 0.0
        for position in range(starts[packet + 1] - 1, starts[packet] - 1, -1):
            later[position] = total
            total += prices[position]


@kernel
def _rank_rivals(
    lives: Lives,
    alone: Floats,
    gains: Floats,
    prices: Floats,
    layer: Ints,
    depth: Ints,
    slot: int,
    max_work: int,
) -> int:
    """Number each node's packets that may be in a best slot; the others get -1.

    One that earns nothing even alone is no better than silence. Nor is one needed if another of
    its node gains as much at no higher price. `depth` gets each slot's most at one node.
    This is a slice: it returns the next slot.
    """
    while slot < len(depth) and max_work > 0:
        start, stop = lives.first[slot], lives.first[slot + 1]
        max_work -= 1 + 30 * (stop - start)
        while start < stop:
            end = start + 1
            while end < stop and lives.item[end] == lives.item[start]:
                end += 1
            rivals, most = 0, 0.0
            for offset in _cheapest_first(prices[start:end]):
                entry = start + offset
                layer[entry] = -1
                if gains[entry] > most and alone[entry] * gains[entry] > prices[entry]:
                    layer[entry], rivals, most = rivals, rivals + 1, gains[entry]
            depth[slot], start = max(depth[slot], rivals), end
        slot += 1
    return slot


@kernel
def _cheapest_first(prices: Floats) -> Ints:
    """Shell sort: NumPy's `argsort` takes Numba seconds to compile."""
    order, gap = np.arange(len(prices)), len(prices)
    while gap > 1:
        gap = max(gap * 5 // 11, 1)
        for last in range(gap, len(order)):
            moved, at = order[last], last
            while at >= gap and prices[order[at - gap]] > prices[moved]:
                order[at], at = order[at - gap], at - gap
            order[at] = moved
    return order


@kernel
def _best_alone(
    lives: Lives, alone: Floats, gains: Floats, prices: Floats, columns: Ints, tops: Floats
) -> None:
    for slot in range(len(tops)):
        for entry in range(lives.first[slot], lives.first[slot + 1]):
            value = alone[entry] * gains[entry] - prices[entry]
            if value > tops[slot]:
                columns[slot, 0], tops[slot] = entry, value


@kernel
def _search_slots(
    lives: Lives,
    gains: Floats,
    prices: Floats,
    layer: Ints,
    layers: int,
    problem: AssignmentProblem,
    entry_at: Ints,
    alone: Floats,
    fees: Floats,
    tables: SlotLookups,
    stack: SlotStack,
    slots: Ints,
    done: int,
    max_work: int,
    max_slot_work: int,
    columns: Ints,
    tops: Floats,
) -> tuple[int, bool]:
    """A slice. Returns how many slots are done, and whether the next proved too long for one go.

    `entry_at`, `alone` and `fees` then describe that slot, by the items of `problem`.
    """
    clusters, places = problem.items.shape
    single = (places - 1) // layers + 1  # places of a cluster without layers
    column = np.empty(clusters, ITEM)
    while done < len(slots) and max_work > 0:
        slot = slots[done]
        entry_at[:], alone[:], fees[:] = len(lives.later), 0.0, np.inf
        for cluster in range(clusters):
            fees[problem.items[cluster, places - 1]] = 0.0
        for entry in range(lives.first[slot], lives.first[slot + 1]):
            if layer[entry] >= 0:
                cluster, member = divmod(lives.item[entry], single)
                item = cluster * places + member * layers + layer[entry]
                entry_at[item], fees[item] = entry, prices[entry]
                alone[item] = problem.alone[item] * gains[entry]
        top, _, work = best_column(tables, stack, alone, fees, 0.0, max_slot_work, column)
        if work > max_slot_work:
            return done, True
        if top > 0:
            tops[slot] = top
            for cluster in range(clusters):
                columns[slot, cluster] = entry_at[column[cluster]]
        done, max_work = done + 1, max_work - work
    return done, False
