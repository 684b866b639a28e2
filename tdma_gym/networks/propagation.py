"""From distance to mean received power."""

import math
from dataclasses import dataclass

import numpy as np

from tdma_gym.errors import positive_number, real_number
from tdma_gym.support.arrays import Floats
from tdma_gym.support.compiled import kernel


@dataclass(frozen=True)
class LogDistance:
    """Equation (19): `snr_db` at `reference_distance`, falling as distance ** `exponent`.

    Distances under `min_distance` count as that, so a node on top of a sink has finite power.
    """

    snr_db: float = 10.0
    exponent: float = 4.0
    reference_distance: float = 1.0
    min_distance: float = 1e-3

    def __post_init__(self) -> None:
        real_number("snr_db", self.snr_db, -300, 300)
        real_number("exponent", positive_number("exponent", self.exponent), most=20)
        positive_number("reference_distance", self.reference_distance)
        positive_number("min_distance", self.min_distance)

    def __call__(self, distance: Floats) -> Floats:
        """Mean SNR, linear, at each distance in metres."""
        ratio = np.array(distance, dtype=float)  # all in place from here, to spare the cache
        np.maximum(ratio, self.min_distance, out=ratio)
        np.divide(self.reference_distance, ratio, out=ratio)
        if self.exponent == 4:  # the paper's: two products are far cheaper than a power
            ratio *= ratio
            ratio *= ratio
        else:
            ratio **= self.exponent
        ratio *= 10 ** (self.snr_db / 10)
        return ratio


class _Unstated(float):
    """A default that can be told from the same number when stated, also after pickling."""

    def __reduce__(self) -> str:
        return "_UNSTATED_DBM"


_UNSTATED_DBM = _Unstated(0.0)


@dataclass(frozen=True)
class LinkBudget:
    """The radio behind a file of positions or RSSI. The defaults are indoor 802.15.4, 2.4 GHz.

    Attributes:
        tx_power_dbm: Transmit power.
        reference_loss_db: Path loss at 1 m; 40 dB is free space.
        exponent: Path-loss exponent.
        noise_dbm: Noise at a sink; -100 dBm puts the sensitivity near -95 dBm.
    """

    tx_power_dbm: float = _UNSTATED_DBM
    reference_loss_db: float = 40.0
    exponent: float = 3.0
    noise_dbm: float = -100.0

    def __post_init__(self) -> None:
        for name in ("tx_power_dbm", "reference_loss_db", "noise_dbm"):
            real_number(name, getattr(self, name), -300, 300)
        self.path_loss()

    @property
    def states_power(self) -> bool:
        """Whether `tx_power_dbm` was given. Only then are a log's readings referred to it."""
        return self.tx_power_dbm is not _UNSTATED_DBM

    def path_loss(self) -> LogDistance:
        snr_db = self.tx_power_dbm - self.reference_loss_db - self.noise_dbm
        return LogDistance(snr_db, self.exponent, min_distance=0.1)

    def __str__(self) -> str:
        return (
            f"{self.tx_power_dbm:g} dBm sent, {self.reference_loss_db:g} dB lost at 1 m, "
            f"exponent {self.exponent:g}, noise {self.noise_dbm:g} dBm"
        )


@kernel
def distances(points: Floats, others: Floats) -> Floats:
    """Euclidean distances in 2-D or 3-D, (points, others)."""
    result = np.empty((len(points), len(others)))
    for column in range(len(others)):
        x, y, z = others[column, 0], others[column, 1], others[column, -1]
        for row in range(len(points)):
            squared = (points[row, 0] - x) ** 2 + (points[row, 1] - y) ** 2
            if points.shape[1] == 3:
                squared += (points[row, 2] - z) ** 2
            result[row, column] = math.sqrt(squared)
    return result
