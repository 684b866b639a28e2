"""Instances of traffic with their bounds: the `SuiteModule` of a suite named after a pattern.

A frozen one has the first networks of its scenario's suite, and traffic from SHAKE-256 of its id.
Its file stores the prices, from which anyone can work out each bound again.
"""

import functools
import hashlib
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from tdma_baselines.oracle import bound_on, dual_function, traffic_optimum
from tdma_baselines.scoring import suites
from tdma_baselines.scoring.suites import Content, Reference, Suite
from tdma_baselines.workers import fan_out, in_order
from tdma_gym.files.stored import Format
from tdma_gym.files.traffic import write_traffic
from tdma_gym.instance import Instance
from tdma_gym.patterns import PATTERNS
from tdma_gym.support.arrays import Floats
from tdma_gym.support.paths import FilePath
from tdma_gym.traffic import Traffic

FORMAT = Format("tdma-gym-traffic-suite", 1)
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

    def export(self, folder: FilePath) -> None:
        super().export(folder)
        for index, one in enumerate(self.instances):
            write_traffic(Path(folder, f"{index:04}-traffic.json"), one.net, one.traffic)

    def digests(self) -> dict[str, str]:
        return {"traffic": _digest(self.traffics)}


def traffic_suite_of(
    instances: Sequence[Any], time_limit: float | None, **where: Any
) -> TrafficSuite:
    """A suite of anyone's instances. `where` goes to `fan_out`."""
    instances = [Instance.of(one) for one in instances]
    bounds = in_order(
        fan_out(functools.partial(bound_on, time_limit=time_limit), instances, **where)
    )
    networks, traffics = [one.net for one in instances], [one.traffic for one in instances]
    digest = hashlib.sha256(f"{suites.digest_of(networks)} {_digest(traffics)}".encode())
    references = [Reference(None, bound.value, False) for bound in bounds]
    prices, kinds = [bound.prices for bound in bounds], [bound.kind for bound in bounds]
    return TrafficSuite("custom", digest.hexdigest(), networks, references, traffics, prices, kinds)


def suite_from(name: str, content: Content) -> TrafficSuite:
    networks, traffics = zip(*((one.net, one.traffic) for one in _draw(name)), strict=True)
    stored = map(Reference, content["best"], content["bound"], content["proved"])
    known = tuple(one if one.proved else one._replace(best=None) for one in stored)
    prices = tuple(np.array(steps) / _STEPS_PER_UNIT for steps in content["prices"])
    kinds = ("dual",) * len(known)
    return TrafficSuite(name, content["checksum"], networks, known, traffics, prices, kinds)


def compute(name: str, jobs: int | None) -> Content:
    """Where no optimum is known, the file has the bound in its place."""
    found = traffic_suite_of(_draw(name), math.inf, jobs=jobs, progress=f"{name}: bounds")
    steps = [np.rint(prices * _STEPS_PER_UNIT).astype(int) for prices in found.prices]
    rounded = replace(found, id=name, prices=[one / _STEPS_PER_UNIT for one in steps])
    known = [
        one if one.proved else one._replace(best=one.bound) for one in recheck(rounded, {}, jobs)
    ]
    columns = zip(Reference._fields, zip(*known, strict=True), strict=True)
    return {"prices": [one.tolist() for one in steps], **dict(columns)}


def recheck(suite: TrafficSuite, content: Content, jobs: int | None) -> list[Reference]:
    """Each bound from its prices, and the optimum where one is stored."""
    work = functools.partial(_recompute, solve="-retry-" in suite.id)
    pieces = list(zip(suite.instances, suite.prices, strict=False))
    return in_order(fan_out(work, pieces, jobs, progress=suite.id))


def _recompute(piece: tuple[Instance, Floats], solve: bool) -> Reference:
    one, prices = piece
    bound = dual_function(one.net, prices, traffic=one.traffic)
    return Reference(traffic_optimum(one.net, one.traffic) if solve else None, bound, solve)


def _draw(name: str) -> list[Instance]:
    scenario, pattern, _ = name.split("-")
    calls = itertools.count()

    def uniform(shape: tuple[int, ...]) -> Floats:
        label = f"tdma-gym/{name}/{next(calls)}"
        return suites.hashed_uniforms(label, math.prod(shape)).reshape(shape)

    networks = suites.load_suite(scenario).networks[: suites.TRAFFIC_SIZES[name]]
    return [Instance(net, PATTERNS[pattern].from_uniform(net, uniform)) for net in networks]


def _digest(traffics: Sequence[Traffic]) -> str:
    digest = hashlib.sha256()
    for one in traffics:
        rates = np.empty(0) if one.rates is None else one.rates.round(9)
        sizes = [one.packets, one.horizon, one.announced]
        for part in (sizes, one.node, one.release, one.deadline, one.weight, rates):
            digest.update(np.asarray(part, "<f8").tobytes())
    return digest.hexdigest()
