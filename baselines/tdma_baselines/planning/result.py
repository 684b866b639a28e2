"""`Plan`: a table with its verdict, and how that is put in words."""

import math
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tdma_baselines.bounds.certificate_files import CERTIFICATE_SUFFIX
from tdma_baselines.planning.conditions import conditions, table_in_words
from tdma_baselines.planning.deployment import Deployment
from tdma_baselines.planning.free_running import FreeRunningSite
from tdma_baselines.planning.proof import Proof
from tdma_gym.cells import Cells
from tdma_gym.drawing.cells import draw_cells
from tdma_gym.drawing.figures import PICTURE_SUFFIXES, save_figure
from tdma_gym.errors import InputError, one_of
from tdma_gym.files.cells import CELLS_SUFFIXES, write_cells
from tdma_gym.files.tables.wording import counted
from tdma_gym.support.arrays import Bools, Floats
from tdma_gym.support.caller import option
from tdma_gym.support.paths import FilePath

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MET, IMPOSSIBLE, NOT_FOUND = "met", "impossible", "not found"
PLAN_SUFFIXES = (*CELLS_SUFFIXES, *PICTURE_SUFFIXES)


class Advice(NamedTuple):
    """Two changes, each of which is enough for a table to be found. None where none was."""

    channels: int | None
    stretch: Fraction | None  # see `Flows.stretched`
    hurried: bool  # whether the time limit cut a search short


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """What `plan` gives. Print it for the verdict in words.

    Attributes:
        cells: The best table that was found, whatever the verdict, with any limits on tries.
        flow_shares: The share of its packets that each flow is sure to deliver in time: its
            guarantee, its floor, or a simulation's lower end.
        shares: For each node, that of its flow which is least sure of its target. NaN with no flow.
        proof: Unless the targets are met: the lowest bound that was found on the least share over
            target. Its `value` is under 1 if the verdict is `impossible`.
        advice: Likewise: the fewest `channels`, and the least `stretch`, that were seen to do.
    """

    site: Deployment
    cells: Cells
    shares: Floats
    proof: Proof | None = None
    advice: Advice | None = None
    flow_shares: Floats | None = None

    @property
    def free_running(self) -> bool:
        """Whether the verdict is for a plain radio, and not for clocks in step with the table."""
        return isinstance(self.site, FreeRunningSite)

    @property
    def verdict(self) -> str:
        if not self.short:
            return MET
        return IMPOSSIBLE if self.proof and self.proof.value < 1 else NOT_FOUND

    @property
    def targets(self) -> Floats:
        """For each node, the target of the flow whose share is in `shares`."""
        if self.flow_shares is None:
            return self.site.targets
        return _by_node(self.site, self.flow_shares, self.site.flow_targets)

    @property
    def simulated(self) -> list[str]:
        """The ids of the nodes that have no floor, since they can hold two packets at once."""
        return self._ids(self.site.overlapping)

    @property
    def short(self) -> list[str]:
        """The ids of the nodes that have a flow which is not sure of its target."""
        return self._ids(self._is_short)

    @property
    def _is_short(self) -> Bools:
        has_flow = ~np.isnan(self.targets)
        return has_flow & ~(self.shares >= self.targets)  # so that a share of NaN is short

    @property
    def lacking_db(self) -> dict[str, float]:
        """By id, the nodes that would fail even alone, with the power that they lack."""
        lacking = self.site.lacking_db
        return dict(zip(self._ids(lacking > 0), lacking[lacking > 0].tolist(), strict=True))

    @property
    def overloaded(self) -> dict[str, int]:
        """By id, the sinks that need more cells than there is room for, with about how many.

        The count is for a cycle, or for 1,000 slots if clocks run free.
        """
        site = self.site
        lack_cells = site.net.cluster[self._is_short & (site.lacking_db == 0)]
        clusters = (cluster for cluster in site.overloaded if cluster in lack_cells)
        return {site.net.sink_ids[cluster]: int(site.cells_needed[cluster]) for cluster in clusters}

    def plot(self) -> "Figure":
        title = f"{self._verdict_line()}\n{table_in_words(self.site, self.cells)}"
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
        lines = [self._verdict_line(), table_in_words(self.site, self.cells)]
        lines += conditions(self.site, self.cells) + self._short_lines()
        if self.advice:
            lines += ["What to change:", *(f"  {line}" for line in self._changes(self.advice))]
        return "\n".join(lines)

    def _ids(self, chosen: np.ndarray) -> list[str]:
        return [self.site.net.node_ids[node] for node in np.flatnonzero(chosen)]

    def _verdict_line(self) -> str:
        nodes = counted(np.count_nonzero(~np.isnan(self.targets)), "node")
        worst = int(np.nanargmax((1 - np.nan_to_num(self.shares)) / (1 - self.targets)))
        nearest = f"{self._sure_of(worst)}, for a target of {_percent(self.targets[worst])}"
        if self.verdict == MET:
            basis = "by floors and simulation" if self.simulated else "by floors"
            basis = "at any release time" if self.free_running else basis
            return f"Verdict: met, {basis}, for {nodes}. The closest has {nearest}."
        if self.verdict == IMPOSSIBLE:
            where = "clusters and offsets" if self.site.links else "clusters and one channel"
            return (
                f"Verdict: impossible. On these {where}, no scheduler at all can give every node "
                f"more than {self._bound()} of its target."
            )
        allowed = ""
        if self.proof:
            allowed = (
                " The bound does not rule out that a live scheduler with any number of tries "
                f"reaches {self._bound()} of every target."
            )
        elif self.advice:
            allowed = " No bound could be worked out for these flows."
        fall = "falls" if len(self.short) == 1 else "fall"
        return (
            f"Verdict: not found. In this table {len(self.short):,} of {nodes} {fall} short, and "
            f"the worst has {nearest}.{allowed}"
        )

    def _bound(self) -> str:
        """Rounded up, with the digits that tell it from 100%."""
        value = self.proof.value if self.proof else math.inf
        digits = int(np.clip(-math.log10(abs(1 - value) + 1e-12), 1, 9))
        return f"{math.ceil(value * 10 ** (digits + 2)) / 10**digits:.{digits}f}%"

    def _short_lines(self) -> list[str]:
        net, counts = self.site.net, np.bincount(self.cells.listed()[2], minlength=len(self.shares))
        is_short = self._is_short
        return [
            f"  Node {net.node_ids[node]}, at sink {net.sink_ids[net.cluster[node]]}: "
            f"{self._sure_of(node)} from {counted(counts[node], 'cell')}, for a target of "
            f"{_percent(self.targets[node])}{self._which_flow(node)}.{self._why_none(node)}"
            for node in np.argsort(self.shares - self.targets, kind="stable").tolist()
            if is_short[node]
        ]

    def _sure_of(self, node: int) -> str:
        """Rounded down, with a digit more than the target needs."""
        digits = max(1 + math.ceil(-math.log10(1 - self.targets[node]) - 1.01 + 1e-9), 1)
        shown = math.floor(np.nan_to_num(self.shares[node]) * 10 ** (digits + 2)) / 10**digits
        kind = "a simulated share of at least" if self.site.overlapping[node] else "a floor of"
        return f"{'a guarantee of' if self.free_running else kind} {shown:.{digits}f}%"

    def _which_flow(self, node: int) -> str:
        """Return the words that tell a node's weakest flow from its others, if it has others."""
        flows = self.site.flows
        if self.flow_shares is None or np.count_nonzero(flows.node == node) == 1:
            return ""
        flow = self.site.weakest_flows(self.flow_shares)[node]
        return f", in its flow of period {flows.period[flow]:.12g} and life {flows.life[flow]:.12g}"

    def _why_none(self, node: int) -> str:
        """Return a sentence on why a node is sure of nothing, if its cells do not show that."""
        site, cells = self.site, self.cells
        if self.shares[node] > 0:
            return ""
        if node in cells.unsure_senders and (cells.tries or site.most_tries):
            return " Its tries may all be spent in cells that were left out, such as shared ones."
        if not isinstance(site, FreeRunningSite):
            return ""
        flows, window = site.flow_counts[node], site.windows[node]
        if window < flows:
            return (
                f" A packet that is released just after a slot begins has only {window} whole "
                f"slots, which is too few for its {counted(flows, 'flow')}."
            )
        needed = flows * (max(cells.tries[node], 1) if cells.tries else 1)
        if site.lacking_db[node] or site.cells_in_a_window(cells, node) >= needed:
            return ""
        return f" It needs {counted(needed, 'cell')} in every {counted(window, 'slot')}."

    def _lack_line(self, name: str, db: float) -> str:
        beacons = " with the beacons" if self.site.beacon_slots else ""
        limit = self.site.most_tries
        within = f" within {limit} {'try' if limit == 1 else 'tries'}" if limit else ""
        fails = f"Node {name} would fail even alone{beacons}{within}"
        if db == math.inf:
            return f"{fails}, at any power."
        # Its packets may also crowd each other, or have to use its worse channels.
        may_lack_more = name in self.simulated or (limit and len(self.site.tables) > 1)
        least = "at least " if may_lack_more else ""
        tries = self.site.tries_lacking.get(self.site.net.node_ids.index(name))
        or_else = f", or needs {least}{option('tries', tries)}" if tries else ""
        return f"{fails}: it lacks {least}{math.ceil(10 * db) / 10:.1f} dB{or_else}."

    def _changes(self, advice: Advice) -> list[str]:
        lines = [self._lack_line(name, db) for name, db in self.lacking_db.items()]
        has_other_nodes = np.count_nonzero(~np.isnan(self.targets)) > len(lines)
        if lines and has_other_nodes and self.short == list(self.lacking_db):
            lines.append("All other nodes meet their targets in this table.")
        slots, room = self.site.slots_counted, self.site.room
        lines += [
            f"Sink {name} is overloaded: even with no interference, a table needs about {cells:,} "
            f"cells for it in {slots:,} slots, and has room for {room:,}."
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
                f"With all periods and lives {advice.stretch} times as long, so that a time of "
                f"{shortest:.12g} slots is {shortest * advice.stretch:.12g}, a table is found. "
                "Phases grow likewise, and phases and lives are rounded down to whole slots."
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


def plan_of(
    site: Deployment,
    cells: Cells,
    flow_shares: Floats,
    proof: Proof | None = None,
    advice: Advice | None = None,
) -> Plan:
    """Return the plan for a table under which each flow is sure of so much."""
    return Plan(site, cells, _by_node(site, flow_shares, flow_shares), proof, advice, flow_shares)


def _by_node(site: Deployment, flow_shares: Floats, values: Floats) -> Floats:
    """Return the value of each node's weakest flow, or NaN for a node with no flow."""
    return np.append(values, np.nan)[site.weakest_flows(flow_shares)]


def _percent(share: float) -> str:
    return f"{100 * share:.10g}%"
