"""`Links`: the mean powers in each slot of an episode."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from tdma_gym.errors import (
    InputError,
    flag,
    float_array,
    index_array,
    of_type,
    positive_number,
    real_number,
)
from tdma_gym.networks.network import LARGEST_POWER, Network
from tdma_gym.support.arrays import Floats

MAX_POWERS = 20_000_000  # slots × nodes × clusters
_MOST_SIGMA_DB = 40
_FAR_DB = 20  # from the network's own powers, at which links are suspected of another unit
_SLOTS_COMPARED = 16


class DriftParameters(NamedTuple):
    """How links wander round a network's own powers: each one's dB are an AR(1) process."""

    sigma_db: float  # the standard deviation
    coherence: float  # slots in which the correlation falls to 1 / e

    @classmethod
    def of(cls, given: Any) -> "DriftParameters":
        """From a pair, or a dict by name."""
        try:
            law = cls(**given) if isinstance(given, Mapping) else cls(*given)
        except TypeError:
            raise InputError(f"a law needs sigma_db and coherence, not {given!r}") from None
        sigma_db = real_number("sigma_db", law.sigma_db, 0, _MOST_SIGMA_DB)
        return cls(sigma_db, positive_number("coherence", law.coherence))

    @property
    def sigma(self) -> float:
        """Of the natural log of a power."""
        return self.sigma_db * math.log(10) / 10

    def correlation(self, slots: float = 1) -> float:
        return math.exp(-slots / self.coherence)


@dataclass(frozen=True, eq=False, repr=False)
class Links:
    """A table of mean powers for each slot. Immutable and validated.

    Attributes:
        snr: (slots, nodes, clusters), each table as `Network.snr`. They repeat if the episode is
            longer.
        announced: Whether a scheduler may know all tables beforehand.
        law: What a scheduler may know of hidden tables: (sigma_db, coherence), as for `drift`.
        channels, offsets: If the tables come from hopping: the sequence, and each cluster's offset.
        notes: What was assumed, one sentence each. They play no part in equality.
    """

    snr: Floats
    announced: bool = False
    _: KW_ONLY
    law: DriftParameters | None = None
    channels: tuple[int, ...] = ()
    offsets: tuple[int, ...] = ()
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        snr = _checked_tables(self.snr)
        snr.flags.writeable = False
        channels, offsets = (
            whole_numbers(name, getattr(self, name)) for name in ("channels", "offsets")
        )
        if (channels or offsets) and not (channels and len(offsets) == snr.shape[2]):
            raise InputError(f"hopping needs channels, and {snr.shape[2]} clusters' offsets")
        vars(self).update(
            snr=snr,
            announced=flag("announced", self.announced),
            law=None if self.law is None else DriftParameters.of(self.law),
            channels=channels,
            offsets=offsets,
            notes=(self.notes,) if isinstance(self.notes, str) else tuple(map(str, self.notes)),
        )

    @property
    def slots(self) -> int:
        return len(self.snr)

    def at(self, slot: Any) -> Floats:
        """The table of a slot, or those of an array of slots."""
        return self.snr[slot % self.slots]

    def check(self, net: Network) -> None:
        """Raises `InputError` if the tables do not fit the network."""
        if self.snr.shape[1:] != of_type("net", net, Network).snr.shape:
            raise InputError(
                f"the table of slot 0 has the shape {self.snr.shape[1:]}, but this network needs "
                f"(nodes, clusters) = {net.snr.shape}"
            )

    def unit_warning(self, net: Network) -> str | None:
        """Return a warning if the powers are so far from the network's as to be in another unit.

        It goes by the median over the nodes' links to their own sinks, so deep fades do not count.
        """
        some_slots = slice(None, None, math.ceil(self.slots / _SLOTS_COMPARED))
        nodes = np.arange(net.nodes)
        own, usual = self.snr[some_slots, nodes, net.cluster], net.snr[nodes, net.cluster]
        with np.errstate(all="ignore"):
            shifts_db = 10 * np.log10(own / usual)
        shifts_db = shifts_db[np.isfinite(shifts_db)]
        shift_db = float(np.median(shifts_db)) if len(shifts_db) else 0.0
        if abs(shift_db) < _FAR_DB + 2 * (self.law.sigma_db if self.law else 0):
            return None
        # It is rounded so that many episodes give one text, which Python then shows once.
        return (
            f"The links are about {round(abs(shift_db), -1):.0f} dB "
            f"{'above' if shift_db > 0 else 'under'} the network's own powers. They must be linear "
            "and relative to the noise, as Network.snr is, and not path gains or milliwatts."
        )

    def warn_of_unit(self, net: Network) -> None:
        """Issue the `unit_warning`, if there is one."""
        if warning := self.unit_warning(net):
            warnings.warn(warning, stacklevel=1)

    def groups(self, net: Network) -> list[list[int]]:
        """The smallest groups of clusters such that no sink ever hears a node of another group."""
        linked = np.eye(net.clusters, dtype=bool)
        np.logical_or.at(linked, net.cluster, self.snr.any(axis=0))
        linked |= linked.T
        label, before = np.arange(net.clusters), np.full(net.clusters, -1)
        while (label != before).any():  # each takes the least label among its neighbours
            label, before = np.where(linked, label, net.clusters).min(axis=1), label
        return [np.flatnonzero(label == first).tolist() for first in np.unique(label)]

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, ({field.name: getattr(self, field.name) for field in fields(self)},)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Links):
            return NotImplemented
        return self._about() == other._about() and np.array_equal(self.snr, other.snr)

    def __hash__(self) -> int:
        return hash((self._about(), self.snr.shape))

    def __repr__(self) -> str:
        return f"Links({self.slots} slots, {'announced' if self.announced else 'hidden'})"

    def _about(self) -> tuple[Any, ...]:
        return self.announced, self.law, self.channels, self.offsets


def _restored(arguments: dict[str, Any]) -> Links:
    return Links(**arguments)


def check_links_size(slots: int, nodes: int, clusters: int, limit: int = MAX_POWERS) -> None:
    if slots * nodes * clusters > limit:
        raise InputError(
            f"links of {slots:,} slots, {nodes:,} nodes and {clusters:,} clusters have "
            f"{slots * nodes * clusters:,} powers, and the limit is {limit:,}: use fewer slots"
        )


def whole_numbers(name: str, given: Any) -> tuple[int, ...]:
    numbers = index_array(name, given)
    if numbers.ndim != 1 or (numbers < 0).any():
        raise InputError(f"{name} must be a list of whole numbers, none negative, not {given!r}")
    return tuple(numbers.tolist())


def _checked_tables(given: Any) -> Floats:
    """A new array. What is too large is refused before it is copied."""
    if isinstance(given, Sequence) and not isinstance(given, str) and len(given):
        first = _table(given[0], 0)
        check_links_size(len(given), *first.shape)
        tables = np.empty((len(given), *first.shape))
        for slot, table in enumerate(given):
            tables[slot] = _table(table, slot, first.shape)
    else:
        if len(shape := getattr(given, "shape", ())) != 3 or 0 in shape:
            raise InputError(f"links must have the shape (slots, nodes, clusters), not {shape}")
        check_links_size(*shape)
        masked = isinstance(given, np.ma.MaskedArray)
        tables = float_array("links", given.astype(float).filled(np.nan) if masked else given)
    if not (tables.min() >= 0 and tables.max() <= LARGEST_POWER):
        slot, node, sink = np.argwhere(~((tables >= 0) & (tables <= LARGEST_POWER)))[0]
        power = tables[slot, node, sink]
        cause = f"is {power:g}: it must be from 0 to {LARGEST_POWER:g} (it is linear, not dB)"
        raise InputError(
            f"slot {slot}: the power of node {node} at sink {sink} "
            f"{'is missing' if np.isnan(power) else cause}"
        )
    return tables


def _table(given: Any, slot: int, shape: tuple[int, ...] | None = None) -> Floats:
    """A missing power, which is None or masked, becomes NaN."""
    try:
        if np.iscomplexobj(given):
            raise TypeError
        table: Floats = np.ma.filled(np.ma.array(given, float), np.nan)
    except (ValueError, TypeError, OverflowError):
        raise InputError(f"slot {slot}: its table must be a rectangle of real numbers") from None
    if table.ndim != 2 or not table.size or table.shape != (shape or table.shape):
        raise InputError(
            f"slot {slot}: its table has the shape {table.shape}, and not "
            f"{shape or '(nodes, clusters)'}"
        )
    return table
