"""The one implementation behind all traffic environments: a batch of episodes, stepped together."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from tdma_gym.envs.arguments import network_source
from tdma_gym.envs.networks import EpisodeNetworks
from tdma_gym.envs.traffic import state
from tdma_gym.envs.traffic.dynamics import load_packets, load_radios, send, update_queues
from tdma_gym.envs.traffic.features import count_down, load_channel, refresh_view, shown_gain
from tdma_gym.envs.traffic.quiet import Sendings
from tdma_gym.envs.traffic.state import NONE, rows
from tdma_gym.envs.traffic.supply import EpisodeTraffic, Load, storage_order
from tdma_gym.errors import InputError, flag, of_type, one_of, real_number, whole_number
from tdma_gym.network import Network
from tdma_gym.patterns import get_pattern, parameters_of
from tdma_gym.scenarios import NetworkBatch, Scenario
from tdma_gym.support.arrays import Bools, Floats, Ints
from tdma_gym.traffic import (
    MAX_PACKETS,
    MAX_WORTH,
    Episode,
    Traffic,
    check_carries_traffic,
    members_of,
)

REWARDS = ("dense", "sampled")
QUEUE_DEPTH, LOOKAHEAD = 4, 2  # the held and announced packets of a node that are shown by default
# Which of the numbers of one packet are slots, in the arrays that hold any.
_IS_SLOT = {"queue": (False, True), "coming": (False, True, True), "time": (True,)}
_MOST_SHOWN = 1024  # packets of one node
_LAYOUTS_TRIED = 100
_PLACES_AT_ONCE = 4096  # in a reset, so that its temporaries stay in the processor's cache


class TrafficCore:
    """Holds `copies` episodes. `TDMATrafficEnv` documents the arguments.

    Attributes:
        networks, traffics: Those of each copy's current episode.
        mask: (copies, clusters, 1 + width): 1 for silence, and for each node that holds a packet.
    """

    def __init__(
        self,
        copies: int,
        scenario: str | Scenario | Mapping[str, Any] | None = None,
        network: Network | None = None,
        traffic: Any = "periodic",
        reward: str = "dense",
        observation_error_db: float = 0.0,
        queue_depth: int = QUEUE_DEPTH,
        lookahead: int = LOOKAHEAD,
        skip_quiet: bool = False,
        skip_together: int = 1,
        **overrides: Any,
    ) -> None:
        if not isinstance(traffic, Traffic):
            pattern = get_pattern(traffic)
            own = {name: overrides.pop(name) for name in parameters_of(pattern) & overrides.keys()}
            traffic = get_pattern(pattern, **own)
        self.source = network_source(scenario, network, overrides)
        self.clusters = self.source.clusters
        self.width, self._sizes_vary = _shape_of(self.source)
        if isinstance(traffic, Traffic) and isinstance(self.source, Network):
            traffic.worth(self.source)
        self.reward = one_of("reward", reward, REWARDS)
        self.error_db = real_number("observation_error_db", observation_error_db, 0, 100)
        for name, shown in (("queue_depth", queue_depth), ("lookahead", lookahead)):
            real_number(name, whole_number(name, shown, 1), most=_MOST_SHOWN)
        self.everyone = np.arange(whole_number("num_envs", copies, 1))
        self.skip_quiet = flag("skip_quiet", skip_quiet)
        self._together = whole_number("skip_together", skip_together, 1)
        if copies % skip_together:
            raise InputError(f"skip_together must divide the number of copies, {copies}")
        self.networks = EpisodeNetworks(self.source, copies)
        self.traffics = EpisodeTraffic(traffic, copies)

        clusters, places = self.clusters, self.clusters * self.width
        self.radio = state.allocate_radio(copies, places, clusters)
        self.packets = rows(copies, state.PACKET, 1)
        self.queues = rows(copies, state.QUEUE, places)
        self._changed = state.allocate_changed(copies, places)
        self.course = state.allocate_course(copies)
        self.sendings = np.zeros((0, copies, clusters), state.SENDING)
        self._skipped = rows(copies, np.int64)  # a step's row of `sendings` is its slot less these
        self._slot_of_row = np.zeros((0, copies), np.int64)  # kept only with `skip_quiet`
        self.last = state.allocate_step(copies, clusters)
        self._view = state.allocate_view(copies, places, clusters, queue_depth, lookahead)
        self.mask = rows(copies, np.int8, clusters, 1 + self.width) + np.int8(1)
        self._view.queue[..., 1] = np.inf
        self._is_slot = {
            key: np.resize(flags, getattr(self._view, key)[0].size)
            for key, flags in _IS_SLOT.items()
        }

    def __setstate__(self, pickled: dict[str, Any]) -> None:
        """A pickle from before `skip_quiet` has skipped nothing, and pads no tally."""
        self._sizes_vary = False
        vars(self).update(skip_quiet=False, _skipped=np.zeros_like(pickled["everyone"]))
        vars(self).update(pickled)

    def action_space(self) -> spaces.Space:
        return spaces.MultiDiscrete([1 + self.width] * self.clusters)

    def observation_space(self) -> spaces.Dict:
        worth = 2 * MAX_WORTH  # with room for rounding to single precision
        most = {"gain": 2, "held": MAX_PACKETS, "queue": (worth, 1), "coming": (worth, 1, 1)}
        most["rates"] = (1, 1, worth)
        boxes: dict[str, spaces.Space] = {}
        for key, array in self._view._asdict().items():
            high = np.broadcast_to(np.array(most.get(key, 1), np.float32), array.shape[1:]).ravel()
            boxes[key] = spaces.Box(-high if key == "gain" else np.zeros_like(high), high)
        return spaces.Dict(boxes)

    def observed(self) -> dict[str, Floats]:
        """The observation, in new arrays with a row for each copy."""
        # One block: as seven, they can make malloc release and refault its heap on every step.
        block, end = np.empty(sum(array.size for array in self._view), np.float32), 0
        observation = {}
        for key, array in sorted(self._view._asdict().items()):
            stored, end = array.reshape(len(array), -1), end + array.size
            observation[key] = shown = block[end - array.size : end].reshape(stored.shape)
            if key in self._is_slot:
                count_down(stored, self._is_slot[key], self.course.slot, shown)
            else:
                shown[:] = stored
        return observation

    def done(self) -> Bools:
        return self.course.slot == self.course.horizon

    def check_network(self, network: Network) -> None:
        check_carries_traffic(of_type("network", network, Network))
        largest = int(np.bincount(network.cluster).max())
        if network.clusters != self.clusters or largest > self.width:
            raise InputError(
                f"the network has {network.clusters} clusters of up to {largest} nodes, but the "
                f"environment was made for {self.clusters} clusters of up to {self.width}"
            )

    def reset(
        self,
        copies: Ints,
        rng: np.random.Generator,
        networks: Sequence[Network | None] | None = None,
        traffics: Sequence[Traffic | None] | None = None,
        fading_seeds: Sequence[int | None] | None = None,
    ) -> None:
        """Start these copies, on checked networks. What is not given, for each, is drawn."""
        for traffic in traffics or ():
            if traffic is not None:
                of_type("traffic", traffic, Traffic)
        seeds = {
            copy: whole_number("fading_seed", seed)
            for copy, seed in zip(copies, fading_seeds or (), strict=False)
            if seed is not None
        }
        if not len(copies):
            return
        self.course.slot[copies] = self.course.horizon[copies] = 0  # so they end if loading fails
        given = {} if traffics is None else dict(zip(copies.tolist(), traffics, strict=True))
        size = 1 if given else max(_PLACES_AT_ONCE // self.radio.node.shape[1], 1)
        for first in range(0, len(copies), size):
            some = slice(first, first + size)
            chosen = None if networks is None else networks[some]
            for members, batch in self.networks.start(copies[some], rng, chosen):
                self._load_networks(members, batch, rng)
                for load in self.traffics.start(members, batch, rng, given.get(members[0])):
                    self._load_traffic(load)
        if len(seeds) < len(copies):
            self.course.luck[copies] = rng.integers(2**63, size=len(copies))
        for copy, seed in seeds.items():
            self.course.luck[copy] = np.random.SeedSequence(seed).generate_state(1, np.uint64)[0]
        self.course.utility[copies] = self.course.delivered[copies] = 0
        self.last.success[copies] = self.last.acks[copies] = self._skipped[copies] = 0
        self._open_slot(copies)

    def step(self, copies: Ints, actions: Ints) -> Floats:
        """Step these copies with `actions` (all copies, clusters), known to be in range.

        Returns the rewards of all copies: zero for those left out.
        """
        course = self.course
        paid = course.utility if self.reward == "dense" else course.delivered
        before = paid.copy()
        if self.skip_quiet:
            self._note_slots(copies)
        arrays = (self.radio, self.packets, self.queues, self._changed.due, course)
        send(*arrays, self.sendings, self._skipped, self.last, copies, actions)
        self._open_slot(copies)
        return paid - before

    def tallies(self) -> dict[str, np.ndarray]:
        """(copies, nodes): packets delivered and missed so far, and the mean delay in slots.

        Where networks vary in size, zeros fill every row up to the most nodes that there can be:
        Gymnasium's own vector environments need one shape from all their copies.
        """
        node, queues = self.radio.node, self.queues
        delay = queues["waited"] / np.maximum(queues["delivered"], 1)
        by_place = {"delivered": queues["delivered"], "missed": queues["missed"], "delay": delay}
        nodes = node.shape[1] if self._sizes_vary else node.max() + 1
        tallies = {}
        for key, values in by_place.items():
            by_node = np.zeros((len(node), nodes + 1), values.dtype)  # the last is for NONE
            by_node[self.everyone[:, None], node] = values
            tallies[key] = by_node[:, :-1]
        return tallies

    def sent(self, copy: int) -> Sendings:
        """What this copy has sent so far, with the packets numbered as in its traffic."""
        return self._read_record(copy, self.traffics[copy], self._steps(copy))

    def episode(self, copy: int) -> Episode:
        return self.sent(copy).episode(self.course.slot[copy], self.clusters)

    def last_episode(self, copy: int, traffic: Traffic) -> Episode:
        """The episode that has just ended. A reset leaves its record, until steps write over it."""
        steps = traffic.horizon
        if self.skip_quiet:  # the last slot is never skipped
            steps = int((self._slot_of_row[:, copy] == traffic.horizon - 1).argmax()) + 1
        return self._read_record(copy, traffic, steps).episode(traffic.horizon, self.clusters)

    def _read_record(self, copy: int, traffic: Traffic, steps: int) -> Sendings:
        record = self.sendings[:steps, copy]
        row, cluster = (record["packet"] != NONE).nonzero()
        sent, slot = record[row, cluster], self._slot_of_row[row, copy] if self.skip_quiet else row
        packet = storage_order(traffic)[sent["packet"]]
        return Sendings(slot, cluster, packet, sent["success"].copy(), sent["arrived"].copy())

    def _steps(self, copies: int | Ints) -> Any:
        return self.course.slot[copies] - self._skipped[copies]

    def _note_slots(self, copies: Ints) -> None:
        """Make room for the coming step in the record, and write down which slot it plays."""
        row = self._steps(copies)
        if row.max(initial=0) >= len(self.sendings):
            self.sendings = _with_rows(self.sendings, 2 * len(self.sendings) + 16)
            self._slot_of_row = _with_rows(self._slot_of_row, len(self.sendings))
        self._slot_of_row[row, copies] = self.course.slot[copies]

    def _open_slot(self, copies: Ints) -> None:
        self._update(copies)
        if self.skip_quiet:
            pause = self._pauses()
            quiet = copies[pause[copies] > 0]
            self.course.slot[quiet] += pause[quiet]
            self._skipped[quiet] += pause[quiet]
            self._update(quiet)

    def _update(self, copies: Ints) -> None:
        arrays = (self.packets, self.queues, self.course, self._changed)
        update_queues(*arrays, copies)
        refresh_view(*arrays, self._view, self.mask, copies)

    def _pauses(self) -> Ints:
        """For each copy, the slots until its group holds a packet or has reached its last slot."""
        next_release = self._changed.due.min(axis=1)  # where all queues are empty
        pause = np.minimum(next_release, self.course.horizon - 1) - self.course.slot
        pause[self.queues["held"].any(axis=1)] = 0
        return pause.reshape(-1, self._together).min(axis=1).repeat(self._together)

    def _load_networks(self, copies: Ints, batch: NetworkBatch, rng: np.random.Generator) -> None:
        members = members_of(batch.like, self.width)
        load_radios(self.radio, copies, batch.snr, batch.like.threshold, members)
        power = self.radio.power[copies]
        if self.error_db:
            power *= 10 ** (self.error_db / 10 * rng.standard_normal(power.shape))
        load_channel(self._view, copies, power)
        self._view.gain[copies] = shown_gain(power)

    def _load_traffic(self, load: Load) -> None:
        copies, nodes = load.copies, load.rates.shape[1]
        self._make_room(int(np.diff(load.first[::nodes]).max()))
        if not self.skip_quiet:
            self.sendings = _with_rows(self.sendings, load.horizon)
        packets = (load.first, load.release, load.deadline, load.weight, load.worth)
        load_packets(self.radio, self.packets, self.queues, self._changed, copies, *packets)
        self.course.horizon[copies], self.course.announced[copies] = load.horizon, load.announced
        shown = np.zeros((len(copies), nodes + 1, 3), np.float32)  # the last is for NONE
        shown[:, :-1] = load.rates
        shown[..., 1] = (shown[..., 0] > 0) / np.maximum(shown[..., 1], 1)
        self._view.rates[copies] = shown[:, self.radio.node[copies[0]]]

    def _make_room(self, packets: int) -> None:
        if packets > self.packets.shape[1]:
            larger = rows(len(self.packets), state.PACKET, packets + packets // 4)
            larger[:, : self.packets.shape[1]] = self.packets
            self.packets = larger


def _with_rows(record: np.ndarray, count: int) -> np.ndarray:
    """The record, made longer if it has fewer rows."""
    if count <= len(record):
        return record
    longer = np.zeros((count, *record.shape[1:]), record.dtype)
    longer[: len(record)] = record
    return longer


def _shape_of(source: Scenario | Network) -> tuple[int, bool]:
    """The most nodes that a cluster can have, and whether the number of nodes is seen to vary."""
    rng = np.random.default_rng(0)
    unused = rng.bit_generator.state
    example = source if isinstance(source, Network) else source.sample(rng)
    check_carries_traffic(example)
    if isinstance(source, Network) or source.layout is None:
        return members_of(example).shape[1], False
    if rng.bit_generator.state == unused:  # it may go through a list, which trials would use up
        return source.slots, False
    sizes = (np.size(source.layout(rng)[2]) for _ in range(_LAYOUTS_TRIED))
    return source.slots, any(size != example.nodes for size in sizes)
