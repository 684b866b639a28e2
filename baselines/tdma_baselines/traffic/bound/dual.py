"""The bound on traffic at given prices, by an exact search of every slot.

Give packet i a price f[i, t] ≥ 0 for each slot of its life, and let v[i, t] be the sum of its
prices after slot t. With w its worth and p its success chance beside the others chosen,

    bound = Σ f[i, t] + Σ_t max Σ_i (p_i (w_i − v[i, t]) − f[i, t]),

the maximum being over one live packet or none in each cluster. To see why, credit each sending
with p·w + (arrived − p)·v, whose mean is that of the worth delivered. It equals

    (p (w − v) − f) + (f + arrived · v).

In each slot the first parts add up to at most the maximum. For each packet the second parts add up
to at most its prices, since nothing is sent after it has arrived. So no episode's credit is above
the bound, whatever the policy knows. Where links change, p is that of the slot's own SNR matrix.
Links never depend on actions, so nothing else differs, and the policy may know every matrix.

Bounding a policy that knows the future, with a penalty whose mean is zero, follows Brown, Smith and
Sun, "Information relaxations and duality in stochastic dynamic programs", 2010.

The search for a slot's maximum chooses among items, and a node may have several packets that could
be in it: its *rivals*. So each node is listed several times over, in *layers*, one for each rival.
An *entry* is a packet in one slot of its life, and has a price of its own.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from tdma_baselines.search.deadline import Deadline
from tdma_baselines.search.problem import ITEM, AssignmentProblem, rounding_allowance
from tdma_baselines.search.slot_search import SlotLookups, SlotSearch, SlotStack, best_column
from tdma_baselines.traffic.lives import Lives, fill_gains, first_prices, radio_of
from tdma_baselines.traffic.radios import radios_of
from tdma_gym.envs.traffic.record import Sendings
from tdma_gym.errors import InputError
from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.support.compiled import inline_kernel, kernel
from tdma_gym.support.limits import MAX_CANDIDATES
from tdma_gym.traffic.instance import Instance

_SLICES_IN_ONE_GO = 50  # a slot that needs more is searched again, in slices
_MOST_KEPT = 10_000_000  # interference factors, in the searches that are kept for the next value


class QueuesTooLongError(InputError):
    """A node has more packets worth a look in one slot than the search's lookups can hold."""


class _PricedEntries(NamedTuple):
    """The entries at given prices. Each array has a number for each entry, and for the silence."""

    lives: Lives
    alone: Floats  # p in an otherwise empty slot
    gains: Floats  # w − v
    prices: Floats  # f
    layer: Ints  # its number among its node's rivals in the slot, or -1 if it is none of them


class _LayeredSearch(NamedTuple):
    """The exact search of a slot in which each node has so many items, one for each layer."""

    layers: int
    radio: AssignmentProblem
    lookups: SlotLookups
    stack: SlotStack


class _SlotOffer(NamedTuple):
    """What one slot offers to a `_LayeredSearch`. Each array is (items)."""

    entry: Ints  # the rival that the item stands for, or else the silence
    alone: Floats  # p (w − v) in an otherwise empty slot
    prices: Floats  # infinite for a node's item that stands for no rival


class _Maxima(NamedTuple):
    """The maximum of each slot, and the entries that reach it. Both begin at silence."""

    values: Floats  # (slots)
    columns: Ints  # (slots, clusters)


class DualFunction:
    """The bound as a function of the prices, for some clusters, as if all others were silent.

    Attributes:
        radios: Those of the slots, for these clusters.
        columns: (slots, clusters): the best entries that the last `value` found in each slot.
    """

    def __init__(self, instance: Instance, lives: Lives, clusters: Sequence[int]) -> None:
        """Set up these clusters' success chances in each slot, and room for what searches find."""
        self._instance, self._lives, self._clusters = instance, lives, clusters
        self.radios = radios_of(instance, lives, clusters)
        self._alone = self.radios.alone_by_entry(lives)
        self._searches: dict[tuple[int, int], _LayeredSearch] = {}  # by layers and SNR matrix
        self.columns = np.empty((len(lives.first) - 1, len(clusters)), ITEM)

    def value(self, prices: Floats, deadline: Deadline) -> float | None:
        """Return the bound at these prices, or None if time ran out.

        There is a price for each packet in each slot of its life, and then 0 for the silence. It
        overwrites `columns` with each slot's best packets, and raises `QueuesTooLongError` if a
        node has too many packets for the exact search.
        """
        lives, slots = self._lives, len(self.columns)
        gains, layer = np.empty(len(prices)), np.empty(len(prices), np.int64)
        fill_gains(lives, prices, gains)
        entries = _PricedEntries(lives, self._alone, gains, prices, layer)

        most_rivals, slot = np.zeros(slots, np.int64), 0
        for work in deadline.slices():
            slot = _rank_rivals(entries, most_rivals, slot, work)
            if slot == slots:
                break
        else:
            return None

        self.columns[:] = len(lives.later)  # the silence
        maxima = _Maxima(np.zeros(slots), self.columns)
        if len(self._clusters) == 1:  # nothing interferes, so there is nothing to search
            _best_alone(entries, maxima)
        else:
            for index, (layers, alike) in enumerate(self._alike_slots(most_rivals)):
                if index and self._instance.changing_links and deadline.expired():
                    return None
                if not self._search(layers, alike, entries, maxima, deadline):
                    return None
        total = float(prices.sum() + maxima.values.sum())
        return total + rounding_allowance(total, float(lives.worth.sum()))

    def _alike_slots(self, most_rivals: Ints) -> Iterator[tuple[int, Ints]]:
        """Yield (layers, slots) for each set of slots that one search can serve.

        `most_rivals` has, for each slot, the most packets that are worth trying at one node. The
        layers are the least power of two that is no smaller. The slots of a set have the same
        layers and SNR matrix. A slot with no such packet is left out.
        """
        busy = np.flatnonzero(most_rivals > 0)
        if not len(busy):
            return
        layers = 2 ** np.ceil(np.log2(most_rivals[busy])).astype(int)
        kind = layers * len(most_rivals) + self.radios.matrix[busy]
        order = kind.argsort(kind="stable")
        for same in np.split(order, np.flatnonzero(np.diff(kind[order])) + 1):
            yield int(layers[same[0]]), busy[same]

    def _search(
        self, layers: int, slots: Ints, entries: _PricedEntries, maxima: _Maxima, deadline: Deadline
    ) -> bool:
        """Search these slots exactly, and put each one's best value and packets in `maxima`.

        The slots share an SNR matrix, and no node has more than `layers` packets worth trying. It
        returns whether it ended in time, and raises `QueuesTooLongError` for too many layers.
        """
        search = self._layered_search(layers, slots[0])
        items = len(search.radio.alone)
        offer = _SlotOffer(np.empty(items, ITEM), np.empty(items), np.empty(items))
        done = 0
        for work in deadline.slices():
            searched, is_stuck = _search_slots(
                search, entries, slots[done:], offer, maxima, work, _SLICES_IN_ONE_GO * work
            )
            done += searched
            if is_stuck:
                if not _search_long_slot(search.radio, slots[done], offer, maxima, deadline):
                    return False
                done += 1
            if done == len(slots):
                return True
        return False

    def _layered_search(self, layers: int, slot: int) -> _LayeredSearch:
        """Return an exact search for this slot's SNR matrix, with `layers` packets at each node.

        Searches are cached up to a limit on memory. It raises `QueuesTooLongError` if so many
        layers give more than `MAX_CANDIDATES` items.
        """
        key = layers, int(self.radios.matrix[slot])
        if key in self._searches:
            return self._searches[key]
        if layers > 1 and layers * len(self.radios.now.alone) > MAX_CANDIDATES:
            raise QueuesTooLongError(
                f"a node holds over {layers // 2} packets that compete for one slot, which is "
                "beyond exact search: pass the bound's blocks"
            )
        net = self._instance.network_in(self._lives.slot[slot])
        radio = radio_of(net, self._clusters, layers)
        slot_search = SlotSearch(radio, [])
        search = _LayeredSearch(layers, radio, slot_search.lookups, slot_search.stack)
        if len(self._searches) * radio.interference_factors.size < _MOST_KEPT:
            self._searches[key] = search
        return search


class Credit:
    """Works out an episode's credit, which is the worth delivered less most of the fading's luck.

    It is Σ p·w + (arrived − p)·v, over all sendings.
    """

    def __init__(self, instance: Instance, prices: Floats) -> None:
        """Keep the packets' worths, and sum for each slot of a life the prices that come later."""
        starts = first_prices(instance.traffic)
        self._worth, self._later = instance.worth, np.empty(len(prices))
        # A packet's offset plus a slot is the position of its price in that slot.
        self._offset = starts[:-1] - instance.traffic.release
        _sum_later(starts, prices, self._later)

    def __call__(self, sent: Sendings) -> float:
        """Return the worth that these sendings deliver, with most of the fading's luck taken out.

        That is the episode's credit. It is capped at the worth of all packets.
        """
        later = self._later[self._offset[sent.packet] + sent.slot]
        expected = sent.success @ self._worth[sent.packet]
        # No bound is above all the worth, so only rounding could take a credit there.
        return float(min(expected + (sent.arrived - sent.success) @ later, self._worth.sum()))


@kernel
def _sum_later(starts: Ints, prices: Floats, later: Floats) -> None:
    """Fill `later` with, for each price, the sum of its packet's prices in later slots."""
    for packet in range(len(starts) - 1):
        total = 0.0
        for position in range(starts[packet + 1] - 1, starts[packet] - 1, -1):
            later[position] = total
            total += prices[position]


@kernel
def _rank_rivals(entries: _PricedEntries, most_rivals: Ints, slot: int, max_work: int) -> int:
    """Fill `entries.layer`: number each node's packets that may be in a best slot, from 0.

    The others get -1. One that earns nothing even alone is no better than silence. Nor is one
    needed if another of its node gains as much at no higher price. `most_rivals` gets each slot's
    most at one node.

    This is a slice: it begins at `slot`, and returns the next slot once the work is spent.
    """
    lives, alone, gains, prices, layer = entries
    while slot < len(most_rivals) and max_work > 0:
        start, stop = lives.first[slot], lives.first[slot + 1]
        max_work -= 1 + 30 * (stop - start)
        while start < stop:
            end = start + 1  # one node has the entries from `start` to `end`
            while end < stop and lives.item[end] == lives.item[start]:
                end += 1
            rivals, best_gain = 0, 0.0
            for offset in _cheapest_first(prices[start:end]):
                entry = start + offset
                layer[entry] = -1
                if gains[entry] > best_gain and alone[entry] * gains[entry] > prices[entry]:
                    layer[entry] = rivals
                    rivals += 1
                    best_gain = gains[entry]
            most_rivals[slot] = max(most_rivals[slot], rivals)
            start = end
        slot += 1
    return slot


@kernel
def _cheapest_first(prices: Floats) -> Ints:
    """Return the indices that sort these prices, from the lowest up.

    It is a Shell sort, since NumPy's `argsort` takes Numba seconds to compile.
    """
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
def _best_alone(entries: _PricedEntries, maxima: _Maxima) -> None:
    """Put each slot's best packet and its value in `maxima`, where there is a single cluster.

    The value is success chance × gain − price. A slot stays as it is if no packet beats it.
    """
    lives, alone, gains, prices, _ = entries
    for slot in range(len(maxima.values)):
        for entry in range(lives.first[slot], lives.first[slot + 1]):
            value = alone[entry] * gains[entry] - prices[entry]
            if value > maxima.values[slot]:
                maxima.values[slot], maxima.columns[slot, 0] = value, entry


@kernel
def _search_slots(
    search: _LayeredSearch,
    entries: _PricedEntries,
    slots: Ints,
    offer: _SlotOffer,
    maxima: _Maxima,
    max_work: int,
    max_slot_work: int,
) -> tuple[int, bool]:
    """Put each slot's best value and packets in `maxima`, in turn, until the work is spent.

    The value is Σ (success chance × gain − price). It returns how many slots are done, and whether
    the next is *stuck*: it needs more than `max_slot_work`. `offer` is overwritten for each slot,
    and then has the stuck slot's candidates.
    """
    column = np.empty(len(search.radio.items), ITEM)
    done = 0
    while done < len(slots) and max_work > 0:
        slot = slots[done]
        _fill_offer(offer, entries, slot, search.radio, search.layers)
        # The cutoff is 0, which is the value of silence.
        value, _, work = best_column(
            search.lookups, search.stack, offer.alone, offer.prices, 0.0, max_slot_work, column
        )
        if work > max_slot_work:
            return done, True
        if value > 0:  # or else silence is best
            maxima.values[slot] = value
            for cluster in range(len(column)):
                maxima.columns[slot, cluster] = offer.entry[column[cluster]]
        done += 1
        max_work -= work
    return done, False


@inline_kernel
def _fill_offer(
    offer: _SlotOffer, entries: _PricedEntries, slot: int, radio: AssignmentProblem, layers: int
) -> None:
    """Overwrite `offer` with the packets that the exact search may choose from in this slot.

    In `radio` each node has `layers` items, one for each of its packets that is worth trying, in
    the order of `entries.layer`. Such an item gets its packet's entry, price, and gain × success
    chance alone. Silence is free, and every other item is barred by an infinite price.
    """
    lives = entries.lives
    clusters, places = radio.items.shape
    unlayered_places = (places - 1) // layers + 1
    offer.entry[:], offer.alone[:], offer.prices[:] = len(lives.later), 0.0, np.inf
    for cluster in range(clusters):
        offer.prices[radio.items[cluster, places - 1]] = 0.0  # silence is free
    for entry in range(lives.first[slot], lives.first[slot + 1]):
        if entries.layer[entry] >= 0:
            cluster, place = divmod(lives.item[entry], unlayered_places)
            item = cluster * places + place * layers + entries.layer[entry]
            offer.entry[item] = entry
            offer.alone[item] = radio.alone[item] * entries.gains[entry]
            offer.prices[item] = entries.prices[entry]


def _search_long_slot(
    radio: AssignmentProblem, slot: int, offer: _SlotOffer, maxima: _Maxima, deadline: Deadline
) -> bool:
    """Put one slot's best value and packets in `maxima`, by a search that a deadline can stop.

    `offer` has the slot's candidates. It returns whether the search ended in time, and otherwise
    changes nothing.
    """
    search = SlotSearch(radio._replace(alone=offer.alone), [])
    columns, values, finished = search.best(offer.prices, np.empty((1, 0), ITEM), deadline)
    if finished:
        maxima.values[slot], maxima.columns[slot] = values[0], offer.entry[columns[0]]
    return finished
