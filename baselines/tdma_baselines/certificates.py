"""`pair_bound`, and the file that holds the prices behind a bound, for anyone to recheck."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import safetensors.numpy
from safetensors import SafetensorError, safe_open

from tdma_baselines.bounds.bound import Bound
from tdma_baselines.bounds.pairs.descent import SWEEPS, find_prices
from tdma_baselines.bounds.recheck import Certificate, recheck
from tdma_baselines.search.deadline import Deadline, deadline_after
from tdma_baselines.search.problem import Problem, problem_of
from tdma_gym.errors import InputError, index_array, of_type, real_number, whole_number
from tdma_gym.files.stored import Format, parse_json
from tdma_gym.network import Network
from tdma_gym.support.paths import FilePath, naming, write_atomically

CERTIFICATE = Format("tdma-gym-certificate", 1)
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
        write_certificate(path, self)

    @classmethod
    def load(cls, path: FilePath) -> "PairBound":
        """Open a saved one. Its `value` is only the file's claim, until `recheck` confirms it."""
        bound = read_certificate(path)
        if not isinstance(bound, PairBound):
            raise InputError(f"{path}: this holds prices on nodes; `tdma-gym recheck` reads it")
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
    net: Network, problem: Problem, deadline: Deadline, sweeps: int = SWEEPS
) -> PairBound:
    """The value is always the rechecker's, so no fault in the search can make it wrong."""
    certificate = find_prices(problem, deadline, sweeps)
    return PairBound(recheck(net, certificate), certificate)


def write_certificate(path: FilePath, bound: Bound | PairBound) -> None:
    about: dict[str, Any] = {"value": bound.value}
    if isinstance(bound, PairBound):
        about |= {"kind": "pairs", "unit": bound.certificate.unit}
        tables = {name: getattr(bound.certificate, name) for name in _TABLES}
    else:
        about |= {"kind": bound.kind, "blocks": bound.blocks}
        tables = {"prices": bound.prices}
    write_tensors(path, CERTIFICATE, about, tables)


def read_certificate(path: FilePath) -> Bound | PairBound:
    with opening_tensors(path, CERTIFICATE) as (about, tables):
        value = real_number("its value", about["value"])
        if about["kind"] == "pairs":
            unit = real_number("its unit", about["unit"])
            return PairBound(value, Certificate(unit, *(tables[name] for name in _TABLES)))
        blocks = (index_array("its blocks", block).tolist() for block in about["blocks"])
        return Bound(value, tables["prices"], str(about["kind"]), tuple(map(tuple, blocks)))


def write_tensors(
    path: FilePath, kind: Format, about: dict[str, Any], tables: dict[str, Any]
) -> None:
    """A safetensors file, with its claim as JSON under the key `about`."""
    tables = {name: np.ascontiguousarray(table) for name, table in tables.items()}
    write_atomically(path, safetensors.numpy.save(tables, {"about": kind.dumps(about)}))


@contextmanager
def opening_tensors(
    path: FilePath, kind: Format
) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    """The claim and the tables of such a file."""
    with naming(path):
        with open(path, "rb"):  # for the system's own words on a missing file or a folder
            pass
        try:
            with safe_open(path, framework="numpy") as file:
                document = parse_json((file.metadata() or {}).get("about", "{}"))
                names = file.keys()
                tables = {name: file.get_tensor(name) for name in names}
        except (SafetensorError, TypeError, AttributeError) as error:
            raise InputError(f"not a {kind.name} file, or damaged ({error})") from None
        with kind.opening(document) as about:
            yield about, tables
