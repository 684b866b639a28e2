"""`Plan`: a table with its verdict, and how that is put in words."""

import math
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tdma_baselines.bounds.certificate_files import CERTIFICATE_SUFFIX
from tdma_baselines.planning.proof import Proof
from tdma_baselines.planning.shares import RISK
from tdma_baselines.planning.site import Site
from tdma_gym.cells import Cells
from tdma_gym.drawing.cells import draw_cells
from tdma_gym.drawing.figures import PICTURE_SUFFIXES, save_figure
from tdma_gym.errors import InputError, one_of
from tdma_gym.files.cells import CELLS_SUFFIXES, write_cells
from tdma_gym.files.tables.wording import counted, some
from tdma_gym.support.arrays import Floats
from tdma_gym.support.caller import option
from tdma_gym.support.paths import FilePath

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MET, IMPOSSIBLE, NOT_FOUND = "met", "impossible", "not found"
PLAN_SUFFIXES = (*CELLS_SUFFIXES, *PICTURE_SUFFIXES)


def averaged_warning() -> str:
    """Return the warning for a verdict on a trace whose channels were averaged."""
    one = option("channel", python="read_network a channel=")
    several = option("hopping", python="links=read_hopping(...)")
    return (
        "Warning: this is for the mean of the trace's channels, which no radio has. "
        f"Give {one} or {several}."
    )


class Advice(NamedTuple):
    """Two changes, each of which is enough for a table to be found. None where none was."""

    channels: int | None
    stretch: Fraction | None  # see `Flows.stretched`
    hurried: bool  # whether the time limit cut a search short


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """What `plan` gives. Print it for the verdict in words.

    Attributes:
        cells: The best table that was found, whatever the verdict.
        shares: What each node is sure of: its floor, or a simulation's lower end. NaN with no flow.
        proof: Unless the targets are met: the lowest bound that was found on the least share over
            target. Its `value` is under 1 if the verdict is `impossible`.
        advice: Likewise: the fewest `channels`, and the least `stretch`, that were seen to do.
    """

    site: Site
    cells: Cells
    shares: Floats
    proof: Proof | None = None
    advice: Advice | None = None

    @property
    def verdict(self) -> str:
        if not self.short:
            return MET
        return IMPOSSIBLE if self.proof and self.proof.value < 1 else NOT_FOUND

    @property
    def targets(self) -> Floats:
        return self.site.targets

    @property
    def simulated(self) -> list[str]:
        """The ids of the nodes that have no floor, since they can hold two packets at once."""
        return self._ids(self.site.overlapping)

    @property
    def short(self) -> list[str]:
        """The ids of the nodes that are not sure of their targets."""
        return self._ids(self.shares < self.targets)

    @property
    def lacking_db(self) -> dict[str, float]:
        """By id, the nodes that would fail even alone, with the power that they lack."""
        lacking = self.site.lacking_db
        return dict(zip(self._ids(lacking > 0), lacking[lacking > 0].tolist(), strict=True))

    @property
    def overloaded(self) -> dict[str, int]:
        """By id, the sinks that need more cells than a cycle has, with about how many."""
        site = self.site
        lack_cells = site.net.cluster[(self.shares < self.targets) & (site.lacking_db == 0)]
        clusters = (cluster for cluster in site.overloaded if cluster in lack_cells)
        return {site.net.sink_ids[cluster]: int(site.cells_needed[cluster]) for cluster in clusters}

    def plot(self) -> "Figure":
        title = f"{self._verdict_line()}\n{self._table_line()}"
        return draw_cells(self.site.net, self.cells, self.shares, self.targets, title)

    def save(self, path: FilePath) -> None:
        """The cells (.csv, .json), their picture, or the proof of `impossible` (.safetensors)."""
        suffix = one_of(
            "file type", Path(path).suffix.lower(), (*PLAN_SUFFIXES, CERTIFICATE_SUFFIX)
        )
        if suffix in CELLS_SUFFIXES:
            write_cells(path, self.site.net, self.cells)
        elif suffix in PICTURE_SUFFIXES:
            save_figure(path, self.plot())
        elif self.proof and self.verdict == IMPOSSIBLE:
            self.proof.save(path)
        else:
            raise InputError(
                f"only impossible has a certificate, and the verdict is {self.verdict}"
            )

    def __repr__(self) -> str:
        return f"Plan({self.verdict}, {self.cells})"

    def __str__(self) -> str:
        lines = [self._verdict_line(), self._table_line(), *self._caveats(), *self._short_lines()]
        if self.advice:
            lines += ["What to change:", *(f"  {line}" for line in self._changes(self.advice))]
        return "\n".join(lines)

    def _ids(self, chosen: np.ndarray) -> list[str]:
        return [self.site.net.node_ids[node] for node in np.flatnonzero(chosen)]

    def _verdict_line(self) -> str:
        nodes = counted(np.count_nonzero(~np.isnan(self.targets)), "node")
        worst = int(np.nanargmax((1 - self.shares) / (1 - self.targets)))
        nearest = f"{self._sure_of(worst)}, for a target of {_percent(self.targets[worst])}"
        if self.verdict == MET:
            basis = "floors and simulation" if self.simulated else "floors"
            return f"Verdict: met, by {basis}, for {nodes}. The closest has {nearest}."
        if self.verdict == IMPOSSIBLE:
            where = "clusters and offsets" if self.site.links else "clusters and one channel"
            return (
                f"Verdict: impossible. On these {where}, no scheduler at all can give every node "
                f"more than {self._bound()} of its target."
            )
        allowed = f" The bound allows up to {self._bound()} of every target." if self.proof else ""
        if self.advice and not self.proof:
            allowed = " The cycle is too long for a bound."
        return (
            f"Verdict: not found. In this table {len(self.short):,} of {nodes} fall short, and the "
            f"worst has {nearest}.{allowed}"
        )

    def _bound(self) -> str:
        """Rounded up, with the digits that tell it from 100%."""
        value = self.proof.value if self.proof else math.inf
        digits = int(np.clip(-math.log10(abs(1 - value) + 1e-12), 1, 9))
        return f"{math.ceil(value * 10 ** (digits + 2)) / 10**digits:.{digits}f}%"

    def _table_line(self) -> str:
        links = self.site.links  # `sure_shares` has checked that the table is for these
        on = f"hopping over {', '.join(map(str, links.channels))}" if links else "on one channel"
        cells = counted(len(self.cells.listed()[0]), "cell")
        return f"The table has {cells} in {counted(self.cells.length, 'slot')}, {on}."

    def _caveats(self) -> list[str]:
        lines, links = list(self.cells.notes), self.site.links
        if self.site.is_averaged:
            lines.append(averaged_warning())
        if self.simulated:
            lines.append(
                f"Simulated, since their packets' lives overlap: {some(self.simulated)}. Each "
                f"figure is a lower end that holds with {1 - RISK:.1%} confidence."
            )
        if several := self._ids(np.bincount(self.site.flows.node) > 1):
            lines.append(
                f"Several flows count together, against their highest target, at {some(several)}. "
                "One of them alone may get less."
            )
        if links and (common := math.gcd(self.cells.length, len(links.channels))) > 1:
            lines.append(
                "The table's length shares a factor with the sequence's, so a cell visits only "
                f"{len(links.channels) // common} of its {len(links.channels)} channels."
            )
        return lines

    def _short_lines(self) -> list[str]:
        net, counts = self.site.net, np.bincount(self.cells.listed()[2], minlength=len(self.shares))
        return [
            f"  Node {net.node_ids[node]}, at sink {net.sink_ids[net.cluster[node]]}: "
            f"{self._sure_of(node)} from {counted(counts[node], 'cell')}, for a target of "
            f"{_percent(self.targets[node])}."
            for node in np.argsort(self.shares - self.targets, kind="stable").tolist()
            if self.shares[node] < self.targets[node]
        ]

    def _sure_of(self, node: int) -> str:
        """Rounded down, with a digit more than the target needs."""
        digits = max(1 + math.ceil(-math.log10(1 - self.targets[node]) - 1.01 + 1e-9), 1)
        shown = math.floor(self.shares[node] * 10 ** (digits + 2)) / 10**digits
        kind = "a simulated share of at least" if self.site.overlapping[node] else "a floor of"
        return f"{kind} {shown:.{digits}f}%"

    def _lack_line(self, name: str, db: float) -> str:
        beacons = " with the beacons" if self.site.beacon_slots else ""
        fails = f"Node {name} would fail even alone{beacons}"
        if db == math.inf:
            return f"{fails}, at any power."
        least = "at least " if name in self.simulated else ""  # its packets also crowd each other
        return f"{fails}: it lacks {least}{math.ceil(10 * db) / 10:.1f} dB."

    def _changes(self, advice: Advice) -> list[str]:
        lines = [self._lack_line(name, db) for name, db in self.lacking_db.items()]
        if lines and self.short == list(self.lacking_db):
            lines.append("All other nodes meet their targets in this table.")
        room = self.site.cycle - self.site.beacon_slots
        lines += [
            f"Sink {name} is overloaded: even with no interference, a table needs about {cells:,} "
            f"cells for it, and has room for {room:,}."
            for name, cells in self.overloaded.items()
        ]
        if advice.channels:
            offsets = " and no offsets given" if self.site.links else ""
            lines.append(
                f"With {advice.channels} channels{offsets}, a table is found, if each has the "
                "network's own powers."
            )
        if advice.stretch:
            shortest = self.site.flows.period.min()
            lines.append(
                f"With all periods {advice.stretch} times as long, so that {shortest:.12g} slots "
                f"become {shortest * advice.stretch:.12g}, a table is found. Phases and lives grow "
                "likewise, rounded down to whole slots."
            )
        return lines + self._changes_in_vain(advice)

    def _changes_in_vain(self, advice: Advice) -> list[str]:
        lines, in_vain = [], []
        clusters_share_a_channel = len(set(self.cells.offsets)) < self.site.net.clusters
        if clusters_share_a_channel and not advice.channels:
            in_vain.append("more channels")
        if not advice.stretch:
            in_vain.append("longer periods")
        if in_vain:
            in_time = " in the time left" if advice.hurried else ""
            lines.append(f"No table was found{in_time} with {', nor with '.join(in_vain)}.")
        if advice.hurried and (advice.channels or advice.stretch):
            lines.append("The time limit cut a search short. With more time, less may do.")
        return lines


def _percent(share: float) -> str:
    return f"{100 * share:.10g}%"
