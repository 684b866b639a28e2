"""A frame as plain text, and names made fit to print."""

import numpy as np

from tdma_gym.networks.network import SILENCE, Network
from tdma_gym.networks.radio import success_chances
from tdma_gym.support.arrays import Bools, Ints

_MAP_ROWS, _MAP_COLUMNS = 15, 45


def printable(text: str) -> str:
    """Spell out control characters, so that a name from a file cannot steer the terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def printable_lines(text: str) -> str:
    """Spell out control characters as `printable` does, but keep the line breaks."""
    return "\n".join(map(printable, text.split("\n")))


def short_name(name: str) -> str:
    """Return a name with control characters spelt out. Over 10 characters, it keeps the last 8."""
    return printable(name if len(name) <= 10 else f"…{name[-8:]}")


def frame_text(net: Network, schedule: Ints, filled: Bools) -> str:
    """Return a partly `filled` frame as text: the map, then each slot's senders and losses.

    `filled` marks the entries of `schedule` that have been decided.
    """
    success = success_chances(net.snr, net.threshold, schedule)

    def cell(node: int, done: bool) -> str:
        """Return a sender's name and loss. With no sender: "silent" if `done`, and else a dot."""
        if node == SILENCE:
            return "silent" if done else "."
        return f"{printable(net.node_ids[node])} ({1 - success[node]:.0%})"

    rows = [["slot", *map(printable, net.sink_ids)]]
    rows += [[str(slot), *map(cell, schedule[slot], filled[slot])] for slot in range(net.slots)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    total = f"node (loss); utility {net.weights @ success:.3f}"
    return "\n".join([*_map_lines(net, schedule), *lines, total, ""])


def _map_lines(net: Network, schedule: Ints) -> list[str]:
    """Return the lines of a text map of the sinks and nodes, or none if there are no positions."""
    if net.node_positions is None or net.sink_positions is None:
        return []
    points = np.vstack([net.node_positions[:, :2], net.sink_positions[:, :2]])
    fractions = (points - points.min(axis=0)) / np.maximum(np.ptp(points, axis=0), 1e-9)
    marks = ["o"] * net.nodes + ["#"] * net.clusters
    for (slot, _), node in np.ndenumerate(schedule):
        if node != SILENCE:
            marks[node] = np.base_repr(slot % 36, 36)
    grid = np.full((_MAP_ROWS, _MAP_COLUMNS), " ")
    for (x, y), mark in zip(fractions, marks, strict=True):
        grid[round((1 - y) * (_MAP_ROWS - 1)), round(x * (_MAP_COLUMNS - 1))] = mark
    edge = f"+{'-' * _MAP_COLUMNS}+"
    return [edge, *(f"|{''.join(row)}|" for row in grid), edge, "# sink, o waiting, else its slot"]
