"""The environment of packets with deadlines: `TDMATraffic-v0`."""

from typing import Any

from tdma_gym.envs.shells.single import SingleShell
from tdma_gym.envs.traffic.core import TrafficCore
from tdma_gym.links.matrices import Links
from tdma_gym.support.arrays import Floats
from tdma_gym.traffic.instance import Instance
from tdma_gym.traffic.packets import Episode, Traffic


class TDMATrafficEnv(SingleShell):
    """Deliver packets before their deadlines, a slot at a time. Its id is `TDMATraffic-v0`.

    Clusters of nodes share one channel. Nodes release packets, each with a worth and a deadline. In
    each slot at most one node of each cluster sends, and the senders disturb each other. A packet
    that is lost can be sent again until its deadline. docs/traffic.md has more.

    ## Action space
    `MultiDiscrete([1 + width] * clusters)`, where the width is the size of the largest cluster. For
    each cluster, 0 is silence and i is its i-th node in index order. The node sends its most urgent
    packet, or is silent if it holds none, so no action is illegal.

    ## Observation space
    A `Dict` of flat float32 arrays, here with the shapes to give them. A count of n slots is shown
    as 1 / n, and as 0 if there is no such packet.

    - `gain` (clusters, width, clusters): each node's SNR at each sink in dB / 100, clipped to ±2.
      At its own sink, the threshold is taken off.
    - `alone` (clusters, width): its success chance in an empty slot.
    - `held` (clusters, width): how many packets it holds.
    - `queue` (clusters, width, queue_depth, 2): the most urgent of them, as worth and slots to the
      deadline.
    - `coming` (clusters, width, lookahead, 3): its next announced packets, as worth, slots to the
      deadline and slots to the release.
    - `rates` (clusters, width, 3): its chance of a release in a slot, and its packets' life and
      worth. They are zeros if unknown.
    - `time` (1): the slots to the horizon.
    - `progress` (clusters, width, 6), with a fair objective: see docs/objectives.md.
    - `mean_gain` (clusters, width, clusters) and `tries` (clusters, width, 8), with `link_context`:
      see docs/links.md.

    ## Rewards
    By default, the sum over the senders of worth × success chance. With a fair objective it is the
    rise in that objective, with the luck of each sending taken off.

    ## Episode end
    It terminates at the traffic's horizon, and is never truncated.

    ## Info
    - `action_mask`: a tuple with an int8 array for each cluster, with 1 for silence and for each
      node that holds a packet.
    - `acks`, `success`: for each cluster, 1 if its packet arrived, and the chance that it had.
    - `slot`, with `skip_quiet`: the slot that the observation is of.
    - `utility`, at the end: the sum of worth × success chance over all sendings.
    - `delivered`, `missed`, `delay`, at the end: for each node, its packets that arrived and that
      expired, and the mean slots from release to arrival.
    - `objective`, at the end and with a fair objective: its value.

    ## Reset options
    `network`, `traffic` and `links`, or an `instance` of them, are used in this episode alone. With
    the same `fading_seed`, a whole number, every policy meets the same fading.

    Args:
        scenario: What draws each episode's network: a name, a `Scenario` or a dict of its
            parameters. The default is `"paper"`.
        network: A `Network` to use in every episode, in place of a scenario. The default is None.
        traffic: Anything that `get_pattern` takes, or a `Traffic` to use in every episode. The
            default is `"periodic"`.
        objective: Anything that `get_objective` takes. The default is the total worth delivered.
        links: Anything that `get_links` takes, for powers that change from slot to slot. With the
            default, None, they never change.
        link_delay: The slots by which the powers that are shown are late. The default is 0. Above
            1, `info` has no `success`, which would give them away.
        instance: An `Instance` to use in every episode, in place of all those. The default is None.
        reward: `"dense"`, the default, or `"sampled"`, which pays for what actually arrived.
        observation_error_db: The standard deviation of the error in each observed link, in dB from
            0 to 100. The default is 0. Rewards always come from the true powers.
        queue_depth: How many held packets of each node are shown. The default is 4.
        lookahead: How many announced packets of each node are shown. The default is 2.
        link_context: True adds the observations `mean_gain` and `tries`, to learn changing links
            from. The default is False.
        skip_quiet: True goes straight to the next slot in which a packet is held, or to the last
            slot. The default is False.
        render_mode: `"ansi"`, `"rgb_array"`, `"human"`, or None, the default.
        **arguments: All of the above but `render_mode` are given by keyword. Any other keyword
            overrides a parameter of the pattern, the links or the scenario, such as `horizon=96`.

    Raises:
        InputError: If an argument is unknown or invalid, or the parts do not fit each other.

    Example:
        >>> import gymnasium
        >>> env = gymnasium.make("tdma_gym:TDMATraffic-v0", traffic="sporadic")
        >>> observation, info = env.reset(seed=0)
        >>> terminated = False
        >>> while not terminated:  # each cluster sends from its longest queue
        ...     action = observation["held"].reshape(4, 5).argmax(axis=1) + 1
        ...     observation, reward, terminated, truncated, info = env.step(action)
        >>> info["delivered"].shape  # one count for each node
        (20,)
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
        """The links of the current episode, future slots included: not for a policy's eyes."""
        return self.instance.links

    @property
    def success(self) -> Floats:
        """Each cluster's success chance in the last slot, also where `info` leaves it out."""
        return self._core.feedback.success[0].copy()

    @property
    def skip_quiet(self) -> bool:
        """Whether the environment skips the slots in which no node holds a packet."""
        return self._core.skip_quiet

    def episode(self) -> Episode:
        """Return what has been sent so far in this episode, and what became of it."""
        return self._core.episode(0)

    def _make_core(self, arguments: dict[str, Any]) -> TrafficCore:
        """Build the `TrafficCore` that holds and steps one episode, from the keyword arguments."""
        return TrafficCore(1, **arguments)
