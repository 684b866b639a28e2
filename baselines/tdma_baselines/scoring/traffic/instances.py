"""The instances that `score` was given, with the objective and links that they are scored on.

The recipe in the settings replaces the parts of a suite's instances. To a user's own instances it
may only add parts, and a conflict is refused. The last functions here word all that for the key.
"""

from collections.abc import Sequence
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
from tdma_gym.links.sources import LinkSource, draw_links
from tdma_gym.support.paths import naming
from tdma_gym.traffic.instance import Instance, InstanceLike, InstanceRecipe
from tdma_gym.traffic.objectives import WorstNode
from tdma_gym.traffic.packets import MAX_HORIZON, Traffic

TrafficSuiteLike = TrafficSuite | InstanceLike | Sequence[InstanceLike]

_STEADY = "never change"
# An instance's random draws are seeded by (seed, index, stream), so that none affects another.
_LINKS_STREAM, _ERRORS_STREAM = 1, 2


def instances_of(suite: TrafficSuiteLike, settings: Settings) -> list[Instance]:
    """Return the first `count` instances, with the objective and the links of the settings.

    Parts that conflict, such as links with an error of observation, raise `InputError`.
    """
    if isinstance(suite, TrafficSuite):
        instances = _instances_of_suite(suite, settings)
    else:
        instances = _with_recipe(_listed_instances(suite), settings)
    if settings.observation_error_db and any(instance.links for instance in instances):
        raise InputError(
            "observation_error_db is for links that never change. With links, give it to a "
            "policy alone, in a Player's env_kwargs"
        )
    return instances


def is_changed(suite: TrafficSuite, recipe: InstanceRecipe) -> bool:
    """Return whether a recipe gives a suite another objective, other links or another delay.

    The suite's stored bounds and its id then no longer apply.
    """
    if recipe.objective is not None and recipe.fair_objective != suite.instances[0].objective:
        return True
    return recipe.links is not None or recipe.link_delay not in (0, suite.link_delay)


def with_errors(instance: Instance, settings: Settings, index: int) -> Instance:
    """Return the instance of this index as methods meet it, with any `observation_error_db`.

    The network then has the powers that methods know, each with a normal error in dB. The true
    powers become links, which are delayed so long that they are never shown.
    """
    if not settings.observation_error_db:
        return instance
    net = instance.net
    rng = np.random.default_rng([settings.seed, index, _ERRORS_STREAM])
    errors = 10 ** (settings.observation_error_db / 10 * rng.standard_normal(net.snr.shape))
    known_net = net.with_snr(net.snr * errors)
    true_links = Links(net.snr[None])
    return replace(instance, net=known_net, links=true_links, link_delay=MAX_HORIZON)


def _listed_instances(given: Any) -> list[Instance]:
    """Return a list of instances from one or from several, each maybe a tuple of its parts."""
    is_lone = isinstance(given, Instance) or any(isinstance(part, Traffic) for part in given[:2])
    return [Instance.of(one) for one in ([given] if is_lone else given)]


def _instances_of_suite(suite: TrafficSuite, settings: Settings) -> list[Instance]:
    """Return a suite's first `count` instances, with any objective, links or delay asked for.

    Those of the settings replace the instances' own.
    """
    instances, recipe = suite.instances[: settings.count], settings.recipe
    if not is_changed(suite, recipe):
        return instances
    bare = [_without_replaced_parts(instance, recipe) for instance in instances]
    recipe = replace(recipe, link_delay=recipe.link_delay or suite.link_delay)
    return _with_recipe(bare, replace(settings, recipe=recipe))


def _without_replaced_parts(instance: Instance, recipe: InstanceRecipe) -> Instance:
    """Return the instance without whichever of its objective, links and delay `recipe` replaces."""
    if recipe.objective is not None:
        instance = replace(instance, objective=None)
    if recipe.link_delay:
        instance = replace(instance, link_delay=0)
    if recipe.links is not None:
        instance = replace(instance, links=None, link_delay=0)
    return instance


def _with_recipe(instances: list[Instance], settings: Settings) -> list[Instance]:
    """Return the first `count` instances, with the settings' objective, links and delay added.

    A model of links is drawn for each instance. A conflict with an instance's own parts raises
    `InputError`, and so do fixed links for different networks.
    """
    recipe = settings.recipe
    instances = _with_objective(instances, recipe)[: settings.count]
    if recipe.links is None and not recipe.link_delay:
        return instances
    if isinstance(recipe.links, Links) and any(one.net != instances[0].net for one in instances):
        raise InputError("fixed links belong to one network: give each instance its own")
    with_links = []
    for index, instance in enumerate(instances):
        rng = np.random.default_rng([settings.seed, index, _LINKS_STREAM])
        with naming(f"instance {index}"):
            with_links.append(_with_links(instance, recipe, rng))
    return with_links


def _with_links(instance: Instance, recipe: InstanceRecipe, rng: np.random.Generator) -> Instance:
    """Return the instance with the links and the delay that `recipe` asks for, drawn with `rng`.

    If those conflict with the instance's own, `InputError` is raised.
    """
    if instance.links and recipe.links is not None:
        raise InputError("it has links of its own")
    if instance.link_delay and recipe.link_delay not in (0, instance.link_delay):
        raise InputError("it has another link_delay of its own")
    links = instance.links or draw_links(recipe.links, instance.net, instance.traffic.horizon, rng)
    return replace(instance, links=links, link_delay=recipe.link_delay or instance.link_delay)


def _with_objective(instances: list[Instance], recipe: InstanceRecipe) -> list[Instance]:
    """Return the instances with the recipe's objective, or with their own if it has none.

    Raises:
        InputError: Unless all then have one objective, but for its targets, and something to send.
    """
    objective = recipe.fair_objective
    for index, instance in enumerate(instances):
        if not instance.worth.any():
            raise InputError(f"instance {index} has no packet of any worth, so it has no score")
        if recipe.objective is not None and instance.objective not in (None, objective):
            raise InputError(f"instance {index} has another objective of its own")
    if objective:
        instances = [replace(instance, objective=objective) for instance in instances]
    first, *others = (instance.objective for instance in instances)
    only_targets_differ = all(isinstance(one, WorstNode) for one in (first, *others))
    if not (only_targets_differ or all(other == first for other in others)):
        raise InputError("the instances have different objectives, so they have no one score")
    return instances


def objective_in_words(instances: list[Instance]) -> str | None:
    """Return the name of the instances' objective with any targets, or None for the total."""
    objective = instances[0].objective
    if not objective:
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
    kinds = dict.fromkeys(_kind_of_links(one, settings.recipe.links) for one in instances)
    return "" if list(kinds) == [_STEADY] else f"The links {'; or '.join(kinds)}."


def drawn_once(settings: Settings) -> str:
    """Return what scoring draws only once for each instance: "errors", "links", or "" for none."""
    if settings.observation_error_db:
        return "errors"
    return "links" if isinstance(settings.recipe.links, Drift | OwnModel) else ""


def unit_warning(instances: list[Instance]) -> str | None:
    """Return the first warning of links that seem to be in another unit, if there is one."""
    warnings = (one.links.unit_warning(one.net) for one in instances if one.links)
    return next(filter(None, warnings), None)


def _kind_of_links(instance: Instance, source: LinkSource) -> str:
    """Return the words that follow "The links" for an instance whose links came from `source`."""
    links, delay = instance.links, instance.link_delay
    if links is None:
        return _STEADY
    how = "change"
    if isinstance(source, OwnModel):
        name = getattr(source.function, "__name__", "")
        how = f"come from the model {name!r}" if name.isidentifier() else "come from your own model"
    elif links.channels:
        how = f"hop over the channels {', '.join(map(str, links.channels))}"
    elif drift := links.law:
        how = f"drift by {drift.sigma_db:g} dB, with a coherence of {drift.coherence:g} slots"
    seen = f"{counted(delay, 'slot')} late" if delay else "at once"
    return f"{how}, are {'announced' if links.announced else 'not announced'}, and are seen {seen}"
