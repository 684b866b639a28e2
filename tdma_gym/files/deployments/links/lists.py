"""Lists of links, from a table of means to a raw packet log: K7 traces among them."""

import json
import re
from typing import Any, NamedTuple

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
_MOST_IMPOSSIBLE = 0.01  # impossible values for each sound one; more of them mean another unit
_LEAST_TX_DBM, _MOST_TX_DBM = -60, 40


class _LinkEnds(NamedTuple):
    """The radios at the ends of each link of a log. The links are in the order of their receivers.

    Attributes:
        ids: The radios' ids in their natural order.
        senders: The index among those of each link's sender.
        receivers: The index of each link's receiver.
    """

    ids: list[str]
    senders: Ints
    receivers: Ints

    def ids_of(self, link: int) -> tuple[str, str]:
        """Return the ids of a link's sender and receiver."""
        return self.ids[self.senders[link]], self.ids[self.receivers[link]]

    def in_words(self, link: int) -> str:
        """Return a link as a note names it, as in "a to b"."""
        return " to ".join(self.ids_of(link))


def averages_channels(net: Network) -> bool:
    """Return whether a network's powers are the mean over a trace's channels, as its notes say."""
    return any(_AVERAGED.match(note) for note in net.notes)


def read_link_list(table: Table, options: NetworkFileOptions) -> Survey:
    """Return the radios and their powers from a table of senders, receivers and RSSI.

    A link's power is the mean of its sound readings, lowered where its delivery ratio demands it. A
    bad value, or a table in which no link was heard, raises `InputError`.
    """
    refuse("measured RSSI", units=options.units)
    k7 = _k7_header(table)
    reader = LogReader(table, options, is_k7=k7 is not None)
    columns, notes = reader.read(), reader.notes
    ends, link_of_row = _number_links(reader.radios, columns)
    header = {role: table.header[index] for role, index in reader.where.items()}
    log = _cleaned_log(columns, header, link_of_row, options, notes)
    power = readings.mean_powers(log, ends.in_words, notes)
    if options.channel is not None:
        notes.append(f"Only channel {options.channel} is used.")
    elif len(reader.channels) > 1:
        notes.append(
            f"All {len(reader.channels)} channels are averaged; {option('channel')} picks one."
        )
    delivery = {}
    if (log.sent[~np.isnan(log.pdr)] > 0).any():
        tried = _listed_channels(k7, reader.channels, notes) if options.channel is None else []
        measured = link_ratios(log, tried, notes)
        power = agree_with_delivery(measured, power, options.sensitivity_mw, notes)
        for link, ratio, sent, gain in zip(*measured, strict=True):
            delivery[ends.ids_of(link)] = MeasuredDelivery(ratio, sent, gain)
    if not power.any():
        on = "" if options.channel is None else f" on channel {options.channel}"
        raise InputError(" ".join([f"no link was heard{on}: no RSSI value is left.", *notes]))
    return Survey(
        ends.ids,
        heard=_heard_by_receiver(ends, power),
        notes=notes,
        delivery=delivery,
        counts_packets=any(not np.isnan(columns[role]).all() for role in columns.keys() & COUNTS),
        parents={title: list(pairs) for title, pairs in reader.parents.items()},
    )


def _number_links(radios: dict[str, int], columns: dict[str, Floats]) -> tuple[_LinkEnds, Ints]:
    """Return the distinct links of a log, and the index among them of each row's link.

    `radios` has the number by which the columns src and dst know each id.
    """
    ids = sorted(radios, key=natural_key)
    index_in_ids = np.argsort([radios[name] for name in ids])
    src = index_in_ids[columns["src"].astype(int)]
    dst = index_in_ids[columns["dst"].astype(int)]
    pairs, link_of_row = np.unique(dst * len(ids) + src, return_inverse=True)
    receivers, senders = np.divmod(pairs, len(ids))
    return _LinkEnds(ids, senders, receivers), link_of_row


def _cleaned_log(
    columns: dict[str, Floats],
    header: dict[str, str],
    link: Ints,
    options: NetworkFileOptions,
    notes: list[str],
) -> readings.Log:
    """Return each row's usable RSSI, its delivery ratio and its shift to one transmit power.

    The shift is in dB. The RSSI of a row in which no packet arrived is dropped. What is dropped or
    assumed is added to `notes`, and impossible values may raise `InputError`.
    """
    dbm = _usable_rssi(columns, link, options.sensitivity_mw, notes)
    pdr, sent = delivery_ratios(columns, header, notes)
    if stale := np.count_nonzero((pdr == 0) & ~np.isnan(dbm)):
        notes.append(f"Dropped the RSSI of {counted(stale, 'row')} in which no packet arrived.")
        dbm[pdr == 0] = np.nan
    shift_db = _shifts_to_one_power(
        columns, header, ~np.isnan(dbm) | ~np.isnan(pdr), options, notes
    )
    return readings.Log(link, columns["channel"].astype(int), dbm, shift_db, pdr, sent)


def _heard_by_receiver(ends: _LinkEnds, power: Floats) -> dict[int, tuple[Ints, Floats]]:
    """Return, for each receiver, the senders whose link has any power, and those powers."""
    heard = {}
    next_receiver_starts = np.flatnonzero(np.diff(ends.receivers)) + 1
    for links in np.split(np.arange(len(power)), next_receiver_starts):
        audible = links[power[links] > 0]
        heard[int(ends.receivers[links[0]])] = (ends.senders[audible], power[audible])
    return heard


def _k7_header(table: Table) -> dict[str, Any] | None:
    """Return the JSON with which a K7 trace begins: {} if it is damaged, None if there is none."""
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
    """Return the indices of the channels that a K7 trace's header lists, and that have rows.

    `seen` has the index of each channel with rows. All count if the header `k7` has no list, and
    none if it is None. Listed channels with no rows are added to `notes`.
    """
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
    """Return each row's RSSI, with NaN for an impossible value or a code for no reading, like 127.

    Many impossible values mean another unit, and raise `InputError`. What is dropped is added to
    `notes`.
    """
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
        if len(doubtful) > _MOST_IMPOSSIBLE * good.sum():
            row = columns["row"][doubtful[0]]
            raise InputError(f"row {row:.0f}: {readings.impossible_cause(dbm[doubtful[0]])}")
        notes.append(
            f"Dropped {counted(impossible.sum(), 'value')} that cannot be a received power, "
            f"the first in row {columns['row'][impossible][0]:.0f}."
        )
    dbm[~good] = np.nan
    return dbm


def _shifts_to_one_power(
    columns: dict[str, Floats],
    header: dict[str, str],
    used: Bools,
    options: NetworkFileOptions,
    notes: list[str],
) -> Floats:
    """Return the dB to add to each row's RSSI, so that all are for one transmit power.

    That power is the caller's, else the only one in the `used` rows, else 0 dBm. The choice is
    added to `notes`. Raise `InputError` for an implausible power in a row, or if the caller states
    one other than 0 dBm and the file gives none.
    """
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
    wrong = np.flatnonzero(used & ~((sent_at >= _LEAST_TX_DBM) & (sent_at <= _MOST_TX_DBM)))
    if len(wrong):
        left_out = option("columns", {"tx_power": ""})
        raise InputError(
            f"row {columns['row'][wrong[0]]:.0f}: {name} must be a transmit power in dBm "
            f"({_LEAST_TX_DBM} to {_MOST_TX_DBM}); {left_out} leaves the column out"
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
    """Raise `InputError` if a transmit power other than 0 dBm is stated: the file gives none."""
    if stated:
        as_power = option("columns", {"tx_power": "NAME"})
        raise InputError(
            "of the link budget, only the noise applies to measured RSSI, "
            f"unless a column gives the transmit power ({as_power})"
        )
