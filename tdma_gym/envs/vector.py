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
    """Many copies of `TDMANode-v0`, as `gymnasium.make_vec` builds them.

    `TDMANodeEnv` describes the spaces, rewards and `info`, which here have the copy as their first
    axis. One seed drives all copies.

    Args:
        num_envs: The number of copies. The default is 1.
        autoreset_mode: When a copy starts again after its episode: an `AutoresetMode`, or its value
            `"NextStep"` (the default), `"SameStep"` or `"Disabled"`.
        render_mode: It must be None, since nothing is rendered.
        **arguments: The arguments of `TDMANodeEnv`, for all copies.

    Raises:
        InputError: If an argument is unknown or invalid.
    """

    _whole_slot = False

    def _make_core(self, copies: int, arguments: dict[str, Any]) -> FrameCore:
        """Build the `FrameCore` that holds and steps `copies` frames, from the arguments."""
        return FrameCore(copies, self._whole_slot, **arguments)


class TDMASlotVectorEnv(TDMANodeVectorEnv):
    """Many copies of `TDMASlot-v0`, as `gymnasium.make_vec` builds them.

    `TDMASlotEnv` describes the spaces, rewards and `info`, which here have the copy as their first
    axis. One seed drives all copies.

    Args:
        num_envs: The number of copies. The default is 1.
        autoreset_mode: When a copy starts again after its episode: an `AutoresetMode`, or its value
            `"NextStep"` (the default), `"SameStep"` or `"Disabled"`.
        render_mode: It must be None, since nothing is rendered.
        **arguments: The arguments of `TDMASlotEnv`, for all copies.

    Raises:
        InputError: If an argument is unknown or invalid.
    """

    _whole_slot = True


class TDMATrafficVectorEnv(VectorShell):
    """Many copies of `TDMATraffic-v0`, as `gymnasium.make_vec` builds them.

    `TDMATrafficEnv` describes the spaces, rewards and `info`, which here have the copy as their
    first axis. One seed drives all copies.

    Args:
        num_envs: The number of copies. The default is 1.
        autoreset_mode: When a copy starts again after its episode: an `AutoresetMode`, or its value
            `"NextStep"` (the default), `"SameStep"` or `"Disabled"`.
        render_mode: It must be None, since nothing is rendered.
        skip_together: With `skip_quiet`, so many copies in a row keep in step, and skip only the
            slots that are quiet in all of them. It must divide `num_envs`. With the default, 1,
            each copy skips on its own.
        **arguments: `skip_together`, and the arguments of `TDMATrafficEnv`, for all copies.

    Raises:
        InputError: If an argument is unknown or invalid.
    """

    _core: TrafficCore

    @property
    def instances(self) -> Sequence[Instance]:
        """The instance of each copy's current episode. It is a live view: it follows resets."""
        return self._core.instances

    @property
    def traffics(self) -> Sequence[Traffic]:
        """The traffic of each copy's current episode. It is a live view: it follows resets."""
        return self._core.instances.traffics

    @property
    def success(self) -> Floats:
        """The success chances in the last slot, (copies, clusters), even if `info` has none."""
        return self._core.feedback.success.copy()

    @property
    def skip_quiet(self) -> bool:
        """Whether the environment skips the slots in which no node holds a packet."""
        return self._core.skip_quiet

    def episode(self, copy: int) -> Episode:
        """Return what the copy of index `copy` has sent in its episode, and what became of it."""
        return self._core.episode(copy)

    def sent(self, copy: int) -> Sendings:
        """Return `episode(copy)` as a list of sendings, in which quiet slots take no room.

        Args:
            copy: The index of the copy.
        """
        return self._core.sent(copy)

    def last_episode(self, copy: int, traffic: Traffic) -> Episode:
        """Return the episode that a copy's last step ended, even after an autoreset in that step.

        Args:
            copy: The index of the copy.
            traffic: The traffic of that episode, as `traffics[copy]` gave it before the end.
        """
        return self._core.last_episode(copy, traffic)

    def _make_core(self, copies: int, arguments: dict[str, Any]) -> TrafficCore:
        """Build the `TrafficCore` that holds and steps `copies` episodes, from the arguments."""
        return TrafficCore(copies, **arguments)


def group_alike(networks: Sequence[Network]) -> list[list[int]]:
    """Group the indices of networks that can share a vector environment and finish together."""
    groups = defaultdict(list)
    for index, net in enumerate(networks):
        groups[net.clusters, net.slots, len(net.fixed)].append(index)
    return list(groups.values())
