"""The task of delivering traffic."""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from torch import nn

from tdma_baselines.scoring.suites import SUITES
from tdma_baselines.scoring.traffic.suites import DRIFT_DELAYS, traffic_suite_of
from tdma_gym.cli.link_options import options_for_links
from tdma_gym.cli.objective_options import options_of
from tdma_gym.envs.agents import WithLocalViews
from tdma_gym.envs.registration import TRAFFIC_ID
from tdma_gym.envs.traffic.record import has_long_pauses
from tdma_gym.errors import InputError
from tdma_gym.links.drift import Drift
from tdma_gym.links.matrices import Links
from tdma_gym.links.sources import get_links
from tdma_gym.networks.network import Network
from tdma_gym.support.caller import flag
from tdma_gym.traffic.instance import Instance
from tdma_gym.traffic.objectives import get_objective
from tdma_gym.traffic.packets import Traffic
from tdma_gym.traffic.patterns import PATTERNS
from tdma_training.config import TrainConfig
from tdma_training.copy_groups import Deal, GroupedEnv
from tdma_training.mixtures import Part, env_source, network_of, parts_of, source_of
from tdma_training.task import Architecture, Holdout
from tdma_training.traffic.dispatcher import Dispatcher
from tdma_training.traffic.lagged import LagWeighted
from tdma_training.traffic.local import LocalDispatcher
from tdma_training.traffic.policy import LocalPolicy, TrafficPolicy
from tdma_training.traffic.ppo import grouped_model
from tdma_training.traffic.sources import (
    TABLE,
    Load,
    TrainingProblem,
    describe_load,
    draw_instance,
    excerpt,
    loads_of,
    objectives_of,
)

_FEWEST_STEPS, _MOST_STEPS = 48, 256  # that each copy plays in a batch
_SLOTS_VALIDATED = 240  # of each instance: a short one is played again, with other fading
_SECONDS_TO_BOUND = 5.0
_MOST_DRAWS = 100


class TrafficTask:
    """A `Task`. Every batch has all the loads, and scenarios and objectives take turns."""

    architectures: ClassVar[Mapping[str, Architecture]] = {
        "dispatcher": Architecture(Dispatcher, TrafficPolicy, grouped_model),
        "local": Architecture(
            LocalDispatcher, LocalPolicy, grouped_model, [WithLocalViews], local=True
        ),
    }

    def __init__(self, problem: TrainingProblem, config: TrainConfig) -> None:
        if config.reward != "dense":
            raise InputError("traffic is trained with the dense reward, always")
        self._source, self._config = problem.source, config
        self._parts, self._loads = parts_of(problem.source), loads_of(problem.traffic)
        self._objectives = objectives_of(problem.objective)
        self._links, self._delay = get_links(problem.links), problem.link_delay
        self.turns = len(self._parts) * len(self._objectives)
        for part, load in itertools.product(self._parts, self._loads):
            if isinstance(load, Traffic) and not isinstance(part, Network):
                raise InputError("a list of packets belongs to one network: train on that network")
            if isinstance(self._links, Links) and not isinstance(part, Network):
                raise InputError("tables of links belong to one network: train on that network")
            self._draw(part, load, np.random.default_rng(0))  # refuses what cannot run there

    def model(
        self, architecture: Architecture, network: nn.Module, batch: int, rng: np.random.Generator
    ) -> Any:
        config, loads = self._config, self._loads
        source = source_of(self._parts[batch % len(self._parts)], rng)
        objective = self._objectives[batch // len(self._parts) % len(self._objectives)]
        # In a mixture a larger scenario gets fewer episodes, and so no more time.
        share = min(min(map(_largest_size, self._parts)) / _largest_size(source), 1)
        groups = max(round(config.episodes / architecture.group * share), 1)

        def draw(group: int) -> Instance:
            load = loads[(batch * groups + group) % len(loads)]
            for _ in range(_MOST_DRAWS):
                drawn = excerpt(self._draw(source, load, rng), _MOST_STEPS, rng)
                if drawn.worth.any() or not objective:  # a fair one needs a packet
                    break
            return replace(drawn, objective=objective)

        def deal(group: int) -> Deal:
            options: dict[str, Any] = {"instance": draw(group)}
            if architecture.same_fading:
                options["fading_seed"] = int(rng.integers(2**62))
            worth = options["instance"].worth
            return Deal(options, unit=worth[worth > 0].mean() if worth.any() else 1)

        examples = [draw(group).traffic for group in range(len(loads))]
        longest = max(traffic.horizon for traffic in examples)
        wrappers = list(architecture.wrappers)
        is_own = "policy" in architecture.settings
        if objective:  # a user's module gets `progress`, and worths that are not weighted
            wrappers.append(partial(LagWeighted, group=architecture.group, keep_progress=is_own))
        env = GroupedEnv(
            TRAFFIC_ID,
            groups,
            architecture.group,
            deal,
            skip_together=architecture.group,
            objective=objective,
            link_delay=self._delay,
            link_context=is_own and self._links is not None,
            wrappers=wrappers,
            skip_quiet=longest > _MOST_STEPS or any(map(has_long_pauses, examples)),
            observation_error_db=config.observation_error_db,
            **env_source(source),
        )
        steps = min(max(longest, _FEWEST_STEPS), _MOST_STEPS)
        return architecture.algorithm(network, env, steps, config)

    def holdouts(self) -> list[Holdout]:
        """Parts and loads count as often as they are listed. The policy sees no bound's prices."""
        rng, holdouts = np.random.default_rng(np.random.SeedSequence(0, spawn_key=(2,))), []
        mixture: list[list[Any]] = [self._parts, self._loads, self._objectives]
        for part, load, objective in itertools.product(*map(_distinct, mixture)):
            networks = [network_of(part, rng) for _ in range(self._how_many(part, load))]
            drawn = [self._draw(net, load, rng) for net in networks]
            if instances := [replace(one, objective=objective) for one in drawn if one.worth.any()]:
                suite = traffic_suite_of(instances, _SECONDS_TO_BOUND, jobs=1)
                share = self._parts.count(part) * self._loads.count(load)
                share *= self._objectives.count(objective)
                episodes = min(max(_SLOTS_VALIDATED // instances[0].traffic.horizon, 1), 32)
                holdouts.append(Holdout(suite, share, episodes))
        if not holdouts:
            raise InputError("the traffic has no packet of any worth, so nothing can be learned")
        return holdouts

    def scoring_options(self, network_file: str, traffic_file: str, links_file: str) -> list[str]:
        described = [describe_load(load) for load in self._loads]
        pattern = next((name for name in described if name in list(PATTERNS)), "periodic")
        objective = self._objectives[0]
        for_objective = options_of(objective) if objective else []
        for_links = options_for_links(self._links, self._delay, links_file)
        if isinstance(self._source, Network):
            table = traffic_file if TABLE in described else pattern
            files = [flag("network"), network_file, flag("traffic"), table]
            return files + for_objective + for_links
        if objective and f"near-{objective.name}-v1" in SUITES:
            has_its_targets = objective == get_objective(objective.name)
            suite = [flag("suite"), f"near-{objective.name}"]
            return suite + ([] if has_its_targets else for_objective) + for_links
        drift_suites = {delay: kind for kind, delay in DRIFT_DELAYS.items()}
        if self._links == Drift() and self._delay in drift_suites:
            return [flag("suite"), f"paper-{drift_suites[self._delay]}", *for_objective]
        own = f"{self._source}-{pattern}"
        suite = [flag("suite"), own if f"{own}-v1" in SUITES else f"paper-{pattern}"]
        return suite + for_objective + for_links

    def _draw(self, part: Part, load: Load, rng: np.random.Generator) -> Instance:
        return draw_instance(part, load, self._links, self._delay, rng)

    def _how_many(self, part: Part, load: Load) -> int:
        if isinstance(load, Traffic):
            return 1
        return self._config.validation_networks or (16 if _largest_size(part) <= 40 else 2)


def _largest_size(part: Part) -> int:
    """Clusters × slots."""
    return int(np.max(part.clusters) * np.max(part.slots))


def _distinct(items: list[Any]) -> list[Any]:
    return [item for index, item in enumerate(items) if item not in items[:index]]
