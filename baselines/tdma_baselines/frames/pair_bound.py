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

_TABLES = [name for name in Certificate._fields if name != "unit"]


@dataclass(frozen=True, eq=False)
class PairBound:
    """No schedule's utility is above `value`. The proof is a set of prices on pairs of senders."""

    value: float
    certificate: Certificate = field(repr=False)

    def recheck(self, net: Network) -> float:
        """The bound that the prices prove for `net`, with no trust in them or in `value`."""
        return recheck(of_type("net", net, Network), self.certificate)

    def save(self, path: FilePath) -> None:
        """Write a `.safetensors` file, which `tdma-gym recheck` reads."""
        about = {"value": self.value, "kind": PAIRS, "unit": self.certificate.unit}
        tables = {name: getattr(self.certificate, name) for name in _TABLES}
        write_tensors(path, CERTIFICATE, about, tables)

    @classmethod
    def load(cls, path: FilePath) -> "PairBound":
        """Open a saved one. Its `value` is only the file's claim, until `recheck` confirms it."""
        bound = read_certificate(path)
        if not isinstance(bound, PairBound):
            raise InputError(f"{path}: this holds prices on nodes or packets: use Bound.load")
        return bound


def pair_bound(net: Network, time_limit: float | None = None, *, sweeps: int = SWEEPS) -> PairBound:
    """An upper bound that counts the interference between all clusters, however many there are.

    Args:
        time_limit: Seconds: 60 by default, and `math.inf` for none. The search fits itself to the
            limit, and the bound is valid however short that is.
        sweeps: The most passes over all pairs of clusters. More passes also get finer prices.
    """
    whole_number("sweeps", sweeps)
    with deadline_after(time_limit).watching() as deadline:
        return search_pairs(net, problem_of(net), deadline, sweeps)


def search_pairs(
    net: Network, problem: AssignmentProblem, deadline: Deadline, sweeps: int = SWEEPS
) -> PairBound:
    """The value is always the rechecker's, so no fault in the search can make it wrong."""
    certificate = find_prices(problem, deadline, sweeps)
    return PairBound(recheck(net, certificate), certificate)


def read_certificate(path: FilePath) -> Bound | PairBound:
    """Open a certificate of either kind."""
    with opening_tensors(path, CERTIFICATE) as (about, tables):
        if about["kind"] != PAIRS:
            return stored_bound(about, tables)
        value = real_number("its value", about["value"])
        unit = real_number("its unit", about["unit"])
        return PairBound(value, Certificate(unit, *(tables[name] for name in _TABLES)))
