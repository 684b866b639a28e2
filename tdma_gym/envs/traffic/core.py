"""The core of the traffic environments: a batch of episodes, stepped together."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from tdma_gym.drawing.viewer import Scene, traffic_scene
from tdma_gym.envs.shells.core import Given, Observation
from tdma_gym.envs.traffic import state
from tdma_gym.envs.traffic.dynamics import load_packets, load_radios, send, update_queues
from tdma_gym.envs.traffic.features import refresh_view
from tdma_gym.envs.traffic.instances import (
    EpisodeInstances,
    arguments_in_parts,
    options_in_parts,
)
from tdma_gym.envs.traffic.links import ChangingLinks
from tdma_gym.envs.traffic.observation import LOOKAHEAD, QUEUE_DEPTH, Observer
from tdma_gym.envs.traffic.pickles import upgraded
from tdma_gym.envs.traffic.ratios import DeliveryRatios
from tdma_gym.envs.traffic.record import SendingRecord, Sendings
from tdma_gym.envs.traffic.state import rows
from tdma_gym.envs.traffic.supply import PacketBatch
from tdma_gym.errors import InputError, flag, one_of, whole_number
from tdma_gym.networks.network import Network, nodes_by_cluster
from tdma_gym.networks.scenarios import NetworkBatch
from tdma_gym.support.arrays import Bools, Floats, Ints
from tdma_gym.traffic.instance import hides_chances
from tdma_gym.traffic.packets import Episode, Traffic

REWARDS = ("dense", "sampled")
_PLACES_AT_ONCE = 4096  # in a reset, so that its temporaries stay in the processor's cache


class TrafficCore:
    """A `Core` that holds `copies` episodes of traffic. `TDMATrafficEnv` documents the arguments.

    It keeps the true state, in the arrays of `state.py`, and leaves five jobs to others:
    `EpisodeInstances` says what is played, `ChangingLinks` each slot's powers, `Observer` what the
    agent is shown, `SendingRecord` what has been sent, and `DeliveryRatios` how a fair objective
    stands.
    """

    reset_options: tuple[str, ...] = ("instance", "network", "traffic", "links", "fading_seed")
    _shares: DeliveryRatios | None = None  # with a fair objective

    def __init__(
        self,
        copies: int,
        reward: str = "dense",
        observation_error_db: float = 0.0,
        queue_depth: int = QUEUE_DEPTH,
        lookahead: int = LOOKAHEAD,
        skip_quiet: bool = False,
        skip_together: int = 1,
        link_context: bool = False,
        **instance_arguments: Any,
    ) -> None:
        """Check the arguments, and allocate the state of `copies` episodes, none yet under way."""
        self.everyone: Ints = np.arange(whole_number("num_envs", copies, 1))
        self.reward = one_of("reward", reward, REWARDS)
        self.skip_quiet = flag("skip_quiet", skip_quiet)
        self._together = whole_number("skip_together", skip_together, 1)
        if copies % skip_together:
            raise InputError(f"skip_together must divide the number of copies, {copies}")

        self.instances = EpisodeInstances(copies, **arguments_in_parts(**instance_arguments))
        clusters, width = self.instances.clusters, self.instances.width
        fair = self.instances.objective is not None
        self._observer = Observer(
            copies,
            clusters,
            width,
            observation_error_db,
            queue_depth,
            lookahead,
            fair,
            link_context,
        )
        self._record = SendingRecord(copies, clusters, self.skip_quiet)

        places = clusters * width
        self.radio = state.allocate_radio(copies, places, clusters)
        self.packets = rows(copies, state.PACKET, 1)
        self.queues = rows(copies, state.QUEUE, places)
        self._changed = state.allocate_changed(copies, places)
        self.progress = state.allocate_progress(copies)
        self.feedback = state.allocate_feedback(copies, clusters)
        if fair:
            self._shares = DeliveryRatios(self.radio.node, self.queues)

    def __setstate__(self, pickled: dict[str, Any]) -> None:
        """Restore a pickled core, of this release or an earlier one."""
        vars(self).update(upgraded(pickled))

    @property
    def networks(self) -> Sequence[Network]:
        """The network of each copy's current episode."""
        return self.instances.networks

    @property
    def mask(self) -> Ints:
        """The action mask, (copies, clusters, 1 + width): 1 for silence, and who holds a packet.

        The next step changes this array in place.
        """
        return self._observer.mask

    def action_space(self) -> spaces.Space:
        """Return one copy's action space: for each cluster, silence or one of its nodes."""
        return spaces.MultiDiscrete([1 + self.instances.width] * self.instances.clusters)

    def observation_space(self) -> spaces.Dict:
        """Return the observation space of one copy."""
        return self._observer.space()

    def reset(self, copies: Ints, rng: np.random.Generator, given: Given) -> None:
        """Start new episodes in `copies`. What is `given` is checked, and the rest is drawn."""
        given = options_in_parts(given)
        self.instances.check(given)
        seeds = {
            copy: whole_number("fading_seed", seed)
            for copy, seed in zip(copies, given.get("fading_seed", ()), strict=False)
            if seed is not None
        }
        if not len(copies):
            return
        progress = self.progress
        progress.slot[copies] = progress.horizon[copies] = 0  # so they end if loading fails
        self._load_instances(copies, rng, given)
        if self._shares:
            self._shares.start(copies, self.instances.objectives[copies].tolist(), self.packets)
        self._seed_fading(copies, rng, seeds)
        self._start_links(copies, rng, given)
        progress.utility[copies] = progress.delivered[copies] = 0
        self.feedback.success[copies] = self.feedback.acks[copies] = 0
        self._open_slot(copies)

    def step(self, copies: Ints, actions: Ints, rng: np.random.Generator) -> Floats:
        """Play one slot in `copies`, and return the rewards of all copies: 0 for the others.

        It draws nothing from `rng`: each episode's fading follows from its own seed.
        """
        dense = self.reward == "dense"
        if self._shares:
            node, worth = self._shares.senders(copies, actions, self.packets)
            self._send(copies, actions)
            rewards = self._shares.pay(copies, node, worth, self.feedback, dense)
        else:
            paid = self.progress.utility if dense else self.progress.delivered
            before = paid.copy()
            self._send(copies, actions)
            rewards = paid - before
        self._open_slot(copies)
        return rewards

    def done(self) -> Bools:
        """Return for each copy whether it has no episode under way."""
        return self.progress.slot == self.progress.horizon

    def done_one(self, copy: int) -> bool:
        """Return whether this copy has no episode under way."""
        return self.progress.slot.item(copy) == self.progress.horizon.item(copy)

    def observe(self) -> Observation:
        """Return the observation of all copies, in new arrays."""
        return self._observer.observe(self.progress.slot)

    def observe_one(self, copy: int) -> Observation:
        """Return the observation of one copy, without the axis of copies."""
        return {key: array[copy] for key, array in self.observe().items()}

    def step_info(self) -> dict[str, np.ndarray]:
        """Return the arrays of every `info`, which the next step changes in place.

        They are `acks`, `success` unless links are shown over 1 slot late, and `slot` with
        `skip_quiet`.
        """
        info: dict[str, np.ndarray] = {"acks": self.feedback.acks}
        if not hides_chances(self.instances.link_delay):
            info["success"] = self.feedback.success
        if self.skip_quiet:
            info["slot"] = self.progress.slot
        return info

    def final_info(self) -> dict[str, np.ndarray]:
        """Return what an episode's last `info` adds: each node's figures, and the totals."""
        queues = self.queues
        info = {
            "delivered": self._by_node(queues["delivered"]),
            "missed": self._by_node(queues["missed"]),
            "delay": self._by_node(queues["waited"] / np.maximum(queues["delivered"], 1)),
            "utility": self.progress.utility.copy(),
        }
        if self._shares:
            info["objective"] = self._shares.values.copy()
        return info

    def scene(self, copy: int) -> Scene:
        """Return this copy's episode so far, ready to be rendered."""
        return traffic_scene(self.networks[copy], self.instances.traffics[copy], self.episode(copy))

    def sent(self, copy: int) -> Sendings:
        """Return what this copy has sent so far, with the packets numbered as in its traffic."""
        return self._record.so_far(copy, self.instances.traffics[copy], self.progress.slot[copy])

    def episode(self, copy: int) -> Episode:
        """Return what this copy has sent so far, as an `Episode` with a row for every slot."""
        return self.sent(copy).episode(self.progress.slot[copy], self.instances.clusters)

    def last_episode(self, copy: int, traffic: Traffic) -> Episode:
        """Return the episode on `traffic` that has just ended, even if the copy has restarted."""
        sent = self._record.just_ended(copy, traffic)
        return sent.episode(traffic.horizon, self.instances.clusters)

    def _by_node(self, by_place: np.ndarray) -> np.ndarray:
        """Rearrange an array of the shape (copies, places) into (copies, nodes).

        Where networks vary in size, zeros fill every row up to the most nodes that there can be:
        Gymnasium's own vector environments need one shape from all their copies.
        """
        node = self.radio.node
        nodes = node.shape[1] if self.instances.sizes_vary else node.max() + 1
        by_node = np.zeros((len(node), nodes + 1), by_place.dtype)  # the last is for NONE
        by_node[self.everyone[:, None], node] = by_place
        return by_node[:, :-1]

    def _send(self, copies: Ints, actions: Ints) -> None:
        """Send the packets that `actions` choose in these copies, and record what came of them."""
        record = self._record
        if self.instances.links:
            self.instances.links.tune(copies, actions)
        record.open_rows(copies, self.progress.slot)
        arrays = (self.radio, self.packets, self.queues, self._changed.due, self.progress)
        send(*arrays, record.rows, record.skipped, self.feedback, copies, actions)
        self._observer.show_tries(copies, actions, self.feedback.acks)

    def _open_slot(self, copies: Ints) -> None:
        """Bring these copies' queues and observations up to the slot that they are to play next."""
        self._update_queues(copies)
        if self.skip_quiet:
            self._skip_quiet_slots(copies)
        if self.instances.links:
            self.instances.links.show(copies)
        if self._shares:
            self._show_progress(copies, self._shares)

    def _skip_quiet_slots(self, copies: Ints) -> None:
        """Move these copies on past the slots in which their group holds no packet.

        A group is `skip_together` copies in a row. An episode's last slot is never skipped.
        """
        pause = self._pauses()
        quiet = copies[pause[copies] > 0]
        self.progress.slot[quiet] += pause[quiet]
        self._record.skipped[quiet] += pause[quiet]
        self._observer.pass_slots(quiet, pause[quiet])
        self._update_queues(quiet)

    def _show_progress(self, copies: Ints, ratios: DeliveryRatios) -> None:
        """Write these copies' observation `progress`, foreseeing hidden packets by their rates."""
        chance, _, worth = self._observer.view.rates[copies].transpose(2, 0, 1)
        later_slots = np.maximum(self.progress.horizon - self.progress.slot - 1, 0)[copies, None]
        to_come = np.where(self.progress.announced[copies, None], np.nan, chance * later_slots)
        shown = ratios.progress(copies, self.packets, to_come, worth)
        self._observer.stored["progress"][copies] = shown

    def _update_queues(self, copies: Ints) -> None:
        """Drop these copies' expired packets, release their new ones, and show the result."""
        arrays = (self.packets, self.queues, self.progress, self._changed)
        update_queues(*arrays, copies)
        refresh_view(*arrays, self._observer.view, self._observer.mask, copies)

    def _pauses(self) -> Ints:
        """Return for each copy the slots until its group holds a packet or is in its last slot.

        A group is `skip_together` copies in a row.
        """
        next_release = self._changed.due.min(axis=1)  # where all queues are empty
        pause = np.minimum(next_release, self.progress.horizon - 1) - self.progress.slot
        pause[self.queues["held"].any(axis=1)] = 0
        return pause.reshape(-1, self._together).min(axis=1).repeat(self._together)

    def _load_instances(self, copies: Ints, rng: np.random.Generator, given: Given) -> None:
        """Load these copies' networks, packets and objectives: those `given`, or else the usual.

        What is not given comes from the environment's scenario and pattern, a batch at a time.
        """
        instances, networks, traffics = self.instances, given.get("network"), given.get("traffic")
        instances.renew(copies, given.get("objective"))
        at_once = 1 if traffics else max(_PLACES_AT_ONCE // self.radio.node.shape[1], 1)
        for first in range(0, len(copies), at_once):
            some = slice(first, first + at_once)
            chosen = networks[some] if networks else None
            traffic = traffics[first] if traffics else None
            for own_copies, batch in instances.networks.start(copies[some], rng, chosen):
                self._load_networks(own_copies, batch, rng)
                for packets in instances.traffics.start(own_copies, batch, rng, traffic):
                    self._load_packets(packets)

    def _seed_fading(self, copies: Ints, rng: np.random.Generator, seeds: dict[int, int]) -> None:
        """Set these copies' fading seeds: hashed from `seeds` where it has one, and else drawn."""
        if len(seeds) < len(copies):
            self.progress.fading_seed[copies] = rng.integers(2**63, size=len(copies))
        for copy, seed in seeds.items():
            hashed = np.random.SeedSequence(seed).generate_state(1, np.uint64)
            self.progress.fading_seed[copy] = hashed[0]

    def _start_links(self, copies: Ints, rng: np.random.Generator, given: Given) -> None:
        """Give these copies the links that were given, or draw them if the environment has any.

        Links are drawn last, so that a seed gives the same networks and traffic without them. If
        that fails, these copies' episodes are ended before the error is passed on.
        """
        instances, links = self.instances, given.get("links")
        if not instances.links and (instances.link_source or any(links or ())):
            parts = self.radio, self.progress, self._observer
            instances.links = ChangingLinks(instances.link_source, instances.link_delay, *parts)
        try:
            if instances.links:
                instances.links.start(copies, links, self.networks, rng)
        except BaseException:
            self.progress.horizon[copies] = 0  # or they would go on without their links
            raise

    def _load_networks(self, copies: Ints, batch: NetworkBatch, rng: np.random.Generator) -> None:
        """Write a batch of networks into these copies' true powers and their observations."""
        nodes = nodes_by_cluster(batch.like, self.instances.width)
        load_radios(self.radio, copies, batch.snr, batch.like.threshold, nodes)
        self._observer.show_links(copies, self.radio.power[copies], rng)

    def _load_packets(self, batch: PacketBatch) -> None:
        """Give the copies of `batch` their packets, horizon and rates, and begin their record."""
        copies, nodes = batch.copies, batch.rates.shape[1]
        self._make_room(int(np.diff(batch.first[::nodes]).max()))
        load_packets(self.radio, self.packets, self.queues, self._changed, batch)
        self.progress.horizon[copies] = batch.horizon
        self.progress.announced[copies] = batch.announced
        self._record.start(copies, batch.horizon)
        self._observer.show_rates(copies, batch.rates, self.radio.node[copies[0]])

    def _make_room(self, packets: int) -> None:
        """Enlarge the array of packets, if need be, so that each copy can hold so many."""
        if packets > self.packets.shape[1]:
            larger = rows(len(self.packets), state.PACKET, packets + packets // 4)
            larger[:, : self.packets.shape[1]] = self.packets
            self.packets = larger
