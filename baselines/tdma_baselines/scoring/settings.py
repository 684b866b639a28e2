"""What `score` has been asked for, beside the policies and the suite."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from tdma_baselines.search.deadline import Deadline, deadline_after
from tdma_gym.errors import InputError, real_number, whole_number
from tdma_gym.networks.packet_format import PacketFormat
from tdma_gym.traffic.instance import InstanceRecipe

# Seconds for each baseline on each network. A bound or an optimum gets its solver's own default.
_BASELINE_SECONDS = 10.0


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The arguments of `score`, checked. Its docstring explains those of the same name.

    Attributes:
        recipe: The objective, the links and their delay that were asked for.
        deadline: One time limit for the bound and all methods together, as `tdma-gym traffic` has.
    """

    count: int | None = None
    samples: Sequence[int] = (1,)
    kind: str | None = None
    draws: int = 0
    clock_error: float = 0.0
    packet: PacketFormat | None = None
    episodes: int | None = None
    recipe: InstanceRecipe = field(default_factory=InstanceRecipe)
    observation_error_db: float = 0.0
    time_limit: float | None = None
    deadline: Deadline | None = None
    seed: int = 0
    jobs: int | None = 1
    dask: str | None = None
    progress: bool = False

    def __post_init__(self) -> None:
        """Raise `InputError` for a number out of its range, or a clock error with no draws."""
        for name in ("count", "episodes"):
            if getattr(self, name) is not None:
                whole_number(name, getattr(self, name), 1)
        for samples in self.samples or [0]:  # so that an empty list is refused too
            whole_number("samples", samples, 1)
        whole_number("draws", self.draws, 2 if self.draws else 0)
        if real_number("clock_error", self.clock_error, 0) and not self.draws:
            raise InputError("a clock error needs draws to simulate")
        whole_number("seed", self.seed)
        real_number("observation_error_db", self.observation_error_db, 0, 100)
        deadline_after(self.time_limit)  # refuses a bad limit

    @property
    def baseline_limit(self) -> float:
        """The seconds that each baseline may take on each network."""
        return _BASELINE_SECONDS if self.time_limit is None else self.time_limit

    def title(self, words: str) -> str | None:
        """Return these words as the title of a progress bar, or None if no bars are shown."""
        return words if self.progress else None

    def workers(self, title: str) -> dict[str, Any]:
        """Return the keywords that tell `fan_out` where to work, and what to call its bar."""
        return {"jobs": self.jobs, "dask": self.dask, "progress": self.title(title)}
