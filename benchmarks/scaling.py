"""Time and certified gap against the number of clusters."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from solvers import draw
from tdma_baselines import solve
from tdma_gym.drawing.figures import COLOURS, DASHES, label_axes, new_figure, save_figure
from timing import Row

PICTURE = Path(__file__).parent.parent / "docs" / "images" / "scaling.png"
CLUSTERS = (3, 4, 6, 8, 10, 12, 14, 16, 25, 50, 100)
TIME_LIMIT = 20


def scaling() -> Iterator[Row]:
    methods = ("optimal", "local-search", "greedy")
    seconds, gaps = np.empty((2, len(methods), len(CLUSTERS)))
    for column, clusters in enumerate(CLUSTERS):
        nets = draw(5 if clusters <= 12 else 1, "bluetooth", clusters=clusters)
        runs = [[solve(net, method, TIME_LIMIT) for net in nets] for method in methods]
        bounds = np.array([solution.bound for solution in runs[0]])
        for row, solutions in enumerate(runs):
            seconds[row, column] = np.median([solution.seconds for solution in solutions])
            gaps[row, column] = 100 * np.mean(1 - [one.utility for one in solutions] / bounds)
    figure = new_figure(9, 3.6)
    labels = ("median seconds", "mean gap to the best bound (%)")
    for axes, values, label in zip(figure.subplots(1, 2), (seconds, gaps), labels, strict=True):
        for row, method in enumerate(methods):
            axes.plot(
                CLUSTERS, values[row], "o", ms=4, c=COLOURS[row], ls=DASHES[row], label=method
            )
        axes.set(xscale="log", yscale="log" if values is seconds else "linear")
        axes.set_xticks([3, 6, 10, 16, 25, 50, 100], [3, 6, 10, 16, 25, 50, 100])
        label_axes(axes, "clusters of 7 nodes, in 7 slots", label, f"{TIME_LIMIT} s limit")
    save_figure(PICTURE, figure)
    proved = max(size for size, gap in zip(CLUSTERS, gaps[0], strict=True) if gap < 1e-6)
    yield Row(f"Clusters of 7, {TIME_LIMIT} s limit", "", "", f"proved up to {proved} clusters")
