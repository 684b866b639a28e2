"""The settings of a training run."""

import copy
import json
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from tdma_gym.envs.frame.core import REWARDS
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
_LARGEST_SIZE = 1024  # of `width` and of `rounds`


def _setting(heading: str, default: Any, kind: Any, meaning: str) -> Any:
    """Return a field of `TrainConfig`, with the heading, the type and the help of its flag."""
    return field(default=default, metadata={"heading": heading, "type": kind, "help": meaning})


_run = partial(_setting, "The run")
_network = partial(_setting, "The policy network")
_learning = partial(_setting, "Learning, by PPO")


@dataclass(frozen=True, kw_only=True)
class TrainConfig:
    """The settings of a training run: how long it is, its policy network, and how PPO learns.

    Give one to `train`. All fields are keywords, and each is also a flag of `tdma-gym train`.
    A run is a series of *batches*: it plays some episodes, and then learns from them.

    Attributes:
        steps: Stop after so many steps of the environment, summed over its copies. The default is
            250,000, unless `minutes` is given.
        minutes: Stop after so many minutes, which cannot be repeated exactly. With `steps` too, the
            run ends at the first of the two. By default there is no such limit.
        seed: Seeds the weights, the instances that are drawn and the actions. The default is 0.
        start_from: The weights to begin with: a shipped policy's name, a run folder or a
            checkpoint. By default they are new.
        policy: The policy network. For traffic, `"dispatcher"` (the default) sees all clusters,
            `"local"` is an agent for each, and `"graph"` is our plain graph network. For frames,
            `"planner"` (the default) plans for every pick, and `"whole-frame"` plans once. A
            network of your own is given as its class, or as `"module:Class"`.
        policy_kwargs: The keywords that build a network of your own, which JSON must be able to
            store. By default there are none.
        local: Whether the network plays one cluster's agent, from that agent's view. The default
            is False.
        masked: Whether illegal actions are hidden from the policy, as they are by default. Only
            `"planner"` can learn without that, by plain PPO.
        episodes: The episodes in a batch. The default is 128.
        minibatch: The steps in one gradient update. The default is 256.
        epochs: The passes over each batch. The default is 1.
        learning_rate: Adam's rate at the start, from which it falls linearly to zero. The default
            is 0.005.
        gae_lambda: The λ of generalised advantage estimation, from 0 to 1. The default is 0.8.
            The discount γ is always 1.
        entropy: The weight of the entropy bonus; more explores more. The default is 0.05.
        width: Sets the hidden units in a layer, up to 1,024. The default is 16. It is not for
            `"graph"` or a network of your own, which take `policy_kwargs`, and nor is `rounds`.
        rounds: The rounds of message passing, up to 1,024; more are slower. The default is 12.
        reward: `"dense"`, the default, pays the packets that are expected from each step. Frames
            also take `"final"`, which pays it all at the end, and `"sampled"`, which pays the
            packets that arrive.
        observation_error_db: The standard deviation in dB of an error in each link's power, as the
            policy sees it in training. The default is 0.
        validate_every: The batches between validations, which save checkpoints. The default is 10.
        validation_networks: How many unseen networks choose the best checkpoint. By default, the
            larger they are, the fewer.
        tensorboard: Whether to log to TensorBoard too, which needs the extra `tensorboard`. The
            default is False.
        threads: PyTorch's CPU threads. The default is 1.

    Raises:
        InputError: If a number is out of range, `reward` is unknown, or `width`, `rounds` or
            `policy_kwargs` does not go with `policy`. `train` checks the rest, such as `masked`.

    Example:
        >>> from tdma_training import TrainConfig
        >>> config = TrainConfig(steps=50_000, policy="local", learning_rate=0.002)
        >>> config.steps, config.episodes
        (50000, 128)
    """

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
        """Bring the settings to their stored form, and raise `InputError` for a bad one.

        With no limit given, `steps` becomes 250,000. A path in `start_from` is made absolute, a
        class in `policy` becomes its name, and `policy_kwargs` is copied.
        """
        if self.steps is None and self.minutes is None:
            object.__setattr__(self, "steps", DEFAULT_STEPS)
        self._settle_start_from()
        self._settle_policy()
        self._settle_policy_kwargs()
        self._check_ranges()

    @property
    def has_own_network(self) -> bool:
        """Whether `policy` names a class, as it does for `"graph"` and for a user's network."""
        return ":" in (self.policy or "")

    def progress(self, step: int, seconds: float) -> float:
        """Return the fraction of the run that is done, which is 1 or more at its end.

        Args:
            step: The steps played so far.
            seconds: The seconds of training so far.

        Returns:
            The larger of the fractions of `steps` and of `minutes`, where both are set.
        """
        fractions = []
        if self.steps is not None:
            fractions.append(step / self.steps if self.steps else 1.0)
        if self.minutes is not None:
            fractions.append(seconds / 60 / self.minutes)
        return max(fractions)

    def _settle_start_from(self) -> None:
        """Check `start_from`, and make a path absolute, so that it is never read as a name."""
        if isinstance(self.start_from, os.PathLike):
            object.__setattr__(self, "start_from", os.path.abspath(self.start_from))
        elif not isinstance(self.start_from, str | None):
            raise InputError(f"start_from must be a name or a path, not {self.start_from!r}")

    def _settle_policy(self) -> None:
        """Replace a class or a short name in `policy` by `module:Class`, as a run's files store it.

        Raises `InputError` if `policy` is neither a class nor text, if `local` is no truth value,
        or if `width` or `rounds` is changed for a network that is given by its class.
        """
        if self.policy is not None:
            object.__setattr__(self, "policy", name_of_class(self.policy))
        flag("local", self.local)
        has_default_size = (self.width, self.rounds) == (TrainConfig.width, TrainConfig.rounds)
        if self.has_own_network and not has_default_size:
            raise InputError(f"{self.policy} takes policy_kwargs, and neither width nor rounds")

    def _settle_policy_kwargs(self) -> None:
        """Replace any `policy_kwargs` by a deep copy, after checking them.

        Raises `InputError` unless they are a dict that JSON can store without changing the
        network's layers, and there is a class in `policy`, or a `start_from`, to use them.
        """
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

    def _check_ranges(self) -> None:
        """Raise `InputError` if a number is out of its range, or `reward` is unknown."""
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
        if self.width > _LARGEST_SIZE or self.rounds > _LARGEST_SIZE:
            raise InputError(f"width and rounds are limited to {_LARGEST_SIZE}")


def stored_keywords(policy_kwargs: dict[str, Any] | None) -> dict[str, Any] | None:
    """Return the keywords as a run's JSON gives them back, which is how the class always gets them.

    Raises `InputError` if JSON cannot store them.
    """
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
    """Yield a phrase such as "name['rates'] has the key 0" for each dict key that is no string.

    Dicts, lists and tuples are searched at any depth. `name` is what the phrases call `value`.
    """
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
