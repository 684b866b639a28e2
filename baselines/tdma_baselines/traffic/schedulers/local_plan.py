"""`local-plan`: a classical scheduler that sees one cluster, and keeps no state.

In every slot each cluster
1. forecasts its nodes' success chances from the interference that its sink has measured;
2. charges each node a toll for how loud it is at the other sinks;
3. plans its next slots by dynamic programming, for the most expected worth less tolls, and sends
   the plan's first node.

The clock coordinates the clusters: the sinks take turns at a *quiet slot*, in which the toll for
disturbing that sink is higher, so that its weak nodes have a slot to wait for.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from tdma_baselines.traffic.schedulers.base import Scheduler
from tdma_gym.envs.agents import local_part
from tdma_gym.envs.shown import linear_power
from tdma_gym.envs.traffic.local import Views
from tdma_gym.errors import InputError
from tdma_gym.networks.radio import survives_interferer
from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.support.compiled import kernel

_AHEAD = 8  # slots in a plan
_MOST_TRACKS = 7  # a plan has 2 ** tracks states
_LIKENESS = 0.15  # a toll protects at least this times the cluster's own typical margin
_CROWD_TOLL = 0.25  # the most that a cluster's quietest node is charged, in typical packets
_HOPELESS = 1e-3  # a margin at which no packet arrives
_LONGEST_CYCLE = 4  # slots from one quiet slot of a sink to its next


class Tuning(NamedTuple):
    """The constants of `LocalPlan`.

    They were fitted by benchmarks/tune_local.py, on freshly drawn `paper` networks.
    """

    toll: float = 0.19  # for drowning one sink, in typical packets
    victim: float = 11.0  # the margin of the sender that a toll protects
    quiet_toll: float = 0.19  # a toll is 1 + this times higher in a quiet slot, and lower outside
    severity: float = 2.3  # measured interference counts so many times
    same_turn: float = 3.9  # the weight of a measurement made in the same turn; others have 1
    prior: float = 1.1  # interference expected at first, over what an own node causes
    prior_weight: float = 3.0  # in measurements
    quiet_prior: float = 0.32  # as `quiet_toll`, the other way round
    unseen: float = 0.053  # the cost of a later slot, over the worth a slot of unannounced packets
    doubt: float = 0.053  # the fraction of a later slot's success chance that is not counted on


class _ViewRows(NamedTuple):
    """Clusters' views as the kernels read them, with a row for each.

    Slots until a deadline or a release are given as their inverses, and 0 stands for no packet.
    """

    cluster: Ints  # (rows)
    slot: Ints  # (rows)
    power: Floats  # (rows, nodes, sinks): at a node's own sink, its margin
    heard: Floats  # (rows, history): the interference that the sink measured, the latest first
    alone: Floats  # (rows, nodes): the success chance in an otherwise empty slot
    rates: Floats  # (rows, nodes, 3): the chance of a release, the life and the worth
    queue: Floats  # (rows, nodes, depth, 2): each held packet's worth and deadline
    coming: Floats  # (rows, nodes, lookahead, 3): an announced one's worth, deadline and release


class LocalPlan:
    """A classical scheduler for one cluster, which acts on that cluster's own view alone.

    Call it as the policy of any agent of `parallel_env`, or pass it to `score`. It keeps no state,
    so one object serves every agent and every episode.

    Args:
        tuning: Its constants, as a `Tuning`. The default, None, takes the fitted ones.

    Attributes:
        name: What a scoreboard calls it.

    Example:
        >>> from tdma_baselines import LocalPlan
        >>> from tdma_gym import Network, Traffic, parallel_env
        >>> traffic = Traffic(node=[0, 1], release=0, deadline=[4, 1])
        >>> env = parallel_env(network=Network([[1e3], [1e3]], [0, 0]), traffic=traffic)
        >>> views, _ = env.reset(seed=0)
        >>> [LocalPlan()(view) for view in views.values()]  # the second node cannot wait
        [2]
    """

    name = "local-plan"

    def __init__(self, tuning: Tuning | None = None) -> None:
        """Keep the given constants, or else the fitted ones."""
        self._tuning = tuning or Tuning()

    def act_locally(self, views: Views) -> Ints:
        """Return an action for each of many clusters' views.

        Args:
            views: Agents' observations from `parallel_env`, each array stacked on a first axis.

        Returns:
            For each row, 0 for silence, or 1 + the place of the node that is to send.
        """
        rows = _ViewRows(
            cluster=views["cluster"].argmax(axis=1),
            slot=views["slot"][:, 0].astype(np.int64),
            power=linear_power(views["gain"]),
            heard=linear_power(views["interference"]) - 1,
            alone=np.ascontiguousarray(views["alone"]),
            rates=np.ascontiguousarray(views["rates"]),
            queue=np.ascontiguousarray(views["queue"]),
            coming=np.ascontiguousarray(views["coming"]),
        )
        return _choose_all(self._tuning, rows)

    def act_for_all(self, observation: Views) -> Ints:
        """Return the action of every cluster in a batch of episodes.

        Args:
            observation: That of a vector environment which `WithLocalViews` wraps.

        Returns:
            (copies, clusters): 0 for silence, or 1 + the place of the node that is to send.
        """
        views = local_part(observation)
        rows = {key: array.reshape(-1, *array.shape[2:]) for key, array in views.items()}
        return self.act_locally(rows).reshape(views["cluster"].shape[:2])

    def __call__(self, observation: Views, info: object = None) -> int:
        """Return one agent's action.

        Args:
            observation: That agent's view from `parallel_env`, as a dict of arrays.
            info: It is not used, and defaults to None.

        Returns:
            0 for silence, or 1 + the place of the node that is to send.

        Raises:
            InputError: If the observation is flat, or is not one agent's.
        """
        if not isinstance(observation, dict) or "interference" not in observation:
            raise InputError("local-plan needs one agent's observation from parallel_env, not flat")
        return int(self.act_locally({key: array[None] for key, array in observation.items()})[0])


class LocalPlanForAll(Scheduler):
    """`LocalPlan` among the reference schedulers: one call serves every cluster."""

    local = True
    queue_depth = 4

    def __call__(self, observation: Mapping[str, Floats], info: object = None) -> Ints:
        """Return every cluster's action, for a batch of observations from `WithLocalViews`."""
        return LocalPlan().act_for_all(dict(observation))


@kernel
def _choose_all(tuning: Tuning, rows: _ViewRows) -> Ints:
    """Return the action for each row, which is one cluster's view: 0, or 1 + the sender's place.

    It forecasts success chances, charges each node for its harm to other sinks, and takes the first
    step of the best plan for the next slots. A cluster that holds no packet is silent.
    """
    cluster, slot, power, heard, alone, rates, queue, coming = rows
    actions = np.zeros(len(slot), np.int64)
    for row in range(len(slot)):
        if queue[row, :, 0, 1].max() == 0:  # no node holds a packet
            continue
        own, now = cluster[row], slot[row]
        success = _forecast(tuning, own, now, power[row], heard[row], alone[row])
        cost = _tolls(tuning, own, now, power[row])
        typical, unseen = _own_traffic(alone[row], rates[row], queue[row], coming[row])
        for node in range(len(cost)):
            cost[node, 0] *= typical
            for ahead in range(1, _AHEAD):
                cost[node, ahead] = cost[node, ahead] * typical + tuning.unseen * unseen
                success[node, ahead] *= 1 - tuning.doubt
        actions[row] = _first_action(success, cost, queue[row], coming[row])
    return actions


@kernel
def _forecast(
    tuning: Tuning, own: int, now: int, power: Floats, heard: Floats, alone: Floats
) -> Floats:
    """Return each node's success chance in each of the next slots, as (nodes, _AHEAD).

    It is averaged over the interference that the sink of cluster `own` has `heard` in the last
    slots, and over a prior guess.
    """
    nodes, sinks = power.shape
    cycle = min(sinks, _LONGEST_CYCLE)
    # Before it has measured much, a cluster takes the others to be as loud as it is itself.
    loudness, audible = 0.0, 0
    for node in range(nodes):
        if alone[node] > 0:
            loudness += np.log(max(power[node].sum() - power[node, own], 1e-20))
            audible += 1
    prior = tuning.prior * np.exp(loudness / max(audible, 1))
    success = np.zeros((nodes, _AHEAD))
    for turn in range(cycle):
        quiet = (now + turn - own) % cycle == 0
        expected = prior / (1 + tuning.quiet_prior) if quiet else prior * (1 + tuning.quiet_prior)
        for node in range(nodes):
            margin, weights = power[node, own], tuning.prior_weight
            total = weights * survives_interferer(margin, expected)
            for ago in range(1, min(now, len(heard)) + 1):
                weight = tuning.same_turn if (ago + turn) % cycle == 0 else 1.0
                total += weight * survives_interferer(margin, tuning.severity * heard[ago - 1])
                weights += weight
            for ahead in range(turn, _AHEAD, cycle):
                success[node, ahead] = alone[node] * total / weights
    return success


@kernel
def _tolls(tuning: Tuning, own: int, now: int, power: Floats) -> Floats:
    """Return what each node is charged for sending in each of the next slots, as (nodes, _AHEAD).

    This toll is the harm that a node of cluster `own` does at the other sinks, in typical packets.
    It is higher in a sink's turn to have quiet. All tolls are scaled down if even the cheapest
    node's mean is above `_CROWD_TOLL`.
    """
    nodes, sinks = power.shape
    cycle, rise = min(sinks, _LONGEST_CYCLE), 1 + tuning.quiet_toll
    tolls = np.zeros((nodes, _AHEAD))
    # Where all links are far above the noise, so are the other clusters' senders.
    strength, audible = 0.0, 0
    for node in range(nodes):
        if power[node, own] > _HOPELESS:
            strength, audible = strength + np.log(power[node, own]), audible + 1
    victim = max(tuning.victim, _LIKENESS * np.exp(strength / max(audible, 1)))
    for node in range(nodes):
        for sink in range(sinks):
            if sink == own:
                continue
            harm = tuning.toll * (1 - survives_interferer(victim, power[node, sink]))
            for ahead in range(_AHEAD):
                quiet = (now + ahead - sink) % cycle == 0
                tolls[node, ahead] += harm * rise if quiet else harm / rise
    # In a crowd every node is loud, but silence everywhere would deliver nothing.
    cheapest = np.inf
    for node in range(nodes):
        if power[node, own] > _HOPELESS:
            cheapest = min(cheapest, tolls[node].sum() / _AHEAD)
    return tolls * (_CROWD_TOLL / cheapest) if _CROWD_TOLL < cheapest < np.inf else tolls


@kernel
def _own_traffic(
    alone: Floats, rates: Floats, queue: Floats, coming: Floats
) -> tuple[float, float]:
    """Return a cluster's typical packet's worth, and the worth a slot of unannounced packets."""
    total, senders, unseen = 0.0, 0, 0.0
    for node in range(len(alone)):
        worth = max(rates[node, 2], queue[node, 0, 0], coming[node, 0, 0])
        total, senders = total + worth, senders + (worth > 0)
        if coming[node, 0, 1] == 0:
            unseen += rates[node, 0] * rates[node, 2] * alone[node]
    return total / max(senders, 1), unseen


@kernel
def _tracks(queue: Floats, coming: Floats) -> tuple[Floats, Floats]:
    """Lay the packets out in *tracks*, each of which has one packet at a time.

    Track `place * nodes + node` starts with the packet in that place of the node's queue. Announced
    packets follow in the node's first track. Both arrays are (tracks, _AHEAD): the worth that can
    be sent, and 1 where a new packet starts.
    """
    nodes, depth = queue.shape[:2]
    worth, starts = np.zeros((depth * nodes, _AHEAD)), np.zeros((depth * nodes, _AHEAD))
    for node in range(nodes):
        for place in range(depth):
            worth[place * nodes + node, : _slots(queue[node, place, 1])] = queue[node, place, 0]
        free = _slots(queue[node, 0, 1])  # the slot from which the node's first track is empty
        for packet in coming[node]:
            start, end = max(_slots(packet[2]), free), _slots(packet[1])
            if start < end:
                worth[node, start:end], starts[node, start] = packet[0], 1
                free = end
    return worth, starts


@kernel
def _slots(inverse: float) -> int:
    """Return the slots that an observation shows as their inverse, at most `_AHEAD`. 0 stays 0."""
    return min(round(1 / inverse), _AHEAD) if inverse > 0 else 0


@kernel
def _first_action(success: Floats, cost: Floats, queue: Floats, coming: Floats) -> int:
    """Return the first action of the best plan for the next slots: 0, or 1 + the sender's place.

    The plan is found by dynamic programming on the best few *tracks*, each a series of one node's
    packets. A state has a bit for each track whose packet has arrived. Going back from the last
    slot, a state's value is the most of staying silent and, for each track whose bit is not set,

        p × worth − cost + p × later[state with that bit] + (1 − p) × later[state].
    """
    nodes = len(success)
    worth, starts = _tracks(queue, coming)
    tracks = _best_tracks(success, cost, worth)
    # Each state's value from the next slot on, and from this slot on.
    later, best = np.zeros(1 << len(tracks)), np.zeros(1 << len(tracks))
    for ahead in range(_AHEAD - 1, 0, -1):
        renewed = 0  # the bits of the tracks in which a new packet starts
        for bit, track in enumerate(tracks):
            renewed |= int(starts[track, ahead]) << bit
            chance = success[track % nodes, ahead]
            gain = chance * worth[track, ahead] - cost[track % nodes, ahead]
            if gain <= 0:
                continue
            for state in range(len(later)):
                if not state >> bit & 1:
                    value = gain + chance * later[state | 1 << bit] + (1 - chance) * later[state]
                    best[state] = max(best[state], value)
        for state in range(len(later)):
            later[state] = best[state & ~renewed]
        for state in range(len(later)):
            best[state] = later[state]  # by staying silent
    action, most = 0, 0.0
    for bit, track in enumerate(tracks):
        if track < nodes and worth[track, 0] > 0:
            if_it_arrives = worth[track, 0] + later[1 << bit] - later[0]
            gain = success[track, 0] * if_it_arrives - cost[track, 0]
            if gain > most:
                action, most = track + 1, gain
    return action


@kernel
def _best_tracks(success: Floats, cost: Floats, worth: Floats) -> Ints:
    """Return the rows of `worth` that gain most by a try, up to `_MOST_TRACKS` of them.

    Each row is a track: a series of one node's packets over the next slots. Those that can send now
    and gain by it come first, and those that never gain are left out.
    """
    nodes, rank = len(success), np.zeros(len(worth))
    head_start = worth.max()
    for track in range(len(worth)):
        for ahead in range(_AHEAD):
            gain = success[track % nodes, ahead] * worth[track, ahead] - cost[track % nodes, ahead]
            if gain > 0 and ahead == 0 and track < nodes:
                gain += head_start
            rank[track] = max(rank[track], gain)
    tracks = np.zeros(min((rank > 0).sum(), _MOST_TRACKS), np.int64)
    for index in range(len(tracks)):
        tracks[index] = rank.argmax()
        rank[tracks[index]] = 0
    return tracks
