"""What a problem must offer in order to become an environment."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from gymnasium import spaces

from tdma_gym.drawing.viewer import Scene
from tdma_gym.networks.network import Network
from tdma_gym.support.arrays import Bools, Floats, Ints

Observation = dict[str, Floats]
# For each reset option that was given: a value, or None, for each of the copies that start.
Given = Mapping[str, Sequence[Any]]


class Core(Protocol):
    """The episodes of many copies of one problem, stepped together.

    A core holds the rules. A shell adds what Gymnasium asks for: seeding, checks on actions,
    autoresets and the layout of `info`. The single environment is a core with one copy.

    Every array has a row for each copy, and an argument `copies` lists the rows to work on.
    A *live* array changes with the next step, so a shell copies it before it hands it out.
    """

    everyone: Ints  # the index of every copy
    reset_options: tuple[str, ...]

    @property
    def networks(self) -> Sequence[Network]:
        """The network of each copy's current episode."""

    @property
    def mask(self) -> Ints:
        """(copies, *the action's shape, choices): 1 for each choice that is allowed. Live."""

    def action_space(self) -> spaces.Space:
        """That of one copy."""

    def observation_space(self) -> spaces.Dict:
        """That of one copy."""

    def reset(self, copies: Ints, rng: np.random.Generator, given: Given) -> None:
        """Start new episodes. What is given is checked first, and the rest is drawn."""

    def step(self, copies: Ints, actions: Ints, rng: np.random.Generator) -> Floats:
        """Play `actions`, (all copies, entries), which are known to be in range.

        Returns the rewards of all copies: zero for those left out.
        """

    def done(self) -> Bools:
        """Which copies have no episode under way."""

    def done_one(self, copy: int) -> bool:
        """The same for one copy. A single environment's step is short enough to feel the gain."""

    def observe(self) -> Observation:
        """The observation, in new arrays."""

    def observe_one(self, copy: int) -> Observation:
        """The same for one copy, without the axis of copies."""

    def step_info(self) -> dict[str, np.ndarray]:
        """What every `info` holds beside the mask. Live."""

    def final_info(self) -> dict[str, np.ndarray]:
        """What the last `info` of an episode holds as well, in new arrays."""

    def scene(self, copy: int) -> Scene:
        """The episode so far, ready to be rendered."""
