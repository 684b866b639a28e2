"""The settings of a training run."""

import copy
import json
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from tdma_gym.envs.frame.rewards import REWARDS
from tdma_gym.errors import (
    InputError,
    flag,
    of_type,
    one_of,
    positive_number,
    real_number,
    whole_number,
)
from tdma_training.class_names import class_named, name_of_class

DEFAULT_STEPS = 250_000


def _setting(heading: str, default: Any, kind: Any, meaning: str) -> Any:
    return field(default=default, metadata={"heading": heading, "type": kind, "help": meaning})


_run = partial(_setting, "The run")
_network = partial(_setting, "The policy network")
_learning = partial(_setting, "Learning, by PPO")


@dataclass(frozen=True, kw_only=True)
class TrainConfig:
    """Each setting is also an option of `tdma-gym train`, whose help explains it."""

    steps: int | None = _run(
        None,
        int,
        f"Stop after so many steps.  [default: {DEFAULT_STEPS}, unless minutes are given]",
    )
    minutes: float | None = _run(None, float, "Stop after so long; not repeatable exactly.")
    seed: int = _run(0, int, "Seeds the weights, the networks drawn and the actions.")
    start_from: str | None = _network(
        None, str, "Begin with these weights: a shipped policy, a run folder or a checkpoint."
    )
    policy: Any = _network(  # noqa: RUF009
        None,
        str,
        "For traffic: dispatcher, which sees all clusters, or local, an agent for each. For "
        "frames: planner, which plans for every pick, or whole-frame, which plans once. Or a "
        "network of your own, as module:Class; graph is our plain one for traffic.  "
        "[default: dispatcher or planner]",
    )
    policy_kwargs: dict[str, Any] | None = _network(  # noqa: RUF009
        None, json.loads, 'Keywords that build a network of your own, as JSON: {"width": 64}.'
    )
    local: bool = _network(False, bool, "The network plays one cluster's agent, from its view.")
    masked: bool = _learning(True, bool, "For planner: hide illegal actions, or use plain PPO.")
    episodes: int = _learning(128, int, "Episodes in a batch: played, and then learned from.")
    minibatch: int = _learning(256, int, "Steps in a gradient update.")
    epochs: int = _learning(1, int, "Passes over a batch.")
    learning_rate: float = _learning(5e-3, float, "At the start; it falls linearly to zero.")
    gae_lambda: float = _learning(0.8, float, "λ of generalised advantage estimation; γ is 1.")
    entropy: float = _learning(0.05, float, "Weight of the entropy bonus; more explores more.")
    width: int = _network(16, int, "Sets the hidden units in a layer.")
    rounds: int = _network(12, int, "Rounds of message passing; more are slower.")
    reward: str = _learning(
        "dense",
        str,
        "dense pays the packets expected from each step. Frames also take final, which pays it "
        "all at the end, and sampled, which pays the packets that arrive.",
    )
    observation_error_db: float = _learning(
        0.0, float, "Standard deviation of an error in each link's power, as seen in training."
    )
    validate_every: int = _run(10, int, "Batches between validations, which save checkpoints.")
    validation_networks: int | None = _run(
        None, int, "Unseen networks that choose the best checkpoint.  [default: by their size]"
    )
    tensorboard: bool = _run(False, bool, 'Log to TensorBoard too; needs the extra "tensorboard".')
    threads: int = _run(1, int, "PyTorch's CPU threads.")

    def __post_init__(self) -> None:
        if self.steps is None and self.minutes is None:
            object.__setattr__(self, "steps", DEFAULT_STEPS)
        if self.start_from is not None:
            if not isinstance(self.start_from, str | os.PathLike):
                raise InputError(f"start_from must be a name or a path, not {self.start_from!r}")
            if isinstance(self.start_from, os.PathLike):  # never to be read as a shipped name
                object.__setattr__(self, "start_from", os.path.abspath(self.start_from))
        self._check_policy()
        if self.minutes is not None:
            positive_number("minutes", self.minutes)
        whole_number("steps", self.steps or 0)
        whole_number("seed", self.seed)
        for name in ("episodes", "minibatch"):
            whole_number(name, getattr(self, name), 2)
        for name in ("epochs", "width", "rounds", "validate_every", "threads"):
            whole_number(name, getattr(self, name), 1)
        if self.validation_networks is not None:
            whole_number("validation_networks", self.validation_networks, 1)
        positive_number("learning_rate", self.learning_rate)
        real_number("gae_lambda", self.gae_lambda, 0, 1)
        real_number("entropy", self.entropy, 0)
        real_number("observation_error_db", self.observation_error_db, 0, 100)
        one_of("reward", self.reward, REWARDS)
        if self.width > 1024 or self.rounds > 1024:
            raise InputError("width and rounds are limited to 1024")

    @property
    def has_own_network(self) -> bool:
        return ":" in (self.policy or "")

    def _check_policy(self) -> None:
        """A class is kept by its name, as the run's files have it."""
        if self.policy is not None:
            object.__setattr__(self, "policy", name_of_class(self.policy))
        flag("local", self.local)
        if self.has_own_network and (self.width, self.rounds) != (
            TrainConfig.width,
            TrainConfig.rounds,
        ):
            raise InputError(
                f"width and rounds are for our networks: give {self.policy} policy_kwargs"
            )
        if self.policy_kwargs is None:
            return
        if not (self.has_own_network or self.start_from):
            raise InputError(
                "policy_kwargs are for a network of your own; ours take width and rounds"
            )
        stored_keywords(of_type("policy_kwargs", self.policy_kwargs, dict))
        if self.has_own_network:
            _check_keys_may_become_text(self.policy, self.policy_kwargs)
        object.__setattr__(self, "policy_kwargs", copy.deepcopy(self.policy_kwargs))

    def progress(self, step: int, seconds: float) -> float:
        """The share of the run that is done: 1 or more at its end."""
        shares = []
        if self.steps is not None:
            shares.append(step / self.steps if self.steps else 1.0)
        if self.minutes is not None:
            shares.append(seconds / 60 / self.minutes)
        return max(shares)


def stored_keywords(policy_kwargs: dict[str, Any] | None) -> dict[str, Any] | None:
    """The keywords as a run's JSON gives them back, which is how the class always gets them."""
    try:
        text = json.dumps(policy_kwargs, allow_nan=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"policy_kwargs are stored with the run, as JSON: {error}") from None
    return json.loads(text)


def _check_keys_may_become_text(policy: str, policy_kwargs: dict[str, Any]) -> None:
    """Raise `InputError` if the class builds other layers once JSON has turned keys into text.

    A difference that the layers do not show is left to `train`, which compares answers.
    """
    changed_key = next(_keys_that_are_not_text(policy_kwargs, "policy_kwargs"), None)
    if changed_key is None:
        return
    as_given = _describe_layers(policy, policy_kwargs)
    if as_given is None or as_given != _describe_layers(policy, policy_kwargs):
        return  # there is nothing steady to compare with
    if as_given != _describe_layers(policy, stored_keywords(policy_kwargs) or {}):
        raise InputError(
            f"{changed_key}, which reaches the class as text, since it is stored with the run as "
            f"JSON. {policy} is then another network: let the class take text for keys, or a list"
        )


def _keys_that_are_not_text(value: object, name: str) -> Iterator[str]:
    """Yield a phrase such as "name['rates'] has the key 0" for each such key, at any depth."""
    if isinstance(value, dict):
        for key, item in value.items():
            if not isinstance(key, str):
                yield f"{name} has the key {key!r}"
            yield from _keys_that_are_not_text(item, f"{name}[{key!r}]")
    elif isinstance(value, list | tuple):
        for index, item in enumerate(value):
            yield from _keys_that_are_not_text(item, f"{name}[{index}]")


def _describe_layers(policy: str, keywords: dict[str, Any]) -> list[str] | None:
    """Return how PyTorch prints each layer that these keywords build, or None if they fail to."""
    import torch  # only here, since the command line starts without PyTorch

    try:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            module = class_named(policy)(**copy.deepcopy(keywords))
        leaves = [layer for layer in module.modules() if not list(layer.children())]
        return [repr(layer) for layer in leaves]
    except Exception:  # the class is the user's, and may raise anything
        return None
