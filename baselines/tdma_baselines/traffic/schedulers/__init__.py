"""The reference schedulers for traffic. To add one, subclass `Scheduler` and list it here."""

import math
from typing import Any

from tdma_baselines.search.deadline import deadline_after
from tdma_baselines.traffic.schedulers.base import Briefing, Scheduler
from tdma_baselines.traffic.schedulers.debt import Debt
from tdma_baselines.traffic.schedulers.local_plan import LocalPlan, LocalPlanForAll
from tdma_baselines.traffic.schedulers.max_weight import MaxWeight
from tdma_baselines.traffic.schedulers.priced import Priced, PricedForTotal
from tdma_baselines.traffic.schedulers.simple import EarliestDeadline, Fixed, Random, Repeated
from tdma_gym.errors import InputError, one_of, whole_number
from tdma_gym.instance import Instance
from tdma_gym.network import Network
from tdma_gym.traffic import Traffic

# Released pickles look for the classes here.
__all__ = ["SCHEDULERS", "Briefing", "EarliestDeadline", "MaxWeight", "Random", "Repeated"]

SCHEDULERS: dict[str, type[Scheduler]] = {
    "max-weight": MaxWeight,
    "priced": Priced,
    "priced-total": PricedForTotal,
    "debt": Debt,
    "fixed": Fixed,
    "edf": EarliestDeadline,
    "random": Random,
    LocalPlan.name: LocalPlanForAll,
}
FOR_FAIR_OBJECTIVES = ("debt", "priced-total")  # not among the usual baselines of the total


def get_scheduler(
    name: str,
    net: Network,
    traffic: Traffic,
    time_limit: float | None = None,
    seed: int = 0,
    *,
    objective: Any = None,
) -> Scheduler:
    """A reference scheduler for this instance: a function from an observation to an action.

    Of hidden traffic it is told only the horizon and the rates.

    Args:
        name: `max-weight`, `priced`, `priced-total`, `debt`, `fixed`, `edf` or `random`.
        time_limit: Seconds from now, after which it takes short cuts. By default there is none.
        objective: The environment's. `priced` and `debt` serve it, and the others are blind.
    """
    scheduler = SCHEDULERS[one_of("scheduler", name, SCHEDULERS)]
    if scheduler.local:
        raise InputError(f"{name} plays one agent of parallel_env: use tdma_baselines.LocalPlan()")
    instance, deadline = Instance(net, traffic, objective), deadline_after(time_limit, math.inf)
    return scheduler(Briefing.of(instance, deadline, whole_number("seed", seed), traffic.horizon))
