"""The packet error rate, equation (6), and the constants that follow from it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from tdma_gym.errors import InputError, real_number, whole_number
from tdma_gym.networks.propagation import LogDistance
from tdma_gym.support.arrays import Floats

# SciPy is imported where it is used: it would double the time that `import tdma_gym` takes.


@dataclass(frozen=True)
class PacketFormat:
    """BPSK with hard decisions, and a block code of `bits` that corrects `correctable` errors."""

    bits: int = 800
    correctable: int = 5

    def __post_init__(self) -> None:
        whole_number("bits", self.bits, 1)
        if 2 * whole_number("correctable", self.correctable) >= self.bits:
            raise InputError(f"a code of {self.bits} bits cannot correct {self.correctable} errors")

    def error_rate(self, sinr: ArrayLike) -> Floats:
        """Equation (6): the chance of losing a packet at a steady, linear SINR."""
        from scipy.special import bdtrc, erfc

        ratio = np.asarray(sinr, dtype=float)
        if not (ratio >= 0).all():
            raise InputError("sinr is linear, so it must be a number of at least 0")
        return bdtrc(self.correctable, self.bits, erfc(np.sqrt(ratio)) / 2)

    @cached_property
    def threshold_db(self) -> float:
        """Θ: the integral of the error rate over SINR, which makes (3) exact at high SNR."""
        from scipy.integrate import simpson

        amplitude = np.linspace(0, 9, 20_001)  # the rate is smooth in √SINR, and nil past 9
        area = simpson(2 * amplitude * self.error_rate(amplitude**2), x=amplitude)
        return float(10 * np.log10(area))

    def range(self, path_loss: LogDistance | None = None, error_rate: float = 0.01) -> float:
        """R: the metres at which the rate reaches `error_rate`, without fading or interference."""
        from scipy.optimize import brentq

        model = path_loss or LogDistance()
        real_number("error_rate", error_rate, 1e-15, float(self.error_rate(0)) * (1 - 1e-9))
        needed = brentq(lambda sinr: self.error_rate(sinr) - error_rate, 0, 200)
        at_reference = 10 ** (model.snr_db / 10)
        return float(model.reference_distance * (at_reference / needed) ** (1 / model.exponent))
