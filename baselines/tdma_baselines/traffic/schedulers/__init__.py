"""The reference schedulers for traffic. To add one, subclass `Scheduler` and list it here."""

import math

from tdma_baselines.search.deadline import deadline_after
from tdma_baselines.traffic.schedulers.base import PriorKnowledge, Scheduler
from tdma_baselines.traffic.schedulers.by_groups import scheduler_on
from tdma_baselines.traffic.schedulers.cyclic import Cyclic
from tdma_baselines.traffic.schedulers.local_plan import LocalPlan, LocalPlanForAll
from tdma_baselines.traffic.schedulers.max_weight import Debt, MaxWeight
from tdma_baselines.traffic.schedulers.priced import Informed, Priced, PricedForTotal
from tdma_baselines.traffic.schedulers.simple import EarliestDeadline, Fixed, Random, Repeated
from tdma_gym.errors import InputError, one_of, whole_number
from tdma_gym.links.matrices import Links
from tdma_gym.networks.network import Network
from tdma_gym.traffic.instance import Instance
from tdma_gym.traffic.objectives import ObjectiveLike, get_objective
from tdma_gym.traffic.packets import Traffic

# Released pickles look for the classes here.
__all__ = ["SCHEDULERS", "EarliestDeadline", "MaxWeight", "PriorKnowledge", "Random", "Repeated"]

SCHEDULERS: dict[str, type[Scheduler]] = {
    "max-weight": MaxWeight,
    "priced": Priced,
    "priced-total": PricedForTotal,
    "informed": Informed,
    "debt": Debt,
    "cyclic": Cyclic,
    "fixed": Fixed,
    "edf": EarliestDeadline,
    "random": Random,
    LocalPlan.name: LocalPlanForAll,
}
# These are among the usual baselines only with a fair objective, or only with hidden links.
FOR_FAIR_OBJECTIVES = ("debt", "priced-total")
FOR_HIDDEN_LINKS = ("informed",)


def get_scheduler(
    name: str,
    net: Network,
    traffic: Traffic,
    time_limit: float | None = None,
    seed: int = 0,
    *,
    objective: ObjectiveLike = None,
    links: Links | None = None,
    link_delay: int = 0,
) -> Scheduler:
    """Return a reference scheduler for one instance: a function from an observation to an action.

    It acts on the powers that it is shown. Of hidden traffic it is told only the horizon and the
    rates, and of hidden links only their drift parameters; but `informed` is told everything.

    Args:
        name: `max-weight`, `priced`, `priced-total`, `informed`, `debt`, `cyclic`, `fixed`, `edf`
            or `random`. docs/schedulers.md describes each.
        net: The episode's network.
        traffic: The episode's packets.
        time_limit: Seconds from now, after which it takes short cuts. The default, None, sets none.
        seed: Of its own random draws. The default is 0.
        objective: The environment's objective, as `get_objective` takes it. `priced`, `informed`,
            `debt` and `cyclic` serve it. The default, None, is the total worth.
        links: The episode's links, with which `priced` plans. With the default, None, the powers
            do not change.
        link_delay: Slots by which the powers that it is shown are late. The default is 0.

    Returns:
        A scheduler, to be called with an observation of `TDMATraffic-v0` or with a batch of them.
        Its `briefing` is its prior knowledge, and its `aid` has any caveats on its results. That
        of `cyclic` has its slotframe as `cells`.

    Raises:
        InputError: If the name is unknown or is `local-plan`, for which there is `LocalPlan`; or if
            another argument is out of range, or does not fit the network.

    Example:
        >>> import gymnasium
        >>> from tdma_baselines import get_scheduler
        >>> from tdma_gym import Network, Traffic
        >>> net = Network([[1e3], [1e3]], [0, 0])
        >>> traffic = Traffic(node=[0, 1], release=0, deadline=[4, 1])
        >>> env = gymnasium.make("tdma_gym:TDMATraffic-v0", network=net, traffic=traffic)
        >>> observation, _ = env.reset(seed=0)
        >>> get_scheduler("edf", net, traffic)(observation).tolist()  # the second node sends
        [2]
    """
    scheduler = SCHEDULERS[one_of("scheduler", name, SCHEDULERS)]
    if scheduler.local:
        raise InputError(f"{name} plays one agent of parallel_env: use tdma_baselines.LocalPlan()")
    instance = Instance(net, traffic, get_objective(objective), links, link_delay)
    deadline = deadline_after(time_limit, math.inf)
    return scheduler_on(scheduler, instance, deadline, whole_number("seed", seed), traffic.horizon)
