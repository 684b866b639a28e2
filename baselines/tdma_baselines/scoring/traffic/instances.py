"""The instances that `score` was given, with the one objective that they are scored on."""

from dataclasses import replace
from typing import Any

from tdma_baselines.scoring.traffic.suites import TrafficSuite
from tdma_gym.errors import InputError
from tdma_gym.instance import Instance
from tdma_gym.objectives import TOTAL, WorstNode, get_objective
from tdma_gym.traffic import Traffic


def instances_of(suite: Any, given: Any) -> list[Instance]:
    """With the objective that is `given`, which is None if they keep their own."""
    objective = get_objective(given)
    if isinstance(suite, TrafficSuite):
        if given is not None and any(one.objective != objective for one in suite.instances):
            raise InputError(
                f"the suite {suite.id} has an objective of its own: "
                f"{objective_in_words(suite.instances) or TOTAL}. Another needs your own traffic, "
                "or in Python the suite's networks and traffics"
            )
        return suite.instances
    is_lone = isinstance(suite, Instance) or isinstance(suite[-1], Traffic)
    instances = [Instance.of(one) for one in ([suite] if is_lone else suite)]
    for index, instance in enumerate(instances):
        if not instance.worth.any():
            raise InputError(f"instance {index} has no packet of any worth, so it has no score")
        if given is not None and instance.objective not in (None, objective):
            raise InputError(f"instance {index} has another objective of its own")
    if objective:
        instances = [replace(instance, objective=objective) for instance in instances]
    first, *others = (instance.objective for instance in instances)
    only_targets_differ = all(isinstance(one, WorstNode) for one in (first, *others))
    if not (only_targets_differ or all(other == first for other in others)):
        raise InputError("the instances have different objectives, so they have no one score")
    return instances


def objective_in_words(instances: list[Instance]) -> str | None:
    """With any targets. None for the total."""
    if not (objective := instances[0].objective):
        return None
    targets = [one.objective.targets_of(one.net.nodes) for one in instances if one.objective]
    least, most = min(map(min, targets)), max(map(max, targets))
    if least in (0, 1):  # there are none, or they are the default
        return objective.name
    span = f"the target {least:g}" if least == most else f"targets from {least:g} to {most:g}"
    return f"{objective.name} with {span}"
