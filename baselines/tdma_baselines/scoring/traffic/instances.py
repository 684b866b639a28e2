"""The instances that `score` was given, with the objective and links that they are scored on."""

from dataclasses import replace
from typing import Any

import numpy as np

from tdma_baselines.scoring.settings import Settings
from tdma_baselines.scoring.traffic.suites import TrafficSuite
from tdma_gym.errors import InputError
from tdma_gym.files.tables.wording import counted
from tdma_gym.links.drift import Drift
from tdma_gym.links.matrices import Links
from tdma_gym.links.model import OwnModel
from tdma_gym.links.sources import LinkSource, draw_links, get_links
from tdma_gym.support.paths import naming
from tdma_gym.traffic.instance import Instance
from tdma_gym.traffic.objectives import WorstNode, get_objective
from tdma_gym.traffic.packets import MAX_HORIZON, Traffic

_STEADY = "never change"


def instances_of(suite: Any, settings: Settings) -> list[Instance]:
    """Return the first `count` instances, with the objective and the links of the settings."""
    if isinstance(suite, TrafficSuite):
        instances = suite.instances[: settings.count]
        if is_changed(suite, settings):
            bare = [_without_replaced_parts(one, settings) for one in instances]
            delay = settings.link_delay or suite.link_delay
            instances = _with_settings(bare, replace(settings, link_delay=delay))
    else:
        is_lone = isinstance(suite, Instance) or any(isinstance(one, Traffic) for one in suite[:2])
        given = [Instance.of(one) for one in ([suite] if is_lone else suite)]
        instances = _with_settings(given, settings)
    if settings.observation_error_db and any(one.links for one in instances):
        raise InputError(
            "observation_error_db is for links that never change. With links, give it to a "
            "policy alone, in a Player's env_kwargs"
        )
    return instances


def is_changed(suite: TrafficSuite, settings: Settings) -> bool:
    """Return whether the settings give a suite another objective, other links or another delay.

    Its stored bounds and its id then no longer apply.
    """
    objective = get_objective(settings.objective)
    if settings.objective is not None and suite.instances[0].objective != objective:
        return True
    return settings.links is not None or settings.link_delay not in (0, suite.link_delay)


def with_errors(instance: Instance, settings: Settings, index: int) -> Instance:
    """As methods meet it: what they know is a network with errors, and the true one never shows."""
    if not settings.observation_error_db:
        return instance
    net, rng = instance.net, np.random.default_rng([settings.seed, index, 2])
    errors = 10 ** (settings.observation_error_db / 10 * rng.standard_normal(net.snr.shape))
    known, true = net.with_snr(net.snr * errors), Links(net.snr[None])
    return replace(instance, net=known, links=true, link_delay=MAX_HORIZON)


def _without_replaced_parts(instance: Instance, settings: Settings) -> Instance:
    """Return a frozen suite's instance, less the parts for which the settings have others."""
    if settings.objective is not None:
        instance = replace(instance, objective=None)
    if settings.link_delay:
        instance = replace(instance, link_delay=0)
    if settings.links is not None:
        instance = replace(instance, links=None, link_delay=0)
    return instance


def _with_settings(instances: list[Instance], settings: Settings) -> list[Instance]:
    instances = _with_objective(instances, settings.objective)[: settings.count]
    if settings.links is None and not settings.link_delay:
        return instances
    is_fixed = isinstance(get_links(settings.links), Links)
    if is_fixed and any(one.net != instances[0].net for one in instances):
        raise InputError("tables of links belong to one network: give each instance its own")
    return [_with_links(one, settings, index) for index, one in enumerate(instances)]


def _with_links(instance: Instance, settings: Settings, index: int) -> Instance:
    with naming(f"instance {index}"):
        if instance.links and settings.links is not None:
            raise InputError("it has links of its own")
        if instance.link_delay and settings.link_delay not in (0, instance.link_delay):
            raise InputError("it has another link_delay of its own")
        source, rng = get_links(settings.links), np.random.default_rng([settings.seed, index, 1])
        links = instance.links or draw_links(source, instance.net, instance.traffic.horizon, rng)
        return replace(instance, links=links, link_delay=settings.link_delay or instance.link_delay)


def _with_objective(instances: list[Instance], given: Any) -> list[Instance]:
    """Return the instances with the objective that is given. With None they keep their own."""
    objective = get_objective(given)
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


def links_in_words(instances: list[Instance], settings: Settings) -> str:
    """Return a sentence on the links and their delay. It is empty if they are steady and known."""
    if error_db := settings.observation_error_db:
        return f"Every method knows each link with an error of {error_db:g} dB."
    model = get_links(settings.links)
    kinds = dict.fromkeys(_kind_of_links(instance, model) for instance in instances)
    return "" if list(kinds) == [_STEADY] else f"The links {'; or '.join(kinds)}."


def drawn_once(settings: Settings) -> str:
    """Return what scoring draws only once for each instance, in words. It may be nothing."""
    if settings.observation_error_db:
        return "errors"
    return "links" if isinstance(get_links(settings.links), Drift | OwnModel) else ""


def unit_warning(instances: list[Instance]) -> str | None:
    """Return the first warning of links that seem to be in another unit, if there is one."""
    warnings = (one.links.unit_warning(one.net) for one in instances if one.links)
    return next(filter(None, warnings), None)


def _kind_of_links(instance: Instance, model: LinkSource) -> str:
    links, delay = instance.links, instance.link_delay
    if links is None:
        return _STEADY
    how = "change"
    if isinstance(model, OwnModel):
        name = getattr(model.function, "__name__", "")
        how = f"come from the model {name!r}" if name.isidentifier() else "come from your own model"
    elif links.channels:
        how = f"hop over the channels {', '.join(map(str, links.channels))}"
    elif links.law:
        how = (
            f"drift by {links.law.sigma_db:g} dB, with a coherence of {links.law.coherence:g} slots"
        )
    seen = f"{counted(delay, 'slot')} late" if delay else "at once"
    return f"{how}, are {'announced' if links.announced else 'hidden'}, and are seen {seen}"
