"""Draw docs/images/clusters.png: two slots on the network of docs/concepts.md."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Circle

from tdma_gym import Network
from tdma_gym.drawing.figures import COLOURS, new_figure, save_figure

NET = Network([[400, 2], [60, 20], [30, 90], [1, 300]], cluster=[0, 0, 1, 1])
# The places are a sketch. The powers come from the matrix, and not from these distances.
NODES = np.array([[-1.35, 0.75], [-0.3, 0.75], [0.3, -0.75], [1.35, -0.75]])
SINKS = np.array([[-1.25, -0.2], [1.25, 0.2]])
INTERFERENCE = COLOURS[5]


def draw_slot(axes: Axes, senders: list[int]) -> None:
    """Draw both clusters, with the signals and the interference of these two senders."""
    others = [node for node in range(NET.nodes) if node not in senders]
    success = 1 - NET.loss([senders, others])

    for cluster, sink in enumerate(SINKS):
        colour = cluster_colour(cluster)
        axes.add_patch(Circle((1.05 * np.sign(sink[0]), 0), 1.22, color=colour, alpha=0.1, lw=0))
        axes.scatter(*sink, s=420, marker="^", color=colour, zorder=3)
        side = np.sign(sink[1])  # the labels go on the side that has no arrows
        label = f"sink {cluster}\n{success[senders[cluster]]:.0%} arrive"
        axes.text(sink[0], sink[1] + 0.52 * side, label, ha="center", va="center", size=13)

    for node, place in enumerate(NODES):
        colour = cluster_colour(NET.cluster[node])
        fill, ink = (colour, "white") if node in senders else ("white", colour)
        axes.scatter(*place, s=520, color=fill, edgecolors=colour, linewidths=2, zorder=3)
        axes.text(*place, node, ha="center", va="center_baseline", size=14, color=ink)

    for cluster, node in enumerate(senders):
        draw_arrow(axes, node, cluster, cluster_colour(cluster), "-")
        draw_arrow(axes, node, 1 - cluster, INTERFERENCE, "--")

    title = f"Nodes {senders[0]} and {senders[1]} send: {success[senders].sum():.2f} packets"
    axes.set_title(title, size=14)
    axes.set(xlim=(-2.3, 2.3), ylim=(-1.25, 1.25), aspect="equal")
    axes.axis("off")


def cluster_colour(cluster: int) -> str:
    """Return blue for cluster 0, and green for cluster 1."""
    return COLOURS[2 * cluster]


def draw_arrow(axes: Axes, node: int, sink: int, colour: str, dashes: str) -> None:
    """Draw an arrow from a node to a sink, which is thicker for a stronger power."""
    width = 0.4 + 1.1 * np.log10(NET.snr[node, sink])
    style = {"color": colour, "lw": width, "shrinkA": 12, "shrinkB": 13, "mutation_scale": 16}
    ends = {"xy": SINKS[sink], "xytext": NODES[node]}
    axes.annotate("", **ends, arrowprops={"arrowstyle": "-|>", "ls": dashes, **style})


if __name__ == "__main__":
    figure = new_figure(8.4, 3.2)
    left, right = figure.subplots(1, 2)
    draw_slot(left, [1, 2])
    draw_slot(right, [0, 2])
    key = [
        Line2D([], [], color=cluster_colour(0), lw=2, label="to its own sink"),
        Line2D([], [], color=INTERFERENCE, lw=2, ls="--", label="interference at the other"),
    ]
    figure.legend(handles=key, loc="outside lower center", ncols=2, frameon=False, fontsize=13)
    save_figure(Path(__file__).parent / "images" / "clusters.png", figure)
