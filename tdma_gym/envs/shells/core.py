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
# What `render` returns: text for "ansi", an image for "rgb_array", and otherwise nothing.
Rendered = str | np.ndarray | None


class Core(Protocol):
    """The episodes of many copies of one problem, stepped together.

    A core holds the rules. A shell adds what Gymnasium asks for: seeding, checks on actions,
    autoresets and the layout of `info`. The single environment is a core with one copy.

    Every array has a row for each copy, and an argument `copies` lists the rows to work on.
    A *live* array changes with the next step, so a shell copies it before it hands it out.
    """

    everyone: Ints  # the index of every copy
    reset_options: tuple[str, ...]  # the names of the options that `reset` knows

    @property
    def networks(self) -> Sequence[Network]:
        """The network of each copy's current episode."""

    @property
    def mask(self) -> Ints:
        """The action mask, (copies, *the action's shape, choices): 1 for what is allowed.

        The next step changes this array in place.
        """

    def action_space(self) -> spaces.Space:
        """Return the action space of one copy."""

    def observation_space(self) -> spaces.Dict:
        """Return the observation space of one copy."""

    def reset(self, copies: Ints, rng: np.random.Generator, given: Given) -> None:
        """Start new episodes in `copies`. What is `given` is checked, and the rest is drawn."""

    def step(self, copies: Ints, actions: Ints, rng: np.random.Generator) -> Floats:
        """Play one step in `copies`, and return the rewards of all copies: 0 for the others.

        `actions` has the shape (all copies, entries), and is known to be in range.
        """

    def done(self) -> Bools:
        """Return for each copy whether it has no episode under way."""

    def done_one(self, copy: int) -> bool:
        """Return whether this copy has no episode under way. It is quicker than `done`."""

    def observe(self) -> Observation:
        """Return the observation of all copies, in new arrays."""

    def observe_one(self, copy: int) -> Observation:
        """Return the observation of one copy, in new arrays without the axis of copies."""

    def step_info(self) -> dict[str, np.ndarray]:
        """Return the arrays that every `info` holds beside the mask. The next step changes them."""

    def final_info(self) -> dict[str, np.ndarray]:
        """Return what the last `info` of an episode holds as well, in new arrays."""

    def scene(self, copy: int) -> Scene:
        """Return this copy's episode so far, ready to be rendered."""
