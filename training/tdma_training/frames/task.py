"""The task of filling one frame."""

import warnings
from functools import cached_property
from typing import Any

import numpy as np
from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO
from torch import nn

from tdma_gym.errors import InputError
from tdma_gym.network import Network
from tdma_gym.scenarios import Scenario
from tdma_training.architectures import FRAME_KINDS
from tdma_training.config import TrainConfig
from tdma_training.frames.policy import TrainedPolicy
from tdma_training.frames.ppo import MaskedPlannerPolicy, PlainPlannerPolicy
from tdma_training.frames.validation import Validation
from tdma_training.frames.whole_frame import WholeFramePlanner
from tdma_training.frames.whole_frame_ppo import whole_frame_model
from tdma_training.mixtures import Source, network_of, parts_of, scenario_of
from tdma_training.runs.checkpoints import load_checkpoint
from tdma_training.runs.loading import checkpoint_path
from tdma_training.vec_env import TDMAVecEnv


class FrameTask:
    """A `Task`. Each batch is of one size, and the parts of a mixture take turns."""

    kinds = FRAME_KINDS

    def __init__(self, source: Source, config: TrainConfig) -> None:
        if not config.masked and _plans_once(config):
            raise InputError("the whole-frame policy is always masked")
        self._source = source if isinstance(source, Network) else parts_of(source)
        self._config = config

    def model(self, network: nn.Module, batch: int, rng: np.random.Generator) -> Any:
        source: Any = self._source
        if not isinstance(source, Network):
            source = scenario_of(source[batch % len(source)], rng)
        with warnings.catch_warnings():
            # A last, shorter minibatch does no harm.
            warnings.filterwarnings("ignore", "You have specified a mini-batch size")
            if isinstance(network, WholeFramePlanner):
                return whole_frame_model(network, source, self._config, rng)
            return _pick_model(network, source, self._config, rng)

    def gap(self, network: Any) -> float:
        return self._validation.gap(TrainedPolicy(network))

    @cached_property
    def _validation(self) -> Validation:
        return Validation(self._source, self._config.validation_networks)


def _plans_once(config: TrainConfig) -> bool:
    if config.policy is None and config.start_from is not None:
        network = load_checkpoint(checkpoint_path(config.start_from)).network
        return isinstance(network, WholeFramePlanner)
    return config.policy == "whole-frame"


def _pick_model(
    planner: nn.Module, source: Scenario | Network, config: TrainConfig, rng: np.random.Generator
) -> Any:
    """The algorithm for one batch, in which a step is one pick."""
    arguments: dict[str, Any] = {"network" if isinstance(source, Network) else "scenario": source}
    env = TDMAVecEnv(
        config.episodes,
        reward=config.reward,
        observation_error_db=config.observation_error_db,
        **arguments,
    )
    example = network_of(source, rng)
    algorithm: Any = MaskablePPO if config.masked else PPO
    return algorithm(
        MaskedPlannerPolicy if config.masked else PlainPlannerPolicy,
        env,
        n_steps=(example.clusters - len(example.fixed)) * example.slots,
        batch_size=config.minibatch,
        n_epochs=config.epochs,
        gamma=1.0,
        gae_lambda=config.gae_lambda,
        ent_coef=config.entropy,
        policy_kwargs={"network": planner},
        device=next(planner.parameters()).device,
    )
