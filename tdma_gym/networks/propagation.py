"""Path loss: from the distance between two radios to the mean power that is received."""

import math
from dataclasses import dataclass

import numpy as np

from tdma_gym.errors import positive_number, real_number
from tdma_gym.support.arrays import Floats
from tdma_gym.support.compiled import kernel


@dataclass(frozen=True)
class LogDistance:
    """The paper's path loss, equation (19), as a function from distances to mean SNR.

        SNR(d) = 10 ** (snr_db / 10) × (reference_distance / d) ** exponent

    Attributes:
        snr_db: The mean SNR in dB at the reference distance. Defaults to 10.
        exponent: The path-loss exponent, above 0 and at most 20. Defaults to 4.
        reference_distance: Metres at which the mean SNR is `snr_db`. Defaults to 1.
        min_distance: Metres that any shorter distance counts as, so that a node on top of a sink
            has finite power. Defaults to 0.001.

    Raises:
        InputError: If a parameter is out of range.
    """

    snr_db: float = 10.0
    exponent: float = 4.0
    reference_distance: float = 1.0
    min_distance: float = 1e-3

    def __post_init__(self) -> None:
        """Raise `InputError` if a parameter is out of range."""
        real_number("snr_db", self.snr_db, -300, 300)
        real_number("exponent", positive_number("exponent", self.exponent), most=20)
        positive_number("reference_distance", self.reference_distance)
        positive_number("min_distance", self.min_distance)

    def __call__(self, distance: Floats) -> Floats:
        """Return the mean SNR, linear, at each distance in metres.

        A distance under `min_distance` counts as that.
        """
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
        """Pickle this as the name `_UNSTATED_DBM`, so that it comes back as the same object."""
        return "_UNSTATED_DBM"


_UNSTATED_DBM = _Unstated(0.0)


@dataclass(frozen=True)
class LinkBudget:
    """The radio that turns a file's positions or RSSI into an SNR matrix.

    The defaults are for indoor 802.15.4 at 2.4 GHz.

    Attributes:
        tx_power_dbm: Transmit power in dBm. Defaults to 0.
        reference_loss_db: Path loss in dB at 1 m. Defaults to 40, which is free space.
        exponent: The path-loss exponent. Defaults to 3.
        noise_dbm: Noise at a sink in dBm. Defaults to -100, which puts the sensitivity near -95.

    Raises:
        InputError: If a parameter is out of range.
    """

    tx_power_dbm: float = _UNSTATED_DBM
    reference_loss_db: float = 40.0
    exponent: float = 3.0
    noise_dbm: float = -100.0

    def __post_init__(self) -> None:
        """Raise `InputError` if a parameter, or the SNR that they give at 1 m, is out of range."""
        for name in ("tx_power_dbm", "reference_loss_db", "noise_dbm"):
            real_number(name, getattr(self, name), -300, 300)
        self.path_loss()

    @property
    def states_power(self) -> bool:
        """Whether `tx_power_dbm` was given. Only then are a log's readings referred to it."""
        return self.tx_power_dbm is not _UNSTATED_DBM

    def path_loss(self) -> LogDistance:
        """Return this radio's mean SNR as a function of distance. Under 0.1 m counts as 0.1 m."""
        snr_db = self.tx_power_dbm - self.reference_loss_db - self.noise_dbm
        return LogDistance(snr_db, self.exponent, min_distance=0.1)

    def __str__(self) -> str:
        """Return the transmit power, the path loss and the noise in words, with their units."""
        return (
            f"{self.tx_power_dbm:g} dBm sent, {self.reference_loss_db:g} dB lost at 1 m, "
            f"exponent {self.exponent:g}, noise {self.noise_dbm:g} dBm"
        )


@kernel
def distances(points: Floats, others: Floats) -> Floats:
    """Return the Euclidean distances between two sets of 2-D or 3-D points: (points, others)."""
    result = np.empty((len(points), len(others)))
    for column in range(len(others)):
        x, y, z = others[column, 0], others[column, 1], others[column, -1]
        for row in range(len(points)):
            squared = (points[row, 0] - x) ** 2 + (points[row, 1] - y) ** 2
            if points.shape[1] == 3:
                squared += (points[row, 2] - z) ** 2
            result[row, column] = math.sqrt(squared)
    return result
