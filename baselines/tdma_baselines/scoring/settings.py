"""What `score` has been asked to run, whether on frames or on traffic."""

from collections.abc import Iterator, Mapping, Sequence
from importlib.metadata import version
from typing import Any, NamedTuple

from tdma_baselines.search.deadline import Deadline

# For each baseline and network. A reference that has to be computed gets the solver's default.
_TIME_LIMIT = 10.0


class Row(NamedTuple):
    name: str  # as the user gave it
    label: str
    members: Sequence[Any]  # resolved policies, one for each training seed
    samples: int


class Plan(NamedTuple):
    """The arguments of `score`, checked."""

    groups: Mapping[str, Sequence[Any]]
    methods: Sequence[str]
    samples: Sequence[int]
    kind: str | None
    first: int | None  # only so many of the networks
    time_limit: float | None
    seed: int
    where: dict[str, Any]  # `jobs` and `scheduler`
    progress: bool
    deadline: Deadline | None = None  # of all methods together, in place of `time_limit`

    @property
    def baseline_limit(self) -> float:
        return _TIME_LIMIT if self.time_limit is None else self.time_limit

    def rows(self) -> Iterator[Row]:
        """The policies' rows: one for each number of samples, if a policy can sample."""
        for name, members in self.groups.items():
            for tries in self.samples if hasattr(members[0], "schedule_many") else [1]:
                yield Row(name, name if tries == 1 else f"{name}, best of {tries}", members, tries)

    def title(self, words: str) -> str | None:
        """For a progress bar, if there is to be one."""
        return words if self.progress else None

    def settings(self, played: Mapping[str, Sequence[str]]) -> dict[str, Any]:
        """For the record. `played` has, by row, how each of its seeds was played."""
        ways = {
            name: ", or ".join(dict.fromkeys(by_seed))
            for name, by_seed in played.items()
            if any(by_seed)
        }
        return {"tdma_gym": version("tdma-gym"), "seed": self.seed, "played": ways}
