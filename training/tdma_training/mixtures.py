"""What a run draws its networks from: one network, or scenarios that take turns."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from types import MappingProxyType
from typing import Any

import numpy as np

from tdma_gym.errors import InputError, one_of, real_number, whole_number
from tdma_gym.networks.network import Network
from tdma_gym.networks.scenarios import LAYOUTS, SCENARIOS, Scenario, get_scenario
from tdma_gym.networks.scenarios import lay_out as _lay_out  # the name in pickled scenarios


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
    layouts: tuple[str, ...] = LAYOUTS

    def __post_init__(self) -> None:
        for name, value in dataclasses.asdict(self).items():
            if not isinstance(value, list | tuple) or not value:
                raise InputError(f"{name} must be a tuple that is not empty, not {value!r}")
            if name == "layouts":
                checked: list[Any] = [one_of("layout", layout, LAYOUTS) for layout in value]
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
