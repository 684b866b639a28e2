"""Lists of links, from a table of means to a raw packet log: K7 traces among them."""

import json
import re
from typing import Any

import numpy as np

from tdma_gym.errors import InputError
from tdma_gym.files.deployments.file_options import NetworkFileOptions
from tdma_gym.files.deployments.links import readings
from tdma_gym.files.deployments.links.delivery import (
    agree_with_delivery,
    delivery_ratios,
    link_ratios,
)
from tdma_gym.files.deployments.links.log_columns import COUNTS
from tdma_gym.files.deployments.links.logs import LogReader, channel_name
from tdma_gym.files.deployments.survey import MeasuredDelivery, Survey, natural_key
from tdma_gym.files.tables.table import Table, column_key
from tdma_gym.files.tables.wording import counted, refuse, some
from tdma_gym.networks.network import Network
from tdma_gym.support.arrays import Bools, Floats, Ints
from tdma_gym.support.caller import option

# Saved networks hold this note, so its start must stay as it is. Its end depends on the caller.
_AVERAGED = re.compile(r"All \d+ channels are averaged;")


def averages_channels(net: Network) -> bool:
    """Whether its powers are the mean over a trace's channels, and so those of no real one."""
    return any(_AVERAGED.match(note) for note in net.notes)


def read_link_list(table: Table, options: NetworkFileOptions) -> Survey:
    refuse("measured RSSI", units=options.units)
    k7 = _k7_header(table)
    reader = LogReader(table, options, is_k7=k7 is not None)
    columns, notes = reader.read(), reader.notes
    ids = sorted(reader.radios, key=natural_key)
    place = np.argsort([reader.radios[name] for name in ids])
    src, dst = place[columns["src"].astype(int)], place[columns["dst"].astype(int)]
    pairs, link = np.unique(dst * len(ids) + src, return_inverse=True)
    receivers, senders = np.divmod(pairs, len(ids))
    header = {role: table.header[index] for role, index in reader.where.items()}

    dbm = _usable_rssi(columns, link, options.sensitivity_mw, notes)
    pdr, sent = delivery_ratios(columns, header, notes)
    if stale := np.count_nonzero((pdr == 0) & ~np.isnan(dbm)):
        notes.append(f"Dropped the RSSI of {counted(stale, 'row')} in which no packet arrived.")
        dbm[pdr == 0] = np.nan
    shift_db = _shifts(columns, header, ~np.isnan(dbm) | ~np.isnan(pdr), options, notes)
    log = readings.Log(link, columns["channel"].astype(int), dbm, shift_db, pdr, sent)
    power = readings.mean_powers(log, lambda i: f"{ids[senders[i]]} to {ids[receivers[i]]}", notes)
    if options.channel is not None:
        notes.append(f"Only channel {options.channel} is used.")
    elif len(reader.channels) > 1:
        notes.append(
            f"All {len(reader.channels)} channels are averaged; {option('channel')} picks one."
        )
    delivery = {}
    if (sent[~np.isnan(pdr)] > 0).any():
        tried = _listed_channels(k7, reader.channels, notes) if options.channel is None else []
        measured = link_ratios(log, tried, notes)
        power = agree_with_delivery(measured, power, options.sensitivity_mw, notes)
        for index, *values in zip(*measured, strict=True):
            delivery[ids[senders[index]], ids[receivers[index]]] = MeasuredDelivery(*values)
    if not power.any():
        on = "" if options.channel is None else f" on channel {options.channel}"
        raise InputError(" ".join([f"no link was heard{on}: no RSSI value is left.", *notes]))
    heard = {}
    for members in np.split(np.arange(len(pairs)), np.flatnonzero(np.diff(receivers)) + 1):
        audible = members[power[members] > 0]
        heard[int(receivers[members[0]])] = (senders[audible], power[audible])
    return Survey(
        ids,
        heard=heard,
        notes=notes,
        delivery=delivery,
        counts_packets=any(not np.isnan(columns[role]).all() for role in columns.keys() & COUNTS),
        parents={title: list(pairs) for title, pairs in reader.parents.items()},
    )


def _k7_header(table: Table) -> dict[str, Any] | None:
    """The line of JSON with which a K7 trace begins. It is empty if it cannot be read."""
    start = re.match(r'\s*"?\{.*', table.text)
    if start is None:
        return None
    line = start[0].strip()
    if line[0] == '"':  # as a spreadsheet saves it
        line = line[1:].replace('""', '"')
    try:
        return json.JSONDecoder().raw_decode(line)[0]
    except (ValueError, RecursionError):
        return {}


def _listed_channels(
    k7: dict[str, Any] | None, seen: dict[str, int], notes: list[str]
) -> list[int]:
    """The channels on which a K7 trace says that it measured, as far as it has rows on them."""
    if k7 is None or not seen:
        return []
    listed = k7.get("channels")
    if not isinstance(listed, list):
        return list(seen.values())
    names = dict.fromkeys(channel_name(str(channel)) or "" for channel in listed)
    if unused := [name for name in names if name not in seen]:
        notes.append(f"Listed channels with no row at all count as not measured: {some(unused)}.")
    return [seen[name] for name in names if name in seen]


def _usable_rssi(
    columns: dict[str, Floats], link: Ints, sensitivity_mw: float, notes: list[str]
) -> Floats:
    """RSSI, with NaN for markers and for the odd impossible value. Many mean another unit."""
    dbm = columns["rssi"].copy()
    blank, marked = np.isnan(dbm), readings.find_markers(dbm, sensitivity_mw, link)
    if blank.any():
        notes.append(f"No RSSI is given in {counted(blank.sum(), 'row')} (blank or NaN).")
    notes += readings.marker_notes(dbm[marked])
    good = readings.is_possible(dbm) & ~marked
    impossible = ~(good | blank | marked)
    if impossible.any():
        outvoted = (np.bincount(link, good) > np.bincount(link, impossible))[link]
        doubtful = np.flatnonzero(impossible & ~outvoted)
        if len(doubtful) > 0.01 * good.sum():
            row = columns["row"][doubtful[0]]
            raise InputError(f"row {row:.0f}: {readings.impossible_cause(dbm[doubtful[0]])}")
        notes.append(
            f"Dropped {counted(impossible.sum(), 'value')} that cannot be a received power, "
            f"the first in row {columns['row'][impossible][0]:.0f}."
        )
    dbm[~good] = np.nan
    return dbm


def _shifts(
    columns: dict[str, Floats],
    header: dict[str, str],
    used: Bools,
    options: NetworkFileOptions,
    notes: list[str],
) -> Floats:
    """The dB that refer each row to one transmit power: the stated one, the only one, or 0 dBm."""
    stated = options.tx_power_dbm
    if "tx_power" not in columns or not used.any():
        check_no_power(stated)
        return np.zeros(len(used))
    name, sent_at = header["tx_power"], columns["tx_power"]
    if column_key(name)[1] == "mw" or name.lower().endswith("mw"):
        sent_at = 10 * np.log10(np.maximum(sent_at, 1e-30))
    levels = np.unique(sent_at[used])
    if stated is None and len(levels) == 1:
        notes.append(
            f"All rows have one {name}, and RSSI is used as measured at that power; "
            f"{option('tx_power_dbm')} sets another."
        )
        return np.zeros(len(used))
    wrong = np.flatnonzero(used & ~((sent_at >= -60) & (sent_at <= 40)))
    if len(wrong):
        left_out = option("columns", {"tx_power": ""})
        raise InputError(
            f"row {columns['row'][wrong[0]]:.0f}: {name} must be a transmit power in dBm "
            f"(-60 to 40); {left_out} leaves the column out"
        )
    target = stated or 0.0
    shift_db = np.where(used, target - sent_at, 0)
    notes.append(
        f"RSSI is for a transmit power of {target:g} dBm; {option('tx_power_dbm')} sets another."
    )
    if changed := np.count_nonzero(shift_db):
        others = some([f"{level:.3g}" for level in levels if level != target])
        notes.append(f"Referred {counted(changed, 'row')} to that power, from {others} dBm.")
    return shift_db


def check_no_power(stated: float | None) -> None:
    if stated:
        as_power = option("columns", {"tx_power": "NAME"})
        raise InputError(
            "of the link budget, only the noise applies to measured RSSI, "
            f"unless a column gives the transmit power ({as_power})"
        )
