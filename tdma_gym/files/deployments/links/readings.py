"""From a log's readings to each link's mean power, without the readings that cannot be real."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tdma_gym.files.tables.wording import counted, some
from tdma_gym.support.arrays import Bools, Floats, Ints

# What radios and loggers write in place of a reading.
MARKERS = (0, -1, 127)
# The least that a signed byte holds. These are markers too, unless the radio can hear so little.
_FLOORS = (-127, -128)
UNKNOWN_CHANNEL = -1
# About the share of links from which Rayleigh fading alone makes the filter drop something.
_FALSE_ALARM = 1e-6


class Log(NamedTuple):
    """An entry for each row that is kept. NaN stands for what the row does not give."""

    link: Ints  # numbered from 0, with none left out
    channel: Ints
    dbm: Floats
    shift_db: Floats  # what refers the row to the stated transmit power
    pdr: Floats
    sent: Floats  # the packets behind `pdr`


def is_possible(dbm: Floats) -> Bools:
    return (dbm >= -250) & (dbm < 0)


def impossible_cause(dbm: float) -> str:
    return (
        f"the RSSI {dbm:g} is not a received power in dBm (-250 to below 0); "
        "leave a link that was not heard empty"
    )


def find_markers(dbm: Floats, sensitivity_mw: float, link: Ints | None = None) -> Bools:
    """The values that stand for no reading. `link` is given for a log.

    A floor is far too weak to be received, and commoner than all values within 10 dB together.
    """
    floors: list[float] = list(_FLOORS)
    real = is_possible(dbm) & ~np.isin(dbm, MARKERS)
    if link is not None and real.any():
        # A logger's own floor: the lowest value, again and again on a link that is far stronger.
        lowest = dbm[real].min()
        if (np.bincount(link, dbm == lowest)[link[real & (dbm > lowest + 30)]] > 1).any():
            floors.append(lowest)
    marked = np.isin(dbm, MARKERS)
    for floor in floors:
        equal, near = dbm == floor, (dbm >= floor - 10) & (dbm <= floor + 10)
        if 10 ** (floor / 10) < sensitivity_mw / 10 and equal.sum() > near.sum() / 2:
            marked |= equal
    return marked


def marker_notes(markers: Floats) -> list[str]:
    if not len(markers):
        return []
    usual = np.isin(markers, MARKERS)
    kinds = [f"{floor:g}" for floor in np.unique(markers[~usual])]
    if usual.any():
        kinds.append("0, -1 or 127")
    return [
        f"Dropped {counted(len(markers), 'value')} of {', '.join(kinds)}, "
        "which radios write for no reading."
    ]


def milliwatts(dbm: Floats) -> Floats:
    return np.float_power(10, dbm / 10)


def mean_powers(log: Log, name_of: Callable[[int], str], notes: list[str]) -> Floats:
    """Each link's mean in mW, or zero. The mean over fading is a mean of linear power."""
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
    doubtful[_swayed(link, power)] = True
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


def _swayed(link: Ints, power: Floats) -> list[int]:
    """The links that one reading raises by over 3 dB, or their stronger half by over 13 dB."""
    found = []
    for members in _groups_of_one_size(link, power):
        values = power[members]
        mean, middle = values.mean(axis=1), values[:, (members.shape[1] - 1) // 2]
        swayed = (mean > 2 * values[:, :-1].mean(axis=1)) | (mean > 20 * middle)
        found += link[members[swayed, 0]].tolist()
    return found


def _beyond_fading(link: Ints, power: Floats) -> Bools:
    """The readings that are too strong beside the weaker ones of their link.

    Under Rayleigh fading power is exponential, so a reading is r times the sum of m others
    with the chance (1 + r) ** -m. Going up from a link's median, the first reading that is too
    unlikely is junk, and so are all above it: one junk reading cannot hide behind another.
    Weak readings are left, since they hardly move a linear mean.
    """
    junk = np.zeros(len(link), bool)
    for members in _groups_of_one_size(link, power):
        values, size = power[members], members.shape[1]
        weaker = np.arange(1, size)
        log_chance = np.log(size) - weaker * np.log1p(values[:, 1:] / values.cumsum(axis=1)[:, :-1])
        unlikely = (log_chance < np.log(_FALSE_ALARM)) & ((weaker > size / 2) | (size == 2))
        junk[members[:, 1:]] = np.logical_or.accumulate(unlikely, axis=1)
    return junk


def _usual_on_channel(link: Ints, channel: Ints, power: Floats, suspects: Bools) -> Bools:
    """The readings that are like the others on their channel, which may be steadily stronger.

    A corrupt row may have a corrupt channel too, so a channel counts only if it has a quarter as
    many readings as the link's sound channels typically have.
    """
    usual = np.zeros(len(link), bool)
    if not suspects.any():
        return usual
    pair = np.unique(link * (channel.max() + 2) + channel + 1, return_inverse=True)[1]
    sound, on_channel = ~suspects, np.bincount(pair)[pair]
    typical = np.bincount(link, sound * on_channel) / np.maximum(np.bincount(link, sound), 1)
    for members in _groups_of_one_size(pair, power):
        values, size = power[members], members.shape[1]
        measured = size >= np.maximum(3, typical[link[members]] / 4)
        usual[members] = measured & (values <= 20 * np.median(values, axis=1, keepdims=True))
    return usual


def _groups_of_one_size(group: Ints, power: Floats) -> list[Ints]:
    """For each size over 1, the indices (groups, size) of their readings, the weakest first."""
    order = np.lexsort((power, group))
    _, starts, sizes = np.unique(group[order], return_index=True, return_counts=True)
    return [
        order[starts[sizes == size, None] + np.arange(size)] for size in np.unique(sizes[sizes > 1])
    ]
