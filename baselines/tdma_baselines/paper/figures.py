"""The paper's figures, drawn from the experiments' data, and the scheduler's convergence."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from tdma_baselines.frames.solvers.solve import solve
from tdma_baselines.paper.experiments import (
    CLOCK_ERRORS,
    ITERATIONS,
    SPREADS,
    THRESHOLD_SHIFTS,
    model_errors,
)
from tdma_gym.drawing.figures import COLOURS, new_figure, plot_cdf, tidy
from tdma_gym.networks.network import Network
from tdma_gym.support.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Values = dict[str, Floats]
_SCHEDULES = ("optimised", "random")  # solid, then dashed


def draw_figure(number: int, values: Values) -> "Figure":
    title, x_label, counted, draw = _FIGURES[number]
    figure = new_figure(7.4, 4.0)
    axes = figure.subplots()
    draw(axes, values)
    tidy(axes, x_label, f"share of {counted}", f"Figure {number}: {title}", legend_beside=True)
    return figure


def draw_convergence(net: Network) -> "Figure":
    """The Lagrangian scheduler closing in on the optimum from both sides."""
    history = np.array(solve(net, "lagrangian").history)
    figure = new_figure(6.4, 3.6)
    axes, iterations = figure.subplots(), np.arange(1, len(history) + 1)
    bounds, utilities = history.T
    axes.plot(iterations, bounds, "o-", ms=3, c=COLOURS[0], label="best bound")
    axes.plot(iterations, utilities, "s-", ms=3, c=COLOURS[1], label="best utility")
    axes.axhline(solve(net).utility, color="black", ls=":", lw=1, label="optimum")
    tidy(axes, "iteration", "packets a frame", "The Lagrangian scheduler on one network")
    return figure


def _model_error(axes: "Axes", values: Values) -> None:
    dashes = {0: 0, -2: 1, 2: 2}
    for colour, shift in enumerate(THRESHOLD_SHIFTS):
        label = f"Θ {shift:+} dB" if shift else "Θ = 4.82 dB"
        plot_cdf(axes, model_errors(values, shift), label, colour, dashes[shift])


def _convergence(axes: "Axes", values: Values) -> None:
    for dash, spread in enumerate(("R/2", "R/4")):
        for colour, i in enumerate((0, *ITERATIONS)):
            epsilon = np.maximum(values[f"{spread} epsilon({i})"], 1e-12)
            plot_cdf(axes, epsilon, f"ε({i}), {spread}", colour, dash)
    axes.set(xscale="log", xlim=(1e-6, 0.1))


def _densities(axes: "Axes", values: Values) -> None:
    for colour, spread in enumerate(SPREADS):
        for dash, name in enumerate(_SCHEDULES):
            plot_cdf(axes, values[f"{spread} {name}"], f"{spread}, {name}", colour, dash)


def _subset(axes: "Axes", values: Values) -> None:
    for colour, group in enumerate(("controlled", "uncontrolled")):
        plot_cdf(axes, values[f"{group} optimised"], group, colour)
    everyone = [values["controlled random"], values["uncontrolled random"]]
    plot_cdf(axes, everyone, "all random", 6, 1)


def _clocks(axes: "Axes", values: Values) -> None:
    for colour, sigma in enumerate(CLOCK_ERRORS):
        for dash, name in enumerate(_SCHEDULES):
            plot_cdf(axes, values[f"R/2 {name} {sigma}"], f"σ = {sigma}, {name}", colour, dash)


_FIGURES: dict[int, tuple[str, str, str, Callable[["Axes", Values], None]]] = {
    1: ("error of the loss model", "η = simulated error rate − P_loss", "links", _model_error),
    4: ("convergence", "ε after i iterations; ε(0) is a random schedule", "networks", _convergence),
    5: ("throughput at four spreads", "throughput T", "networks", _densities),
    6: ("error rates at four spreads", "packet error rate", "nodes", _densities),
    7: ("two of four clusters controlled", "packet error rate", "nodes", _subset),
    8: ("clock errors of σ symbols", "throughput T", "networks", _clocks),
}
