"""The task of delivering traffic."""

import itertools
import warnings
from functools import cached_property
from typing import Any

import numpy as np
from stable_baselines3 import PPO
from torch import nn

from tdma_gym.envs.agents import WithLocalViews
from tdma_gym.envs.traffic.quiet import has_long_pauses
from tdma_gym.errors import InputError
from tdma_gym.network import Network
from tdma_gym.traffic import Traffic
from tdma_training.architectures import TRAFFIC_KINDS
from tdma_training.config import TrainConfig
from tdma_training.mixtures import Source, network_of, parts_of, scenario_of
from tdma_training.traffic.local import LocalDispatcher
from tdma_training.traffic.ppo import GROUP, GroupedBuffer, GroupedEnv, GroupedPolicy
from tdma_training.traffic.sources import excerpt, loads_of, traffic_on
from tdma_training.traffic.validation import TrafficValidation, largest_size

_FEWEST_SLOTS, _MOST_SLOTS = 48, 256  # that each copy plays in a batch
_CRITIC_WEIGHT = 20.0  # its errors are small beside the normalised advantages


class TrafficTask:
    """A `Task`. Every batch has all the loads, and the scenarios of a mixture take turns."""

    kinds = TRAFFIC_KINDS

    def __init__(self, source: Source, traffic: Any, config: TrainConfig) -> None:
        if config.reward != "dense" or not config.masked:
            raise InputError("traffic is trained with the dense reward and with masks, always")
        self._parts: list[Any] = [source] if isinstance(source, Network) else parts_of(source)
        self._loads, self._config = loads_of(traffic), config
        rng = np.random.default_rng(0)
        for part, load in itertools.product(self._parts, self._loads):
            if isinstance(load, Traffic) and not isinstance(part, Network):
                raise InputError("a list of packets belongs to one network: train on that network")
            net = network_of(part, rng)
            traffic_on(net, load, rng).worth(net)  # refuses what cannot run there

    def model(self, network: nn.Module, batch: int, rng: np.random.Generator) -> Any:
        config, loads, part = self._config, self._loads, self._parts[batch % len(self._parts)]
        source = part if isinstance(part, Network) else scenario_of(part, rng)
        # In a mixture a larger scenario gets fewer episodes, and so no more time.
        share = min(min(map(largest_size, self._parts)) / largest_size(source), 1)
        groups = max(round(config.episodes / GROUP * share), 1)
        # Once glibc has freed so large a block, it keeps smaller ones for reuse. Otherwise a fifth
        # of the time goes on faulting in fresh pages for tensors.
        np.empty(31 * 2**20, np.uint8)

        def draw(group: int) -> tuple[Network, Traffic]:
            net = network_of(source, rng)
            traffic = traffic_on(net, loads[(batch * groups + group) % len(loads)], rng)
            return net, excerpt(traffic, _MOST_SLOTS, rng)

        examples = [draw(group)[1] for group in range(len(loads))]
        longest = max(traffic.horizon for traffic in examples)
        env = GroupedEnv(
            groups,
            draw,
            wrappers=[WithLocalViews] if isinstance(network, LocalDispatcher) else [],
            skip_quiet=longest > _MOST_SLOTS or any(map(has_long_pauses, examples)),
            skip_together=GROUP,
            observation_error_db=config.observation_error_db,
            **{"network" if isinstance(source, Network) else "scenario": source},
        )
        with warnings.catch_warnings():
            # The buffer evens out the minibatches.
            warnings.filterwarnings("ignore", "You have specified a mini-batch size")
            return PPO(
                GroupedPolicy,
                env,
                n_steps=min(max(longest, _FEWEST_SLOTS), _MOST_SLOTS),
                batch_size=config.minibatch,
                n_epochs=config.epochs,
                gamma=1.0,
                gae_lambda=config.gae_lambda,
                ent_coef=config.entropy,
                vf_coef=_CRITIC_WEIGHT,
                rollout_buffer_class=GroupedBuffer,
                rollout_buffer_kwargs={"env": env},
                policy_kwargs={"network": network},
                device=next(network.parameters()).device,
            )

    def gap(self, network: nn.Module) -> float:
        return self._validation.gap(network)

    @cached_property
    def _validation(self) -> TrafficValidation:
        return TrafficValidation(self._parts, self._loads, self._config.validation_networks)
