"""An episode of traffic as a timeline, with a row for each node: as a picture, and as text."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from tdma_gym.drawing.figures import COLOURS, new_figure
from tdma_gym.drawing.text import printable, short_name
from tdma_gym.errors import of_type
from tdma_gym.networks.network import Network
from tdma_gym.support.arrays import Bools, Ints
from tdma_gym.traffic.packets import Episode, Traffic

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_COLUMNS = 120  # the latest are shown
_LONG_PAUSE = 12  # slots in which nothing happens; more are drawn as one column
_MOST_LABELS = 64
_BLUE, _ORANGE, _GREEN, _RED = COLOURS[0], COLOURS[1], COLOURS[2], COLOURS[5]


class _EventPoints(NamedTuple):
    """Where the marks of one kind of event stand on the timeline."""

    row: Ints
    column: Ints  # negative before the first that is shown


class _Timeline(NamedTuple):
    """An episode laid out in rows and columns, from which the picture and the text are made."""

    nodes: Ints  # the node of each row, cluster by cluster
    slots: Ints  # the first slot of each column
    is_pause: Bools  # whether a column stands for many slots in which nothing happens
    now: int  # the column of the next slot to play
    released: _EventPoints  # of the packets that may be shown
    waits_until: Ints  # for each of those, the column after its last
    lost: _EventPoints
    delivered: _EventPoints
    missed: _EventPoints  # in the packet's last slot
    summary: str


def draw_timeline(net: Network, traffic: Traffic, episode: Episode) -> "Figure":
    """Draw an episode's releases, tries, deliveries and misses, with a row for each node.

    It shows the last 120 slots played, where a long pause counts as one.

    Args:
        net: The network.
        traffic: The episode's packets.
        episode: What was sent so far, from `env.unwrapped.episode()`.

    Returns:
        A Matplotlib figure, which needs no screen. Save it with `savefig`.

    Raises:
        InputError: If an argument has the wrong type, or the traffic cannot run on the network.
    """
    of_type("traffic", traffic, Traffic).worth(net)
    figure = new_figure(10.0, float(np.clip(1.4 + 0.16 * net.nodes, 3, 14)))
    draw_episode(figure, net, traffic, of_type("episode", episode, Episode))
    return figure


def draw_episode(figure: "Figure", net: Network, traffic: Traffic, episode: Episode) -> None:
    """Draw the timeline of an episode so far on `figure`."""
    line = _arrange(net, traffic, episode)
    axes = figure.subplots()
    width, height = figure.get_size_inches()
    inches_per_mark = min((height - 1.2) / net.nodes, width / len(line.slots))
    points = float(np.clip(52 * inches_per_mark, 2, 8))  # the size of a mark
    rows, releases = line.released
    axes.hlines(rows, releases, line.waits_until, color="#cfcfcf", lw=points / 2, label="waiting")
    style = {"ls": "none", "ms": points, "mew": points / 6, "clip_on": False}
    for marks, shift, label, look in (
        (line.released, 0, "released", {"marker": "|", "color": _BLUE}),
        (line.lost, 0.5, "sent and lost", {"marker": "o", "color": _ORANGE, "mfc": "white"}),
        (line.delivered, 0.5, "delivered", {"marker": "o", "color": _GREEN}),
        (line.missed, 1, "missed", {"marker": "x", "color": _RED}),
    ):
        inside = marks.column >= 0
        axes.plot(marks.column[inside] + shift, marks.row[inside], label=label, **style, **look)  # type: ignore
    if len(episode.packet) < traffic.horizon:
        axes.axvline(line.now, color="black", lw=0.8)
    label_rows(axes, net, line.nodes)
    _label_columns(axes, line)
    axes.set(xlim=(0, len(line.slots)), ylim=(net.nodes - 0.5, -0.5))
    axes.set_title(line.summary, size=11)
    figure.legend(loc="outside lower center", ncols=6, frameon=False, markerscale=7 / points)


def episode_text(net: Network, traffic: Traffic, episode: Episode) -> str:
    """Return the timeline of an episode so far as text: a summary, a line for each node, a key."""
    line = _arrange(net, traffic, episode)
    grid = np.full((net.nodes, len(line.slots)), " ")
    for row, release, end in zip(*line.released, line.waits_until, strict=True):
        grid[row, max(release, 0) : end] = "-"
    grid[:, line.is_pause] = "~"
    signs = {"[": line.released, "o": line.lost, "x": line.missed, "#": line.delivered}
    for sign, marks in signs.items():
        inside = marks.column >= 0
        grid[marks.row[inside], marks.column[inside]] = sign
    names = [printable(f"{net.sink_ids[net.cluster[m]]} {net.node_ids[m]}") for m in line.nodes]
    margin = max(map(len, names))
    rows = [f"{name:{margin}} |{''.join(cells)}|" for name, cells in zip(names, grid, strict=True)]
    key = (
        f"From slot {line.slots[0]}: [ released, - waiting, o sent and lost, # delivered, x missed"
    )
    if line.is_pause.any():
        key += ", ~ a pause"
    return "\n".join([line.summary, *rows, key, ""])


def _arrange(net: Network, traffic: Traffic, episode: Episode) -> _Timeline:
    """Lay out an episode so far: give each node a row, and each event that is known a column.

    Only the latest `_MOST_COLUMNS` columns are kept. A long pause takes one, and packets that are
    still hidden are left out.
    """
    now = len(episode.packet)
    nodes = np.argsort(net.cluster, kind="stable")
    row = np.argsort(nodes)[traffic.node]  # of each packet

    # What became of each packet, and the slot before which it waited.
    lost = (episode.packet >= 0) & ~episode.arrived
    delivered = episode.packet[episode.arrived]
    delivery_slots = episode.arrived.nonzero()[0]
    until = traffic.deadline.copy()
    until[delivered] = delivery_slots + 1
    missed = traffic.deadline <= now
    missed[delivered] = False

    # The columns: one for each slot or long pause, of which the latest are shown.
    known = (traffic.release <= now) | traffic.announced
    sending = (episode.packet >= 0).nonzero()[0]
    events = np.concatenate([traffic.release[known], sending, traffic.deadline[missed] - 1, [now]])
    slots = _first_slots(events, traffic.horizon)
    start = max(int(np.searchsorted(slots, now)) - _MOST_COLUMNS, 0)
    columns = slice(start, start + _MOST_COLUMNS)

    def column(slot: Any) -> Any:
        """Return the column of a slot or of an array of slots, counted from the first shown."""
        return np.searchsorted(slots, slot, "right") - 1 - start

    shown = known & (column(traffic.release) < _MOST_COLUMNS) & (column(until - 1) >= 0)
    return _Timeline(
        nodes=nodes,
        slots=slots[columns],
        is_pause=np.diff(slots, append=traffic.horizon)[columns] > 1,
        now=column(now),
        released=_EventPoints(row[shown], column(traffic.release[shown])),
        waits_until=column(until[shown] - 1) + 1,
        lost=_EventPoints(row[episode.packet[lost]], column(lost.nonzero()[0])),
        delivered=_EventPoints(row[delivered], column(delivery_slots)),
        missed=_EventPoints(row[missed], column(traffic.deadline[missed] - 1)),
        summary=f"{len(delivered):,} packets delivered and {missed.sum():,} missed "
        f"after {now:,} of {traffic.horizon:,} slots",
    )


def _first_slots(events: Ints, horizon: int) -> Ints:
    """Return the first slot of each column of a timeline, given the slots that have `events`.

    Each slot has a column, except that over `_LONG_PAUSE` slots in a row without an event share
    one.
    """
    ends = np.unique(np.append(events, [-1, horizon]))
    has_column = np.ones(horizon, bool)
    for index in np.flatnonzero(np.diff(ends) - 1 > _LONG_PAUSE):
        has_column[ends[index] + 2 : ends[index + 1]] = False
    return np.flatnonzero(has_column)


def _label_columns(axes: "Axes", line: _Timeline) -> None:
    """Shade a timeline's long pauses, and put slot numbers on its horizontal axis.

    If there are pauses, the first slot and those after a pause are numbered. Numbers that would
    crowd each other are left out.
    """
    pauses = np.flatnonzero(line.is_pause)
    for index, column in enumerate(pauses.tolist()):
        axes.axvspan(column, column + 1, color="#f3e9d2", lw=0, label=None if index else "a pause")
    ticks = np.flatnonzero(line.slots % (5 if len(line.slots) > 20 else 1) == 0)
    if len(pauses):
        ticks = np.flatnonzero(np.append(True, line.is_pause[:-1]) & ~line.is_pause)
    spaced: list[int] = []
    for tick in ticks.tolist():
        if not spaced or tick - spaced[-1] >= len(line.slots) / 13:
            spaced.append(tick)
    axes.set_xticks(spaced, [f"{slot:,}" for slot in line.slots[spaced]])
    axes.set_xlabel("slot")


def label_rows(axes: "Axes", net: Network, nodes: Ints) -> None:
    """Label the rows of `nodes`, which go cluster by cluster, and name each sink on the right.

    A line parts the clusters. Names are left out where there are too many.
    """
    sizes = np.bincount(net.cluster, minlength=net.clusters)
    ends = np.cumsum(sizes) - 0.5
    for end in ends[:-1]:
        axes.axhline(end, color="grey", lw=0.5)
    axes.set_yticks([])
    if net.nodes <= _MOST_LABELS:
        names = [short_name(net.node_ids[node]) for node in nodes]
        axes.set_yticks(range(net.nodes), names, size=7, parse_math=False)
    axes.set_ylabel("node")
    if net.clusters <= _MOST_LABELS:
        right, used = axes.secondary_yaxis("right"), np.flatnonzero(sizes)
        names = [short_name(net.sink_ids[cluster]) for cluster in used]
        right.set_yticks((ends - sizes / 2)[used], names, size=8, parse_math=False)
        right.tick_params(length=0, pad=7)
        right.set_ylabel("sink")
