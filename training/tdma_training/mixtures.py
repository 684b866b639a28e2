"""What a run draws its networks from: one network, or scenarios that take turns."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from types import MappingProxyType
from typing import Any

import numpy as np

from tdma_gym.errors import InputError, one_of, real_number, whole_number
from tdma_gym.network import Network
from tdma_gym.scenarios import RANGE, SCENARIOS, Scenario, get_scenario
from tdma_gym.support.arrays import Floats, Ints

_LAYOUTS = ("grid", "scattered", "hall")


@dataclass(frozen=True, kw_only=True)
class Variety:
    """A way to draw scenarios. Each pair is (least, most), and draws between them are uniform.

    Attributes:
        clusters, slots, snr_db, exponent, shadowing_db: As in `Scenario`.
        spread: As in `Scenario`; sinks are about 1.25 m apart, so this sets the density.
        fill: The chance that a cluster has a node for a slot. Under 1, clusters are uneven.
        layouts: `grid` and `scattered` put the sinks on a grid or anywhere, with nodes round them.
            `hall` strews sinks and nodes through a box, and gives each node a near sink with room.
    """

    clusters: tuple[int, int] = (5, 16)
    slots: tuple[int, int] = (5, 10)
    snr_db: tuple[float, float] = (5.0, 40.0)
    exponent: tuple[float, float] = (2.5, 4.5)
    shadowing_db: tuple[float, float] = (0.0, 4.0)
    spread: tuple[float, float] = (0.3, 0.8)
    fill: tuple[float, float] = (0.7, 1.0)
    layouts: tuple[str, ...] = _LAYOUTS

    def __post_init__(self) -> None:
        for name, value in dataclasses.asdict(self).items():
            if not isinstance(value, list | tuple) or not value:
                raise InputError(f"{name} must be a tuple that is not empty, not {value!r}")
            if name == "layouts":
                checked: list[Any] = [one_of("layout", layout, _LAYOUTS) for layout in value]
            else:
                check = whole_number if name in ("clusters", "slots") else real_number
                checked = [check(name, end) for end in value]
                if len(checked) != 2 or checked[0] > checked[1]:
                    raise InputError(f"{name} must be a pair (least, most), not {value!r}")
            object.__setattr__(self, name, tuple(checked))
        for end in (0, 1):  # a scenario checks the ranges of the rest
            real_number("fill", self.fill[end], 0, 1)
            names = ("clusters", "slots", "snr_db", "exponent", "shadowing_db", "spread")
            Scenario(nodes=1, **{name: getattr(self, name)[end] for name in names})

    def draw(self, rng: np.random.Generator) -> Scenario:
        """One size, radio and kind of layout. Its networks differ in positions and node counts."""
        clusters = int(rng.integers(*self.clusters, endpoint=True))
        slots = int(rng.integers(*self.slots, endpoint=True))
        kind = str(rng.choice(self.layouts))
        spread, fill = rng.uniform(*self.spread), rng.uniform(*self.fill)
        return Scenario(
            clusters=clusters,
            slots=slots,
            snr_db=rng.uniform(*self.snr_db),
            exponent=rng.uniform(*self.exponent),
            shadowing_db=rng.uniform(*self.shadowing_db),
            layout=partial(_lay_out, kind, clusters, slots, spread, fill),
        )


VARIETIES = MappingProxyType({"varied": Variety()})
NAMES = (*SCENARIOS, *VARIETIES)

Part = Scenario | Variety | Network
Source = str | Part | Sequence[str | Scenario | Variety]


def parts_of(source: Source) -> list[Part]:
    """The one network, or the scenarios and varieties, with names looked up."""
    if isinstance(source, Network):
        return [source]
    listed = list(source) if isinstance(source, list | tuple) else [source]
    if not listed:
        raise InputError("the list of scenarios is empty")
    return [_part(given) for given in listed]


def source_of(part: Part, rng: np.random.Generator) -> Scenario | Network:
    """What one batch is drawn from."""
    return part.draw(rng) if isinstance(part, Variety) else part


def network_of(part: Part, rng: np.random.Generator) -> Network:
    source = source_of(part, rng)
    return source if isinstance(source, Network) else source.sample(rng)


def env_source(source: Scenario | Network) -> dict[str, Any]:
    """The keyword that has an environment play it."""
    return {"network" if isinstance(source, Network) else "scenario": source}


def _part(given: Any) -> Part:
    if isinstance(given, Network):
        raise InputError("a network cannot be one of several scenarios: train on it alone")
    if isinstance(given, str) and one_of("scenario", given, NAMES) in VARIETIES:
        return VARIETIES[given]
    return given if isinstance(given, Variety) else get_scenario(given)


def _lay_out(
    kind: str, clusters: int, slots: int, spread: float, fill: float, rng: np.random.Generator
) -> tuple[Floats, Floats, Ints]:
    sizes = np.maximum(rng.binomial(slots, fill, clusters), 1)
    cluster = np.repeat(np.arange(clusters), sizes)
    if kind == "hall":
        return _hall(cluster, clusters, rng)
    if kind == "grid":
        columns = math.ceil(math.sqrt(clusters))
        sinks = RANGE * np.stack(np.divmod(np.arange(clusters), columns), axis=1)
    else:
        sinks = rng.uniform(0, RANGE * math.sqrt(clusters), (clusters, 2))
    return sinks[cluster] + rng.normal(0, spread, (len(cluster), 2)), sinks, cluster


def _hall(cluster: Ints, clusters: int, rng: np.random.Generator) -> tuple[Floats, Floats, Ints]:
    """Radios anywhere in a box, which is up to four times as long as it is wide."""
    from scipy.optimize import linear_sum_assignment  # slow to import, for the command line

    side, stretch = RANGE * math.sqrt(clusters), rng.uniform(1, 2)
    box = np.array([side * stretch, side / stretch, rng.uniform(0, 2 * RANGE)])
    nodes, sinks = rng.random((len(cluster), 3)) * box, rng.random((clusters, 3)) * box
    for _ in range(rng.integers(3)):  # sinks that were placed with more or less care
        place = linear_sum_assignment(((sinks[cluster, None] - nodes) ** 2).sum(2))[1]
        sinks = np.array([nodes[place[cluster == k]].mean(0) for k in range(clusters)])
        sinks += rng.normal(0, RANGE / 8, sinks.shape)
    place = linear_sum_assignment(((sinks[cluster, None] - nodes) ** 2).sum(2))[1]
    return nodes[place], sinks, cluster
