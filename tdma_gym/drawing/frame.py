"""A network and its schedule as a picture."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from tdma_gym.drawing.figures import COLOURS, new_figure
from tdma_gym.drawing.text import short_name
from tdma_gym.networks.network import SILENCE, Network
from tdma_gym.networks.radio import success_chances
from tdma_gym.support.arrays import Bools, Floats, Ints

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FRAME_INCHES = (10.0, 4.601)  # older Matplotlib rounds 4.6 down to 459 pixels
_MOST_LABELS = 130  # with more nodes or grid squares than this, none is labelled


def draw_schedule(net: Network, schedule: ArrayLike) -> "Figure":
    """Draw a schedule: a map with each node's slot, and the frame with each node's loss.

    Args:
        net: The network. If it has no positions, there is no map.
        schedule: (slots, clusters): the node that sends, or -1 for silence.

    Returns:
        A Matplotlib figure, which needs no screen. Save it with `savefig`.

    Raises:
        InputError: If the schedule is infeasible.
    """
    senders = net.check(schedule)
    grow = 1.0 if senders.size <= 40 else 1.5
    figure = new_figure(FRAME_INCHES[0] * grow, FRAME_INCHES[1] * grow)
    draw_frame(figure, net, senders, np.ones(senders.shape, dtype=bool))
    return figure


def draw_frame(figure: "Figure", net: Network, schedule: Ints, filled: Bools) -> None:
    """Draw a frame on `figure`, with a map if there are positions. It may be partly `filled`.

    `filled` marks the entries of `schedule` that have been decided, so that a chosen silence can be
    told from an open one.
    """
    success = success_chances(net.snr, net.threshold, schedule)
    if net.node_positions is None or net.sink_positions is None:
        grid = figure.subplots()
    else:
        map_axes, grid = figure.subplots(1, 2)
        _draw_map(map_axes, net, schedule, net.node_positions[:, :2], net.sink_positions[:, :2])
    _draw_grid(figure, grid, net, schedule, filled, 1 - success)
    figure.suptitle(f"Utility {net.weights @ success:.2f} of {net.weights.sum():g} packets a frame")


def _draw_map(axes: "Axes", net: Network, schedule: Ints, nodes: Floats, sinks: Floats) -> None:
    """Draw the sinks and nodes from above. A scheduled node is filled, and shows its slot."""
    palette = np.array(COLOURS[:6])[np.arange(net.clusters) % 6]
    slot_of = {node: slot for (slot, _), node in np.ndenumerate(schedule) if node != SILENCE}
    labelled = net.nodes <= _MOST_LABELS
    for point, cluster in zip(nodes, net.cluster, strict=True):
        axes.plot(*np.stack([point, sinks[cluster]]).T, color=palette[cluster], lw=0.8, alpha=0.6)
    faces = [palette[k] if node in slot_of else "white" for node, k in enumerate(net.cluster)]
    rims = palette[net.cluster].tolist()
    size = 150 if labelled else 20
    axes.scatter(
        sinks[:, 0], sinks[:, 1], s=size + 40, c=palette, marker="^", edgecolors="black", zorder=3
    )
    axes.scatter(nodes[:, 0], nodes[:, 1], s=size, c=faces, edgecolors=rims, zorder=4)
    if labelled:
        for node, slot in slot_of.items():
            x, y = nodes[node]
            ink = "white" if rims[node] == COLOURS[0] else "black"
            axes.text(x, y, str(slot), ha="center", va="center_baseline", size=8, c=ink, zorder=5)
        offset: dict[str, Any] = {"xytext": (7, 7), "textcoords": "offset points", "zorder": 6}
        for name, point in zip(net.sink_ids, sinks, strict=True):
            axes.annotate(
                short_name(name), point, size=8, weight="bold", parse_math=False, **offset
            )
    axes.set(xlabel="x (m)", ylabel="y (m)")
    axes.set_aspect("equal", adjustable="datalim")
    title = "Sinks (▲) and nodes"
    axes.set_title(f"{title}, numbered by slot" if labelled else title, size=10)


def _draw_grid(
    figure: "Figure", axes: "Axes", net: Network, schedule: Ints, filled: Bools, loss: Floats
) -> None:
    """Draw the schedule as a grid of slots by sinks, coloured by each sender's loss."""
    shown = np.where(schedule == SILENCE, np.nan, loss[schedule])
    image = axes.imshow(shown, cmap="cividis_r", vmin=0, vmax=1, aspect="auto")
    figure.colorbar(image, ax=axes, label="P_loss", fraction=0.05)
    if schedule.size <= _MOST_LABELS:
        _label_cells(axes, net, schedule, filled, loss)
    if net.clusters <= 30:
        names = [short_name(name) for name in net.sink_ids]
        turn = 90 if net.clusters > 8 else 0
        axes.set_xticks(range(net.clusters), names, size=8, rotation=turn, parse_math=False)
    axes.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    axes.set(xlabel="sink", ylabel="slot")
    axes.set_title("Each sender and its loss", size=10)


def _label_cells(axes: "Axes", net: Network, schedule: Ints, filled: Bools, loss: Floats) -> None:
    """Write each sender's name and loss in the grid, and "silent" where silence was chosen.

    `filled` marks the entries of `schedule` that have been decided.
    """
    for (slot, sink), node in np.ndenumerate(schedule):
        if node == SILENCE:
            text = "silent" if filled[slot, sink] else ""
            ink = "grey"
        else:
            text = f"{short_name(net.node_ids[node])}\n{loss[node]:.0%}"
            ink = "white" if loss[node] > 0.45 else "black"
        axes.text(sink, slot, text, ha="center", va="center", size=8, c=ink, parse_math=False)
