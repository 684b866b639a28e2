"""Instances of traffic with their bounds: the `SuiteModule` of a suite named after a pattern.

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

from tdma_baselines.bounds.bound import Bound
from tdma_baselines.oracle import dual_function, traffic_optimum, upper_bound
from tdma_baselines.scoring import suites
from tdma_baselines.scoring.suites import Reference, Suite
from tdma_baselines.workers import fan_out, in_order
from tdma_gym.errors import InputError
from tdma_gym.files.networks import write_network
from tdma_gym.files.stored import Format
from tdma_gym.files.traffic import write_traffic
from tdma_gym.instance import Instance
from tdma_gym.patterns import PATTERNS
from tdma_gym.support.arrays import Floats
from tdma_gym.traffic import Traffic

TRAFFIC_SUITE = Format("tdma-gym-traffic-suite", 1)
_STEPS_PER_UNIT = 10_000  # of a stored price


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

    @functools.cached_property
    def instances(self) -> list[Instance]:
        return list(map(Instance, self.networks, self.traffics))


def traffic_suite_of(
    instances: Sequence[Any], time_limit: float | None, **where: Any
) -> TrafficSuite:
    """A suite of anyone's instances. `where` goes to `fan_out`."""
    instances = [Instance.of(one) for one in instances]
    bounds = in_order(fan_out(functools.partial(_bound, time_limit=time_limit), instances, **where))
    networks, traffics = [one.net for one in instances], [one.traffic for one in instances]
    digest = hashlib.sha256(f"{suites.digest_of(networks)} {_digest(traffics)}".encode())
    references = [Reference(None, bound.value, False) for bound in bounds]
    prices, kinds = [bound.prices for bound in bounds], [bound.kind for bound in bounds]
    return TrafficSuite("custom", digest.hexdigest(), networks, references, traffics, prices, kinds)


def read_suite(name: str) -> TrafficSuite:
    networks, traffics = zip(*((one.net, one.traffic) for one in _draw(name)), strict=True)
    with TRAFFIC_SUITE.reading(suites.suite_path(name)) as content:
        if content["checksum"] != _checksum(name, traffics, content):
            raise InputError("the checksum does not match: the file is damaged, so reinstall")
        stored = map(Reference, content["best"], content["bound"], content["proved"])
        known = tuple(one if one.proved else one._replace(best=None) for one in stored)
        prices = tuple(np.array(steps) / _STEPS_PER_UNIT for steps in content["prices"])
        kinds = ("dual",) * len(known)
        return TrafficSuite(name, content["checksum"], networks, known, traffics, prices, kinds)


def export_suite(name: str, folder: Path) -> None:
    for index, one in enumerate(_draw(name)):
        write_network(folder / f"{index:04}.json", one.net)
        write_traffic(folder / f"{index:04}-traffic.json", one.net, one.traffic)


def build_suite(name: str, folder: Path, jobs: int | None) -> Path:
    found = traffic_suite_of(_draw(name), math.inf, jobs=jobs, progress=f"{name}: bounds")
    steps = [np.rint(prices * _STEPS_PER_UNIT).astype(int) for prices in found.prices]
    references = _recompute_all(
        name, found.instances, [one / _STEPS_PER_UNIT for one in steps], jobs
    )
    content: dict[str, Any] = {"id": name, "prices": [one.tolist() for one in steps]}
    content |= zip(Reference._fields, zip(*map(_stored, references), strict=True), strict=True)
    path = suites.suite_path(name, folder)
    TRAFFIC_SUITE.write(path, {"checksum": _checksum(name, found.traffics, content), **content})
    return path


def verify_suite(name: str, jobs: int | None, count: int | None = None) -> list[str]:
    """Recheck each bound from its prices, and solve again where an optimum is stored."""
    suite = read_suite(name)
    recomputed = _recompute_all(name, suite.instances[:count], suite.prices, jobs)
    return [
        f"{name}, instance {index}: stored {suite.references[index]}, recomputed {found}"
        for index, found in enumerate(recomputed)
        if not np.allclose(_stored(found), _stored(suite.references[index]), rtol=1e-8, atol=0)
    ]


def _bound(instance: Instance, time_limit: float | None) -> Bound:
    return upper_bound(instance.net, time_limit, traffic=instance.traffic)


def _recompute_all(
    name: str, instances: Sequence[Instance], prices: Sequence[Floats], jobs: int | None
) -> list[Reference]:
    work = functools.partial(_recompute, solve=name.split("-")[1] == "retry")
    return in_order(fan_out(work, list(zip(instances, prices, strict=False)), jobs, progress=name))


def _recompute(piece: tuple[Instance, Floats], solve: bool) -> Reference:
    one, prices = piece
    bound = dual_function(one.net, prices, traffic=one.traffic)
    return Reference(traffic_optimum(one.net, one.traffic) if solve else None, bound, solve)


def _stored(known: Reference) -> tuple[float, float, bool]:
    """Where no optimum is known, a file has the bound in its place."""
    return known.bound if known.best is None else known.best, known.bound, known.proved


def _draw(name: str) -> list[Instance]:
    scenario, pattern, _ = name.split("-")
    calls = itertools.count()

    def uniform(shape: tuple[int, ...]) -> Floats:
        label = f"tdma-gym/{name}/{next(calls)}"
        return suites.hashed_uniforms(label, math.prod(shape)).reshape(shape)

    networks = suites.load_suite(scenario).networks[: suites.TRAFFIC_SIZES[name]]
    return [Instance(net, PATTERNS[pattern].from_uniform(net, uniform)) for net in networks]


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
