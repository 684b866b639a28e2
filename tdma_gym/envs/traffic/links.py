"""Which links each copy of an environment is playing, and their SNR matrices slot by slot.

To *tune* is to set the true powers for a slot, and to *show* is to set the observed ones, which may
be late. A step needs the true powers of its senders alone, so only their rows of `Radio` are tuned.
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
    """The player of each copy's links, which sets its true and observed powers in every slot.

    A copy plays stored `Links`, or drift that is drawn as it goes, or its network's own powers.

    Args:
        source: Where links come from, for the copies that are given none.
        delay: The slots by which the SNR matrix that is shown is late.
        radio, progress, observer: The core's own, which it reads or writes as episodes go on.
    """

    def __init__(
        self,
        source: LinkSource,
        delay: int,
        radio: Radio,
        progress: EpisodeProgress,
        observer: Observer,
    ) -> None:
        """Keep the environment's arrays, and prepare to play stored links and any drift."""
        self._source, self._delay = source, delay
        self._radio, self._progress, self._observer = radio, progress, observer
        self._tables = _StoredLinks(len(radio.node))  # pickles know it by this name
        self._drift = _Drifting(source, radio, delay) if isinstance(source, Drift) else None

    def start(
        self,
        copies: Ints,
        given: Sequence[Links | None] | None,
        networks: Sequence[Network],
        rng: np.random.Generator,
    ) -> None:
        """Give these copies the `given` links or new ones, after their networks and traffic."""
        to_draw = np.array([one is None for one in given]) if given else np.ones(len(copies), bool)
        drifts = to_draw & (self._drift is not None)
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
        """Show these copies the SNR matrix of `delay` slots ago.

        Until there is one, the observation keeps the network's own.
        """
        slots = np.minimum(self._progress.slot - self._delay, self._progress.horizon - 1)
        copies = copies[slots[copies] >= 0]
        self._tables.show(self._radio, self._observer, copies, slots)
        if self._drift:
            self._drift.show(self._observer.view, copies, slots)

    def of(self, copy: int, net: Network) -> Links | None:
        """Return the links of the copy's whole episode on `net`, or None if they never change."""
        if self._drift and self._drift.active[copy]:
            return self._drift.links(copy, net, int(self._progress.horizon[copy]))
        return self._tables.links[copy]


class _StoredLinks:
    """The copies that play stored `Links`. Kernels read all SNR matrices from one flat array."""

    # Kept so that the same links get one warning. It is on the class, since older pickles lack it.
    _last_put: Links | None = None

    def __init__(self, copies: int) -> None:
        """Set up for so many copies, none of which has links yet."""
        self.links: Any = np.full(copies, None, dtype=object)
        self._active, self._threshold = rows(copies, bool), rows(copies, float)
        self._packed: tuple[Floats, Ints] | None = None

    def drop(self, copies: Ints) -> None:
        """Forget the links of these copies."""
        self.links[copies], self._active[copies] = None, False

    def put(self, copy: int, links: Links, net: Network) -> None:
        """Let a copy play `links` on `net`, or raise `InputError` if they do not fit it.

        It warns if their powers seem to be in another unit, unless they are the links last put.
        """
        links.check(net)
        if links is not self._last_put:
            links.warn_of_unit(net)
            self._last_put = links
        self.links[copy], self._active[copy], self._threshold[copy] = links, True, net.threshold
        self._packed = None

    def tune(self, radio: Radio, copies: Ints, actions: Ints, slots: Ints) -> None:
        """Set the true powers of the nodes that `actions` choose, to those of each copy's slot."""
        copies = copies[self._active[copies]]
        if len(copies):
            _tune_to_matrices(radio, *self._locate_matrices(copies, slots), copies, actions)

    def show(self, radio: Radio, observer: Observer, copies: Ints, slots: Ints) -> None:
        """Show each of these copies that has stored links the SNR matrix of its slot."""
        copies = copies[self._active[copies]]
        if len(copies):
            power = np.empty((len(copies), *radio.power.shape[1:]))
            _read_matrices(radio.node, *self._locate_matrices(copies, slots), copies, power)
            observer.show_power(copies, power)

    def _locate_matrices(self, copies: Ints, slots: Ints) -> tuple[Floats, Ints, Floats]:
        """Find these copies' SNR matrices for `slots`, with links that repeat when they run out.

        Returns:
            The flat array of all matrices, where each copy's begins in it, and each copy's
                threshold.
        """
        if self._packed is None:
            self._packed = self._pack()
        flat, layout = self._packed
        first, cycle, size = layout[copies].T
        return flat, first + slots[copies] % cycle * size, self._threshold[copies]

    def _pack(self) -> tuple[Floats, Ints]:
        """Join all copies' SNR matrices into one flat array, storing shared links only once.

        Returns:
            That array, and for each copy a row of where its matrices begin, their number, and the
                size of one.
        """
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
    """The shift that drift gives each link's log power, in one slot of each copy.

    Attributes:
        values: The shifts, in the order of a flattened SNR matrix, with room to spare.
        slot: The slot that each copy's shifts are of; −1 before the first.
    """

    def __init__(self, model: Drift, copies: int, links: int) -> None:
        """Allocate zeros for how far each of so many `links` has drifted, in each copy."""
        self.values = rows(copies, np.float32, links + PER_WORD)
        self.slot = rows(copies, np.int64)
        self._factors = model.factors()

    def reach(self, copies: Ints, slots: Ints, links: Ints, seeds: Ints) -> Floats:
        """Advance these copies' drift to their `slots`, and return every copy's log-power shifts.

        `links` has each copy's number of links, and `seeds` the seed of its drift.
        """
        _catch_up(self.values, self.slot, copies, slots, links, seeds, self._factors, normals())
        return self.values


class _Drifting:
    """The copies whose links drift, drawn a slot at a time.

    A late view is the same random process run again from its seed, and so needs no history.
    """

    def __init__(self, model: Drift, radio: Radio, delay: int) -> None:
        """Allocate each copy's seed, mean powers and drift, with no copy drifting yet.

        With a `delay`, the powers that are shown get a second state of the drift, which runs late.
        """
        self._model, self._radio = model, radio
        copies, places, clusters = radio.power.shape
        self.active, self._seed = rows(copies, bool), rows(copies, np.uint64)
        self._links = rows(copies, np.int64)  # how many each has
        self._mean_power = np.zeros_like(radio.power)
        self._mean_gain = np.zeros_like(radio.power, np.float32)  # with any errors of observation
        self._true = _Shifts(model, copies, places * clusters)
        self._shown = _Shifts(model, copies, places * clusters) if delay else self._true

    def start(self, copies: Ints, view: TrafficView, rng: np.random.Generator) -> None:
        """Draw a seed for each of these copies, and note the mean powers that it drifts round."""
        radio = self._radio
        self._seed[copies] = rng.integers(2**63, size=len(copies))
        self._links[copies] = (radio.node[copies].max(axis=1) + 1) * radio.power.shape[2]
        self._mean_power[copies], self._mean_gain[copies] = radio.power[copies], view.gain[copies]
        self._true.slot[copies] = self._shown.slot[copies] = -1

    def tune(self, copies: Ints, actions: Ints, slots: Ints) -> None:
        """Set the true powers of the nodes that `actions` choose, to those of each copy's slot."""
        copies = copies[self.active[copies]]
        shifts = self._true.reach(copies, slots, self._links, self._seed)
        _tune_to_drift(self._radio, self._mean_power, shifts, copies, actions)

    def show(self, view: TrafficView, copies: Ints, slots: Ints) -> None:
        """Show each of these copies that drifts the powers of its entry in `slots`."""
        copies = copies[self.active[copies]]
        shifts = self._shown.reach(copies, slots, self._links, self._seed)
        _show_drift(view.gain, view.alone, self._radio.node, self._mean_gain, shifts, copies)

    def links(self, copy: int, net: Network, horizon: int) -> Links:
        """Build the `Links` of a copy's whole episode, from the seed of its drift."""
        return self._model.from_seed(net, horizon, int(self._seed[copy]))


@inline_kernel
def _read_row(
    flat: Floats, start: int, node: int, own: int, threshold: float, power: Floats
) -> None:
    """Fill `power` with a node's row of the SNR matrix that begins at `flat[start]`.

    As in `Radio.power`, the entry for its `own` sink is divided by the threshold.
    """
    for sink in range(len(power)):
        power[sink] = 0.0 if node == NONE else flat[start + node * len(power) + sink]
    power[own] = link_margin(power[own], threshold)


@kernel
def _tune_to_matrices(
    radio: Radio, flat: Floats, starts: Ints, thresholds: Floats, copies: Ints, actions: Ints
) -> None:
    """Write the chosen nodes' powers, and their chances alone, into `radio`.

    The SNR matrix of `copies[i]` begins at `flat[starts[i]]`.
    """
    places, clusters = radio.power.shape[1:]
    for row, copy in enumerate(copies):
        for cluster in range(clusters):
            if actions[copy, cluster] > 0:
                place = cluster * (places // clusters) + actions[copy, cluster] - 1
                node, power = radio.node[copy, place], radio.power[copy, place]
                _read_row(flat, starts[row], node, cluster, thresholds[row], power)
                radio.alone[copy, place] = survives_noise(power[cluster])


@kernel
def _read_matrices(
    node: Ints, flat: Floats, starts: Ints, thresholds: Floats, copies: Ints, power: Floats
) -> None:
    """Fill `power[i]` with the SNR matrix at `flat[starts[i]]`, by place as in `Radio.power`."""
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
    """Advance these copies' drift, a slot at a time, from `reached` to `slots`.

    `shifts` has how far each link's log power is from its mean, and is updated, as is `reached`.
    `links` and `seeds` have each copy's number of links and its seed. `factors` are the
    coefficients of the AR(1) process, and `quantiles` is the lookup for its normal draws.
    """
    for copy in copies:
        for slot in range(reached[copy] + 1, slots[copy] + 1):
            advance(shifts, copy, links[copy], slot, seeds[copy], factors, quantiles)
            reached[copy] = slot


@kernel
def _tune_to_drift(radio: Radio, mean: Floats, shifts: Floats, copies: Ints, actions: Ints) -> None:
    """Set the chosen nodes' powers in `radio` to mean × exp(shift), and their chances alone."""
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
    """Write these copies' observed `gain` and `alone`, from their `mean` gains and `shifts`.

    A gain is a logarithm, so the shift is added. A link that is never heard stays so.
    """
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
