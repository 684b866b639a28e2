"""`TDMATraffic-v0`."""

from typing import Any

import gymnasium

from tdma_gym.drawing.viewer import Viewer
from tdma_gym.envs.arguments import instance_options, known_options
from tdma_gym.envs.info import Masks
from tdma_gym.envs.single import RENDER_MODES, Observation
from tdma_gym.envs.traffic.core import TrafficCore
from tdma_gym.errors import InputError, index_array, one_of
from tdma_gym.network import Network
from tdma_gym.support.arrays import Bools
from tdma_gym.traffic import Episode, Traffic

_OPTIONS = ("network", "traffic", "fading_seed")


class TDMATrafficEnv(gymnasium.Env[Observation, Any]):
    """Deliver packets before their deadlines, a slot at a time. docs/traffic.md is the reference.

    ## Actions
    `MultiDiscrete`: for each cluster, 0 is silence and i is its i-th node in index order. The node
    sends its most urgent packet, or is silent if it holds none, so no action is illegal.

    ## Observations
    A `Dict` of flat float32 arrays: the radio (`gain`, `alone`), the queues (`held`, `queue`),
    what is known of later packets (`coming`, `rates`), and `time`.

    ## Rewards
    The sum over the senders of worth × (1 − P_loss).

    ## Episode end
    Terminates at the traffic's horizon. Never truncates.

    ## Info
    `action_mask`, and for each cluster `acks` and `success`, on every step. At the end, `utility`,
    and for each node `delivered`, `missed` and `delay`.

    ## Arguments
    - `scenario` or `network`: as in `TDMANode-v0`.
    - `traffic`: anything that `get_pattern` takes, or a `Traffic` to use in every episode.
    - `reward`: `"dense"`, or `"sampled"` for the worth that arrived.
    - `observation_error_db`: standard deviation of the error in each observed link.
    - `queue_depth`, `lookahead`: how many held and announced packets of each node are shown.
    - `skip_quiet`: go straight to the next slot in which a packet is held, or to the last slot.
      `info` then has the `slot` that the observation is of.
    - Other keywords override the parameters of the pattern and the scenario.

    `reset` takes the options `network`, `traffic` and `fading_seed`, for one episode.
    """

    metadata = {"render_modes": list(RENDER_MODES), "render_fps": 4}  # noqa: RUF012

    def __init__(self, render_mode: str | None = None, **arguments: Any) -> None:
        if render_mode:
            one_of("render_mode", render_mode, RENDER_MODES)
        self.render_mode = render_mode
        self._core = TrafficCore(1, **arguments)
        self._viewer = Viewer(self.metadata["render_fps"])
        self.action_space = self._core.action_space()
        self.observation_space = self._core.observation_space()  # type: ignore[assignment]

    @property
    def network(self) -> Network:
        """The network of the current episode."""
        return self._core.networks[0]

    @property
    def traffic(self) -> Traffic:
        """The traffic of the current episode, hidden packets included: not for a policy's eyes."""
        return self._core.traffics[0]

    @property
    def skip_quiet(self) -> bool:
        return self._core.skip_quiet

    def episode(self) -> Episode:
        """What has been sent so far, and what became of it."""
        return self._core.episode(0)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        super().reset(seed=seed)
        core, options = self._core, instance_options(known_options(options, *_OPTIONS, "instance"))
        if options.get("network") is not None:
            core.check_network(options["network"])
        given = [None if options.get(name) is None else [options[name]] for name in _OPTIONS]
        core.reset(core.everyone, self.np_random, *given)
        return self._report()

    def step(self, action: Any) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        core = self._core
        if core.done()[0]:
            raise gymnasium.error.ResetNeeded("no episode is under way: call reset()")
        choices = index_array("the action", action)
        listed = choices.tolist()  # Python's min and max are the quicker on so few
        if choices.shape != (core.clusters,) or min(listed) < 0 or max(listed) > core.width:
            raise InputError(f"the action {listed} is not in {self.action_space}")
        reward = core.step(core.everyone, choices[None]).item()
        observation, info = self._report()
        done = core.done().item()
        if done:
            info |= {key: values[0] for key, values in core.tallies().items()}
            info["utility"] = core.course.utility[0]
        return observation, reward, done, False, info

    def action_masks(self) -> Bools:
        """Silence and the nodes that hold a packet, in the form MaskablePPO takes."""
        return self._core.mask[0].ravel() > 0

    def render(self) -> Any:
        if self.render_mode is None:
            gymnasium.logger.warn("render() needs a render_mode, given to gymnasium.make")
            return None
        scene = (self.network, self.traffic, self.episode())
        return self._viewer.render_traffic(self.render_mode, *scene)

    def close(self) -> None:
        self._viewer.close()

    def _report(self) -> tuple[Observation, dict[str, Any]]:
        if self.render_mode == "human":
            self.render()
        core = self._core
        observation = {key: array[0] for key, array in core.observed().items()}
        info: dict[str, Any] = {
            "action_mask": Masks(core.mask[0].copy()),
            "acks": core.last.acks[0].copy(),
            "success": core.last.success[0].copy(),
        }
        if core.skip_quiet:
            info["slot"] = core.course.slot[0]
        return observation, info
