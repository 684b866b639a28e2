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
    """A packet's length and code, from which its error rate and the threshold Θ follow.

    The modulation is BPSK with hard decisions, and the code is a block code.

    Attributes:
        bits: The length of a coded packet, in bits. Defaults to 800.
        correctable: The most bit errors that the code corrects. Defaults to 5.

    Raises:
        InputError: Unless both are whole numbers, and `correctable` is under half of `bits`.
    """

    bits: int = 800
    correctable: int = 5

    def __post_init__(self) -> None:
        """Raise `InputError` unless both are whole, and `correctable` is under half of `bits`."""
        whole_number("bits", self.bits, 1)
        if 2 * whole_number("correctable", self.correctable) >= self.bits:
            raise InputError(f"a code of {self.bits} bits cannot correct {self.correctable} errors")

    def error_rate(self, sinr: ArrayLike) -> Floats:
        """Return the chance of losing a packet at a steady SINR: equation (6).

        Args:
            sinr: A ratio of powers, not in dB, or an array of them.

        Returns:
            The chance of more than `correctable` bit errors, in the shape of `sinr`.

        Raises:
            InputError: If an SINR is negative or NaN.
        """
        from scipy.special import bdtrc, erfc

        ratio = np.asarray(sinr, dtype=float)
        if not (ratio >= 0).all():
            raise InputError("sinr is linear, so it must be a number of at least 0")
        bit_error_rate = erfc(np.sqrt(ratio)) / 2
        return bdtrc(self.correctable, self.bits, bit_error_rate)  # the binomial's upper tail

    @cached_property
    def threshold_db(self) -> float:
        """The SINR threshold Θ in dB that stands for this format in the packet-loss model.

        Θ is the integral of the error rate over SINR, which makes equation (3) exact at high SNR.
        """
        from scipy.integrate import simpson

        amplitude = np.linspace(0, 9, 20_001)  # the rate is smooth in √SINR, and nil past 9
        area = simpson(2 * amplitude * self.error_rate(amplitude**2), x=amplitude)
        return float(10 * np.log10(area))

    def range(self, path_loss: LogDistance | None = None, error_rate: float = 0.01) -> float:
        """Return the paper's range R: how far a packet carries, without fading or interference.

        Args:
            path_loss: The mean SNR at each distance. Defaults to the paper's, `LogDistance()`.
            error_rate: The packet error rate at the edge of the range. Defaults to 0.01.

        Returns:
            The distance in metres at which the error rate reaches `error_rate`.

        Raises:
            InputError: If `error_rate` is under 1e-15, or not under the rate without any signal.
        """
        from scipy.optimize import brentq

        model = path_loss or LogDistance()
        real_number("error_rate", error_rate, 1e-15, float(self.error_rate(0)) * (1 - 1e-9))
        needed = brentq(lambda sinr: self.error_rate(sinr) - error_rate, 0, 200)
        at_reference = 10 ** (model.snr_db / 10)
        return float(model.reference_distance * (at_reference / needed) ** (1 / model.exponent))
