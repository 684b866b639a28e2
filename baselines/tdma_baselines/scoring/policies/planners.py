"""Policies that plan ahead: they give a whole frame for each network, or are a slotframe.

On traffic, the frame or the slotframe is repeated from slot 0.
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
from tdma_gym.support.arrays import Ints
from tdma_gym.support.paths import naming
from tdma_gym.traffic.slotframe import Cells

_FRAMES_AT_ONCE = 256


class _WholeFrames(Adapter):
    """The base of adapters that give a whole frame for a network, and repeat it on traffic."""

    played = "on whole networks, giving a frame for each"
    _repeated: list[PlayedFrame] | None = None  # planned once, however many rounds are played

    def episodes(self, trials: Sequence[Trial], stopwatch: Stopwatch) -> Iterator[list[Sendings]]:
        """Yield the episodes of each trial, in which its network's frame is repeated.

        The frames are planned at the first call and kept, so later calls need the same networks.
        """
        if self._repeated is None:
            self._repeated = self._plan([trial.instance.net for trial in trials])
        for index, (trial, frame) in enumerate(zip(trials, self._repeated, strict=True)):
            with naming(f"network {index}"):
                schedule = trial.instance.net.check(frame.schedule)
            yield from _play_repeated(schedule, trial, stopwatch)

    def _plan(self, networks: Sequence[Network]) -> list[PlayedFrame]:
        """Return a frame for each network, and set `aid`, the caveat, to say how long that took."""
        stopwatch = Stopwatch()
        frames = list(self.frames(networks, stopwatch))
        seconds, _ = stopwatch.total_time()
        self.aid = "one frame, repeated"
        if seconds:
            milliseconds = 1000 * seconds / len(networks)
            self.aid += f", which took {milliseconds:,.2f} ms to plan beforehand"
        return frames


class NetworkFunction(_WholeFrames):
    """The adapter of a function from a network to a schedule, or to a `Solution`."""

    def __init__(self, function: Callable[[Network], Any]) -> None:
        """Keep the function that gives a network's schedule."""
        self._function = function

    def frames(self, networks: Sequence[Network], stopwatch: Stopwatch) -> Iterator[PlayedFrame]:
        """Call the function on each network, timed on the stopwatch, and yield its schedule."""
        for net in networks:
            result = stopwatch.time(1, self._function, net)
            yield PlayedFrame(getattr(result, "schedule", result))


class SamplingPolicy(_WholeFrames):
    """The adapter of a policy with `schedule_many`, as `load_policy` gives for frames.

    For each network it keeps the best of so many `samples`, which are drawn from `seed`.
    """

    can_sample = True

    def __init__(self, policy: Any, seed: int, samples: int = 1) -> None:
        """Keep the policy and the seed, and note the number of samples as a caveat if above 1."""
        self._policy, self._seed, self._samples = policy, seed, samples
        self.aid = f"best of {samples}" if samples > 1 else ""

    def frames(self, networks: Sequence[Network], stopwatch: Stopwatch) -> Iterator[PlayedFrame]:
        """Yield each network's best sampled schedule, in timed batches after an untimed call."""
        self._policy.schedule_many(networks[:1])  # so that loading is not timed
        size = max(_FRAMES_AT_ONCE // self._samples, 1)
        for start in range(0, len(networks), size):
            batch = networks[start : start + size]
            plan = partial(self._policy.schedule_many, batch, self._samples, self._seed)
            yield from map(PlayedFrame, stopwatch.time(len(batch), plan))

    def best_of(self, samples: int) -> Adapter:
        """Return a new adapter of the same policy that keeps the best of so many schedules."""
        return SamplingPolicy(self._policy, self._seed, samples)


class ScheduleFile(_WholeFrames):
    """The adapter of a file that holds a schedule for each network. Nothing is timed."""

    played = "from a file of schedules"

    def __init__(self, path: Path) -> None:
        """Keep the path of the file of schedules, which is not read yet."""
        self._path = path

    def frames(self, networks: Sequence[Network], stopwatch: Stopwatch) -> Iterator[PlayedFrame]:
        """Read the file, and return its schedule for each network. The stopwatch is not used."""
        return map(PlayedFrame, read_schedules(self._path, networks))


class RepeatedSlotframe(Adapter):
    """The adapter of a slotframe, or of a file of its cells. It plays only traffic."""

    def __init__(self, given: Cells | Path) -> None:
        """Keep the slotframe, or the path of a file of its cells, which is not read yet."""
        self._given = given

    def episodes(self, trials: Sequence[Trial], stopwatch: Stopwatch) -> Iterator[list[Sendings]]:
        """Check the slotframe against each trial, and yield the episodes that repeat it.

        This also sets `played`, the words in which the scoreboard says how it was played.
        """
        for trial in trials:
            instance, cells = trial.instance, self._given
            if isinstance(cells, Path):
                cells = read_cells(cells, instance.net, traffic_cycle(instance.traffic))
            cells.check(instance.net)
            cells.check_hopping(instance.links)
            self.played = _how_played(cells)
            yield from _play_repeated(cells.table, trial, stopwatch)


def _how_played(cells: Cells) -> str:
    """Return how a slotframe is played, with its own notes, for the scoreboard's key."""
    manner = f"as a slotframe of {cells.length:,} slots, repeated"
    if cells.tries:
        manner += ", but with the most urgent packet first and no limit on tries"
    return ". ".join([manner, *(note.rstrip(".") for note in cells.notes)])


def _play_repeated(schedule: Ints, trial: Trial, stopwatch: Stopwatch) -> Iterator[list[Sendings]]:
    """Yield, as one list, the episodes of a trial in which a schedule is repeated from slot 0."""
    knowledge = PriorKnowledge.of(trial.instance, Deadline(), 0, 0)
    return Batched(Repeated(knowledge, schedule)).episodes([trial], stopwatch)
