"""A scoreboard's plot: a row for each method, with its mean gap and that mean's interval."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tdma_gym.drawing.figures import COLOURS, new_figure, scale_gaps, wrapped
from tdma_gym.support.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Gaps(NamedTuple):
    """One method's gaps, as fractions."""

    name: str
    by_network: Floats
    interval: tuple[float, float]
    in_words: str  # the mean and the interval, as a table has them


def draw_gaps(rows: Sequence[Gaps], target: str, title: str, linear_below: float) -> "Figure":
    """The first row is at the top. `linear_below` is as in `scale_gaps`."""
    names, title = [wrapped(row.name, 36) for row in rows], wrapped(title, 100)
    name_lines = max(name.count("\n") + 1 for name in names)
    height = 0.9 + 0.2 * title.count("\n") + len(rows) * (0.2 + 0.14 * name_lines)
    figure = new_figure(8.5, height)
    figure.suptitle(title, fontsize=10, parse_math=False)
    axes = figure.subplots()
    for place, row in enumerate(rows):
        gaps, (low, high) = 100 * row.by_network, 100 * np.array(row.interval)
        if len(gaps) > 1:
            heights = place + np.linspace(-0.3, 0.3, len(gaps))  # so that equal gaps all show
            faint = float(np.clip(40 / len(gaps), 0.12, 0.5))
            axes.scatter(gaps, heights, s=7, color=COLOURS[0], alpha=faint, linewidths=0)
        if low < high:
            axes.hlines(place, low, high, color="black", linewidth=1.2)
            axes.vlines([low, high], place - 0.18, place + 0.18, color="black", linewidth=1.2)
        axes.plot(gaps.mean(), place, "o", color="black", markersize=4)
    scale_gaps(axes, "x", [100 * row.by_network.mean() for row in rows], linear_below)
    axes.set(xlabel=f"gap to the {target} (%)", ylim=(len(rows) - 0.5, -0.5))
    axes.set_yticks(range(len(rows)), names, fontsize=9, parse_math=False)
    figures = axes.secondary_yaxis("right")
    figures.set_yticks(range(len(rows)), [row.in_words for row in rows], fontsize=9)
    for side in (axes, figures):
        side.tick_params(axis="y", length=0)
        side.spines[["top", "left", "right"]].set_visible(False)
    axes.grid(axis="x", alpha=0.25)
    return figure
