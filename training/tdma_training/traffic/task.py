"""The task of delivering traffic."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, TypeVar

import numpy as np
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from torch import nn

from tdma_baselines.scoring.suites import SUITES
from tdma_baselines.scoring.traffic.suites import DRIFT_DELAYS, traffic_suite_of
from tdma_gym.cli.recipe_options import flags_of_recipe
from tdma_gym.envs.agents import WithLocalViews
from tdma_gym.envs.registration import TRAFFIC_ID
from tdma_gym.envs.traffic.record import has_long_pauses
from tdma_gym.errors import InputError
from tdma_gym.links.drift import Drift
from tdma_gym.links.matrices import Links
from tdma_gym.networks.network import Network
from tdma_gym.support.caller import flag
from tdma_gym.traffic.instance import Instance, InstanceRecipe
from tdma_gym.traffic.objectives import Objective, get_objective
from tdma_gym.traffic.packets import Traffic
from tdma_gym.traffic.patterns import PATTERNS
from tdma_training.config import TrainConfig
from tdma_training.copy_groups import Deal, GroupedEnv
from tdma_training.mixtures import Part, env_source, network_of, parts_of, source_of
from tdma_training.task import Architecture, Holdout, ProblemFiles
from tdma_training.traffic.dispatcher import Dispatcher
from tdma_training.traffic.lagged import LagWeighted
from tdma_training.traffic.local import LocalDispatcher
from tdma_training.traffic.policy import LocalPolicy, TrafficPolicy
from tdma_training.traffic.ppo import grouped_model
from tdma_training.traffic.sources import Load, TrainingProblem, describe_load, excerpt

Item = TypeVar("Item")

_FEWEST_STEPS, _MOST_STEPS = 48, 256  # that each copy plays in a batch
_MOST_DRAWS = 100  # to find traffic with some worth, which a fair objective needs
_SLOTS_VALIDATED = 240  # of each instance: a short one is played again, with other fading
_MOST_EPISODES_VALIDATED = 32  # of each instance
_SECONDS_TO_BOUND = 5.0  # each instance that is validated on


class TrafficTask:
    """The `Task` of traffic. Every batch has all the loads; scenarios and objectives take turns."""

    architectures: ClassVar[Mapping[str, Architecture]] = {
        "dispatcher": Architecture(Dispatcher, TrafficPolicy, grouped_model),
        "local": Architecture(
            LocalDispatcher, LocalPolicy, grouped_model, [WithLocalViews], local=True
        ),
    }

    def __init__(self, problem: TrainingProblem, config: TrainConfig) -> None:
        """Keep the problem's scenarios, traffic and objectives, and try each traffic on each.

        This raises `InputError` for a reward that is not dense, for fixed packets or links without
        their network, and for traffic that cannot be drawn on a scenario.
        """
        if config.reward != "dense":
            raise InputError("traffic is trained with the dense reward, always")
        self._source, self._config = problem.source, config
        self._parts, self._loads = parts_of(problem.source), problem.loads()
        self._objectives = [recipe.fair_objective for recipe in problem.recipes]
        # Instances are drawn for the total, since a fair objective refuses one with no worth.
        self._recipe = replace(problem.recipes[0], objective=None)
        self.turns = len(self._parts) * len(self._objectives)
        for part, load in itertools.product(self._parts, self._loads):
            if isinstance(load, Traffic) and not isinstance(part, Network):
                raise InputError("a list of packets belongs to one network: train on that network")
            if isinstance(problem.links, Links) and not isinstance(part, Network):
                raise InputError("fixed links belong to one network: train on that network")
            self._draw(part, load, np.random.default_rng(0))  # refuses what cannot run there

    def model(
        self, architecture: Architecture, network: nn.Module, batch: int, rng: np.random.Generator
    ) -> OnPolicyAlgorithm:
        """Return the algorithm for the numbered batch, with its scenario and its objective."""
        rounds, turn = divmod(batch, len(self._parts))
        source = source_of(self._parts[turn], rng)
        objective = self._objectives[rounds % len(self._objectives)]
        groups = self._groups_in_batch(architecture, source)

        def draw(group: int) -> Instance:
            """Draw the next instance for a group of copies, from the traffic whose turn it is."""
            load = self._loads[(batch * groups + group) % len(self._loads)]
            return self._draw_to_learn(source, load, objective, rng)

        def deal(group: int) -> Deal:
            """Return a group's next reset options, with the mean worth as the unit of reward."""
            instance = draw(group)
            options: dict[str, Any] = {"instance": instance}
            if architecture.same_fading:
                options["fading_seed"] = int(rng.integers(2**62))
            worth = instance.worth
            return Deal(options, unit=worth[worth > 0].mean() if worth.any() else 1)

        examples = [draw(group).traffic for group in range(len(self._loads))]
        longest = max(traffic.horizon for traffic in examples)
        env = GroupedEnv(
            TRAFFIC_ID,
            groups,
            architecture.group,
            deal,
            skip_together=architecture.group,
            objective=objective,
            link_delay=self._recipe.link_delay,
            link_context=_is_users_module(architecture) and self._recipe.links is not None,
            wrappers=_wrappers_of(architecture, objective),
            skip_quiet=longest > _MOST_STEPS or any(map(has_long_pauses, examples)),
            observation_error_db=self._config.observation_error_db,
            **env_source(source),
        )
        steps = min(max(longest, _FEWEST_STEPS), _MOST_STEPS)
        return architecture.algorithm(network, env, steps, self._config)

    def holdouts(self) -> list[Holdout]:
        """Return bounded instances to validate on, for each scenario, traffic and objective.

        Each of those counts as often as it is listed. The policy sees no bound's prices. Instances
        of no worth are left out, and if none remains, `InputError` is raised.
        """
        rng = np.random.default_rng(np.random.SeedSequence(0, spawn_key=(2,)))
        holdouts = []
        for part, load, objective in itertools.product(
            _distinct(self._parts), _distinct(self._loads), _distinct(self._objectives)
        ):
            networks = [network_of(part, rng) for _ in range(self._validation_count(part, load))]
            drawn = [self._recipe.sample(net, load, rng) for net in networks]
            instances = [replace(one, objective=objective) for one in drawn if one.worth.any()]
            if not instances:
                continue
            suite = traffic_suite_of(instances, _SECONDS_TO_BOUND, jobs=1)
            weight = self._parts.count(part) * self._loads.count(load)
            weight *= self._objectives.count(objective)
            episodes = max(_SLOTS_VALIDATED // instances[0].traffic.horizon, 1)
            holdouts.append(Holdout(suite, weight, min(episodes, _MOST_EPISODES_VALIDATED)))
        if not holdouts:
            raise InputError("the traffic has no packet of any worth, so nothing can be learned")
        return holdouts

    def scoring_options(self, files: ProblemFiles) -> list[str]:
        """Return the flags of `tdma-gym evaluate` for the run's network, or the nearest suite.

        They ask for the run's links and its first objective.
        """
        described = [describe_load(load) for load in self._loads]
        names = [name for name in described if isinstance(name, str) and name in PATTERNS]
        pattern = names[0] if names else "periodic"
        recipe = replace(self._recipe, objective=self._objectives[0])
        if isinstance(self._source, Network):
            has_packets = any(isinstance(load, Traffic) for load in self._loads)
            traffic = files.traffic if has_packets else pattern
            words = [flag("network"), files.network, flag("traffic"), traffic]
        else:
            suite, recipe = self._nearest_suite(pattern, recipe)
            words = [flag("suite"), suite]
        return words + flags_of_recipe(recipe, files.links)

    def _nearest_suite(self, pattern: str, recipe: InstanceRecipe) -> tuple[str, InstanceRecipe]:
        """Return the name of the suite most like this run, and what must be added to that suite.

        That is `recipe`, less any objective, links and delay that the suite has already.
        """
        objective = recipe.fair_objective
        if objective and f"near-{objective.name}-v1" in SUITES:
            has_its_targets = objective == get_objective(objective.name)
            lacking = replace(recipe, objective=None) if has_its_targets else recipe
            return f"near-{objective.name}", lacking
        for kind, delay in DRIFT_DELAYS.items():
            if recipe.links == Drift() and recipe.link_delay == delay:
                return f"paper-{kind}", replace(recipe, links=None, link_delay=0)
        own = f"{self._source}-{pattern}"
        return own if f"{own}-v1" in SUITES else f"paper-{pattern}", recipe

    def _draw(self, part: Part, load: Load, rng: np.random.Generator) -> Instance:
        """Draw a network, its packets and its links, as an instance with the total objective."""
        return self._recipe.sample(network_of(part, rng), load, rng)

    def _draw_to_learn(
        self, part: Part, load: Load, objective: Objective | None, rng: np.random.Generator
    ) -> Instance:
        """Draw an instance with this objective, short enough for one batch.

        With a fair objective, one of no worth is drawn again, up to `_MOST_DRAWS` times in all.
        """
        for _ in range(_MOST_DRAWS):
            instance = excerpt(self._draw(part, load, rng), _MOST_STEPS, rng)
            if instance.worth.any() or not objective:  # a fair objective needs a packet
                break
        return replace(instance, objective=objective)

    def _groups_in_batch(self, architecture: Architecture, source: Part) -> int:
        """Return how many groups of copies play a batch on this source.

        In a mixture a larger scenario gets fewer episodes, and so no more time.
        """
        smallest = min(map(_largest_size, self._parts))
        fraction = min(smallest / _largest_size(source), 1)
        return max(round(self._config.episodes / architecture.group * fraction), 1)

    def _validation_count(self, part: Part, load: Load) -> int:
        """Return how many instances of a scenario and its traffic to validate on.

        A fixed list of packets gets 1. Otherwise the settings say, or large networks get fewer.
        """
        if isinstance(load, Traffic):
            return 1
        return self._config.validation_networks or (16 if _largest_size(part) <= 40 else 2)


def _is_users_module(architecture: Architecture) -> bool:
    """Return whether the architecture holds a module named by its class, as `graph` is too."""
    return "policy" in architecture.settings


def _wrappers_of(
    architecture: Architecture, objective: Objective | None
) -> list[Callable[..., Any]]:
    """Return the wrappers of the environment in which an architecture learns this objective."""
    wrappers = list(architecture.wrappers)
    if objective:  # a user's module gets `progress`, and worths that are not weighted
        keep_progress = _is_users_module(architecture)
        wrappers.append(partial(LagWeighted, group=architecture.group, keep_progress=keep_progress))
    return wrappers


def _largest_size(part: Part) -> int:
    """Return the most clusters × slots that this network, scenario or variety can have."""
    return int(np.max(part.clusters) * np.max(part.slots))


def _distinct(items: Sequence[Item]) -> list[Item]:
    """Return the items without repeats, in their order. They need not be hashable."""
    return [item for index, item in enumerate(items) if item not in items[:index]]
