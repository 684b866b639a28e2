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
    """The schedule that a policy gave for one network."""

    schedule: Ints
    illegal: int = 0  # actions that the environment had to replace


class Trial(NamedTuple):
    """An instance to play, with a seed for each episode's fading. Every method gets the same."""

    instance: Instance
    seeds: Sequence[int]


class Adapter:
    """The base of the classes that each play one kind of policy, and time its decisions.

    Attributes:
        played: How the policy was played, in words that follow "played" in the scoreboard's key.
            Some adapters know it only after playing.
        aid: The caveat: the sampling that helped the policy, or what it fell back on.
        local: Whether each cluster chooses from its own view alone.
        can_sample: Whether `best_of` works.
    """

    played = ""
    aid = ""
    local = False
    can_sample = False

    def frames(self, networks: Sequence[Network], stopwatch: Stopwatch) -> Iterator[PlayedFrame]:
        """Yield the policy's frame for each of the `networks`, and time it on the `stopwatch`.

        Raises:
            InputError: If the policy plays only traffic.
        """
        suite = option("suite", "paper-periodic")
        raise InputError(f"this policy plays traffic: give {suite}, for one")

    def episodes(self, trials: Sequence[Trial], stopwatch: Stopwatch) -> Iterator[list[Sendings]]:
        """Yield what was sent in the episodes of each of the `trials`, timed on the `stopwatch`."""
        raise NotImplementedError

    def best_of(self, samples: int) -> "Adapter":
        """Return an adapter that keeps the best of so many `samples`, if this one `can_sample`."""
        raise NotImplementedError
