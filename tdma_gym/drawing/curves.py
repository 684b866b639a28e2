"""How a gap falls in training."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from tdma_gym.drawing.figures import COLOURS, new_figure, tidy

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
