"""Schedules on disk, under the network's own ids."""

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
_COLUMNS = {name: (name,) for name in ("slot", "node", "sink", "network", "format")}


def write_schedule(path: FilePath, net: Network, schedule: ArrayLike) -> None:
    """Save a schedule as .csv or .json, or draw it as .png, .svg or .pdf."""
    suffix = one_of("file type", Path(path).suffix.lower(), SCHEDULE_SUFFIXES)
    table = net.check(schedule)
    if suffix == ".json":
        SCHEDULE.write(path, describe_schedule(net, table))
    elif suffix == ".csv":
        loss = net.loss(table)
        rows = [
            (slot, net.sink_ids[sink], net.node_ids[node], loss[node], SCHEDULE)
            for (slot, sink), node in np.ndenumerate(table)
            if node != SILENCE
        ]
        write_atomically(path, csv_text([("slot", "sink", "node", "loss", "format"), *rows]))
    else:
        save_figure(path, draw_schedule(net, table))


def describe_schedule(net: Network, schedule: Ints) -> dict[str, Any]:
    ids = [*net.node_ids, None]  # -1 picks the last
    return {
        "sinks": net.sink_ids,
        "schedule": [[ids[node] for node in slot] for slot in schedule],
        "utility": net.utility(schedule),
        "loss": dict(zip(net.node_ids, net.loss(schedule).tolist(), strict=True)),
    }


def read_schedule(path: FilePath, net: Network) -> Ints:
    """Read a schedule for this network, and check that it is feasible.

    A schedule has no notes, so the columns of a table that are left out give a `UserWarning`.
    """
    return read_schedules(path, [net])[0]


def read_schedules(path: FilePath, networks: Sequence[Network]) -> list[Ints]:
    """One checked schedule for each network: from our CSV or JSON, a JSON list, or a .npy file."""
    with naming(path):
        if Path(path).suffix.lower() == ".npy":
            found = _as_list(np.atleast_1d(read_npy(read_bytes(path))).tolist())
        elif (text := read_text(path)[0]).lstrip()[0] not in "[{":
            found = _from_csv(text, networks)
        elif isinstance(document := parse_json(text), list):
            found = _as_list(document)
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


def _as_list(document: list[Any]) -> list[Any]:
    """A bare schedule counts as a list of one."""
    match document:
        case [[first, *_], *_] if np.isscalar(first):
            return [document]
    return document


def _from_ids(slots: list[list[str | None]], sinks: list[str], net: Network) -> Any:
    if sorted(sinks) != sorted(net.sink_ids):
        raise InputError(f"its sinks are {sinks}, but the network's are {list(net.sink_ids)}")
    index_of = {name: index for index, name in enumerate([None, *net.node_ids], SILENCE)}
    unknown = [name for slot in slots for name in slot if name not in index_of]
    if unknown:
        raise InputError(f"the network has no node {unknown[0]!r}")
    return [[index_of[slot[sinks.index(sink)]] for sink in net.sink_ids] for slot in slots]


def _from_csv(text: str, networks: Sequence[Network]) -> list[Ints]:
    table = find_table(text, lambda table: {"slot", "node"} <= table.columns(_COLUMNS).keys())
    if table is None:
        raise InputError("no header found: a schedule needs the columns slot and node")
    where = table.unique_columns(_COLUMNS)
    schedules: dict[int, Ints] = {}
    nodes = [nodes_by_cell(net.node_ids) for net in networks]
    for row, cells in table.rows():
        cell = {role: unguard(cells[index]) for role, index in where.items()}
        with naming(f"row {row}"):
            SCHEDULE.check_stamp(cell.get("format", ""))
            index = slot_number("network", cell.get("network", "0"), len(networks))
            net, node = networks[index], nodes[index].get(as_cell(cell["node"]))
            schedule = schedules.setdefault(index, np.full((net.slots, net.clusters), SILENCE))
            if not cell["node"]:
                continue
            if node is None:
                raise InputError(f"the network has no node {cell['node']!r}")
            slot, sink = slot_number("slot", cell["slot"], net.slots), net.cluster[node]
            if cell.get("sink") and as_cell(cell["sink"]) != as_cell(net.sink_ids[sink]):
                raise InputError(
                    f"node {cell['node']!r} belongs to the sink {net.sink_ids[sink]!r}"
                )
            if schedule[slot, sink] != SILENCE:
                raise InputError(
                    f"the cluster of {net.sink_ids[sink]!r} sends twice in slot {slot}"
                )
            schedule[slot, sink] = node
    # We write each node's loss beside it, which follows from the schedule.
    known = [*where.values(), *table.columns({"loss": ("loss",)}).values()]
    for note in unused_notes(table, known, "Ignored in the schedule"):
        warnings.warn(note, stacklevel=4)
    return [schedules[index] for index in sorted(schedules)]
