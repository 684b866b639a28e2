"""From a log's readings to each link's mean power, without the readings that cannot be real."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tdma_gym.files.tables.wording import counted, some
from tdma_gym.support.arrays import Bools, Floats, Ints

# What radios and loggers write in place of a reading.
MARKERS = (0, -1, 127)
# The least that a signed byte holds. These are markers too, unless the radio can hear so little.
_LOWEST_IN_A_BYTE = (-127, -128)
_NEAR_DB = 10  # such a marker is commoner than all other values so near to it together
_FAR_STRONGER_DB = 30  # a link with a reading so far above a value does not repeat it by fading
_WEAKEST_DBM = -250
UNKNOWN_CHANNEL = -1
# About the fraction of links from which Rayleigh fading alone makes the filter drop something.
_FALSE_ALARM = 1e-6
_TWICE, _FAR_ABOVE_MEDIAN = 2, 20  # as ratios of power: 3 dB and 13 dB
_LEAST_ON_CHANNEL = 3  # readings, for a channel to show what is usual on it


class Log(NamedTuple):
    """The rows of a log, as arrays with an entry for each. NaN is what a row does not give."""

    link: Ints  # numbered from 0, with none left out
    channel: Ints
    dbm: Floats
    shift_db: Floats  # what refers the row to the stated transmit power
    pdr: Floats  # the delivery ratio
    sent: Floats  # the packets behind `pdr`


def is_possible(dbm: Floats) -> Bools:
    """Return which values could be a received power in dBm: from -250 to below 0."""
    return (dbm >= _WEAKEST_DBM) & (dbm < 0)


def impossible_cause(dbm: float) -> str:
    """Word the refusal of an RSSI that cannot be a received power."""
    return (
        f"the RSSI {dbm:g} is not a received power in dBm ({_WEAKEST_DBM} to below 0); "
        "leave a link that was not heard empty"
    )


def find_markers(dbm: Floats, sensitivity_mw: float, link: Ints | None = None) -> Bools:
    """Return a mask of the values that stand for no reading. For a log, `link` has each one's link.

    These are 0, -1 and 127. So are -127, -128 and a log's lowest value if it repeats on a far
    stronger link, provided that they are over 10 dB under the sensitivity, and commoner than all
    others within 10 dB together.
    """
    suspects: list[float] = list(_LOWEST_IN_A_BYTE)
    real = is_possible(dbm) & ~np.isin(dbm, MARKERS)
    if link is not None and real.any():
        # A logger's own marker is the lowest value, again and again on a link that is far stronger.
        lowest = dbm[real].min()
        repeats_by_link = np.bincount(link, dbm == lowest)
        strong_links = link[real & (dbm > lowest + _FAR_STRONGER_DB)]
        if (repeats_by_link[strong_links] > 1).any():
            suspects.append(lowest)
    marked = np.isin(dbm, MARKERS)
    for suspect in suspects:
        equal = dbm == suspect
        near = (dbm >= suspect - _NEAR_DB) & (dbm <= suspect + _NEAR_DB)
        is_too_weak = 10 ** (suspect / 10) < sensitivity_mw / 10
        if is_too_weak and equal.sum() > near.sum() / 2:
            marked |= equal
    return marked


def marker_notes(markers: Floats) -> list[str]:
    """Return a note that these values were dropped as codes for no reading, if there are any."""
    if not len(markers):
        return []
    usual = np.isin(markers, MARKERS)
    kinds = [f"{value:g}" for value in np.unique(markers[~usual])]
    if usual.any():
        kinds.append("0, -1 or 127")
    return [
        f"Dropped {counted(len(markers), 'value')} of {', '.join(kinds)}, "
        "which radios write for no reading."
    ]


def milliwatts(dbm: Floats) -> Floats:
    """Convert powers from dBm to mW, or gains from dB to factors."""
    return np.float_power(10, dbm / 10)


def mean_powers(log: Log, name_of: Callable[[int], str], notes: list[str]) -> Floats:
    """Return each link's mean power in mW, or 0, without readings too strong to be fading.

    The mean over fading is a mean of linear power. `name_of` words a link for the notes, which list
    the links that lost a reading, and those that are in doubt.
    """
    read = ~np.isnan(log.dbm)
    link, power = log.link[read], milliwatts(log.dbm[read] + log.shift_db[read])
    links = log.link.max() + 1
    too_strong = _beyond_fading(link, power)
    junk = too_strong & ~_usual_on_channel(link, log.channel[read], power, too_strong)
    doubtful = np.zeros(links, bool)
    doubtful[link[too_strong & ~junk]] = True
    if junk.any():
        touched = list(map(name_of, np.unique(link[junk])))
        notes.append(
            f"Dropped {counted(junk.sum(), 'reading')} too strong for fading to explain, "
            f"on {counted(len(touched), 'link')}: {some(touched)}."
        )
    link, power = link[~junk], power[~junk]
    counts, totals = np.bincount(link, minlength=links), np.bincount(link, power, links)
    if len(link) > np.count_nonzero(counts):
        notes.append(
            f"{len(link):,} readings of {np.count_nonzero(counts):,} links, "
            "averaged in linear power."
        )
    doubtful[_swayed_links(link, power)] = True
    if np.isnan(log.pdr).all():  # else a row is a mean of many packets
        rows = np.bincount(log.link)
        doubtful |= (counts == 1) & ((rows > 1) | (np.median(rows[log.link]) > 2))
    if doubtful.any():
        names = ", ".join(map(name_of, np.flatnonzero(doubtful).tolist()))
        notes.append(
            "Each of these links rests on one reading, or on some far above its others, and the "
            f"file cannot tell if they are sound: {names}."
        )
    return totals / np.maximum(counts, 1)


def _swayed_links(link: Ints, power: Floats) -> list[int]:
    """Return the links whose mean rests on their strongest readings.

    Either one reading raises the mean by over 3 dB, or the mean is over 13 dB above the median.
    """
    found = []
    for indices in _groups_of_one_size(link, power):
        values = power[indices]
        mean = values.mean(axis=1)
        without_strongest = values[:, :-1].mean(axis=1)
        median = values[:, (indices.shape[1] - 1) // 2]
        swayed = (mean > _TWICE * without_strongest) | (mean > _FAR_ABOVE_MEDIAN * median)
        found += link[indices[swayed, 0]].tolist()
    return found


def _beyond_fading(link: Ints, power: Floats) -> Bools:
    """Return a mask of the readings that are too strong beside the weaker ones of their link.

    Under Rayleigh fading power is exponential, so a reading is r times the sum of m others
    with the chance (1 + r) ** -m. Going up from a link's median, the first reading that is too
    unlikely is junk, and so are all above it: one junk reading cannot hide behind another.
    Weak readings are left, since they hardly move a linear mean.
    """
    junk = np.zeros(len(link), bool)
    for indices in _groups_of_one_size(link, power):
        values, size = power[indices], indices.shape[1]
        weaker = np.arange(1, size)
        times_the_weaker = values[:, 1:] / values.cumsum(axis=1)[:, :-1]
        # Any of the link's readings could have been the strong one, hence the factor `size`.
        log_chance = np.log(size) - weaker * np.log1p(times_the_weaker)
        is_above_median = (weaker > size / 2) | (size == 2)
        unlikely = (log_chance < np.log(_FALSE_ALARM)) & is_above_median
        junk[indices[:, 1:]] = np.logical_or.accumulate(unlikely, axis=1)
    return junk


def _usual_on_channel(link: Ints, channel: Ints, power: Floats, suspects: Bools) -> Bools:
    """Return a mask of the readings at most 13 dB over their link's median on their channel.

    A corrupt row may have a corrupt channel too, so a channel counts only with three readings, and
    a quarter as many as the link's sound channels typically have. If no reading is among the
    `suspects`, those that seem too strong, the mask is all False.
    """
    usual = np.zeros(len(link), bool)
    if not suspects.any():
        return usual
    # Each reading's pair of a link and a channel, numbered. The unknown channel is -1.
    pair = np.unique(link * (channel.max() + 2) + channel + 1, return_inverse=True)[1]
    sound, on_channel = ~suspects, np.bincount(pair)[pair]
    typical = np.bincount(link, sound * on_channel) / np.maximum(np.bincount(link, sound), 1)
    for indices in _groups_of_one_size(pair, power):
        values, size = power[indices], indices.shape[1]
        measured = size >= np.maximum(_LEAST_ON_CHANNEL, typical[link[indices]] / 4)
        median = np.median(values, axis=1, keepdims=True)
        usual[indices] = measured & (values <= _FAR_ABOVE_MEDIAN * median)
    return usual


def _groups_of_one_size(group: Ints, power: Floats) -> list[Ints]:
    """Return the readings' indices by group, as one array (groups, size) for each size over 1.

    In each row, the weakest reading comes first.
    """
    order = np.lexsort((power, group))
    _, starts, sizes = np.unique(group[order], return_index=True, return_counts=True)
    return [
        order[starts[sizes == size, None] + np.arange(size)] for size in np.unique(sizes[sizes > 1])
    ]
