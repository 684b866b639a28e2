"""What the benchmarks know of a policy, whatever it was given as."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from tdma_baselines.scoring.stopwatch import Stopwatch
from tdma_gym.envs.traffic.record import Sendings
from tdma_gym.errors import InputError
from tdma_gym.networks.network import Network
from tdma_gym.support.arrays import Ints
from tdma_gym.support.caller import option
from tdma_gym.traffic.instance import Instance


class PlayedFrame(NamedTuple):
    schedule: Ints
    illegal: int = 0  # actions that the environment had to replace


class Trial(NamedTuple):
    """An instance, with a seed for each episode's fading. Every method gets the same."""

    instance: Instance
    seeds: Sequence[int]


class Adapter:
    """Plays one policy, and has the stopwatch time its decisions.

    Attributes:
        played: How, in words that follow "played". Some adapters know it only after playing.
        aid: The sampling that helped it, or what it fell back on.
        local: Whether each cluster chooses from its own view alone.
    """

    played = ""
    aid = ""
    local = False
    can_sample = False

    def frames(self, networks: Sequence[Network], stopwatch: Stopwatch) -> Iterator[PlayedFrame]:
        """A frame for each network in turn."""
        suite = option("suite", "paper-periodic")
        raise InputError(f"this policy plays traffic: give {suite}, for one")

    def episodes(self, trials: Sequence[Trial], stopwatch: Stopwatch) -> Iterator[list[Sendings]]:
        """The episodes of each trial in turn."""
        raise NotImplementedError

    def best_of(self, samples: int) -> "Adapter":
        """The same policy with so many tries for each frame, if it `can_sample`."""
        raise NotImplementedError
