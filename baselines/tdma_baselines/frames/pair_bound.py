"""`pair_bound`, and the file that holds the prices behind a bound, for anyone to recheck."""

from dataclasses import dataclass, field

from tdma_baselines.certificates.bound import Bound, stored_bound
from tdma_baselines.certificates.files import (
    CERTIFICATE,
    PAIRS,
    opening_tensors,
    write_tensors,
)
from tdma_baselines.frames.bounds.pairs.descent import SWEEPS, find_prices
from tdma_baselines.frames.bounds.recheck import Certificate, recheck
from tdma_baselines.search.deadline import Deadline, deadline_after
from tdma_baselines.search.problem import AssignmentProblem, problem_of
from tdma_gym.errors import InputError, of_type, real_number, whole_number
from tdma_gym.networks.network import Network
from tdma_gym.support.paths import FilePath

_ARRAYS = [name for name in Certificate._fields if name != "unit"]


@dataclass(frozen=True, eq=False)
class PairBound:
    """An upper bound on a frame's utility, with the prices on pairs of senders that prove it.

    Attributes:
        value: No schedule's utility is above this.
        certificate: The prices, from which `recheck` works `value` out again.
    """

    value: float
    certificate: Certificate = field(repr=False)

    def recheck(self, net: Network) -> float:
        """Return the bound that the prices prove for `net`, with no trust in them or in `value`.

        Raises:
            InputError: If the prices do not fit the network's clusters and slots.
        """
        return recheck(of_type("net", net, Network), self.certificate)

    def save(self, path: FilePath) -> None:
        """Write the bound to `path` as a `.safetensors` file, which `tdma-gym recheck` reads."""
        about = {"value": self.value, "kind": PAIRS, "unit": self.certificate.unit}
        arrays = {name: getattr(self.certificate, name) for name in _ARRAYS}
        write_tensors(path, CERTIFICATE, about, arrays)

    @classmethod
    def load(cls, path: FilePath) -> "PairBound":
        """Open the bound saved at `path`. Its `value` is only a claim, until `recheck` confirms it.

        Raises:
            InputError: If the file is not a certificate with prices on pairs.
        """
        bound = read_certificate(path)
        if not isinstance(bound, PairBound):
            raise InputError(f"{path}: this holds prices on nodes or packets: use Bound.load")
        return bound


def pair_bound(net: Network, time_limit: float | None = None, *, sweeps: int = SWEEPS) -> PairBound:
    """Return an upper bound on a frame's utility that counts the interference of all clusters.

    It is meant for networks too large for `upper_bound` to take whole.

    Args:
        net: The network.
        time_limit: Seconds: 60 by default, and `math.inf` for none. The search fits itself to the
            limit, and the bound is valid however short that is.
        sweeps: The passes over all pairs of clusters, if time allows: 1,000 by default. More passes
            also get finer prices.

    Returns:
        The bound, with the prices that prove it.

    Raises:
        InputError: If `net` is not a network, or `time_limit` or `sweeps` is negative or no number.
    """
    whole_number("sweeps", sweeps)
    with deadline_after(time_limit).watching() as deadline:
        return search_pairs(net, problem_of(net), deadline, sweeps)


def search_pairs(
    net: Network, problem: AssignmentProblem, deadline: Deadline, sweeps: int = SWEEPS
) -> PairBound:
    """Search for pair prices for `sweeps` passes or until the deadline, and return their bound.

    The value is always the rechecker's, so no fault in the search can make it wrong.
    """
    certificate = find_prices(problem, deadline, sweeps)
    return PairBound(recheck(net, certificate), certificate)


def read_certificate(path: FilePath) -> Bound | PairBound:
    """Open a saved bound, whether its prices are on nodes, on packets or on pairs.

    Raises `InputError` if the file is not a certificate, or is damaged.
    """
    with opening_tensors(path, CERTIFICATE) as (about, arrays):
        if about["kind"] != PAIRS:
            return stored_bound(about, arrays)
        value = real_number("its value", about["value"])
        unit = real_number("its unit", about["unit"])
        return PairBound(value, Certificate(unit, *(arrays[name] for name in _ARRAYS)))
