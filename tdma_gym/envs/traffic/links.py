"""Which links each copy of an environment is playing, and their tables slot by slot.

A step needs the true powers of its senders alone, so only their rows of `Radio` are rewritten.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from tdma_gym.envs.shown import LEAST_GAIN, NATS_PER_GAIN
from tdma_gym.envs.traffic.observation import Observer
from tdma_gym.envs.traffic.state import NONE, EpisodeProgress, Radio, TrafficView, rows
from tdma_gym.links.drift import PER_WORD, Drift, advance, normals
from tdma_gym.links.matrices import Links
from tdma_gym.links.sources import LinkSource, draw_links
from tdma_gym.networks.network import Network
from tdma_gym.networks.radio import link_margin, survives_noise
from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.support.compiled import inline_kernel, kernel


class ChangingLinks:
    """A copy plays `Links`, or drift that is drawn as it goes, or its network's own powers.

    Args:
        source: For the copies that are given no links.
        delay: Slots by which the table that is shown is late.
        radio, progress, observer: The core's own.
    """

    def __init__(
        self,
        source: LinkSource,
        delay: int,
        radio: Radio,
        progress: EpisodeProgress,
        observer: Observer,
    ) -> None:
        self._source, self._delay = source, delay
        self._radio, self._progress, self._observer = radio, progress, observer
        self._tables = _Tables(len(radio.node))
        self._drift = _Drifting(source, radio, delay) if isinstance(source, Drift) else None

    def start(
        self,
        copies: Ints,
        given: Sequence[Links | None] | None,
        networks: Sequence[Network],
        rng: np.random.Generator,
    ) -> None:
        """These copies have just been given their networks and traffic."""
        drifts = np.array([one is None for one in given]) if given else np.ones(len(copies), bool)
        drifts &= self._drift is not None
        self._tables.drop(copies)
        for index in np.flatnonzero(~drifts).tolist():
            copy = int(copies[index])
            net, horizon = networks[copy], int(self._progress.horizon[copy])
            links = (given and given[index]) or draw_links(self._source, net, horizon, rng)
            if links:
                self._tables.put(copy, links, net)
        if self._drift:
            self._drift.active[copies] = drifts
            self._drift.start(copies[drifts], self._observer.view, rng)

    def tune(self, copies: Ints, actions: Ints) -> None:
        """Give the nodes that these actions choose their powers in the present slot."""
        self._tables.tune(self._radio, copies, actions, self._progress.slot)
        if self._drift:
            self._drift.tune(copies, actions, self._progress.slot)

    def show(self, copies: Ints) -> None:
        """Until there is a table to show, the observation keeps the network's own."""
        slots = np.minimum(self._progress.slot - self._delay, self._progress.horizon - 1)
        copies = copies[slots[copies] >= 0]
        self._tables.show(self._radio, self._observer, copies, slots)
        if self._drift:
            self._drift.show(self._observer.view, copies, slots)

    def of(self, copy: int, net: Network) -> Links | None:
        """All tables of the copy's current episode."""
        if self._drift and self._drift.active[copy]:
            return self._drift.links(copy, net, int(self._progress.horizon[copy]))
        return self._tables.links[copy]


class _Tables:
    """The copies that play `Links`. Kernels read all their tables from one flat array."""

    _last_put: Links | None = None  # on the class, since older pickles lack it

    def __init__(self, copies: int) -> None:
        self.links: Any = np.full(copies, None, dtype=object)
        self._active, self._threshold = rows(copies, bool), rows(copies, float)
        self._packed: tuple[Floats, Ints] | None = None

    def drop(self, copies: Ints) -> None:
        self.links[copies], self._active[copies] = None, False

    def put(self, copy: int, links: Links, net: Network) -> None:
        links.check(net)
        if links is not self._last_put:
            links.warn_of_unit(net)
            self._last_put = links
        self.links[copy], self._active[copy], self._threshold[copy] = links, True, net.threshold
        self._packed = None

    def tune(self, radio: Radio, copies: Ints, actions: Ints, slots: Ints) -> None:
        if len(copies := copies[self._active[copies]]):
            _tune_to_tables(radio, *self._tables_of(copies, slots), copies, actions)

    def show(self, radio: Radio, observer: Observer, copies: Ints, slots: Ints) -> None:
        if len(copies := copies[self._active[copies]]):
            power = np.empty((len(copies), *radio.power.shape[1:]))
            _read_tables(radio.node, *self._tables_of(copies, slots), copies, power)
            observer.show_power(copies, power)

    def _tables_of(self, copies: Ints, slots: Ints) -> tuple[Floats, Ints, Floats]:
        """The flat array, where each of these copies' table begins in it, and their thresholds."""
        if self._packed is None:
            self._packed = self._pack()
        flat, layout = self._packed
        first, cycle, size = layout[copies].T
        return flat, first + slots[copies] % cycle * size, self._threshold[copies]

    def _pack(self) -> tuple[Floats, Ints]:
        """Copies that have the same `Links` share their tables."""
        layout, end = rows(len(self.links), np.int64, 3), 0
        first_of: dict[int, int] = {}
        parts = []
        for copy in np.flatnonzero(self._active).tolist():
            snr = self.links[copy].snr
            if id(snr) not in first_of:
                first_of[id(snr)], end = end, end + snr.size
                parts.append(snr.ravel())
            layout[copy] = first_of[id(snr)], len(snr), snr[0].size
        return np.concatenate(parts), layout


class _Shifts:
    """Drift's shifts in one slot of each copy. They are by node and sink, as in its tables."""

    def __init__(self, model: Drift, copies: int, links: int) -> None:
        self.values = rows(copies, np.float32, links + PER_WORD)
        self.slot = rows(copies, np.int64)
        self._factors = model.factors()

    def reach(self, copies: Ints, slots: Ints, links: Ints, seeds: Ints) -> Floats:
        _catch_up(self.values, self.slot, copies, slots, links, seeds, self._factors, normals())
        return self.values


class _Drifting:
    """The copies that drift. A late view is the same process run again, and so needs no history."""

    def __init__(self, model: Drift, radio: Radio, delay: int) -> None:
        self._model, self._radio = model, radio
        copies, places, clusters = radio.power.shape
        self.active, self._seed = rows(copies, bool), rows(copies, np.uint64)
        self._links = rows(copies, np.int64)  # how many each has
        self._mean_power = np.zeros_like(radio.power)
        self._mean_gain = np.zeros_like(radio.power, np.float32)  # with any errors of observation
        self._true = _Shifts(model, copies, places * clusters)
        self._shown = _Shifts(model, copies, places * clusters) if delay else self._true

    def start(self, copies: Ints, view: TrafficView, rng: np.random.Generator) -> None:
        radio = self._radio
        self._seed[copies] = rng.integers(2**63, size=len(copies))
        self._links[copies] = (radio.node[copies].max(axis=1) + 1) * radio.power.shape[2]
        self._mean_power[copies], self._mean_gain[copies] = radio.power[copies], view.gain[copies]
        self._true.slot[copies] = self._shown.slot[copies] = -1

    def tune(self, copies: Ints, actions: Ints, slots: Ints) -> None:
        copies = copies[self.active[copies]]
        shifts = self._true.reach(copies, slots, self._links, self._seed)
        _tune_to_drift(self._radio, self._mean_power, shifts, copies, actions)

    def show(self, view: TrafficView, copies: Ints, slots: Ints) -> None:
        copies = copies[self.active[copies]]
        shifts = self._shown.reach(copies, slots, self._links, self._seed)
        _show_drift(view.gain, view.alone, self._radio.node, self._mean_gain, shifts, copies)

    def links(self, copy: int, net: Network, horizon: int) -> Links:
        return self._model.from_seed(net, horizon, int(self._seed[copy]))


@inline_kernel
def _read_row(
    flat: Floats, start: int, node: int, own: int, threshold: float, power: Floats
) -> None:
    """Fill `power` with a node's row of the table at `start`, as `Radio.power` has it."""
    for sink in range(len(power)):
        power[sink] = 0.0 if node == NONE else flat[start + node * len(power) + sink]
    power[own] = link_margin(power[own], threshold)


@kernel
def _tune_to_tables(
    radio: Radio, flat: Floats, starts: Ints, thresholds: Floats, copies: Ints, actions: Ints
) -> None:
    places, clusters = radio.power.shape[1:]
    for row, copy in enumerate(copies):
        for cluster in range(clusters):
            if actions[copy, cluster] > 0:
                place = cluster * (places // clusters) + actions[copy, cluster] - 1
                node, power = radio.node[copy, place], radio.power[copy, place]
                _read_row(flat, starts[row], node, cluster, thresholds[row], power)
                radio.alone[copy, place] = survives_noise(power[cluster])


@kernel
def _read_tables(
    node: Ints, flat: Floats, starts: Ints, thresholds: Floats, copies: Ints, power: Floats
) -> None:
    places, clusters = power.shape[1:]
    for row, copy in enumerate(copies):
        for place in range(places):
            own = place * clusters // places
            _read_row(flat, starts[row], node[copy, place], own, thresholds[row], power[row, place])


@kernel
def _catch_up(
    shifts: Floats,
    reached: Ints,
    copies: Ints,
    slots: Ints,
    links: Ints,
    seeds: Ints,
    factors: Floats,
    quantiles: Floats,
) -> None:
    for copy in copies:
        for slot in range(reached[copy] + 1, slots[copy] + 1):
            advance(shifts, copy, links[copy], slot, seeds[copy], factors, quantiles)
            reached[copy] = slot


@kernel
def _tune_to_drift(radio: Radio, mean: Floats, shifts: Floats, copies: Ints, actions: Ints) -> None:
    places, clusters = mean.shape[1:]
    width = places // clusters
    for copy in copies:
        for cluster in range(clusters):
            place = cluster * width + actions[copy, cluster] - 1
            if actions[copy, cluster] > 0 and radio.node[copy, place] != NONE:
                first = radio.node[copy, place] * clusters
                for sink in range(clusters):
                    shift = np.float64(shifts[copy, first + sink])
                    radio.power[copy, place, sink] = mean[copy, place, sink] * math.exp(shift)
                radio.alone[copy, place] = survives_noise(radio.power[copy, place, cluster])


@kernel
def _show_drift(
    gain: Floats, alone: Floats, node: Ints, mean: Floats, shifts: Floats, copies: Ints
) -> None:
    """A gain is a logarithm, so the shift is added. A link that is never heard stays so."""
    places, clusters = mean.shape[1:]
    width, per_nat = places // clusters, np.float32(1 / NATS_PER_GAIN)
    least, most = np.float32(LEAST_GAIN), np.float32(-LEAST_GAIN)
    for copy in copies:
        for cluster in range(clusters):
            for place in range(cluster * width, (cluster + 1) * width):
                first = max(node[copy, place], 0) * clusters
                for sink in range(clusters):
                    usual = mean[copy, place, sink]
                    shifted = min(max(usual + shifts[copy, first + sink] * per_nat, least), most)
                    gain[copy, place, sink] = shifted if usual > least else least
                margin = math.exp(NATS_PER_GAIN * gain[copy, place, cluster])
                alone[copy, place] = survives_noise(margin)
