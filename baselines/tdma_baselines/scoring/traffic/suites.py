"""Suites of traffic: instances with their bounds. This is their `SuiteModule`.

A frozen suite's id is its scenario, its kind and its revision, as in `paper-periodic-v1`. The kind
is a pattern, a fair objective or a kind of drift. The suite has the first networks of its
scenario's suite, and traffic from SHAKE-256 of its id. Its file stores no instance, but the prices
from which anyone can work out each bound again.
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
from tdma_gym.files.tables.wording import counted
from tdma_gym.files.traffic import write_traffic
from tdma_gym.links.drift import Drift
from tdma_gym.links.matrices import Links
from tdma_gym.networks.network import Network
from tdma_gym.support.arrays import Floats
from tdma_gym.support.paths import FilePath
from tdma_gym.traffic.instance import Instance, InstanceLike
from tdma_gym.traffic.objectives import OBJECTIVES, TOTAL, Objective, get_objective
from tdma_gym.traffic.packets import Traffic
from tdma_gym.traffic.patterns import PATTERNS, NodePattern, Periodic

FORMAT = Format("tdma-gym-traffic-suite", 1)
# A scenario's fair suites share one set of instances, which come from this pattern.
_FAIR_PATTERN: NodePattern = Periodic(horizon=240, weights=(1,), whole_lives=True)
# The delay of each kind of suite whose links drift. These too differ in nothing else.
DRIFT_DELAYS = {"drift": 0, "drift-late": 4}


@dataclass(frozen=True, init=False, repr=False)
class TrafficSuite(Suite):
    """A `Suite` of instances of traffic, with the prices that prove each one's bound.

    The properties `traffics`, `objectives`, `links` and `link_delay` list the instances' parts.
    `dataclasses.replace` takes those names and `networks` too, and then makes new instances.

    Attributes:
        instances: Each network with its traffic, objective and links.
        prices: The prices that prove each bound, as in `Bound.prices`.
        kinds: Each bound's `Bound.kind`.
        bounds: Each whole `Bound`, if it was found here and not read from a frozen suite's file.
    """

    instances: list[Instance]
    prices: Sequence[Floats]
    kinds: Sequence[str]
    bounds: Sequence[Bound]

    def __init__(
        self,
        id: str,
        checksum: str,
        networks: Sequence[Network],
        references: Sequence[Reference],
        instances: Sequence[Instance],
        prices: Sequence[Floats],
        kinds: Sequence[str],
        bounds: Sequence[Bound] = (),
        **listed_parts: Any,
    ) -> None:
        """Make a suite, in which `networks` and any `listed_parts` override the instances' own."""
        super().__init__(id, checksum, networks, references)
        vars(self).update(instances=list(instances), prices=prices, kinds=kinds, bounds=bounds)
        if listed_parts or not _are_networks_of(instances, networks):
            own = {name: getattr(self, name) for name in _LISTED_PARTS}
            vars(self).update(instances=_instances_from_lists(networks, **own | listed_parts))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickled suite. An earlier release stored lists of parts, not instances."""
        if listed_parts := {name: state.pop(name) for name in _LISTED_PARTS if name in state}:
            state["instances"] = _instances_from_lists(state["networks"], **listed_parts)
        vars(self).update({"bounds": ()} | state)

    def __repr__(self) -> str:
        objective = next(filter(None, self.objectives), None)
        parts = [
            counted(len(self.instances), "instance"),
            f"objective {objective.name if objective else TOTAL}",
        ]
        if any(self.links):
            late = f" seen {counted(self.link_delay, 'slot')} late" if self.link_delay else ""
            parts.append(f"changing links{late}")
        return f"<TrafficSuite {self.id}: {', '.join(parts)}, checksum {self.checksum[:12]}>"

    @property
    def traffics(self) -> Sequence[Traffic]:
        """Each instance's traffic."""
        return tuple(instance.traffic for instance in self.instances)

    @property
    def objectives(self) -> Sequence[Objective | None]:
        """Each instance's objective, which is None for the total."""
        return tuple(instance.objective for instance in self.instances)

    @property
    def links(self) -> Sequence[Links | None]:
        """Each instance's links, which are None if its powers never change."""
        return tuple(instance.links for instance in self.instances)

    @property
    def link_delay(self) -> int:
        """The slots by which links are shown late, which is the same wherever there are links."""
        return _common_delay(self.instances)

    def export(self, folder: FilePath) -> None:
        """Write each instance's network, traffic and any links into `folder`, as JSON."""
        super().export(folder)
        for index, one in enumerate(self.instances):
            write_traffic(Path(folder, f"{index:04}-traffic.json"), one.net, one.traffic)
            if one.links:
                write_links(Path(folder, f"{index:04}-links.json"), one.net, one.links)

    def digests(self) -> dict[str, str]:
        """Return the SHA-256 of the traffic and that of any links, for the suite's checksum."""
        digests = {"traffic": _digest_of_traffic(self.instances)}
        if any(self.links):
            digests["links"] = _digest_of_links(self.instances)
        return digests


_LISTED_PARTS = ("traffics", "objectives", "links", "link_delay")


def _are_networks_of(instances: Sequence[Instance], networks: Sequence[Network]) -> bool:
    """Return whether these very objects are the instances' networks, in their order."""
    if len(networks) != len(instances):
        return False
    return all(net is instance.net for net, instance in zip(networks, instances, strict=True))


def _instances_from_lists(
    networks: Sequence[Network],
    traffics: Sequence[Traffic],
    objectives: Sequence[Objective | None] = (),
    links: Sequence[Links | None] = (),
    link_delay: int = 0,
) -> list[Instance]:
    """Return instances from a list of each part. An empty list means that none has that part."""
    absent = [None] * len(traffics)
    rows = zip(networks, traffics, objectives or absent, links or absent, strict=False)
    return [
        Instance(net, traffic, objective, own_links, link_delay if own_links else 0)
        for net, traffic, objective, own_links in rows
    ]


def traffic_suite_of(
    instances: Sequence[InstanceLike], time_limit: float | None, **workers: Any
) -> TrafficSuite:
    """Find an upper bound for each instance, and return them as a suite whose id is "custom".

    Args:
        time_limit: Seconds for each bound.
        workers: The keywords that tell `fan_out` where to work.
    """
    listed = [Instance.of(one) for one in instances]
    _common_delay(listed)  # refuses different delays before the long work
    find_bound = functools.partial(bound_on, time_limit=time_limit)
    bounds = in_order(fan_out(find_bound, listed, **workers))
    return TrafficSuite(
        id="custom",
        checksum=_checksum_of(listed),
        networks=[instance.net for instance in listed],
        references=[Reference(None, bound.value, False) for bound in bounds],
        instances=listed,
        prices=[bound.prices for bound in bounds],
        kinds=[bound.kind for bound in bounds],
        bounds=bounds,
    )


def suite_from(name: str, content: Content) -> TrafficSuite:
    """Return the frozen suite of this id, with the bounds and prices in its file's content."""
    instances = _frozen_instances(name)
    stored = zip(content["best"], content["bound"], content["proved"], strict=True)
    references = tuple(
        Reference(best if proved else None, bound, proved) for best, bound, proved in stored
    )
    return TrafficSuite(
        id=name,
        checksum=content["checksum"],
        networks=tuple(instance.net for instance in instances),
        references=references,
        instances=instances,
        prices=tuple(np.array(steps) / _price_steps_per_unit(name) for steps in content["prices"]),
        kinds=("dual",) * len(references),
    )


def compute(name: str, jobs: int | None) -> Content:
    """Work out the content of a frozen suite's file: rounded prices, and what those prove.

    Where no optimum is known, the file has the bound in its place.
    """
    instances = _frozen_instances(name)
    found = traffic_suite_of(instances, math.inf, jobs=jobs, progress=f"{name}: bounds")
    steps_per_unit = _price_steps_per_unit(name)
    price_steps = [np.rint(prices * steps_per_unit).astype(int) for prices in found.prices]
    rounded_prices = [steps / steps_per_unit for steps in price_steps]
    references = recheck(replace(found, id=name, prices=rounded_prices, bounds=()), {}, jobs)
    return {
        "prices": [steps.tolist() for steps in price_steps],
        "best": [known.best if known.proved else known.bound for known in references],
        "bound": [known.bound for known in references],
        "proved": [known.proved for known in references],
    }


def recheck(suite: TrafficSuite, content: Content, jobs: int | None) -> list[Reference]:
    """Return each instance's reference, with the bound that exact search proves from its prices.

    A retry suite's optima are worked out too. `content` is not used.
    """
    work = functools.partial(_searched_reference, with_optimum="-retry-" in suite.id)
    pieces = list(zip(suite.instances, suite.prices, strict=False))
    return in_order(fan_out(work, pieces, jobs, progress=suite.id))


def _searched_reference(piece: tuple[Instance, Floats], with_optimum: bool) -> Reference:
    """Return the bound that its prices prove for an instance, and its optimum if that is wanted."""
    instance, prices = piece
    bound = searched_bound(instance, prices, instance.groups)
    optimum = traffic_optimum(instance.net, instance.traffic) if with_optimum else None
    return Reference(optimum, bound, with_optimum)


def verify_by_listing(suite: TrafficSuite, jobs: int | None) -> tuple[int, list[str]]:
    """Check each stored bound by listing every choice of senders, with no code of the search.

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
    """Return the bound that prices prove by listing all choices, or None if those are too many."""
    instance, prices = piece
    try:
        return recheck_traffic(instance, prices, [range(instance.net.clusters)])
    except BeyondRecheckerError:
        return None


def _price_steps_per_unit(name: str) -> int:
    """Return the number by which a frozen suite's prices are multiplied, to store them whole.

    With a fair objective all packets together are worth about 1, so prices need finer steps.
    """
    return 10**6 if _kind_of_suite(name) in OBJECTIVES else 10**4


def _kind_of_suite(name: str) -> str:
    """Return the middle of a suite's id, such as `periodic`, `worst-node` or `drift-late`."""
    return name.partition("-")[2].rpartition("-")[0]


def _frozen_instances(name: str) -> list[Instance]:
    """Draw the instances of the frozen suite of this id, which are the same on every machine."""
    scenario, kind = suites.scenario_of(name), _kind_of_suite(name)
    # Suites that have the same `label` get the same traffic.
    if kind in OBJECTIVES:
        pattern, objective, label = _FAIR_PATTERN, get_objective(kind), f"{scenario}-fair-v1"
    elif kind in DRIFT_DELAYS:
        pattern, objective, label = PATTERNS["periodic"], None, f"{scenario}-drift-v1"
    else:
        pattern, objective, label = PATTERNS[kind], None, name
    calls = itertools.count()

    def uniform(shape: tuple[int, ...]) -> Floats:
        """Return the suite's next array of numbers between 0 and 1, which come from a hash."""
        numbers = suites.hashed_uniforms(f"tdma-gym/{label}/{next(calls)}", math.prod(shape))
        return numbers.reshape(shape)

    networks = suites.load_suite(scenario).networks[: suites.TRAFFIC_SIZES[name]]
    instances = [Instance(net, pattern.from_uniform(net, uniform), objective) for net in networks]
    if kind not in DRIFT_DELAYS:
        return instances
    seeds = (uniform((len(instances),)) * 2**52).astype(int).tolist()
    drifting = []
    for instance, seed in zip(instances, seeds, strict=True):
        links = Drift().from_seed(instance.net, instance.traffic.horizon, seed)
        drifting.append(replace(instance, links=links, link_delay=DRIFT_DELAYS[kind]))
    return drifting


def _common_delay(instances: Sequence[Instance]) -> int:
    """Return the delay of the instances that have links, or raise `InputError` if they differ."""
    delays = {instance.link_delay for instance in instances if instance.links}
    if len(delays) > 1:
        raise InputError("the instances have different link delays, so they have no one score")
    return max(delays, default=0)


def _checksum_of(instances: Sequence[Instance]) -> str:
    """Return the checksum of a custom suite: SHA-256 over every part of its instances."""
    of_networks = suites.digest_of([instance.net for instance in instances])
    digest = hashlib.sha256(f"{of_networks} {_digest_of_traffic(instances)}".encode())
    for instance in instances:
        if objective := instance.objective:
            # A user's function has only its values to tell it by, so one of those is hashed too.
            every_other_packet = np.arange(0, instance.traffic.packets, 2)
            value = objective.value(instance.shares(every_other_packet))
            digest.update(f"{objective.described()} {value:.9g}".encode())
    if any(instance.links for instance in instances):
        digest.update(_digest_of_links(instances).encode())
    return digest.hexdigest()


def _digest_of_links(instances: Sequence[Instance]) -> str:
    """Return the SHA-256 of the instances' links and delays.

    Powers are rounded to a thousandth of a dB, so that another machine's rounding does not count.
    """
    digest = hashlib.sha256()
    for instance in instances:
        if links := instance.links:
            settings = [links.slots, links.announced, instance.link_delay, *(links.law or ())]
            milli_db = np.rint(1e4 * np.log10(np.maximum(links.snr, 1e-300)))
            for part in (settings, milli_db + 0.0):  # the sum turns -0.0 into 0.0
                digest.update(np.asarray(part, "<f8").tobytes())
        digest.update(b";")
    return digest.hexdigest()


def _digest_of_traffic(instances: Sequence[Instance]) -> str:
    """Return the SHA-256 of the instances' packets, horizons and rates."""
    digest = hashlib.sha256()
    for instance in instances:
        traffic = instance.traffic
        settings = [traffic.packets, traffic.horizon, traffic.announced]
        packets = traffic.node, traffic.release, traffic.deadline, traffic.weight
        rates = np.empty(0) if traffic.rates is None else traffic.rates.round(9)
        for part in (settings, *packets, rates):
            digest.update(np.asarray(part, "<f8").tobytes())
    return digest.hexdigest()
