"""The observation of traffic: its keys, its space, and the arrays from which it is made.

A slot is stored by its number, and shown as 1 / the slots until then. So a queue is written only
when it changes, and not in every step. Infinity stands for no slot, and is shown as 0.
"""

from typing import NamedTuple

import numpy as np
from gymnasium import spaces

from tdma_gym.envs.shells.core import Observation
from tdma_gym.envs.shown import LEAST_GAIN, TRIES, shown_gain
from tdma_gym.envs.traffic.features import count_down, load_channel
from tdma_gym.envs.traffic.state import TrafficView, rows
from tdma_gym.errors import flag, real_number, whole_number
from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.traffic.packets import MAX_HORIZON, MAX_PACKETS, MAX_WORTH

QUEUE_DEPTH, LOOKAHEAD = 4, 2  # the held and announced packets of a node that are shown by default
_MOST_SHOWN = 1024  # packets of one node
_MOST_WORTH = 2 * MAX_WORTH  # with room for rounding to single precision


class _Key(NamedTuple):
    """The shape and range of one key of the observation.

    A tuple for `high` or `is_slot` has an entry for each column of the last axis.
    """

    shape: tuple[int, ...]  # for one copy; the agent gets it flat
    low: float = 0
    high: float | tuple[float, ...] = 1
    is_slot: tuple[bool, ...] = ()  # which columns hold a slot's number, and are counted down


def _keys(
    places: int, clusters: int, queue_depth: int, lookahead: int, fair: bool, link_context: bool
) -> dict[str, _Key]:
    """Describe every key of the observation. The arrays and the space both follow from this."""
    # delivered, missed, offered worth, target, gradient, packets
    progress = _Key(
        (places, 6), high=(1, 1, _MOST_WORTH * MAX_PACKETS, 1, 1, MAX_HORIZON + MAX_PACKETS)
    )
    gain = _Key((places, clusters), low=LEAST_GAIN, high=-LEAST_GAIN)
    optional = {"progress": progress} if fair else {}
    if link_context:
        optional |= {"mean_gain": gain, "tries": _Key((places, TRIES), low=-1)}
    return optional | {
        "alone": _Key((places,)),
        "coming": _Key(  # worth, deadline, release
            (places, lookahead, 3), high=(_MOST_WORTH, 1, 1), is_slot=(False, True, True)
        ),
        "gain": gain,
        "held": _Key((places,), high=MAX_PACKETS),
        "queue": _Key(  # worth, deadline
            (places, queue_depth, 2), high=(_MOST_WORTH, 1), is_slot=(False, True)
        ),
        "rates": _Key((places, 3), high=(1, 1, _MOST_WORTH)),  # chance, 1 / life, worth
        "time": _Key((1,), is_slot=(True,)),  # the horizon
    }


class Observer:
    """The keeper of what the agent of each copy is shown. Nothing here affects a reward.

    Args:
        clusters, width: The number of clusters, and of nodes in the largest.
        error_db: The standard deviation of the error in each observed link, in dB.
        queue_depth, lookahead: How many held and announced packets of each node are shown.
        fair: Whether to add the key `progress`.
        link_context: Whether to add the keys `mean_gain` and `tries`.

    Attributes:
        stored: The array behind each key.
        view: Those of the arrays that kernels write.
        mask: (copies, clusters, 1 + width): 1 for silence, and for each node that holds a packet.
    """

    _errors: Floats | None = None  # of observation: each link's factor, which lasts an episode

    def __init__(
        self,
        copies: int,
        clusters: int,
        width: int,
        error_db: float,
        queue_depth: int,
        lookahead: int,
        fair: bool = False,
        link_context: bool = False,
    ) -> None:
        """Check the options, and allocate the arrays of every copy's observation and mask."""
        self._error_db = real_number("observation_error_db", error_db, 0, 100)
        for name, shown in (("queue_depth", queue_depth), ("lookahead", lookahead)):
            real_number(name, whole_number(name, shown, 1), most=_MOST_SHOWN)
        link_context = flag("link_context", link_context)
        keys = _keys(clusters * width, clusters, queue_depth, lookahead, fair, link_context)
        self._keys = dict(sorted(keys.items()))
        self.stored = {
            name: rows(copies, np.float32, *key.shape) for name, key in self._keys.items()
        }
        self.view = TrafficView(*(self.stored[name] for name in TrafficView._fields))
        self.view.queue[..., 1] = np.inf  # no packet, so no deadline
        self.mask = np.ones((copies, clusters, 1 + width), np.int8)
        self._size = sum(array.size for array in self.stored.values())
        self._is_slot = {
            name: np.broadcast_to(key.is_slot, key.shape).flatten()
            for name, key in self._keys.items()
            if key.is_slot
        }

    def space(self) -> spaces.Dict:
        """Return the observation space of one copy, in which every array is flat."""
        boxes: dict[str, spaces.Space] = {}
        for name, key in self._keys.items():
            low, high = (np.full(key.shape, end, np.float32).ravel() for end in (key.low, key.high))
            boxes[name] = spaces.Box(low, high)
        return spaces.Dict(boxes)

    def observe(self, slots: Ints) -> Observation:
        """Return every copy's observation in new arrays, given the slot that each is in."""
        # One block: as seven, they can make malloc release and refault its heap on every step.
        block = np.empty(self._size, np.float32)
        observation, end = {}, 0
        for name, array in self.stored.items():
            stored = array.reshape(len(array), -1)
            end += array.size
            observation[name] = shown = block[end - array.size : end].reshape(stored.shape)
            if name in self._is_slot:
                count_down(stored, self._is_slot[name], slots, shown)
            else:
                shown[:] = stored
        return observation

    def show_links(self, copies: Ints, power: Floats, rng: np.random.Generator) -> None:
        """Show these copies their new networks, and draw the episode's errors of observation.

        `power` has their rows of `Radio.power`. With `link_context`, it also sets `mean_gain` and
        clears `tries`.
        """
        if self._error_db:
            if self._errors is None:
                self._errors = np.ones(self.view.gain.shape)
            self._errors[copies] = 10 ** (self._error_db / 10 * rng.standard_normal(power.shape))
        self.show_power(copies, power)
        if "tries" in self.stored:
            self.stored["mean_gain"][copies] = self.view.gain[copies]
            self.stored["tries"][copies] = 0

    def show_power(self, copies: Ints, power: Floats) -> None:
        """Write these copies' `gain` and `alone` from `power`, with any errors of observation."""
        if self._errors is not None:
            power = power * self._errors[copies]
        load_channel(self.view, copies, power)
        self.view.gain[copies] = shown_gain(power)

    def show_tries(self, copies: Ints, actions: Ints, acks: Ints) -> None:
        """Add the slot just played to these copies' `tries`: 1 for an arrival, and −1 for a loss.

        It must be called while the mask is still that of the slot. Without `link_context` there are
        no `tries`, and nothing is done.
        """
        if "tries" not in self.stored:
            return
        chosen = actions[copies, :, None] == np.arange(1, self.mask.shape[2])
        sent = chosen * self.mask[copies, :, 1:]
        outcome = sent * (2 * acks[copies, :, None] - 1)
        self.pass_slots(copies, np.ones(len(copies), int))
        self.stored["tries"][copies, :, 0] = outcome.reshape(len(copies), self.view.held.shape[1])

    def pass_slots(self, copies: Ints, slots: Ints) -> None:
        """Add so many slots without a try to the front of each of these copies' `tries`.

        That is each node's history of arrivals and losses, newest first. Without `link_context`
        there is none, and nothing is done.
        """
        if "tries" not in self.stored:
            return
        tries = self.stored["tries"]
        source = np.arange(TRIES) - slots[:, None, None]  # where each entry was; negative if new
        tries[copies] = np.take_along_axis(tries[copies], source.clip(0), 2) * (source >= 0)

    def show_rates(self, copies: Ints, rates: Floats, node_of_place: Ints) -> None:
        """Write these copies' `rates`: each node's chance of a release, 1 / life, and worth.

        The argument `rates` is by node, (copies, nodes, 3), and has the life itself.
        """
        shown = np.zeros((len(copies), rates.shape[1] + 1, 3), np.float32)  # the last is for NONE
        shown[:, :-1] = rates
        shown[..., 1] = (shown[..., 0] > 0) / np.maximum(shown[..., 1], 1)
        self.view.rates[copies] = shown[:, node_of_place]
