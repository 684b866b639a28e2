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

from tdma_baselines.certificates.bound import Bound
from tdma_baselines.certificates.recheck_traffic import BeyondRecheckerError, recheck_traffic
from tdma_baselines.oracle import bound_on, searched_bound, traffic_optimum
from tdma_baselines.scoring import suites
from tdma_baselines.scoring.suites import Content, Reference, Suite
from tdma_baselines.workers import fan_out, in_order
from tdma_gym.errors import InputError
from tdma_gym.files.links import write_links
from tdma_gym.files.stored import Format
from tdma_gym.files.traffic import write_traffic
from tdma_gym.links.drift import Drift
from tdma_gym.links.matrices import Links
from tdma_gym.support.arrays import Floats
from tdma_gym.support.paths import FilePath
from tdma_gym.traffic.instance import Instance
from tdma_gym.traffic.objectives import OBJECTIVES, Objective, get_objective
from tdma_gym.traffic.packets import Traffic
from tdma_gym.traffic.patterns import PATTERNS, NodePattern, Periodic

FORMAT = Format("tdma-gym-traffic-suite", 1)
# The one set of instances that a scenario's fair suites share.
_FAIR_PATTERN: NodePattern = Periodic(horizon=240, weights=(1,), whole_lives=True)
DRIFT_DELAYS = {"drift": 0, "drift-late": 4}  # these suites have the same instances too


@dataclass(frozen=True)
class TrafficSuite(Suite):
    """A `Suite` with traffic for each network.

    Attributes:
        prices: Those that prove each bound, as in `Bound.prices`.
        kinds: Each bound's `Bound.kind`.
        objectives: Each instance's, or none at all for the total.
        links, link_delay: Each instance's links, or none at all; and the delay of those.
        bounds: Each whole `Bound`, if it was found here and not read from a frozen suite's file.
    """

    traffics: Sequence[Traffic]
    prices: Sequence[Floats]
    kinds: Sequence[str]
    objectives: Sequence[Objective | None] = ()
    bounds: Sequence[Bound] = ()
    links: Sequence[Links | None] = ()
    link_delay: int = 0

    @functools.cached_property
    def instances(self) -> list[Instance]:
        none = [None] * len(self.traffics)
        objectives, links = self.objectives or none, self.links or none
        delays = [self.link_delay if one else 0 for one in links]
        return list(map(Instance, self.networks, self.traffics, objectives, links, delays))

    def export(self, folder: FilePath) -> None:
        super().export(folder)
        for index, one in enumerate(self.instances):
            write_traffic(Path(folder, f"{index:04}-traffic.json"), one.net, one.traffic)
            if one.links:
                write_links(Path(folder, f"{index:04}-links.json"), one.net, one.links)

    def digests(self) -> dict[str, str]:
        links = {"links": _digest_of_links(self.instances)} if any(self.links) else {}
        return {"traffic": _digest(self.traffics), **links}


def traffic_suite_of(
    instances: Sequence[Any], time_limit: float | None, **where: Any
) -> TrafficSuite:
    """A suite of anyone's instances. `where` goes to `fan_out`."""
    instances = [Instance.of(one) for one in instances]
    delay = _delay_of(instances)
    bounds = in_order(
        fan_out(functools.partial(bound_on, time_limit=time_limit), instances, **where)
    )
    networks, traffics = [one.net for one in instances], [one.traffic for one in instances]
    digest = hashlib.sha256(f"{suites.digest_of(networks)} {_digest(traffics)}".encode())
    objectives = [one.objective for one in instances if one.objective]
    for one in instances:
        if one.objective:  # a user's function has only its values to tell it by
            half = one.objective.value(one.shares(np.arange(0, one.traffic.packets, 2)))
            digest.update(f"{one.objective.described()} {half:.9g}".encode())
    links = [one.links for one in instances]
    if any(links):
        digest.update(_digest_of_links(instances).encode())
    references = [Reference(None, bound.value, False) for bound in bounds]
    prices, kinds = [bound.prices for bound in bounds], [bound.kind for bound in bounds]
    known = digest.hexdigest(), networks, references, traffics, prices, kinds, objectives
    return TrafficSuite("custom", *known, bounds, links, delay)


def suite_from(name: str, content: Content) -> TrafficSuite:
    parts = ((one.net, one.traffic, one.objective, one.links) for one in _draw(name))
    networks, traffics, objectives, links = zip(*parts, strict=True)
    stored = map(Reference, content["best"], content["bound"], content["proved"])
    known = tuple(one if one.proved else one._replace(best=None) for one in stored)
    prices = tuple(np.array(steps) / _steps_per_unit(name) for steps in content["prices"])
    kinds = ("dual",) * len(known)
    fields = name, content["checksum"], networks, known, traffics, prices, kinds, objectives
    return TrafficSuite(*fields, links=links, link_delay=DRIFT_DELAYS.get(_kind_of(name), 0))


def compute(name: str, jobs: int | None) -> Content:
    """Where no optimum is known, the file has the bound in its place."""
    found = traffic_suite_of(_draw(name), math.inf, jobs=jobs, progress=f"{name}: bounds")
    per_unit = _steps_per_unit(name)
    steps = [np.rint(prices * per_unit).astype(int) for prices in found.prices]
    rounded = replace(found, id=name, prices=[one / per_unit for one in steps], bounds=())
    known = [
        one if one.proved else one._replace(best=one.bound) for one in recheck(rounded, {}, jobs)
    ]
    columns = zip(Reference._fields, zip(*known, strict=True), strict=True)
    return {"prices": [one.tolist() for one in steps], **dict(columns)}


def recheck(suite: TrafficSuite, content: Content, jobs: int | None) -> list[Reference]:
    """Each bound from its prices by exact search, and the optimum where one is stored."""
    work = functools.partial(_recompute, solve="-retry-" in suite.id)
    pieces = list(zip(suite.instances, suite.prices, strict=False))
    return in_order(fan_out(work, pieces, jobs, progress=suite.id))


def _recompute(piece: tuple[Instance, Floats], solve: bool) -> Reference:
    one, prices = piece
    bound = searched_bound(one, prices, one.groups)
    return Reference(traffic_optimum(one.net, one.traffic) if solve else None, bound, solve)


def verify_by_listing(suite: TrafficSuite, jobs: int | None) -> tuple[int, list[str]]:
    """Hold each stored bound against the rechecker, which shares no code with the search.

    Returns:
        How many instances have slots that it can list, and a line for each bound that is wrong.
    """
    pieces = list(zip(suite.instances, suite.prices, strict=False))
    found = in_order(fan_out(_listed_bound, pieces, jobs, progress=f"{suite.id}: rechecker"))
    listed = {index: bound for index, bound in enumerate(found) if bound is not None}
    faults = []
    for index, proved in listed.items():
        stored = suite.references[index].bound
        if not math.isclose(proved, stored, rel_tol=suites.TOLERANCE):
            faults.append(f"{suite.id}, network {index}: stored {stored}, rechecked {proved}")
    return len(listed), faults


def _listed_bound(piece: tuple[Instance, Floats]) -> float | None:
    instance, prices = piece
    try:
        return recheck_traffic(instance, prices, [range(instance.net.clusters)])
    except BeyondRecheckerError:
        return None


def _steps_per_unit(name: str) -> int:
    """Of a stored price. With a fair objective, all packets together are worth about 1."""
    return 10**6 if _kind_of(name) in OBJECTIVES else 10**4


def _kind_of(name: str) -> str:
    """A suite's pattern, its objective or its links."""
    return name.partition("-")[2].rpartition("-")[0]


def _draw(name: str) -> list[Instance]:
    scenario, kind, calls = suites.scenario_of(name), _kind_of(name), itertools.count()
    if kind in OBJECTIVES:
        pattern, objective, source = _FAIR_PATTERN, get_objective(kind), f"{scenario}-fair-v1"
    elif kind in DRIFT_DELAYS:
        pattern, objective, source = PATTERNS["periodic"], None, f"{scenario}-drift-v1"
    else:
        pattern, objective, source = PATTERNS[kind], None, name

    def uniform(shape: tuple[int, ...]) -> Floats:
        label = f"tdma-gym/{source}/{next(calls)}"
        return suites.hashed_uniforms(label, math.prod(shape)).reshape(shape)

    networks = suites.load_suite(scenario).networks[: suites.TRAFFIC_SIZES[name]]
    instances = [Instance(net, pattern.from_uniform(net, uniform), objective) for net in networks]
    if kind not in DRIFT_DELAYS:
        return instances
    seeds = (uniform((len(instances),)) * 2**52).astype(int).tolist()
    return [
        replace(
            one,
            links=Drift().from_seed(one.net, one.traffic.horizon, seed),
            link_delay=DRIFT_DELAYS[kind],
        )
        for one, seed in zip(instances, seeds, strict=True)
    ]


def _delay_of(instances: Sequence[Instance]) -> int:
    delays = {one.link_delay for one in instances if one.links}
    if len(delays) > 1:
        raise InputError("the instances have different link delays, so they have no one score")
    return max(delays, default=0)


def _digest_of_links(instances: Sequence[Instance]) -> str:
    """To a thousandth of a dB, so that another machine's rounding does not count."""
    digest = hashlib.sha256()
    for one in instances:
        if links := one.links:
            about = [links.slots, links.announced, one.link_delay, *(links.law or ())]
            for part in (about, np.rint(1e4 * np.log10(np.maximum(links.snr, 1e-300))) + 0.0):
                digest.update(np.asarray(part, "<f8").tobytes())
        digest.update(b";")
    return digest.hexdigest()


def _digest(traffics: Sequence[Traffic]) -> str:
    digest = hashlib.sha256()
    for one in traffics:
        rates = np.empty(0) if one.rates is None else one.rates.round(9)
        sizes = [one.packets, one.horizon, one.announced]
        for part in (sizes, one.node, one.release, one.deadline, one.weight, rates):
            digest.update(np.asarray(part, "<f8").tobytes())
    return digest.hexdigest()
