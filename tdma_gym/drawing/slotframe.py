"""A slotframe as a picture, beside each node's guaranteed ratio, or as text."""

from typing import TYPE_CHECKING

import numpy as np

from tdma_gym.drawing.figures import COLOURS, new_figure, wrapped
from tdma_gym.drawing.text import short_name
from tdma_gym.drawing.timeline import label_rows
from tdma_gym.networks.network import Network
from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.traffic.slotframe import Cells

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_NINES = 6  # the axis of delivery ratios ends at 99.9999%
_MET, _SHORT = COLOURS[2], COLOURS[5]
_OFFSET_COLOURS = (COLOURS[0], COLOURS[1], COLOURS[3], COLOURS[4], COLOURS[6], COLOURS[7])


def draw_cells(net: Network, cells: Cells, ratios: Floats, targets: Floats, title: str) -> "Figure":
    """Return a figure with a row for each node: its cells, its guaranteed ratio and its target.

    `ratios` and `targets` are NaN for a node with no flow.
    """
    order = np.argsort(net.cluster, kind="stable")
    row_of = order.argsort()
    figure = new_figure(11, float(np.clip(2 + 0.13 * net.nodes, 3.5, 11)))
    left, right = figure.subplots(1, 2, sharey=True, width_ratios=(4, 1))
    _draw_slotframe(left, net, cells, row_of)
    label_rows(left, net, order)
    _draw_ratios(right, ratios, targets, row_of)

    handles, labels = right.get_legend_handles_labels()
    offset_handles, offset_labels = left.get_legend_handles_labels()
    if len(offset_labels) > 1:
        handles = offset_handles + handles
        labels = offset_labels + labels
    figure.legend(handles, labels, loc="outside lower center", ncols=10, frameon=False, fontsize=9)
    figure.suptitle(wrapped(title, 120), fontsize=11, parse_math=False)
    return figure


def _draw_slotframe(axes: "Axes", net: Network, cells: Cells, row_of: Ints) -> None:
    """Draw each cell as a bar in its node's row, coloured by its channel offset."""
    slot, cluster, node = cells.listed()
    offset = np.array(cells.offsets or (0,) * net.clusters)[cluster]
    width = max(0.9, cells.length / 500)  # so that a cell of a long slotframe can be seen
    for index, one in enumerate(np.unique(offset).tolist()):
        own = offset == one
        colour = _OFFSET_COLOURS[index % len(_OFFSET_COLOURS)]
        rows = row_of[node[own]]
        axes.barh(rows, width, 0.8, slot[own] + 0.05, color=colour, lw=0, label=f"offset {one}")
    axes.set(xlim=(0, cells.length), ylim=(net.nodes - 0.5, -0.5), xlabel="slot of the slotframe")
    axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]


def _draw_ratios(axes: "Axes", ratios: Floats, targets: Floats, row_of: Ints) -> None:
    """Mark each node's guaranteed ratio and target, on an axis of even steps: 90, 99, 99.9%."""
    axes.scatter(_nines(targets), row_of, marker="|", color="black", lw=1, label="target")
    for chosen, colour, marker, label in (
        (ratios >= targets, _MET, "o", "met"),
        (ratios < targets, _SHORT, "x", "short"),
    ):
        if chosen.any():
            nines = _nines(ratios[chosen])
            axes.scatter(nines, row_of[chosen], s=14, color=colour, marker=marker, label=label)
    most = int(np.ceil(np.nanmax([*_nines(ratios), *_nines(targets), 1]) + 0.01))
    ticks = range(0, min(most, _MOST_NINES) + 1, 2 if most > 4 else 1)
    axes.set_xticks(ticks, [f"{100 - 100 / 10**nines:g}" for nines in ticks])
    axes.tick_params(axis="x", labelsize=8)
    axes.set_xlabel("guaranteed ratio, %")
    axes.tick_params(left=False)


def cells_text(net: Network, cells: Cells) -> str:
    """Return a slotframe as text: a line for each node, by cluster, with # in its cells."""
    names = [short_name(name) for name in net.node_ids]
    lines = []
    width = max(map(len, names))
    for cluster in np.unique(net.cluster).tolist():
        offset = f", channel offset {cells.offsets[cluster]}" if cells.channels else ""
        lines.append(f"sink {short_name(net.sink_ids[cluster])}{offset}")
        for node in np.flatnonzero(net.cluster == cluster):
            marks = "".join(np.where(cells.table[:, cluster] == node, "#", "."))
            lines.append(f"  {names[node]:>{width}} {marks}")
    return "\n".join(lines)


def _nines(ratios: Floats) -> Floats:
    """Return delivery ratios as their number of nines: 2 for 99%, 3 for 99.9%, and at most 6."""
    return -np.log10(np.maximum(1 - ratios, 10.0**-_MOST_NINES))
