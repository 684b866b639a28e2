"""What `score` has been asked for, beside the policies and the suite."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from tdma_baselines.search.deadline import Deadline, deadline_after
from tdma_gym.errors import InputError, real_number, whole_number
from tdma_gym.networks.packet_format import PacketFormat

_TIME_LIMIT = 10.0  # for each baseline and network; a bound or an optimum gets the solver's default


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The arguments of `score`, checked. `deadline` is for all methods together."""

    count: int | None = None
    samples: Sequence[int] = (1,)
    kind: str | None = None
    draws: int = 0
    clock_error: float = 0.0
    packet: PacketFormat | None = None
    episodes: int | None = None
    objective: Any = None
    links: Any = None
    link_delay: int = 0
    observation_error_db: float = 0.0
    time_limit: float | None = None
    deadline: Deadline | None = None
    seed: int = 0
    jobs: int | None = 1
    dask: str | None = None
    progress: bool = False

    def __post_init__(self) -> None:
        for name in ("count", "episodes"):
            if getattr(self, name) is not None:
                whole_number(name, getattr(self, name), 1)
        for tries in self.samples or [0]:
            whole_number("samples", tries, 1)
        whole_number("draws", self.draws, 2 if self.draws else 0)
        if real_number("clock_error", self.clock_error, 0) and not self.draws:
            raise InputError("a clock error needs draws to simulate")
        whole_number("seed", self.seed)
        whole_number("link_delay", self.link_delay)
        real_number("observation_error_db", self.observation_error_db, 0, 100)
        deadline_after(self.time_limit)

    @property
    def baseline_limit(self) -> float:
        return _TIME_LIMIT if self.time_limit is None else self.time_limit

    def title(self, words: str) -> str | None:
        """For a progress bar, if there is to be one."""
        return words if self.progress else None

    def workers(self, title: str) -> dict[str, Any]:
        """The keywords of `fan_out`."""
        return {"jobs": self.jobs, "dask": self.dask, "progress": self.title(title)}
