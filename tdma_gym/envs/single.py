"""`TDMANode-v0` and `TDMASlot-v0`."""

import operator
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import ArrayLike

from tdma_gym.drawing.viewer import Viewer
from tdma_gym.envs.arguments import known_options
from tdma_gym.envs.frame.core import Core
from tdma_gym.envs.info import Count, Masks
from tdma_gym.errors import InputError, index_array, one_of
from tdma_gym.network import Network
from tdma_gym.support.arrays import Bools, Floats, Ints

Observation = dict[str, Floats]
RENDER_MODES = ("ansi", "rgb_array", "human")


class TDMANodeEnv(gymnasium.Env[Observation, Any]):
    """Build one TDMA frame, a sender at a time. docs/environments.md has the full reference.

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

    metadata = {"render_modes": list(RENDER_MODES), "render_fps": 4}  # noqa: RUF012
    _whole_slot = False

    def __init__(self, render_mode: str | None = None, **arguments: Any) -> None:
        if render_mode:
            one_of("render_mode", render_mode, RENDER_MODES)
        self.render_mode = render_mode
        self._core = Core(1, self._whole_slot, **arguments)
        self._viewer = Viewer(self.metadata["render_fps"])
        self._network: Network | None = None
        self.action_space = self._core.action_space()
        self.observation_space = self._core.observation_space()  # type: ignore[assignment]

    @property
    def network(self) -> Network:
        """The network of the current episode."""
        if self._network is None:
            raise gymnasium.error.ResetNeeded("there is no network until reset() is called")
        return self._network

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        super().reset(seed=seed)
        core, network = self._core, known_options(options, "network").get("network")
        if network is None:
            network = core.networks.draw(self.np_random)
        core.check_network(network)
        self._network = network
        core.reset(core.everyone, self.np_random, [network])
        return self._report()

    def step(self, action: Any) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        core = self._core
        if core.frame.slot[0] == core.slots:
            raise gymnasium.error.ResetNeeded("no frame is being built: call reset()")
        reward = core.step(core.everyone, self._places(action), self.np_random).item()
        observation, info = self._report()
        done = core.frame.slot.item() == core.slots
        if done:
            info["schedule"] = core.schedules(core.everyone)[0]
            info["utility"] = core.frame.utility[0]
        return observation, reward, done, False, info

    def action_masks(self) -> Bools:
        """The legal actions, in the form MaskablePPO takes."""
        return self._core.view.mask[0] > 0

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

    def render(self) -> Any:
        if self.render_mode is None:
            gymnasium.logger.warn("render() needs a render_mode, given to gymnasium.make")
            return None
        core = self._core
        schedule, filled = core.schedules(core.everyone)[0], core.frame.chosen[0] >= 0
        return self._viewer.render(self.render_mode, self.network, schedule, filled)

    def close(self) -> None:
        self._viewer.close()

    def _places(self, action: Any) -> Ints:
        try:
            place = operator.index(action)
        except TypeError:
            place = -1
        if not 0 <= place < self._core.slots:
            raise InputError(f"the action {action!r} is not in {self.action_space}")
        return np.array([[place]])

    def _mask(self) -> Any:
        return self._core.view.mask[0].copy()

    def _report(self) -> tuple[Observation, dict[str, Any]]:
        if self.render_mode == "human":
            self.render()
        observation = {key: array[0].copy() for key, array in self._core.observed().items()}
        illegal = Count(self._core.frame.illegal.item())
        return observation, {"action_mask": self._mask(), "illegal_actions": illegal}


class TDMASlotEnv(TDMANodeEnv):
    """Build one TDMA frame, a whole slot at a time.

    As `TDMANodeEnv`, but the action is `MultiDiscrete`, with one candidate for each cluster (a
    fixed cluster's entry is ignored), and the reward is the slot's utility, equation (7).
    """

    _whole_slot = True

    def _places(self, action: Any) -> Ints:
        places, core = index_array("the action", action), self._core
        listed = places.tolist()  # Python's min and max are the quicker on so few
        if places.shape != (core.clusters,) or min(listed) < 0 or max(listed) >= core.slots:
            raise InputError(f"the action {listed} is not in {self.action_space}")
        return places[None]

    def _mask(self) -> Any:
        return Masks(super()._mask().reshape(self._core.clusters, -1))
