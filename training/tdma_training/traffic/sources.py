"""What a run trains on: its networks, its traffic, and the recipes of its instances.

A *load* is one source of traffic: a pattern, or one fixed list of packets.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from tdma_gym.errors import InputError
from tdma_gym.links.sources import LinkSource
from tdma_gym.traffic.instance import IN_OWN_FILE, Instance, InstanceRecipe
from tdma_gym.traffic.packets import Traffic
from tdma_gym.traffic.patterns import PATTERNS, Pattern, PatternLike, describe_pattern, get_pattern
from tdma_training.mixtures import Source

Load = Pattern | Traffic
LoadsLike = PatternLike | Traffic | Sequence[PatternLike | Traffic]  # what `train` takes as traffic
CUSTOM = "custom"  # stands in config.json for a user's code, which cannot be stored


class TrainingProblem(NamedTuple):
    """What a run learns: a mixture of networks, loads and recipes.

    Attributes:
        source: The scenarios, or the one network.
        traffic: The loads as `train` is given them, or None to learn to fill a frame.
        recipes: A recipe for each objective. They differ in nothing else.
    """

    source: Source
    traffic: LoadsLike | None = None
    recipes: Sequence[InstanceRecipe] = (InstanceRecipe(),)

    @classmethod
    def of(
        cls, source: Source, traffic: LoadsLike | None, objective: Any, **other_parts: Any
    ) -> "TrainingProblem":
        """Make a problem from the keywords of `train`, in which `objective` may be a list.

        An empty list of objectives raises `InputError`.
        """
        objectives = objective if isinstance(objective, list) else [objective]
        if not objectives:
            raise InputError("the list of objectives is empty")
        shared = InstanceRecipe(**other_parts)
        return cls(source, traffic, [replace(shared, objective=one) for one in objectives])

    @property
    def links(self) -> LinkSource:
        """The links, or the model of links, that all the recipes have."""
        return self.recipes[0].links

    def loads(self) -> list[Load]:
        """Return the patterns and any packets that `traffic` stands for. Frames have none.

        An empty list, or more than one list of packets, raises `InputError`.
        """
        if self.traffic is None:
            return []
        is_list = isinstance(self.traffic, list | tuple)
        listed = cast(Sequence[PatternLike | Traffic], self.traffic if is_list else [self.traffic])
        if not listed:
            raise InputError("the list of traffic patterns is empty")
        if sum(isinstance(given, Traffic) for given in listed) > 1:
            raise InputError(
                "a run takes one list of packets: for more, write a pattern of your own"
            )
        return [given if isinstance(given, Traffic) else get_pattern(given) for given in listed]


def excerpt(instance: Instance, slots: int, rng: np.random.Generator) -> Instance:
    """Return the instance with only the packets released in a random run of so many busy slots.

    An instance that is no longer than that stays whole. Of a longer one, every part gets its turn.
    """
    traffic = instance.traffic
    if traffic.horizon <= slots or not traffic.packets:
        return instance
    busy_slots = np.unique(traffic.release)
    first = rng.integers(len(busy_slots))
    is_kept = np.isin(traffic.release, busy_slots[first : first + slots])
    return replace(instance, traffic=traffic.subset(is_kept))


def describe_recipes(recipes: Sequence[InstanceRecipe]) -> dict[str, Any]:
    """Return a problem's recipes for JSON, as keywords of `train`, with a list of objectives."""
    described = [recipe.described() for recipe in recipes]
    return described[0] | {"objective": [one["objective"] for one in described]}


def describe_load(load: Load) -> str | dict[str, Any]:
    """Return a source of traffic for JSON: a built-in pattern's name, or else its parameters.

    A list of packets gives `IN_OWN_FILE`, and a user's own pattern `CUSTOM`.
    """
    for name, usual in PATTERNS.items():
        if type(load) is type(usual):
            return name if load == usual else describe_pattern(load)
    return IN_OWN_FILE if isinstance(load, Traffic) else CUSTOM
