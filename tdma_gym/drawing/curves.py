"""Plots of gaps: how they fall in training, and how they are spread over a suite."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from tdma_gym.drawing.figures import COLOURS, new_figure, plot_cdf, tidy
from tdma_gym.support.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw_curve(steps: Sequence[float], gaps: Sequence[float]) -> "Figure":
    figure = new_figure()
    axes = figure.subplots()
    axes.plot([step / 1000 for step in steps], [100 * gap for gap in gaps], ".-", color=COLOURS[0])
    axes.set_yscale("symlog", linthresh=1)
    axes.set_ylim(0, 100)
    axes.set_yticks([0, 0.25, 0.5, 0.75, 1, 2, 5, 10, 20, 50])
    axes.yaxis.set_major_formatter("{x:g}")
    tidy(axes, "thousands of steps", "mean gap (%)", "Greedy decoding on the validation networks")
    return figure


def draw_gaps(gaps: Mapping[str, Floats], target: str, title: str, linear_below: float) -> "Figure":
    """Each method's distribution. The axis is logarithmic above `linear_below` percent."""
    figure = new_figure(7.5, 4.4)
    axes = figure.subplots()
    for index, (name, values) in enumerate(gaps.items()):
        label = f"{name} ({values.mean():.2%})".lstrip("_")
        plot_cdf(axes, 100 * values, label, index, index + index // 8)
    axes.set_xscale("symlog", linthresh=linear_below, linscale=0.5)
    axes.xaxis.set_major_formatter("{x:g}")
    tidy(axes, f"gap to the {target} (%)", "share of networks", title, legend_beside=True)
    return figure
