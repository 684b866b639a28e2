"""Instances of traffic with their bounds: the `Kind` of suite that is named after a pattern.

A frozen one has the first networks of its scenario's suite, and traffic from SHAKE-256 of its id.
Its file stores the prices, from which anyone can work out each bound again.
"""

import functools
import hashlib
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tdma_baselines.oracle import dual_function, traffic_optimum, upper_bound
from tdma_baselines.scoring import suites
from tdma_baselines.scoring.frames.suites import digest_of
from tdma_baselines.scoring.suites import Reference, Suite
from tdma_baselines.workers import fan_out, in_order
from tdma_gym.errors import InputError, instance
from tdma_gym.files.networks import write_network
from tdma_gym.files.stored import Format
from tdma_gym.files.traffic import write_traffic
from tdma_gym.network import Network
from tdma_gym.patterns import PATTERNS
from tdma_gym.support.arrays import Floats
from tdma_gym.traffic import Traffic

TRAFFIC_SUITE = Format("tdma-gym-traffic-suite", 1)
_STEPS_PER_UNIT = 10_000  # of a stored price
Pair = tuple[Network, Traffic]


@dataclass(frozen=True)
class TrafficSuite(Suite):
    """A `Suite` with traffic for each network.

    Attributes:
        prices: Those that prove each bound, as in `Bound.prices`.
        kinds: Each bound's `Bound.kind`.
    """

    traffics: Sequence[Traffic]
    prices: Sequence[Floats]
    kinds: Sequence[str]


def is_traffic(suite: Any) -> bool:
    """Whether `score`'s argument is a traffic suite, or one or more (network, traffic)."""
    if isinstance(suite, list | tuple):
        return any(isinstance(part, Traffic) or is_traffic(part) for part in suite[:2])
    return isinstance(suite, TrafficSuite)


def checked_pairs(given: Sequence[Any]) -> list[Pair]:
    pairs = [given] if isinstance(given[-1], Traffic) else given
    for index, pair in enumerate(pairs):
        if not (isinstance(pair, list | tuple) and len(pair) == 2):
            raise InputError("each of a traffic suite must be a pair, (network, traffic)")
        if not instance("traffic", pair[1], Traffic).worth(pair[0]).any():
            raise InputError(f"instance {index} has no packet of any worth, so it has no score")
    return [(net, traffic) for net, traffic in pairs]


def traffic_suite_of(pairs: Sequence[Pair], time_limit: float | None, **where: Any) -> TrafficSuite:
    """A suite of anyone's instances. `where` goes to `fan_out`."""
    bounds = in_order(fan_out(functools.partial(_bound, time_limit=time_limit), pairs, **where))
    networks, traffics = zip(*pairs, strict=True)
    digest = hashlib.sha256(f"{digest_of(networks)} {_digest(traffics)}".encode()).hexdigest()
    references = [Reference(None, bound.value, False) for bound in bounds]
    prices, kinds = [bound.prices for bound in bounds], [bound.kind for bound in bounds]
    return TrafficSuite("custom", digest, networks, references, traffics, prices, kinds)


def read_suite(name: str) -> TrafficSuite:
    networks, traffics = zip(*_draw(name), strict=True)
    with TRAFFIC_SUITE.reading(suites.suite_path(name)) as content:
        if content["checksum"] != _checksum(name, traffics, content):
            raise InputError("the checksum does not match: the file is damaged, so reinstall")
        stored = map(Reference, content["best"], content["bound"], content["proved"])
        known = tuple(one if one.proved else one._replace(best=None) for one in stored)
        prices = tuple(np.array(steps) / _STEPS_PER_UNIT for steps in content["prices"])
        kinds = ("dual",) * len(known)
        return TrafficSuite(name, content["checksum"], networks, known, traffics, prices, kinds)


def export_suite(name: str, folder: Path) -> None:
    for index, (net, traffic) in enumerate(_draw(name)):
        write_network(folder / f"{index:04}.json", net)
        write_traffic(folder / f"{index:04}-traffic.json", net, traffic)


def build_suite(name: str, folder: Path, jobs: int | None) -> Path:
    pairs = _draw(name)
    found = traffic_suite_of(pairs, math.inf, jobs=jobs, progress=f"{name}: bounds")
    steps = [np.rint(prices * _STEPS_PER_UNIT).astype(int) for prices in found.prices]
    references = _recompute_all(name, pairs, [one / _STEPS_PER_UNIT for one in steps], jobs)
    content: dict[str, Any] = {"id": name, "prices": [one.tolist() for one in steps]}
    content |= zip(Reference._fields, zip(*map(_stored, references), strict=True), strict=True)
    path = suites.suite_path(name, folder)
    TRAFFIC_SUITE.write(path, {"checksum": _checksum(name, found.traffics, content), **content})
    return path


def verify_suite(name: str, jobs: int | None, count: int | None = None) -> list[str]:
    """Recheck each bound from its prices, and solve again where an optimum is stored."""
    suite = read_suite(name)
    pairs = list(zip(suite.networks, suite.traffics, strict=True))[:count]
    return [
        f"{name}, instance {index}: stored {suite.references[index]}, recomputed {found}"
        for index, found in enumerate(_recompute_all(name, pairs, suite.prices, jobs))
        if not np.allclose(_stored(found), _stored(suite.references[index]), rtol=1e-8, atol=0)
    ]


def _bound(pair: Pair, time_limit: float | None) -> Any:
    return upper_bound(pair[0], time_limit, traffic=pair[1])


def _recompute_all(
    name: str, pairs: Sequence[Pair], prices: Sequence[Floats], jobs: int | None
) -> list[Reference]:
    work = functools.partial(_recompute, solve=name.split("-")[1] == "retry")
    return in_order(fan_out(work, list(zip(pairs, prices, strict=False)), jobs, progress=name))


def _recompute(piece: tuple[Pair, Floats], solve: bool) -> Reference:
    (net, traffic), prices = piece
    bound = dual_function(net, prices, traffic=traffic)
    return Reference(traffic_optimum(net, traffic) if solve else None, bound, solve)


def _stored(known: Reference) -> tuple[float, float, bool]:
    """Where no optimum is known, a file has the bound in its place."""
    return known.bound if known.best is None else known.best, known.bound, known.proved


def _draw(name: str) -> list[Pair]:
    scenario, pattern, _ = name.split("-")
    calls = itertools.count()

    def uniform(shape: tuple[int, ...]) -> Floats:
        label = f"tdma-gym/{name}/{next(calls)}"
        return suites.hashed_uniforms(label, math.prod(shape)).reshape(shape)

    networks = suites.load_suite(scenario).networks[: suites.TRAFFIC_SIZES[name]]
    return [(net, PATTERNS[pattern].from_uniform(net, uniform)) for net in networks]


def _checksum(name: str, traffics: Sequence[Traffic], content: dict[str, Any]) -> str:
    return suites.checksum(name.split("-")[0], {**content, "traffic": _digest(traffics)})


def _digest(traffics: Sequence[Traffic]) -> str:
    digest = hashlib.sha256()
    for one in traffics:
        rates = np.empty(0) if one.rates is None else one.rates.round(9)
        sizes = [one.packets, one.horizon, one.announced]
        for part in (sizes, one.node, one.release, one.deadline, one.weight, rates):
            digest.update(np.asarray(part, "<f8").tobytes())
    return digest.hexdigest()
