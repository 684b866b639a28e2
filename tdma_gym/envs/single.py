"""`TDMANode-v0` and `TDMASlot-v0`."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tdma_gym.envs.frame.core import FrameCore
from tdma_gym.envs.shells.single import SingleShell
from tdma_gym.support.arrays import Ints


class TDMANodeEnv(SingleShell):
    """Build one TDMA frame, a sender at a time. docs/frames.md has the full reference.

    ## Actions
    `Discrete(slots)`: which of `network.candidates[cluster]` sends in the current slot, for the
    cluster in turn. Clusters take turns in index order, and fixed clusters take none.

    ## Observations
    A `Dict` of flat float32 arrays: `gain`, `alone`, `free`, `placed`, `turn`, `fixed` and
    `candidates`, the last with six features for each action.

    ## Rewards
    The change in the slot's utility, harm to earlier senders included. The return is the utility
    of the schedule.

    ## Episode end
    Terminates when the frame is full. Never truncates.

    ## Info
    `action_mask` and `illegal_actions` (so far) on every step; `schedule` and `utility` at the end.

    ## Arguments
    - `scenario`: a name, a `Scenario` or a dict of its parameters. Other keywords override them.
    - `network`: use this one in every episode. `reset(options={"network": net})` does so for one.
    - `on_illegal`: a used candidate is replaced by the first free one (`"replace"`), or `"raise"`.
    - `reward`: `"dense"`, `"final"` (all on the last step) or `"sampled"` (from fading draws).
    - `observation_error_db`: standard deviation of the error in each observed link.
    """

    _core: FrameCore
    _whole_slot = False

    def actions_for(self, schedule: ArrayLike) -> Ints:
        """The actions, one for each step, that build `schedule` on this episode's network."""
        network = self.network
        table = network.check(schedule)
        # Sorted, a cluster's column and its candidates are the same list, silences included.
        places = np.empty_like(table)
        slots, candidates = (
            a.argsort(axis=0, kind="stable") for a in (table, network.candidates.T)
        )
        np.put_along_axis(places, slots, candidates, axis=0)
        return places if self._whole_slot else places[:, ~network.is_fixed].ravel()

    def _make_core(self, arguments: dict[str, Any]) -> FrameCore:
        return FrameCore(1, self._whole_slot, **arguments)

    def __setstate__(self, state: dict[str, Any]) -> None:
        network = state.pop("_network", None)  # the first release kept it only here
        vars(self).update(state)
        if network is not None:
            self._core.networks.start(self._core.everyone, self.np_random, [network])


class TDMASlotEnv(TDMANodeEnv):
    """Build one TDMA frame, a whole slot at a time.

    As `TDMANodeEnv`, but the action is `MultiDiscrete`, with one candidate for each cluster (a
    fixed cluster's entry is ignored), and the reward is the slot's utility, equation (7).
    """

    _whole_slot = True
