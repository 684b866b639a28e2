"""Policies that are given a whole network, and give a frame. On traffic, that frame is repeated.

A table of cells as a policy: it is repeated from slot 0.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from tdma_baselines.scoring.policies.adapter import Adapter, PlayedFrame, Trial
from tdma_baselines.scoring.policies.batched import Batched
from tdma_baselines.scoring.stopwatch import Stopwatch
from tdma_baselines.search.deadline import Deadline
from tdma_baselines.traffic.cycles.detection import traffic_cycle
from tdma_baselines.traffic.schedulers import PriorKnowledge, Repeated
from tdma_gym.envs.traffic.record import Sendings
from tdma_gym.files.schedules import read_schedules
from tdma_gym.files.slotframes import read_cells
from tdma_gym.networks.network import Network
from tdma_gym.support.paths import naming
from tdma_gym.traffic.slotframe import Cells

_FRAMES_AT_ONCE = 256


class _WholeFrames(Adapter):
    played = "on whole networks, giving a frame for each"
    _repeated: list[PlayedFrame] | None = None  # planned once, however many rounds are played

    def episodes(self, trials: Sequence[Trial], stopwatch: Stopwatch) -> Iterator[list[Sendings]]:
        if self._repeated is None:
            planning = Stopwatch()
            self._repeated = list(self.frames([one.instance.net for one in trials], planning))
            self.aid = "one frame, repeated"
            if seconds := planning.total_time()[0]:
                self.aid += (
                    f", which took {1000 * seconds / len(trials):,.2f} ms to plan beforehand"
                )
        for index, (trial, frame) in enumerate(zip(trials, self._repeated, strict=True)):
            with naming(f"network {index}"):
                schedule = trial.instance.net.check(frame.schedule)
            scheduler = Repeated(PriorKnowledge.of(trial.instance, Deadline(), 0, 0), schedule)
            yield from Batched(scheduler).episodes([trial], stopwatch)


class NetworkFunction(_WholeFrames):
    """A function from a network to a schedule, or to a `Solution`."""

    def __init__(self, function: Callable[[Network], Any]) -> None:
        self._function = function

    def frames(self, networks: Sequence[Network], stopwatch: Stopwatch) -> Iterator[PlayedFrame]:
        for net in networks:
            result = stopwatch.time(1, self._function, net)
            yield PlayedFrame(getattr(result, "schedule", result))


class SamplingPolicy(_WholeFrames):
    """A policy with `schedule_many`, as `load_policy` gives for frames."""

    can_sample = True

    def __init__(self, policy: Any, seed: int, samples: int = 1) -> None:
        self._policy, self._seed, self._samples = policy, seed, samples
        self.aid = f"best of {samples}" if samples > 1 else ""

    def frames(self, networks: Sequence[Network], stopwatch: Stopwatch) -> Iterator[PlayedFrame]:
        self._policy.schedule_many(networks[:1])  # so that loading is not timed
        size = max(_FRAMES_AT_ONCE // self._samples, 1)
        for start in range(0, len(networks), size):
            batch = networks[start : start + size]
            plan = partial(self._policy.schedule_many, batch, self._samples, self._seed)
            yield from map(PlayedFrame, stopwatch.time(len(batch), plan))

    def best_of(self, samples: int) -> Adapter:
        return SamplingPolicy(self._policy, self._seed, samples)


class ScheduleFile(_WholeFrames):
    played = "from a file of schedules"

    def __init__(self, path: Path) -> None:
        self._path = path

    def frames(self, networks: Sequence[Network], stopwatch: Stopwatch) -> Iterator[PlayedFrame]:
        return map(PlayedFrame, read_schedules(self._path, networks))


class RepeatedSlotframe(Adapter):
    def __init__(self, given: Cells | Path) -> None:
        self._given = given

    def episodes(self, trials: Sequence[Trial], stopwatch: Stopwatch) -> Iterator[list[Sendings]]:
        for trial in trials:
            instance, cells = trial.instance, self._given
            if isinstance(cells, Path):
                cells = read_cells(cells, instance.net, traffic_cycle(instance.traffic))
            cells.check(instance.net)
            cells.check_hopping(instance.links)
            manner = f"as a table of {cells.length:,} slots, repeated"
            if cells.tries:
                manner += ", but with the most urgent packet first and no limit on tries"
            self.played = ". ".join([manner, *(note.rstrip(".") for note in cells.notes)])
            scheduler = Repeated(PriorKnowledge.of(instance, Deadline(), 0, 0), cells.table)
            yield from Batched(scheduler).episodes([trial], stopwatch)
