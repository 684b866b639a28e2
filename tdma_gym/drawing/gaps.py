"""A scoreboard's plot: a row for each method, with its mean gap and that mean's interval."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from tdma_gym.drawing.figures import COLOURS, DASHES, legend_beside, new_figure, scale_gaps, wrapped
from tdma_gym.support.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_RATIOS_HEIGHT = 3.2  # inches, for the panel of delivery ratios


class Gaps(NamedTuple):
    """One method's gaps, as fractions."""

    name: str
    by_network: Floats
    interval: tuple[float, float]
    in_words: str  # the mean and the interval, as a table has them
    shares: Floats | None = None  # each node's delivery ratio, with a fair objective


def draw_gaps(rows: Sequence[Gaps], target: str, title: str, linear_below: float) -> "Figure":
    """Draw a row for each method, from the top: each network's gap, the mean and its interval.

    If the rows have delivery ratios, a second panel shows those. `target` names what the gaps are
    measured to, and `linear_below` is as in `scale_gaps`.
    """
    names, title = [wrapped(row.name, 36) for row in rows], wrapped(title, 100)
    name_lines = max(name.count("\n") + 1 for name in names)
    height = 0.9 + 0.2 * title.count("\n") + len(rows) * (0.2 + 0.14 * name_lines)
    has_ratios = rows[0].shares is not None
    figure = new_figure(8.5, height + has_ratios * _RATIOS_HEIGHT)
    figure.suptitle(title, fontsize=10, parse_math=False)
    if has_ratios:
        panels: Any = figure.subfigures(2, height_ratios=[height - 0.4, _RATIOS_HEIGHT])
        _draw_delivery_ratios(panels[1].subplots(), rows)
    axes = (panels[0] if has_ratios else figure).subplots()
    for place, row in enumerate(rows):
        _draw_row(axes, place, row)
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


def _draw_row(axes: "Axes", place: int, row: Gaps) -> None:
    """Draw one method at the height `place`: a dot for each network, the interval and the mean."""
    gaps = 100 * row.by_network
    low, high = 100 * np.array(row.interval)
    if len(gaps) > 1:
        heights = place + np.linspace(-0.3, 0.3, len(gaps))  # so that equal gaps all show
        faint = float(np.clip(40 / len(gaps), 0.12, 0.5))
        axes.scatter(gaps, heights, s=7, color=COLOURS[0], alpha=faint, linewidths=0)
    if low < high:
        axes.hlines(place, low, high, color="black", linewidth=1.2)
        axes.vlines([low, high], place - 0.18, place + 0.18, color="black", linewidth=1.2)
    axes.plot(gaps.mean(), place, "o", color="black", markersize=4)


def _draw_delivery_ratios(axes: "Axes", rows: Sequence[Gaps]) -> None:
    """Draw each method's delivery ratios as a staircase, from its worst node to its best."""
    for index, row in enumerate(rows):
        percents = 100 * np.sort(np.asarray(row.shares))
        style = DASHES[index // len(COLOURS) % len(DASHES)]
        look: Any = {"color": COLOURS[index % len(COLOURS)], "linestyle": style, "linewidth": 1.5}
        axes.stairs(percents, baseline=None, **look)
    axes.set(xlim=(0, len(percents)), ylim=(-2, 102), ylabel="delivery ratio (%)")
    axes.set_xlabel("nodes, from each method's worst to its best")
    axes.locator_params(axis="x", integer=True)
    axes.spines[["top", "right"]].set_visible(False)
    legend_beside(axes, list(axes.patches), [wrapped(row.name, 24) for row in rows])
