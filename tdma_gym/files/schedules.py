"""`read_schedule` and `write_schedule`: a frame's schedule on disk, under the network's ids."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tdma_gym.drawing.figures import PICTURE_SUFFIXES, save_figure
from tdma_gym.drawing.frame import draw_schedule
from tdma_gym.errors import InputError, one_of
from tdma_gym.files.stored import Format, csv_text, parse_json, unguard
from tdma_gym.files.tables.arrays import read_npy
from tdma_gym.files.tables.numbers import slot_number
from tdma_gym.files.tables.roles import unused_notes
from tdma_gym.files.tables.table import as_cell, find_table, nodes_by_cell
from tdma_gym.files.tables.text import read_bytes, read_text
from tdma_gym.networks.network import SILENCE, Network
from tdma_gym.support.arrays import Ints
from tdma_gym.support.paths import FilePath, naming, write_atomically

SCHEDULE = Format("tdma-gym-schedule", 1)
SCHEDULE_SUFFIXES = (".csv", ".json", *PICTURE_SUFFIXES)
_ROLES = {name: (name,) for name in ("slot", "node", "sink", "network", "format")}


def write_schedule(path: FilePath, net: Network, schedule: ArrayLike) -> None:
    """Save a frame's schedule with each node's loss, or draw it.

    Args:
        path: The file to write. It is data if it ends in .csv or .json, and a picture if it ends
            in .png, .svg or .pdf.
        net: The network that the schedule is for.
        schedule: (slots, clusters): the index of the node that sends, or -1 for silence.

    Raises:
        InputError: If the file's type is unknown, or the schedule is not feasible.
    """
    suffix = one_of("file type", Path(path).suffix.lower(), SCHEDULE_SUFFIXES)
    checked = net.check(schedule)
    if suffix == ".json":
        SCHEDULE.write(path, describe_schedule(net, checked))
    elif suffix == ".csv":
        loss = net.loss(checked)
        rows = [
            (slot, net.sink_ids[sink], net.node_ids[node], loss[node], SCHEDULE)
            for (slot, sink), node in np.ndenumerate(checked)
            if node != SILENCE
        ]
        write_atomically(path, csv_text([("slot", "sink", "node", "loss", "format"), *rows]))
    else:
        save_figure(path, draw_schedule(net, checked))


def describe_schedule(net: Network, schedule: Ints) -> dict[str, Any]:
    """Return a dict for JSON: the schedule by ids, its utility, and each node's loss."""
    ids = [*net.node_ids, None]  # -1 picks the last
    return {
        "sinks": net.sink_ids,
        "schedule": [[ids[node] for node in slot] for slot in schedule],
        "utility": net.utility(schedule),
        "loss": dict(zip(net.node_ids, net.loss(schedule).tolist(), strict=True)),
    }


def read_schedule(path: FilePath, net: Network) -> Ints:
    """Read a frame's schedule for a network, and check that it is feasible.

    A schedule has no notes, so the columns of a table that are left out give a `UserWarning`.

    Args:
        path: Our CSV or JSON, any table with the columns slot and node, or the nodes' indices as a
            JSON list or a .npy file.
        net: The network, whose ids the file uses.

    Returns:
        (slots, clusters): the index of the node that sends, or -1 for silence.

    Raises:
        InputError: If the file is not understood, or its schedule is not feasible.
    """
    return read_schedules(path, [net])[0]


def read_schedules(path: FilePath, networks: Sequence[Network]) -> list[Ints]:
    """Read a feasible schedule for each network, from our CSV or JSON, a list, or a .npy file.

    Raise `InputError` if a schedule is not feasible, or the file has not one for each network.
    """
    with naming(path):
        if Path(path).suffix.lower() == ".npy":
            found: Sequence[ArrayLike] = _as_list_of_schedules(
                np.atleast_1d(read_npy(read_bytes(path))).tolist()
            )
        elif (text := read_text(path)[0]).lstrip()[0] not in "[{":
            found = _from_csv(text, networks)
        elif isinstance(document := parse_json(text), list):
            found = _as_list_of_schedules(document)
        else:
            with SCHEDULE.opening(document) as content:
                found = [_from_ids(content["schedule"], content["sinks"], networks[0])]
        if len(found) != len(networks):
            raise InputError(f"it holds {len(found)} schedules, for {len(networks)} networks")
        checked = []
        for index, (net, schedule) in enumerate(zip(networks, found, strict=True)):
            with naming(f"network {index}"):
                checked.append(net.check(schedule))
        return checked


def _as_list_of_schedules(document: list[Any]) -> list[Any]:
    """Return nested lists as a list of schedules. A bare schedule counts as a list of one."""
    match document:
        case [[first, *_], *_] if np.isscalar(first):
            return [document]
    return document


def _from_ids(slots: list[list[str | None]], sinks: list[str], net: Network) -> list[list[int]]:
    """Turn a schedule of ids, with a column for each of `sinks`, into the network's indices.

    None is silence. Raise `InputError` if the sinks are not the network's, or a node is unknown.
    """
    if sorted(sinks) != sorted(net.sink_ids):
        raise InputError(f"its sinks are {sinks}, but the network's are {list(net.sink_ids)}")
    index_of = {name: index for index, name in enumerate([None, *net.node_ids], SILENCE)}
    unknown = [name for slot in slots for name in slot if name not in index_of]
    if unknown:
        raise InputError(f"the network has no node {unknown[0]!r}")
    return [[index_of[slot[sinks.index(sink)]] for sink in net.sink_ids] for slot in slots]


def _from_csv(text: str, networks: Sequence[Network]) -> list[Ints]:
    """Return the schedule of each network that has rows in a table, in the networks' order.

    Bad rows raise `InputError`, and unused columns give a `UserWarning`. It is not checked that
    every node sends.
    """
    table = find_table(text, lambda table: {"slot", "node"} <= table.columns(_ROLES).keys())
    if table is None:
        raise InputError("no header found: a schedule needs the columns slot and node")
    where = table.unique_columns(_ROLES)
    schedules: dict[int, Ints] = {}
    nodes = [nodes_by_cell(net.node_ids) for net in networks]
    for row, cells in table.rows():
        values = {role: unguard(cells[index]) for role, index in where.items()}
        with naming(f"row {row}"):
            SCHEDULE.check_stamp(values.get("format", ""))
            index = slot_number("network", values.get("network", "0"), len(networks))
            net = networks[index]
            schedule = schedules.setdefault(index, np.full((net.slots, net.clusters), SILENCE))
            if values["node"]:
                _enter_row(schedule, values, net, nodes[index])
    # We write each node's loss beside it, which follows from the schedule.
    known = [*where.values(), *table.columns({"loss": ("loss",)}).values()]
    for note in unused_notes(table, known, "Ignored in the schedule"):
        warnings.warn(note, stacklevel=4)
    return [schedules[index] for index in sorted(schedules)]


def _enter_row(schedule: Ints, values: dict[str, str], net: Network, nodes: dict[str, int]) -> None:
    """Write one row's node into its slot of `schedule`, in place.

    `values` has the row's text under "node", "slot" and maybe "sink"; `nodes` has each id's index.
    An unknown node, a bad slot, a wrong sink or a second sender in the cluster raises `InputError`.
    """
    node = nodes.get(as_cell(values["node"]))
    if node is None:
        raise InputError(f"the network has no node {values['node']!r}")
    slot = slot_number("slot", values["slot"], net.slots)
    cluster = net.cluster[node]
    sink = net.sink_ids[cluster]
    if values.get("sink") and as_cell(values["sink"]) != as_cell(sink):
        raise InputError(f"node {values['node']!r} belongs to the sink {sink!r}")
    if schedule[slot, cluster] != SILENCE:
        raise InputError(f"the cluster of {sink!r} sends twice in slot {slot}")
    schedule[slot, cluster] = node
