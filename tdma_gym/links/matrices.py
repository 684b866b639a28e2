"""`Links`: the SNR matrix of each slot of an episode, and the checks on it."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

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
from tdma_gym.support.arrays import Floats, Ints

MAX_POWERS = 20_000_000  # slots × nodes × clusters
_MOST_SIGMA_DB = 40
_FAR_DB = 20  # from the network's own powers, at which links are suspected of another unit
_SLOTS_COMPARED = 16  # the most slots that are looked at for that


class DriftParameters(NamedTuple):
    """How links wander round a network's own powers: each one's dB are an AR(1) process."""

    sigma_db: float  # the standard deviation
    coherence: float  # slots in which the correlation falls to 1 / e

    @classmethod
    def of(cls, given: Any) -> "DriftParameters":
        """Return checked drift parameters, from a pair (sigma_db, coherence) or a dict of them.

        Raise `InputError` unless `sigma_db` is from 0 to 40, and `coherence` is above 0.
        """
        try:
            law = cls(**given) if isinstance(given, Mapping) else cls(*given)
        except TypeError:
            raise InputError(f"a law needs sigma_db and coherence, not {given!r}") from None
        sigma_db = real_number("sigma_db", law.sigma_db, 0, _MOST_SIGMA_DB)
        return cls(sigma_db, positive_number("coherence", law.coherence))

    @property
    def sigma(self) -> float:
        """The standard deviation of the natural log of a power: `sigma_db` in that unit."""
        return self.sigma_db * math.log(10) / 10

    def correlation(self, slots: float = 1) -> float:
        """Return the correlation between a link's dB now and so many slots later."""
        return math.exp(-slots / self.coherence)


@dataclass(frozen=True, eq=False, repr=False)
class Links:
    """An SNR matrix for each slot, where powers change. It is validated, and cannot be changed.

    Attributes:
        snr: (slots, nodes, clusters): each matrix is as `Network.snr`, linear and over the noise.
            They repeat if the episode is longer.
        announced: Whether a scheduler may know all matrices beforehand. Defaults to False.
        law: The drift parameters, which a scheduler may know of hidden links: (sigma_db in dB,
            coherence in slots), as for `drift`. Defaults to None.
        channels: The hopping sequence, if the matrices come from hopping. Defaults to none.
        offsets: Each cluster's offset into that sequence. Defaults to none.
        notes: What was assumed, one sentence each. They play no part in equality. Defaults to none.

    Raises:
        InputError: If the matrices differ in shape, a power is missing or negative, there are too
            many powers, or the drift parameters, channels or offsets are not valid.
    """

    snr: Floats
    announced: bool = False
    _: KW_ONLY
    law: DriftParameters | None = None
    channels: tuple[int, ...] = ()
    offsets: tuple[int, ...] = ()
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        """Check the fields, or raise `InputError`, and store them in their settled forms.

        `snr` becomes a read-only copy, `law` becomes `DriftParameters`, and the lists become
        tuples.
        """
        snr = _checked_matrices(self.snr)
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
        """The number of SNR matrices, which is the number of slots after which they repeat."""
        return len(self.snr)

    def at(self, slot: int | Ints) -> Floats:
        """Return the SNR matrix of a slot.

        Args:
            slot: A slot, counted from 0, or an array of them. Past the last, the matrices repeat.

        Returns:
            An array (nodes, clusters), or a stack of them for an array of slots.
        """
        return self.snr[slot % self.slots]

    def check(self, net: Network) -> None:
        """Check that these links have as many nodes and clusters as a network.

        Args:
            net: The network that they are for.

        Raises:
            InputError: If they do not.
        """
        if self.snr.shape[1:] != of_type("net", net, Network).snr.shape:
            raise InputError(
                f"the SNR matrix of slot 0 has the shape {self.snr.shape[1:]}, but this network "
                f"needs (nodes, clusters) = {net.snr.shape}"
            )

    def unit_warning(self, net: Network) -> str | None:
        """Return a warning if the powers are so far from the network's as to be in another unit.

        It goes by the median over the nodes' links to their own sinks, so deep fades do not count.

        Args:
            net: The network that these links are for.

        Returns:
            The warning's text, or None if the powers are plausible.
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
        """Issue a `UserWarning` if the powers seem to be in another unit; see `unit_warning`.

        Args:
            net: The network that these links are for.
        """
        if warning := self.unit_warning(net):
            warnings.warn(warning, stacklevel=1)

    def groups(self, net: Network) -> list[list[int]]:
        """Split the clusters into the smallest groups such that no sink ever hears another group.

        Args:
            net: The network that these links are for, which says what cluster each node is in.

        Returns:
            The indices of the clusters in each group, in ascending order.
        """
        linked = np.eye(net.clusters, dtype=bool)
        np.logical_or.at(linked, net.cluster, self.snr.any(axis=0))
        linked |= linked.T
        # Each cluster takes the least label among its neighbours, until no label changes.
        label = np.arange(net.clusters)
        before = np.full(net.clusters, -1)
        while (label != before).any():
            before = label
            label = np.where(linked, label, net.clusters).min(axis=1)
        return [np.flatnonzero(label == first).tolist() for first in np.unique(label)]

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the links as their fields, so that loading builds and checks them again."""
        return _restored, ({field.name: getattr(self, field.name) for field in fields(self)},)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Links):
            return NotImplemented
        return self._description() == other._description() and np.array_equal(self.snr, other.snr)

    def __hash__(self) -> int:
        return hash((self._description(), self.snr.shape))

    def __repr__(self) -> str:
        return f"Links({self.slots} slots, {'announced' if self.announced else 'hidden'})"

    def _description(self) -> tuple[Any, ...]:
        """Return the fields that equality compares, apart from the SNR matrices."""
        return self.announced, self.law, self.channels, self.offsets


def _restored(arguments: dict[str, Any]) -> Links:
    """Build `Links` again from a pickle. Released pickles name this function."""
    return Links(**arguments)


def check_links_size(slots: int, nodes: int, clusters: int, limit: int = MAX_POWERS) -> None:
    """Raise `InputError` if links of this shape would hold more than `limit` powers."""
    if slots * nodes * clusters > limit:
        raise InputError(
            f"links of {slots:,} slots, {nodes:,} nodes and {clusters:,} clusters have "
            f"{slots * nodes * clusters:,} powers, and the limit is {limit:,}: use fewer slots"
        )


def whole_numbers(name: str, given: ArrayLike) -> tuple[int, ...]:
    """Return a list of whole numbers as a tuple, or raise `InputError` if one is negative."""
    numbers = index_array(name, given)
    if numbers.ndim != 1 or (numbers < 0).any():
        raise InputError(f"{name} must be a list of whole numbers, none negative, not {given!r}")
    return tuple(numbers.tolist())


def _checked_matrices(given: Any) -> Floats:
    """Return the SNR matrices as a new array (slots, nodes, clusters), with every power checked.

    What is too large is refused before it is copied. A wrong shape, too many powers, or one that is
    missing or out of range raises `InputError`.
    """
    if isinstance(given, Sequence) and not isinstance(given, str) and len(given):
        first = _one_matrix(given[0], 0)
        check_links_size(len(given), *first.shape)
        matrices = np.empty((len(given), *first.shape))
        for slot, matrix in enumerate(given):
            matrices[slot] = _one_matrix(matrix, slot, first.shape)
    else:
        shape = getattr(given, "shape", ())
        if len(shape) != 3 or 0 in shape:
            raise InputError(f"links must have the shape (slots, nodes, clusters), not {shape}")
        check_links_size(*shape)
        masked = isinstance(given, np.ma.MaskedArray)
        matrices = float_array("links", given.astype(float).filled(np.nan) if masked else given)
    if not (matrices.min() >= 0 and matrices.max() <= LARGEST_POWER):
        slot, node, sink = np.argwhere(~((matrices >= 0) & (matrices <= LARGEST_POWER)))[0]
        power = matrices[slot, node, sink]
        cause = f"is {power:g}: it must be from 0 to {LARGEST_POWER:g} (it is linear, not dB)"
        raise InputError(
            f"slot {slot}: the power of node {node} at sink {sink} "
            f"{'is missing' if np.isnan(power) else cause}"
        )
    return matrices


def _one_matrix(given: Any, slot: int, shape: tuple[int, ...] | None = None) -> Floats:
    """Return one slot's SNR matrix as floats, checked to be 2-D, and of `shape` if that is given.

    A missing power, which is None or masked, becomes NaN. Anything else that does not fit raises
    `InputError`, which names the `slot`.
    """
    try:
        if np.iscomplexobj(given):
            raise TypeError
        matrix: Floats = np.ma.filled(np.ma.array(given, float), np.nan)
    except (ValueError, TypeError, OverflowError):
        raise InputError(
            f"slot {slot}: its SNR matrix must be a rectangle of real numbers"
        ) from None
    if matrix.ndim != 2 or not matrix.size or matrix.shape != (shape or matrix.shape):
        raise InputError(
            f"slot {slot}: its SNR matrix has the shape {matrix.shape}, and not "
            f"{shape or '(nodes, clusters)'}"
        )
    return matrix
