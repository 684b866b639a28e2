"""`Plan`: a slotframe with its verdict, and how that is put in words."""

import math
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tdma_baselines.certificates.files import CERTIFICATE_SUFFIX
from tdma_baselines.planning.conditions import conditions, slotframe_in_words
from tdma_baselines.planning.deployment import Deployment
from tdma_baselines.planning.free_running import FreeRunningSite
from tdma_baselines.planning.proof import Proof
from tdma_gym.drawing.figures import PICTURE_SUFFIXES, save_figure
from tdma_gym.drawing.slotframe import draw_cells
from tdma_gym.errors import InputError, one_of
from tdma_gym.files.slotframes import CELLS_SUFFIXES, write_cells
from tdma_gym.files.tables.wording import counted
from tdma_gym.support.arrays import Bools, Floats
from tdma_gym.support.caller import option
from tdma_gym.support.paths import FilePath
from tdma_gym.traffic.slotframe import Cells

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MET, IMPOSSIBLE, NOT_FOUND = "met", "impossible", "not found"
PLAN_SUFFIXES = (*CELLS_SUFFIXES, *PICTURE_SUFFIXES)


class Advice(NamedTuple):
    """Two changes, each enough for a slotframe to be found. One that did not help is None."""

    channels: int | None
    stretch: Fraction | None  # see `Flows.stretched`
    hurried: bool  # whether the time limit cut a search short


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """A slotframe with its verdict, as `plan` and `check_cells` return it. Print it for words.

    Attributes:
        site: The network, the flows and the targets that were planned for.
        cells: The best slotframe that was found, whatever the verdict, with any limits on tries.
        shares: For each node, the guaranteed ratio of its flow that is nearest to missing its
            target. It is NaN for a node with no flow.
        proof: The lowest bound that was found on the least delivery ratio over its target, or None
            if the targets are met. Its `value` is under 1 if the verdict is `impossible`.
        advice: The fewest `channels`, and the least `stretch` of all periods, with which a
            slotframe was found. It is None if the targets are met.
        guaranteed_ratios: The fraction of its packets that each flow is sure to deliver in time.
            For a node in `simulated`, this and `shares` are a simulation's lower end, at 99.9%
            confidence. It is None in a plan that was pickled before version 0.4.
    """

    site: Deployment
    cells: Cells
    shares: Floats
    proof: Proof | None = None
    advice: Advice | None = None
    guaranteed_ratios: Floats | None = None

    @property
    def free_running(self) -> bool:
        """Whether the verdict is for a plain radio, and not for clocks that keep in step."""
        return isinstance(self.site, FreeRunningSite)

    @property
    def verdict(self) -> str:
        """The verdict: `met`, `impossible` or `not found`."""
        if not self.short:
            return MET
        return IMPOSSIBLE if self.proof and self.proof.value < 1 else NOT_FOUND

    @property
    def targets(self) -> Floats:
        """For each node, the target of the flow whose guaranteed ratio is in `shares`."""
        if self.guaranteed_ratios is None:
            return self.site.targets
        return _by_node(self.site, self.guaranteed_ratios, self.site.flow_targets)

    @property
    def simulated(self) -> list[str]:
        """The ids of the nodes that are simulated, since they can hold two packets at once."""
        return self._ids(self.site.overlapping)

    @property
    def short(self) -> list[str]:
        """The ids of the nodes that have a flow which is not sure of its target."""
        return self._ids(self._is_short)

    @property
    def _is_short(self) -> Bools:
        """For each node, whether it has a flow that is not sure of its target."""
        has_flow = ~np.isnan(self.targets)
        return has_flow & ~(self.shares >= self.targets)  # so that a delivery ratio of NaN is short

    @property
    def lacking_db(self) -> dict[str, float]:
        """By id, the nodes that would fail even alone, with the power that they lack."""
        lacking = self.site.lacking_db
        return dict(zip(self._ids(lacking > 0), lacking[lacking > 0].tolist(), strict=True))

    @property
    def overloaded(self) -> dict[str, int]:
        """By id, the sinks that need more cells than there is room for, with about how many.

        The count is for a cycle, or for 1,000 slots if clocks run free.

        A sink is listed only if one of its nodes falls short that would not fail alone.
        """
        site = self.site
        lack_cells = site.net.cluster[self._is_short & (site.lacking_db == 0)]
        clusters = (cluster for cluster in site.overloaded if cluster in lack_cells)
        return {site.net.sink_ids[cluster]: int(site.cells_needed[cluster]) for cluster in clusters}

    def plot(self) -> "Figure":
        """Return a figure of the cells, with each node's guaranteed ratio beside its target."""
        title = f"{self._verdict_line()}\n{slotframe_in_words(self.site, self.cells)}"
        return draw_cells(self.site.net, self.cells, self.shares, self.targets, title)

    def save(self, path: FilePath) -> None:
        """Write the cells, their picture, or the proof of `impossible`.

        Args:
            path: Its suffix says which: .csv or .json; .png, .svg or .pdf; or .safetensors.

        Raises:
            InputError: For another suffix, or for a proof if the verdict is not `impossible`.
        """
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
        """Return the verdict in words, with its conditions, any nodes that fail, and advice."""
        lines = [self._verdict_line(), slotframe_in_words(self.site, self.cells)]
        lines += conditions(self.site, self.cells) + self._short_lines()
        if self.advice:
            lines += ["What to change:", *(f"  {line}" for line in self._changes(self.advice))]
        return "\n".join(lines)

    def _ids(self, chosen: np.ndarray) -> list[str]:
        """Return the ids of the nodes that a mask marks."""
        return [self.site.net.node_ids[node] for node in np.flatnonzero(chosen)]

    def _verdict_line(self) -> str:
        """Return the verdict in words, with the node that comes closest or falls shortest."""
        nodes = counted(np.count_nonzero(~np.isnan(self.targets)), "node")
        worst = int(np.nanargmax((1 - np.nan_to_num(self.shares)) / (1 - self.targets)))
        nearest = f"{self._sure_of(worst)}, for a target of {_percent(self.targets[worst])}"
        if self.verdict == MET:
            basis = "at any release time" if self.free_running else "with clocks in step"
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
                " The targets are not proved impossible either: the bound on any scheduler, with "
                f"any number of tries, is {self._bound()} of every target."
            )
        elif self.advice:
            allowed = " No bound could be worked out for these flows."
        fall = "falls" if len(self.short) == 1 else "fall"
        return (
            f"Verdict: not found. In this slotframe {len(self.short):,} of {nodes} {fall} short, "
            f"and the worst has {nearest}.{allowed}"
        )

    def _bound(self) -> str:
        """Return the proof's value in percent, rounded up, with digits that tell it from 100."""
        value = self.proof.value if self.proof else math.inf
        digits = int(np.clip(-math.log10(abs(1 - value) + 1e-12), 1, 9))
        return f"{math.ceil(value * 10 ** (digits + 2)) / 10**digits:.{digits}f}%"

    def _short_lines(self) -> list[str]:
        """Return a line for each node that falls short, the worst first."""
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
        """Return a node's guaranteed ratio in words, rounded down a digit finer than its target."""
        digits = max(1 + math.ceil(-math.log10(1 - self.targets[node]) - 1.01 + 1e-9), 1)
        shown = math.floor(np.nan_to_num(self.shares[node]) * 10 ** (digits + 2)) / 10**digits
        if self.site.overlapping[node]:
            return f"a simulated delivery ratio of at least {shown:.{digits}f}%"
        return f"a guaranteed ratio of {shown:.{digits}f}%"

    def _which_flow(self, node: int) -> str:
        """Return the words that tell a node's weakest flow from its others, if it has others."""
        flows = self.site.flows
        if self.guaranteed_ratios is None or np.count_nonzero(flows.node == node) == 1:
            return ""
        flow = self.site.weakest_flows(self.guaranteed_ratios)[node]
        return f", in its flow of period {flows.period[flow]:.12g} and life {flows.life[flow]:.12g}"

    def _why_none(self, node: int) -> str:
        """Return a sentence on why a node is sure of nothing, if its cells do not show that.

        Otherwise it returns "".
        """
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
        """Return the line of advice for a node that would fail even alone, by so many dB."""
        beacons = " with the beacons" if self.site.beacon_slots else ""
        limit = self.site.most_tries
        within = f" within {limit} {'try' if limit == 1 else 'tries'}" if limit else ""
        fails = f"Node {name} would fail even alone{beacons}{within}"
        if db == math.inf:
            return f"{fails}, at any power."
        # Its packets may also crowd each other, or have to use its worse channels.
        may_lack_more = name in self.simulated or (limit and len(self.site.snr_matrices) > 1)
        least = "at least " if may_lack_more else ""
        tries = self.site.tries_lacking.get(self.site.net.node_ids.index(name))
        or_else = f", or needs {least}{option('tries', tries)}" if tries else ""
        return f"{fails}: it lacks {least}{math.ceil(10 * db) / 10:.1f} dB{or_else}."

    def _changes(self, advice: Advice) -> list[str]:
        """Return the lines of advice: on weak nodes, overloaded sinks, channels and periods."""
        lines = [self._lack_line(name, db) for name, db in self.lacking_db.items()]
        has_other_nodes = np.count_nonzero(~np.isnan(self.targets)) > len(lines)
        if lines and has_other_nodes and self.short == list(self.lacking_db):
            lines.append("All other nodes meet their targets in this slotframe.")
        slots, room = self.site.slots_counted, self.site.room
        lines += [
            f"Sink {name} is overloaded: even with no interference, it needs about "
            f"{cells:,} cells in every {slots:,} slots, and has room for {room:,}."
            for name, cells in self.overloaded.items()
        ]
        if advice.channels:
            offsets = " and no offsets given" if self.site.links else ""
            lines.append(
                f"With {advice.channels} channels{offsets}, a slotframe is found, if each has the "
                "network's own powers."
            )
        if advice.stretch:
            shortest = self.site.flows.period.min()
            lines.append(
                f"With all periods and lives {advice.stretch} times as long, so that a time of "
                f"{shortest:.12g} slots is {shortest * advice.stretch:.12g}, a slotframe is found. "
                "Phases grow likewise, and phases and lives are rounded down to whole slots."
            )
        return lines + self._changes_in_vain(advice)

    def _changes_in_vain(self, advice: Advice) -> list[str]:
        """Return the lines on changes that did not help, and on searches that were cut short."""
        lines, in_vain = [], []
        clusters_share_a_channel = len(set(self.cells.offsets)) < self.site.net.clusters
        if clusters_share_a_channel and not advice.channels:
            in_vain.append("more channels")
        if not advice.stretch:
            in_vain.append("longer periods")
        if in_vain:
            in_time = " in the time left" if advice.hurried else ""
            lines.append(f"No slotframe was found{in_time} with {', nor with '.join(in_vain)}.")
        if advice.hurried and (advice.channels or advice.stretch):
            lines.append("The time limit cut a search short. With more time, less may do.")
        return lines


def plan_of(
    site: Deployment,
    cells: Cells,
    guaranteed_ratios: Floats,
    proof: Proof | None = None,
    advice: Advice | None = None,
) -> Plan:
    """Return the `Plan` for a slotframe, with the guaranteed ratio of each node's weakest flow."""
    return Plan(
        site,
        cells,
        _by_node(site, guaranteed_ratios, guaranteed_ratios),
        proof,
        advice,
        guaranteed_ratios,
    )


def _by_node(site: Deployment, guaranteed_ratios: Floats, values: Floats) -> Floats:
    """Return the value of each node's weakest flow, or NaN for a node with no flow."""
    return np.append(values, np.nan)[site.weakest_flows(guaranteed_ratios)]


def _percent(ratio: float) -> str:
    """Return a ratio as a percentage, with up to ten significant digits."""
    return f"{100 * ratio:.10g}%"
