"""Learning curves: how the validation gap falls in training, for one run or for many."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tdma_gym.drawing.figures import (
    COLOURS,
    DASHES,
    label_axes,
    legend_beside,
    new_figure,
    scale_gaps,
    wrapped,
)
from tdma_gym.support.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D


class Curve(NamedTuple):
    """One run's gaps, as fractions, and the steps or seconds after which each was measured."""

    spent: Floats
    gaps: Floats


def draw_curves(methods: Mapping[str, Sequence[Curve]], unit: str, note: str = "") -> "Figure":
    """Draw the learning curves of some methods: a line for each, from the curves of its seeds.

    `unit` labels the horizontal axis, and `note` is added to the title.
    """
    names = [
        wrapped(name if len(seeds) == 1 else f"{name} ({len(seeds)} seeds)", 32)
        for name, seeds in methods.items()
    ]
    legend_lines = sum(name.count("\n") + 1.5 for name in names)
    figure = new_figure(8, max(4.2, 1 + 0.16 * legend_lines))
    axes = figure.subplots()
    lines = [_draw_method(axes, seeds, index) for index, seeds in enumerate(methods.values())]
    gaps = np.concatenate([curve.gaps for seeds in methods.values() for curve in seeds])
    scale_gaps(axes, "y", 100 * gaps, linear_below=0.1)
    if axes.get_yscale() == "linear":  # from 0, so that a flat curve looks flat
        axes.set_ylim(min(0, 110 * gaps.min()), max(110 * gaps.max(), 0.1))
    else:
        _extend_down_to_a_tick(axes, 100 * gaps.min())
    axes.xaxis.set_major_formatter("{x:,.10g}")
    axes.locator_params(axis="x", nbins=5)
    title = ["The gap on the validation networks, with the policy's likeliest actions."]
    if any(len(seeds) > 1 for seeds in methods.values()):
        title.append("A line is the seeds' mean, in a band from the best seed to the worst.")
    label_axes(axes, unit, "mean gap (%)", "")
    figure.suptitle("\n".join(filter(None, [*title, note])), fontsize=10)
    legend_beside(axes, lines, names)
    return figure


def _extend_down_to_a_tick(axes: "Axes", lowest: float) -> None:
    """Lower the vertical axis to a tick under the lowest gap, so that it can be read off."""
    bottom, _ = axes.get_ylim()
    ticks_below = [tick for tick in axes.get_yticks() if tick <= lowest]
    axes.set_ylim(bottom=min(bottom, max(ticks_below, default=bottom)))


def _draw_method(axes: "Axes", seeds: Sequence[Curve], index: int) -> "Line2D":
    """Draw one method's mean over its seeds, in a band from best to worst, and return that line.

    Each seed is taken as straight between its checkpoints, which need not be the others'. The mean
    ends with the shortest seed, since it would jump if one dropped out. Longer ones go on as thin
    lines. `index` chooses the colour and the dashes.
    """
    colour = COLOURS[index % len(COLOURS)]
    dash = DASHES[(index + index // len(COLOURS)) % len(DASHES)]  # another when a colour recurs
    start = max(seed.spent[0] for seed in seeds)
    end = min(seed.spent[-1] for seed in seeds)
    spent = np.unique(np.concatenate([seed.spent for seed in seeds]))
    shared = spent[(start <= spent) & (spent <= end)]
    gaps = 100 * np.array([np.interp(shared, *seed) for seed in seeds])
    marker = "." if len(seeds) == 1 or len(shared) == 1 else ""
    (line,) = axes.plot(shared, gaps.mean(axis=0), color=colour, linestyle=dash, marker=marker)
    if len(seeds) > 1:
        axes.fill_between(shared, gaps.min(axis=0), gaps.max(axis=0), color=colour, alpha=0.2, lw=0)
    for seed in seeds:
        if seed.spent[-1] > end:
            rest = np.r_[max(end, seed.spent[0]), seed.spent[seed.spent > end]]
            axes.plot(rest, 100 * np.interp(rest, *seed), color=colour, linewidth=0.6)
    return line
