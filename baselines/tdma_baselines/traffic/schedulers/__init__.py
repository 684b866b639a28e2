"""The reference schedulers for traffic. To add one, subclass `Scheduler` and list it here."""

import math
from typing import Any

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
# These are among the usual baselines only there.
FOR_FAIR_OBJECTIVES, FOR_HIDDEN_LINKS = ("debt", "priced-total"), ("informed",)


def get_scheduler(
    name: str,
    net: Network,
    traffic: Traffic,
    time_limit: float | None = None,
    seed: int = 0,
    *,
    objective: Any = None,
    links: Links | None = None,
    link_delay: int = 0,
) -> Scheduler:
    """A reference scheduler for this instance: a function from an observation to an action.

    It acts on the powers that it is shown. Of hidden traffic it is told only the horizon and the
    rates, and of hidden links only their law; but `informed` is told everything.

    Args:
        name: `max-weight`, `priced`, or another of docs/schedulers.md.
        time_limit: Seconds from now, after which it takes short cuts. By default there is none.
        objective: The environment's. `priced`, `informed`, `debt` and `cyclic` serve it.
        links, link_delay: Those of the episode. `priced` plans with them.
    """
    scheduler = SCHEDULERS[one_of("scheduler", name, SCHEDULERS)]
    if scheduler.local:
        raise InputError(f"{name} plays one agent of parallel_env: use tdma_baselines.LocalPlan()")
    instance = Instance(net, traffic, objective, links, link_delay)
    deadline = deadline_after(time_limit, math.inf)
    return scheduler_on(scheduler, instance, deadline, whole_number("seed", seed), traffic.horizon)
