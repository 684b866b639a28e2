"""`TDMATraffic-v0`."""

from typing import Any

from tdma_gym.envs.shells.single import SingleShell
from tdma_gym.envs.traffic.core import TrafficCore
from tdma_gym.links.matrices import Links
from tdma_gym.support.arrays import Floats
from tdma_gym.traffic.instance import Instance
from tdma_gym.traffic.packets import Episode, Traffic


class TDMATrafficEnv(SingleShell):
    """Deliver packets before their deadlines, a slot at a time. docs/traffic.md is the reference.

    ## Actions
    `MultiDiscrete`: for each cluster, 0 is silence and i is its i-th node in index order. The node
    sends its most urgent packet, or is silent if it holds none, so no action is illegal.

    ## Observations
    A `Dict` of flat float32 arrays: the radio (`gain`, `alone`), the queues (`held`, `queue`),
    what is known of later packets (`coming`, `rates`), and `time`.

    ## Rewards
    The sum over the senders of worth × (1 − P_loss). With a fair objective, the rise in that.

    ## Episode end
    Terminates at the traffic's horizon. Never truncates.

    ## Info
    `action_mask`, and for each cluster `acks` and `success`, on every step. At the end, `utility`,
    and for each node `delivered`, `missed` and `delay`.

    ## Arguments
    - `scenario` or `network`: as in `TDMANode-v0`.
    - `traffic`: anything that `get_pattern` takes, or a `Traffic` to use in every episode.
    - `objective`: anything that `get_objective` takes. A fair one adds the observation `progress`,
      and `objective` to the last `info`: see docs/objectives.md.
    - `links`: anything that `get_links` takes, for powers that change from slot to slot.
    - `link_delay`: slots by which the powers that are shown are late. Above 1, `info` has no
      `success`, which would give them away: see docs/links.md.
    - `instance`: an `Instance` to use in every episode, in place of all those.
    - `reward`: `"dense"`, or `"sampled"` for the worth that arrived.
    - `observation_error_db`: standard deviation of the error in each observed link.
    - `queue_depth`, `lookahead`: how many held and announced packets of each node are shown.
    - `link_context`: add the observations `mean_gain` and `tries`, to learn changing links from.
    - `skip_quiet`: go straight to the next slot in which a packet is held, or to the last slot.
      `info` then has the `slot` that the observation is of.
    - Other keywords override the parameters of the pattern, the links and the scenario.

    `reset` takes options for one episode: `instance`, or its parts `network`, `traffic` and
    `links`; and `fading_seed`.
    """

    _core: TrafficCore

    @property
    def instance(self) -> Instance:
        """The instance of the current episode, hidden packets included: not for a policy's eyes."""
        return self._core.instances[0]

    @property
    def traffic(self) -> Traffic:
        """The traffic of the current episode, hidden packets included: not for a policy's eyes."""
        return self._core.instances.traffics[0]

    @property
    def links(self) -> Links | None:
        """The links of the current episode, hidden tables included: not for a policy's eyes."""
        return self.instance.links

    @property
    def success(self) -> Floats:
        """Each cluster's chance in the last slot, also where `info` leaves it out."""
        return self._core.feedback.success[0].copy()

    @property
    def skip_quiet(self) -> bool:
        return self._core.skip_quiet

    def episode(self) -> Episode:
        """What has been sent so far, and what became of it."""
        return self._core.episode(0)

    def _make_core(self, arguments: dict[str, Any]) -> TrafficCore:
        return TrafficCore(1, **arguments)
