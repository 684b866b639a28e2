"""Opening a `TrafficCore` that the second release pickled, when it was all one class."""

from typing import Any

import numpy as np

from tdma_gym.envs.traffic.instances import EpisodeInstances
from tdma_gym.envs.traffic.observation import Observer
from tdma_gym.envs.traffic.record import SendingRecord

# The attributes that a core still has under the same names.
_UNCHANGED = ("everyone", "reward", "radio", "packets", "queues", "_changed")


def upgraded(pickled: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes of today's `TrafficCore`, from those of a pickled one of any age."""
    if "instances" in pickled:
        return pickled
    record = SendingRecord(len(pickled["everyone"]), pickled["clusters"], skips=False)
    record.rows = pickled["sendings"]
    return {name: pickled[name] for name in _UNCHANGED} | {
        "instances": _instances(pickled),
        "_observer": _observer(pickled),
        "_record": record,
        "progress": pickled["course"],
        "feedback": pickled["last"],
        "skip_quiet": False,
        "_together": 1,
    }


def _instances(pickled: dict[str, Any]) -> EpisodeInstances:
    """Build the `EpisodeInstances` of an older release's `TrafficCore` from its pickled state.

    It avoids the constructor, which would call the user's layout and may use it up.
    """
    instances = EpisodeInstances.__new__(EpisodeInstances)
    kept = {name: pickled[name] for name in ("clusters", "width", "networks", "traffics")}
    built = np.full(len(pickled["everyone"]), None, dtype=object)
    vars(instances).update(kept, sizes_vary=False, _built=built)
    return instances


def _observer(pickled: dict[str, Any]) -> Observer:
    """Build the `Observer` of an older release's pickled `TrafficCore`, with its observation."""
    view = pickled["_view"]
    observer = Observer(
        len(pickled["everyone"]),
        pickled["clusters"],
        pickled["width"],
        pickled["error_db"],
        queue_depth=view.queue.shape[2],
        lookahead=view.coming.shape[2],
    )
    for name, array in view._asdict().items():
        observer.stored[name][:] = array
    observer.mask[:] = pickled["mask"]
    return observer
