"""Making links agree with their measured delivery ratios.

RSSI is measured only on packets that arrived, so it flatters a poor link. Alone in its slot, a
link of mean power P delivers exp(-sensitivity / P) of its packets: the numerator of equation (5).
Where the file shows clearly less, that is solved for P.
"""

from typing import NamedTuple

import numpy as np

from tdma_gym.errors import InputError
from tdma_gym.files.deployments.doubts import SIGNIFICANCE, chance_of_so_few
from tdma_gym.files.deployments.links.log_columns import COUNTS
from tdma_gym.files.deployments.links.readings import UNKNOWN_CHANNEL, Log, milliwatts
from tdma_gym.files.tables.wording import counted
from tdma_gym.networks.radio import link_margin, survives_noise
from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.support.caller import option

# Near full delivery, one point is worth tens of dB, and RSSI is by far the better guide.
_TOLERANCE = 0.05
# Behind a delivery ratio, where the file does not say. It is the usual count in K7 traces.
_USUAL_PACKETS = 100


class LinkRatios(NamedTuple):
    """The links that have a measured delivery ratio. The fields are those of `MeasuredDelivery`."""

    link: Ints
    ratio: Floats
    sent: Floats
    gain: Floats


def delivery_ratios(
    columns: dict[str, Floats], header: dict[str, str], notes: list[str]
) -> tuple[Floats, Floats]:
    """Return each row's delivery ratio, or NaN if it has none, and the packets behind it.

    It comes from a column of ratios, of error rates or of counts; any conversion is added to
    `notes`. With no count, 100 packets are assumed. An impossible value raises `InputError`.
    """
    pdr = np.full(len(columns["row"]), np.nan)
    sent = columns.get("tx_count", pdr)
    if "pdr" in columns:
        pdr = _fractions(columns, "pdr", header["pdr"], notes)
    elif "per" in columns:
        pdr = 1 - _fractions(columns, "per", header["per"], notes)
        notes.append(f"The pdr is what the error rate {header['per']!r} leaves.")
    elif counts := [role for role in COUNTS if role in columns]:
        if "tx_count" not in columns:
            sent = columns["rx_count"] + columns["lost_count"]
        arrived = columns["rx_count"] if "rx_count" in columns else sent - columns["lost_count"]
        if (arrived < 0).any():
            raise InputError(
                f"row {columns['row'][arrived < 0][0]:.0f}: fewer than no packets arrived; "
                f"{option('rssi_only', True)} leaves the counts out"
            )
        pdr = np.minimum(arrived / np.where(sent > 0, sent, np.nan), 1)
        notes.append(f"The pdr comes from {' and '.join(repr(header[role]) for role in counts)}.")
        if over := np.count_nonzero(arrived > sent):
            notes.append(f"It is 1 in {counted(over, 'row')} with more packets received than sent.")
    return pdr, np.nan_to_num(sent, nan=_USUAL_PACKETS)


def _fractions(columns: dict[str, Floats], role: str, name: str, notes: list[str]) -> Floats:
    """Return a column of delivery or error ratios from 0 to 1, converting any from percent.

    The column is `columns[role]`, titled `name`. A conversion is added to `notes`, and a value that
    is still out of range raises `InputError`.
    """
    values = columns[role]
    in_percent = np.count_nonzero(values > 1) > np.count_nonzero(values > 0) / 2
    if in_percent or (role == "pdr" and "%" in name and (values > 1).any()):
        notes.append(f"The column {name!r} was read as percent.")
        values = values / 100
    wrong = np.flatnonzero((values < 0) | (values > 1))
    if len(wrong):
        raise InputError(
            f"row {columns['row'][wrong[0]]:.0f}: {columns[role][wrong[0]]:g} is not a ratio from "
            f"0 to 1; for percent, put % in the name of {name!r}. "
            f"{option('rssi_only', True)} leaves the column out"
        )
    return values


def agree_with_delivery(
    measured: LinkRatios, power: Floats, sensitivity_mw: float, notes: list[str]
) -> Floats:
    """Return each link's power in mW, lowered where the file shows clearly less delivery.

    That is less than Rayleigh fading gives at that power, by over 0.05 and beyond luck. A link with
    a ratio above 0 but no power gets the power that gives that ratio. The changes are added to
    `notes`.
    """
    links, ratio, sent, gain = measured
    before = power[links] / gain  # at the transmit power at which the ratio was measured
    modelled = np.array([survives_noise(link_margin(mw, sensitivity_mw)) for mw in before])
    by_luck = chance_of_so_few(ratio, sent, modelled)
    dead = (ratio == 0) & (before == 0)
    lowered = (ratio < modelled - _TOLERANCE) & (by_luck < SIGNIFICANCE)
    unmeasured = ~dead & (before == 0)
    solved = lowered | unmeasured
    result = power.copy()
    # Delivering all or nothing would take infinite or no power, so allow for one more packet.
    target = np.where(ratio > 0, np.minimum(ratio, sent / (sent + 1)), 1 / (sent + 1))[solved]
    # From ratio = exp(-sensitivity / P), P = sensitivity / -log(ratio).
    result[links[solved]] = gain[solved] * sensitivity_mw / -np.log(target)

    if dead.any():
        notes.append(f"Taken as unheard: {counted(dead.sum(), 'link')} with a pdr of 0.")
    if lowered.any():
        notes.append(
            f"Weakened {counted(lowered.sum(), 'link')} to agree with the measured pdr, on average "
            f"{ratio[lowered].mean():.0%} where RSSI alone gives {modelled[lowered].mean():.0%}; "
            f"{option('rssi_only', True)} keeps RSSI alone."
        )
    if unmeasured.any():
        notes.append(f"The pdr alone sets {counted(unmeasured.sum(), 'link')} with no RSSI.")
    if better := np.count_nonzero(~unmeasured & (ratio > modelled + _TOLERANCE)):
        notes.append(
            f"RSSI is kept on {counted(better, 'link')} with a better pdr than it predicts; "
            "the noise may be lower than assumed."
        )
    return result


def link_ratios(log: Log, channels: list[int], notes: list[str]) -> LinkRatios:
    """Return each link's delivery ratio over all its rows. Every link was tried on `channels`.

    A link's channels count equally. Of several transmit powers, only the nearest to the stated one
    is used. One of `channels` on which a link has no row counts as delivering nothing, which is
    added to `notes`.
    """
    # Keep each link's rows at the transmit power that is nearest to the stated one.
    rows = np.flatnonzero(~np.isnan(log.pdr) & (log.sent > 0))
    rows = rows[np.lexsort((log.shift_db[rows], abs(log.shift_db[rows]), log.link[rows]))]
    links, first, link = np.unique(log.link[rows], return_index=True, return_inverse=True)
    shift_db = log.shift_db[rows[first]]
    nearest = log.shift_db[rows] == shift_db[link]
    rows, link = rows[nearest], link[nearest]

    # Pool the packets of each pair of a link and a channel. The unknown channel is -1.
    width = log.channel.max() + 2
    pairs, pair = np.unique(link * width + log.channel[rows] + 1, return_inverse=True)
    pair_link, pair_channel = pairs // width, pairs % width - 1
    pair_sent = np.bincount(pair, log.sent[rows])
    pair_ratio = np.bincount(pair, log.sent[rows] * log.pdr[rows]) / pair_sent

    # Average each link's ratio over the channels on which it was tried.
    heard_on = np.bincount(pair_link)
    # A trace has no row where nothing arrived. A row on no single channel may cover any of them.
    silent_on = len(channels) - np.bincount(pair_link, np.isin(pair_channel, channels))
    silent_on[pair_link[pair_channel == UNKNOWN_CHANNEL]] = 0
    if silent_on.any():
        notes.append(
            f"{counted(np.count_nonzero(silent_on), 'link')} had no row on some of the trace's "
            f"{len(channels)} channels, and delivered nothing there."
        )
    tried_on = heard_on + silent_on
    sent = np.bincount(pair_link, pair_sent) * tried_on / heard_on
    ratio = np.bincount(pair_link, pair_ratio) / tried_on
    return LinkRatios(links, ratio, sent, milliwatts(shift_db))
