"""A table of cells, beside the share that each node is sure of."""

from typing import TYPE_CHECKING

import numpy as np

from tdma_gym.cells import Cells
from tdma_gym.drawing.figures import COLOURS, new_figure, wrapped
from tdma_gym.drawing.text import short_name
from tdma_gym.drawing.timeline import label_rows
from tdma_gym.network import Network
from tdma_gym.support.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_NINES = 6
_MET, _SHORT = COLOURS[2], COLOURS[5]
_OFFSET_COLOURS = (COLOURS[0], COLOURS[1], COLOURS[3], COLOURS[4], COLOURS[6], COLOURS[7])


def draw_cells(net: Network, cells: Cells, shares: Floats, targets: Floats, title: str) -> "Figure":
    """`shares` and `targets` have NaN for a node with no flow."""
    order = np.argsort(net.cluster, kind="stable")
    row_of = order.argsort()
    figure = new_figure(11, float(np.clip(2 + 0.13 * net.nodes, 3.5, 11)))
    table, side = figure.subplots(1, 2, sharey=True, width_ratios=(4, 1))
    slot, cluster, node = cells.listed()
    offset = np.array(cells.offsets or (0,) * net.clusters)[cluster]
    width = max(0.9, cells.length / 500)  # so that a cell of a long table can be seen
    for index, one in enumerate(np.unique(offset).tolist()):
        own, colour = offset == one, _OFFSET_COLOURS[index % len(_OFFSET_COLOURS)]
        rows = row_of[node[own]]
        table.barh(rows, width, 0.8, slot[own] + 0.05, color=colour, lw=0, label=f"offset {one}")
    table.set(xlim=(0, cells.length), ylim=(net.nodes - 0.5, -0.5), xlabel="slot of the table")
    table.xaxis.get_major_locator().set_params(integer=True)
    label_rows(table, net, order)

    met = shares >= targets
    side.scatter(_nines(targets), row_of, marker="|", color="black", lw=1, label="target")
    for chosen, colour, marker, label in (
        (met, _MET, "o", "met"),
        (shares < targets, _SHORT, "x", "short"),
    ):
        if chosen.any():
            dots = _nines(shares[chosen]), row_of[chosen]
            side.scatter(*dots, s=14, color=colour, marker=marker, label=label)
    most = int(np.ceil(np.nanmax([*_nines(shares), *_nines(targets), 1]) + 0.01))
    ticks = range(0, min(most, _MOST_NINES) + 1, 1 + (most > 4))
    side.set_xticks(ticks, [f"{100 - 100 / 10**nines:g}" for nines in ticks])
    side.tick_params(axis="x", labelsize=8)
    side.set_xlabel("share that is sure, %")
    side.tick_params(left=False)
    handles, labels = side.get_legend_handles_labels()
    if len(np.unique(offset)) > 1:
        more = table.get_legend_handles_labels()
        handles, labels = more[0] + handles, more[1] + labels
    figure.legend(handles, labels, loc="outside lower center", ncols=10, frameon=False, fontsize=9)
    figure.suptitle(wrapped(title, 120), fontsize=11, parse_math=False)
    return figure


def cells_text(net: Network, cells: Cells) -> str:
    """A line for each node, by cluster, with # in its cells."""
    names, lines = [short_name(name) for name in net.node_ids], []
    width = max(map(len, names))
    for cluster in np.unique(net.cluster).tolist():
        offset = f", channel offset {cells.offsets[cluster]}" if cells.channels else ""
        lines.append(f"sink {short_name(net.sink_ids[cluster])}{offset}")
        for node in np.flatnonzero(net.cluster == cluster):
            marks = "".join(np.where(cells.table[:, cluster] == node, "#", "."))
            lines.append(f"  {names[node]:>{width}} {marks}")
    return "\n".join(lines)


def _nines(shares: Floats) -> Floats:
    return -np.log10(np.maximum(1 - shares, 10.0**-_MOST_NINES))
