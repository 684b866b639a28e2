"""What one cluster sees. The PettingZoo environment, the vector wrapper and scoring all use this.

A local view is made from central observations, actions and acknowledgements alone, so a local
scheduler knows nothing that a central one could not.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from tdma_gym.envs.lag import NodeProgress
from tdma_gym.envs.shown import linear_power
from tdma_gym.errors import InputError, index_array, real_number, whole_number
from tdma_gym.support.arrays import Bools, Floats, Ints
from tdma_gym.traffic.packets import MAX_HORIZON

HISTORY = 16  # past slots that a view shows by default
_LONGEST_HISTORY = 1024
_REMEMBERED = ("acks", "interference", "sent")  # the keys with an entry for each past slot
_EVERY_COPY = slice(None)

Views = dict[str, np.ndarray]


def agent_names(clusters: int) -> list[str]:
    """Return the name of each cluster's agent: `cluster_0`, `cluster_1` and so on."""
    return [f"cluster_{cluster}" for cluster in range(clusters)]


def view_at(views: Mapping[str, np.ndarray], *index: int | slice) -> Views:
    """Return the view at `index`, such as (copy, cluster), out of a batch of views.

    It is copied, because a slice would lead back to the other clusters through its `base`.
    """
    return {key: array[index].copy() for key, array in views.items()}


def one_info(view: Views) -> dict[str, Any]:
    """Return the part of an agent's `info` that repeats its view: the mask and the last ack."""
    return {"action_mask": view["action_mask"].copy(), "ack": np.int8(view["acks"][0])}


def one_choice(agent: str, action: ArrayLike, choices: int) -> int:
    """Return an agent's action as an `int` in `range(choices)`, or raise `InputError`."""
    choice = index_array(f"the action of {agent}", action)
    if choice.size != 1 or not 0 <= choice.item() < choices:
        raise InputError(
            f"the action of {agent} must be one number from 0 to {choices - 1}, not {action!r}"
        )
    return choice.item()


class LocalViews:
    """The view of every cluster in a batch of episodes. docs/agents.md describes each array.

    Args:
        central: The observation space of one copy of `TDMATraffic-v0`.
        history: How many past slots a view shows.

    Attributes:
        space: The space of one cluster's view.
    """

    def __init__(self, central: Any, copies: int, history: int = HISTORY) -> None:
        """Work out the space of one cluster's view, and allocate an empty history for each copy.

        Raise `InputError` unless `history` is from 1 to 1024 slots.
        """
        real_number("history", whole_number("history", history, 1), most=_LONGEST_HISTORY)
        (places,) = central["held"].shape
        clusters = central["gain"].shape[0] // places
        width = places // clusters
        self._clusters, self._width = clusters, width
        self._shapes = {  # of one cluster's part of each central key
            "gain": (width, clusters),
            "alone": (width,),
            "rates": (width, 3),
            "held": (width,),
            "queue": (width, -1, 2),
            "coming": (width, -1, 3),
        }
        if "progress" in central.spaces:
            self._shapes["progress"] = (width, len(NodeProgress._fields))
        if "tries" in central.spaces:
            self._shapes |= {"mean_gain": (width, clusters), "tries": (width, -1)}
        self.space = self._view_space(central, history)
        self._slot = np.zeros(copies, np.float32)
        self._past = {key: np.zeros((copies, clusters, history), np.float32) for key in _REMEMBERED}

    def restart(self, copies: Bools | slice = _EVERY_COPY) -> None:
        """Clear these copies' past sendings, acks and interference, and set their slot to 0."""
        for array in (self._slot, *self._past.values()):
            array[copies] = 0

    def record(self, before: Mapping[str, Floats], actions: Ints, acks: Ints) -> None:
        """Add a slot to each cluster's history: whether it sent, its ack, and its interference.

        `before` is the whole network's observation on which `actions` were chosen. Every copy's
        count of slots goes up by one.
        """
        clusters = self._clusters
        copy = np.arange(len(self._slot))[:, None]
        place = np.arange(clusters) * self._width + np.maximum(actions - 1, 0)
        sent = (actions > 0) & (before["held"][copy, place] > 0)
        power = linear_power(before["gain"].reshape(len(copy), -1, clusters)[copy, place])
        # In copy c, sink k hears the sum of the powers of the clusters j ≠ k that sent.
        heard = np.einsum("cjk,cj,jk->ck", power, sent, 1 - np.eye(clusters))
        interference = np.log1p(heard) / np.log(1e10)  # in hundreds of dB, as a gain is
        latest = {"acks": acks, "interference": interference, "sent": sent}
        for key, past in self._past.items():
            past[..., 1:] = past[..., :-1]
            past[..., 0] = latest[key]
        self._slot += 1

    def catch_up(self, info: Mapping[str, Any]) -> None:
        """Move the clusters' history on to `info["slot"]`, with zeros for the slots skipped.

        If `info` has no `slot`, nothing is done.
        """
        if "slot" not in info:
            return
        skipped = (info["slot"] - self._slot).astype(int)
        for past in self._past.values():
            source = np.arange(past.shape[2]) - skipped[:, None, None]
            past[:] = np.take_along_axis(past, source.clip(min=0), axis=2) * (source >= 0)
        self._slot += skipped

    def observe(self, central: Mapping[str, Floats], copies: Ints | slice = _EVERY_COPY) -> Views:
        """Return every cluster's view in these copies, from their central observations.

        The arrays have the shape (copies, clusters, ...). Some are slices of `central`.
        """
        slot = self._slot[copies]
        rows = (len(slot), self._clusters)
        views = {key: central[key].reshape(*rows, *shape) for key, shape in self._shapes.items()}
        views |= {key: past[copies].copy() for key, past in self._past.items()}
        views["action_mask"] = np.ones((*rows, 1 + self._width), np.int8)
        views["action_mask"][..., 1:] = views["held"] > 0
        views["cluster"] = np.tile(np.eye(self._clusters, dtype=np.float32), (len(slot), 1, 1))
        for key, clock in (("slot", slot), ("time", central["time"])):
            views[key] = clock.reshape(-1, 1, 1).repeat(self._clusters, axis=1)
        return dict(sorted(views.items()))

    def _view_space(self, central: Any, history: int) -> spaces.Dict:
        """Build the space of one cluster's view, from the central observation space."""
        boxes: dict[str, spaces.Space] = {}
        for key, shape in self._shapes.items():
            low = central[key].low.reshape(self._clusters, *shape)
            high = central[key].high.reshape(self._clusters, *shape)
            boxes[key] = spaces.Box(low[0], high[0])
        boxes["acks"], boxes["sent"] = spaces.Box(0, 1, (history,)), spaces.Box(0, 1, (history,))
        boxes["interference"] = spaces.Box(0, 3, (history,))  # a sum of gains of at most 2 each
        boxes["action_mask"] = spaces.Box(0, 1, (1 + self._width,), np.int8)
        boxes["cluster"] = spaces.Box(0, 1, (self._clusters,))
        boxes["slot"], boxes["time"] = spaces.Box(0, MAX_HORIZON, (1,)), spaces.Box(0, 1, (1,))
        return spaces.Dict(boxes)
