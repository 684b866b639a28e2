"""The environments that build one frame: `TDMANode-v0` and `TDMASlot-v0`."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tdma_gym.envs.frame.core import FrameCore
from tdma_gym.envs.shells.single import SingleShell
from tdma_gym.support.arrays import Ints


class TDMANodeEnv(SingleShell):
    """Build one TDMA frame, a sender at a time. Its id is `TDMANode-v0`.

    Clusters of nodes share one channel, and every node must send exactly once in a frame of a few
    slots. Nodes that send in the same slot disturb each other. The aim is the schedule of the
    highest utility: the sum over the nodes of weight × success chance. docs/frames.md has more.

    ## Action space
    `Discrete(slots)`. Action a sends `network.candidates[cluster, a]`, a node or a silence, in the
    current slot for the cluster whose turn it is. Clusters take turns in index order, and fixed
    clusters take none. A candidate that has been used is illegal.

    ## Observation space
    A `Dict` of flat float32 arrays, here with the shapes to give them:

    - `gain` (clusters, slots, clusters): each candidate's SNR at each sink in dB / 100, clipped to
      ±2. At its own sink, the threshold is taken off.
    - `alone` (clusters, slots): its success chance in an empty slot, times its weight over the
      largest.
    - `free`, `placed` (clusters, slots): 1 if it is unsent; 1 if it sends in this slot.
    - `turn`, `fixed` (clusters): 1 if this action decides the cluster; 1 if its schedule is fixed.
    - `candidates` (slots, 6), for each action: 1 if it is legal; its success chance and its harm
      beside the senders in the slot; the same two beside random free candidates; and its advantage
      over a later slot. All are 0 if it is illegal.

    ## Rewards
    By default, the change in the slot's utility, harm to earlier senders included. The return is
    then the utility of the schedule.

    ## Episode end
    It terminates when the frame is full, and is never truncated.

    ## Info
    - `action_mask`: an int8 array with 1 for each legal action.
    - `illegal_actions`: how many actions have been replaced so far.
    - `schedule`, at the end: the node that sends, (slots, clusters), or −1 for silence.
    - `utility`, at the end: the utility of that schedule.

    ## Reset options
    `network`: a `Network` for this episode alone, with the same numbers of clusters and slots.

    Args:
        scenario: What draws each episode's network: a name, a `Scenario` or a dict of its
            parameters. The default is `"paper"`.
        network: A `Network` to use in every episode, in place of a scenario. The default is None.
        on_illegal: `"replace"`, the default, plays the first free candidate in place of a used one.
            `"raise"` raises `InputError`.
        reward: `"dense"`, the default; `"final"`, which pays all on the last step; or `"sampled"`,
            which pays the weight that arrives in one draw of each slot's fading.
        observation_error_db: The standard deviation of the error in each observed link, in dB from
            0 to 100. The default is 0. Rewards always come from the true powers.
        render_mode: `"ansi"`, `"rgb_array"`, `"human"`, or None, the default.
        **arguments: All of the above but `render_mode` are given by keyword. Any other keyword
            overrides a parameter of the scenario, such as `fixed_clusters=[0]`.

    Raises:
        InputError: If an argument is unknown or invalid, or both a network and a scenario are
            given.

    Example:
        >>> import gymnasium
        >>> env = gymnasium.make("tdma_gym:TDMANode-v0")
        >>> observation, info = env.reset(seed=0)
        >>> terminated = False
        >>> while not terminated:
        ...     action = env.action_space.sample(info["action_mask"])
        ...     observation, reward, terminated, truncated, info = env.step(action)
        >>> info["schedule"].shape  # slots, clusters
        (6, 4)
    """

    _core: FrameCore
    _whole_slot = False

    def actions_for(self, schedule: ArrayLike) -> Ints:
        """Return the actions that build a schedule on this episode's network.

        Args:
            schedule: The node that sends, in the shape (slots, clusters), with −1 for silence.

        Returns:
            One action for each step: (steps,) in `TDMANode-v0`, and (slots, clusters) in
            `TDMASlot-v0`.

        Raises:
            InputError: If the schedule is not feasible on this network.
        """
        network = self.network
        senders = network.check(schedule)
        # Sorted, a cluster's column and its candidates are the same list, silences included.
        sorted_slots = senders.argsort(axis=0, kind="stable")
        sorted_places = network.candidates.T.argsort(axis=0, kind="stable")
        places = np.empty_like(senders)
        np.put_along_axis(places, sorted_slots, sorted_places, axis=0)
        return places if self._whole_slot else places[:, ~network.is_fixed].ravel()

    def _make_core(self, arguments: dict[str, Any]) -> FrameCore:
        """Build the `FrameCore` that holds and steps one frame, from the keyword arguments."""
        return FrameCore(1, self._whole_slot, **arguments)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickled environment, of this release or an earlier one."""
        network = state.pop("_network", None)  # the first release kept it only here
        vars(self).update(state)
        if network is not None:
            self._core.networks.start(self._core.everyone, self.np_random, [network])


class TDMASlotEnv(TDMANodeEnv):
    """Build one TDMA frame, a whole slot at a time. Its id is `TDMASlot-v0`.

    The problem is that of `TDMANode-v0`: every node sends exactly once, and the aim is the schedule
    of the highest utility. Here one action chooses the senders of all clusters.

    ## Action space
    `MultiDiscrete([slots] * clusters)`. An entry a for cluster k sends `network.candidates[k, a]`,
    a node or a silence. A fixed cluster's entry is ignored. A candidate that has been used is
    illegal.

    ## Observation space
    A `Dict` of flat float32 arrays: `gain`, `alone`, `free`, `placed`, `turn`, `fixed` and
    `candidates`, as `TDMANodeEnv` describes them. Here `candidates` covers every cluster, and
    reshapes to (clusters, slots, 6).

    ## Rewards
    By default, the slot's utility, equation (7): the sum over its senders of weight × success
    chance. The return is then the utility of the schedule.

    ## Episode end
    It terminates after `slots` steps, and is never truncated.

    ## Info
    - `action_mask`: a tuple with an int8 array for each cluster, with 1 for each legal entry.
    - `illegal_actions`: how many entries have been replaced so far.
    - `schedule`, at the end: the node that sends, (slots, clusters), or −1 for silence.
    - `utility`, at the end: the utility of that schedule.

    ## Reset options
    `network`: a `Network` for this episode alone, with the same numbers of clusters and slots.

    Args:
        scenario: What draws each episode's network: a name, a `Scenario` or a dict of its
            parameters. The default is `"paper"`.
        network: A `Network` to use in every episode, in place of a scenario. The default is None.
        on_illegal: `"replace"`, the default, plays the first free candidate in place of a used one.
            `"raise"` raises `InputError`.
        reward: `"dense"`, the default; `"final"`, which pays all on the last step; or `"sampled"`,
            which pays the weight that arrives in one draw of each slot's fading.
        observation_error_db: The standard deviation of the error in each observed link, in dB from
            0 to 100. The default is 0. Rewards always come from the true powers.
        render_mode: `"ansi"`, `"rgb_array"`, `"human"`, or None, the default.
        **arguments: All of the above but `render_mode` are given by keyword. Any other keyword
            overrides a parameter of the scenario, such as `fixed_clusters=[0]`.

    Raises:
        InputError: If an argument is unknown or invalid, or both a network and a scenario are
            given.

    Example:
        >>> import gymnasium
        >>> env = gymnasium.make("tdma_gym:TDMASlot-v0")
        >>> observation, info = env.reset(seed=0)
        >>> for slot in range(6):  # every cluster sends its candidates in order
        ...     observation, reward, terminated, truncated, info = env.step([slot] * 4)
        >>> terminated, info["illegal_actions"]
        (True, 0)
    """

    _whole_slot = True
