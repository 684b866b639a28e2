"""What all pictures share: colours, a blank figure, and saving."""

import io
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from tdma_gym.drawing.text import printable
from tdma_gym.errors import one_of
from tdma_gym.support.paths import FilePath, write_atomically

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PICTURE_SUFFIXES = (".png", ".svg", ".pdf")
# Okabe and Ito's palette for colour-blind readers. Lines also differ by their dashes.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000", "#999999")
DASHES = ("-", "--", "-.", ":")
_BESIDE: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1, 0.5)}  # a legend's place


def new_figure(width: float = 6.4, height: float = 4.2) -> "Figure":
    """Return a blank figure of so many inches, which needs no screen and is unknown to pyplot."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    from tdma_gym.drawing.notebook import NotebookFigure

    figure = NotebookFigure(figsize=(width, height), dpi=100, layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def label_axes(
    axes: "Axes", x_label: str, y_label: str, title: str, legend_beside: bool = False
) -> None:
    """Give a plot its labels, title, faint grid and open frame, and a legend if it needs one."""
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.set_title(title, fontsize=11, parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    if axes.get_legend_handles_labels()[0]:
        place = _BESIDE if legend_beside else {}
        for text in axes.legend(frameon=False, fontsize=9, **place).get_texts():
            text.set_parse_math(False)


def wrapped(text: str, width: int) -> str:
    """Return the text with each line made printable and broken to at most `width` characters."""
    return "\n".join(textwrap.fill(printable(line), width) for line in text.split("\n"))


def scale_gaps(axes: "Axes", side: Literal["x", "y"], gaps: ArrayLike, linear_below: float) -> None:
    """Set the scale and the ticks of the axis that shows these gaps, which are in percent.

    If they differ more than tenfold, the axis is logarithmic above `linear_below`.
    """
    from matplotlib.ticker import FixedLocator

    axis = axes.xaxis if side == "x" else axes.yaxis
    if np.max(gaps) > 10 * max(np.min(gaps), linear_below):
        set_scale = axes.set_xscale if side == "x" else axes.set_yscale
        set_scale("symlog", linthresh=linear_below, linscale=0.5)
        ticks = [tick for tick in (0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 50, 100) if tick >= linear_below]
        axis.set_major_locator(FixedLocator([*(-tick for tick in reversed(ticks)), 0, *ticks]))
        axes.autoscale_view()
    axis.set_major_formatter("{x:g}")


def plot_cdf(axes: "Axes", values: object, label: str, colour: int, dash: int = 0) -> None:
    """Plot the empirical distribution of `values`. `colour` and `dash` index the shared styles."""
    ordered = np.sort(np.asarray(values, dtype=float), axis=None)
    fractions = np.arange(len(ordered) + 1) / len(ordered)
    ink, line = COLOURS[colour % len(COLOURS)], DASHES[dash % len(DASHES)]
    axes.step(np.r_[ordered[0], ordered], fractions, where="post", label=label, color=ink, ls=line)


def save_figure(path: FilePath, figure: "Figure") -> None:
    """Write a figure atomically, as PNG, SVG or PDF according to the path's suffix.

    Any other suffix, or a failure to write, raises `InputError`.
    """
    suffix = one_of("picture type", Path(path).suffix.lower(), PICTURE_SUFFIXES)
    buffer = io.BytesIO()
    figure.savefig(buffer, format=suffix[1:], dpi=120)
    write_atomically(path, buffer.getvalue())


def legend_beside(axes: "Axes", handles: Sequence["Artist"], names: Sequence[str]) -> None:
    """Put a legend to the right of the plot, with each name printed just as it is.

    The names are set afterwards, since Matplotlib would hide one that starts with _.
    """
    blank = [""] * len(handles)
    legend = axes.legend(handles, blank, frameon=False, **_BESIDE)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, fontsize=9, parse_math=False)
