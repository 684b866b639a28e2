"""The paper's figures, drawn from the experiments' data, and the scheduler's convergence."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tdma_baselines.frames.solvers.solve import solve
from tdma_baselines.paper.experiments import (
    CLOCK_ERRORS,
    ITERATIONS,
    SPREADS,
    THRESHOLD_SHIFTS,
    model_errors,
)
from tdma_gym.drawing.figures import COLOURS, label_axes, new_figure, plot_cdf
from tdma_gym.networks.network import Network
from tdma_gym.support.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Values = dict[str, Floats]
_SCHEDULES = ("optimised", "random")  # solid, then dashed


class _PaperFigure(NamedTuple):
    """The words and the curves of one figure. Each curve is a cumulative distribution."""

    title: str
    x_label: str
    counted: str  # what the y axis is a fraction of
    plot: Callable[["Axes", Values], None]


def draw_figure(number: int, values: Values) -> "Figure":
    """Draw the paper's figure of this number, from its experiment's measurements."""
    title, x_label, counted, plot = _FIGURES[number]
    figure = new_figure(7.4, 4.0)
    axes = figure.subplots()
    plot(axes, values)
    label_axes(
        axes, x_label, f"fraction of {counted}", f"Figure {number}: {title}", legend_beside=True
    )
    return figure


def draw_convergence(net: Network) -> "Figure":
    """Draw the Lagrangian scheduler's bound and utility closing in on a network's optimum.

    It solves the network twice to do so, and returns the figure.
    """
    history = np.array(solve(net, "lagrangian").history)
    figure = new_figure(6.4, 3.6)
    axes, iterations = figure.subplots(), np.arange(1, len(history) + 1)
    bounds, utilities = history.T
    axes.plot(iterations, bounds, "o-", ms=3, c=COLOURS[0], label="best bound")
    axes.plot(iterations, utilities, "s-", ms=3, c=COLOURS[1], label="best utility")
    axes.axhline(solve(net).utility, color="black", ls=":", lw=1, label="optimum")
    label_axes(axes, "iteration", "packets a frame", "The Lagrangian scheduler on one network")
    return figure


def _plot_model_error(axes: "Axes", values: Values) -> None:
    """Plot figure 1: the distribution of the loss model's error, at each shift of Θ.

    The error is a link's simulated error rate less the modelled one, and Θ is the threshold.
    """
    dashes = {0: 0, -2: 1, 2: 2}
    for colour, shift in enumerate(THRESHOLD_SHIFTS):
        label = f"Θ {shift:+} dB" if shift else "Θ = 4.82 dB"
        plot_cdf(axes, model_errors(values, shift), label, colour, dashes[shift])


def _plot_convergence(axes: "Axes", values: Values) -> None:
    """Plot figure 4: the distribution of ε after each number of iterations, at two spreads.

    ε is the scheduler's final bound less the utility, over the utility and the number of nodes. A
    spread is how far nodes lie from their sinks.
    """
    for dash, spread in enumerate(("R/2", "R/4")):
        for colour, i in enumerate((0, *ITERATIONS)):
            epsilon = np.maximum(values[f"{spread} epsilon({i})"], 1e-12)
            plot_cdf(axes, epsilon, f"ε({i}), {spread}", colour, dash)
    axes.set(xscale="log", xlim=(1e-6, 0.1))


def _plot_densities(axes: "Axes", values: Values) -> None:
    """Plot figure 5 or 6: the distributions of `values` under optimised and random schedules.

    There is a pair of curves for each spread of the nodes around their sinks.
    """
    for colour, spread in enumerate(SPREADS):
        for dash, name in enumerate(_SCHEDULES):
            plot_cdf(axes, values[f"{spread} {name}"], f"{spread}, {name}", colour, dash)


def _plot_subset(axes: "Axes", values: Values) -> None:
    """Plot figure 7: the distribution of error rates in controlled and uncontrolled clusters.

    A third curve has all nodes under a random schedule.
    """
    for colour, group in enumerate(("controlled", "uncontrolled")):
        plot_cdf(axes, values[f"{group} optimised"], group, colour)
    everyone = [values["controlled random"], values["uncontrolled random"]]
    plot_cdf(axes, everyone, "all random", 6, 1)


def _plot_clocks(axes: "Axes", values: Values) -> None:
    """Plot figure 8: throughput's distribution at each clock error, optimised and at random."""
    for colour, sigma in enumerate(CLOCK_ERRORS):
        for dash, name in enumerate(_SCHEDULES):
            plot_cdf(axes, values[f"R/2 {name} {sigma}"], f"σ = {sigma}, {name}", colour, dash)


_FIGURES = {
    1: _PaperFigure(
        "error of the loss model", "η = simulated error rate − P_loss", "links", _plot_model_error
    ),
    4: _PaperFigure(
        "convergence",
        "ε after i iterations; ε(0) is a random schedule",
        "networks",
        _plot_convergence,
    ),
    5: _PaperFigure("throughput at four spreads", "throughput T", "networks", _plot_densities),
    6: _PaperFigure("error rates at four spreads", "packet error rate", "nodes", _plot_densities),
    7: _PaperFigure("two of four clusters controlled", "packet error rate", "nodes", _plot_subset),
    8: _PaperFigure("clock errors of σ symbols", "throughput T", "networks", _plot_clocks),
}
