"""Many copies of an environment, stepped in one compiled call."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from tdma_gym.envs.frame.core import FrameCore
from tdma_gym.envs.shells.vector import VectorShell
from tdma_gym.envs.traffic.core import TrafficCore
from tdma_gym.envs.traffic.record import Sendings
from tdma_gym.networks.network import Network
from tdma_gym.support.arrays import Floats
from tdma_gym.traffic.instance import Instance
from tdma_gym.traffic.packets import Episode, Traffic


class TDMANodeVectorEnv(VectorShell):
    """`num_envs` copies of `TDMANodeEnv`, with its arguments, and any `autoreset_mode`.

    One seed drives all copies. `reset` takes the options `network` (one for all copies, or a list
    with one each) and `reset_mask`. Nothing is rendered.
    """

    _whole_slot = False

    def _make_core(self, copies: int, arguments: dict[str, Any]) -> FrameCore:
        return FrameCore(copies, self._whole_slot, **arguments)


class TDMASlotVectorEnv(TDMANodeVectorEnv):
    """`num_envs` copies of `TDMASlotEnv`; see `TDMANodeVectorEnv`."""

    _whole_slot = True


class TDMATrafficVectorEnv(VectorShell):
    """`num_envs` copies of `TDMATrafficEnv`, with its arguments, and any `autoreset_mode`.

    One seed drives all copies. `reset` takes the options of `TDMATrafficEnv` (one for all copies,
    or a list with one each) and `reset_mask`. Nothing is rendered.

    With `skip_quiet`, each copy skips on its own. `skip_together=n` keeps every n copies in a row
    in step, so that they skip only the slots that are quiet in all of them.
    """

    _core: TrafficCore

    @property
    def instances(self) -> Sequence[Instance]:
        """The instance of each copy's current episode, as `networks`."""
        return self._core.instances

    @property
    def traffics(self) -> Sequence[Traffic]:
        """The traffic of each copy's current episode, as `networks`."""
        return self._core.instances.traffics

    @property
    def success(self) -> Floats:
        """(copies, clusters): the chances in the last slot, also where `info` leaves them out."""
        return self._core.feedback.success.copy()

    @property
    def skip_quiet(self) -> bool:
        return self._core.skip_quiet

    def episode(self, copy: int) -> Episode:
        """What this copy has sent so far in its current episode."""
        return self._core.episode(copy)

    def sent(self, copy: int) -> Sendings:
        """The same as a list of sendings, in which quiet slots take no room."""
        return self._core.sent(copy)

    def last_episode(self, copy: int, traffic: Traffic) -> Episode:
        """The episode that has just ended, on `traffic`: also after an autoreset in that step."""
        return self._core.last_episode(copy, traffic)

    def _make_core(self, copies: int, arguments: dict[str, Any]) -> TrafficCore:
        return TrafficCore(copies, **arguments)


def group_alike(networks: Sequence[Network]) -> list[list[int]]:
    """Indices of the networks that can share a vector environment and will finish together."""
    groups = defaultdict(list)
    for index, net in enumerate(networks):
        groups[net.clusters, net.slots, len(net.fixed)].append(index)
    return list(groups.values())
