"""A table of cells as a policy: it is repeated from slot 0."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from tdma_baselines.scoring.policies.adapter import Adapter, Trial
from tdma_baselines.scoring.policies.batched import Batched
from tdma_baselines.scoring.stopwatch import Stopwatch
from tdma_baselines.search.deadline import Deadline
from tdma_baselines.traffic.cycles.detection import traffic_cycle
from tdma_baselines.traffic.schedulers import Briefing, Repeated
from tdma_gym.envs.traffic.quiet import Sendings
from tdma_gym.files.slotframes import read_cells
from tdma_gym.traffic.slotframe import Cells


class CellTable(Adapter):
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
            scheduler = Repeated(Briefing.of(instance, Deadline(), 0, 0), cells.table)
            yield from Batched(scheduler).episodes([trial], stopwatch)
