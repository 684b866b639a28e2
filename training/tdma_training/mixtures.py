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

_SCENARIO_FIELDS = ("clusters", "slots", "snr_db", "exponent", "shadowing_db", "spread")


@dataclass(frozen=True, kw_only=True)
class Variety:
    """A range of scenarios to train on, from which each batch draws a new one.

    Give one to `train` as its source, alone or in a list; `"varied"` names the default one. All
    fields are keywords. Each pair is (least, most), and draws between them are uniform.

    Attributes:
        clusters: The number of clusters. The default is (5, 16).
        slots: The slots of a frame, which are also the most nodes in a cluster. The default is
            (5, 10).
        snr_db: The SNR in dB at the reference distance, as in `Scenario`. The default is (5, 40).
        exponent: The exponent of the path loss. The default is (2.5, 4.5).
        shadowing_db: The standard deviation in dB of each link's shadowing. The default is (0, 4).
        spread: The standard deviation in metres of a node round its sink. Sinks are about 1.25 m
            apart, so this sets the density. The default is (0.3, 0.8).
        fill: The chance that a cluster has a node for a slot. Under 1, clusters are uneven. The
            default is (0.7, 1).
        layouts: The kinds of layout to choose from, by default all three. `grid` and `scattered`
            put the sinks on a grid or anywhere, with nodes round them. `hall` strews sinks and
            nodes through a box, and gives each node a near sink with room.

    Raises:
        InputError: If a field is not such a pair or is out of range, or a layout is unknown.

    Example:
        >>> import numpy as np
        >>> from tdma_training import Variety
        >>> variety = Variety(clusters=(3, 3), layouts=("hall",))
        >>> variety.draw(np.random.default_rng(0)).clusters
        3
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
        """Turn every field into a tuple; raise `InputError` if its form or its range is wrong."""
        for name, value in dataclasses.asdict(self).items():
            object.__setattr__(self, name, _checked_field(name, value))
        for end in (0, 1):
            real_number("fill", self.fill[end], 0, 1)
            extreme = {name: getattr(self, name)[end] for name in _SCENARIO_FIELDS}
            Scenario(nodes=1, **extreme)  # which checks the ranges of those fields

    def draw(self, rng: np.random.Generator) -> Scenario:
        """Draw a scenario of one size, radio and kind of layout.

        Args:
            rng: The source of the random numbers.

        Returns:
            The scenario. Its networks differ in their positions and their numbers of nodes.
        """
        clusters = int(rng.integers(*self.clusters, endpoint=True))
        slots = int(rng.integers(*self.slots, endpoint=True))
        kind = str(rng.choice(self.layouts))
        spread = rng.uniform(*self.spread)
        fill = rng.uniform(*self.fill)
        return Scenario(
            clusters=clusters,
            slots=slots,
            snr_db=rng.uniform(*self.snr_db),
            exponent=rng.uniform(*self.exponent),
            shadowing_db=rng.uniform(*self.shadowing_db),
            layout=partial(_lay_out, kind, clusters, slots, spread, fill),
        )


def _checked_field(name: str, value: object) -> tuple[Any, ...]:
    """Return a field of a `Variety` as a tuple, or raise `InputError` if it has the wrong form."""
    if not isinstance(value, list | tuple) or not value:
        raise InputError(f"{name} must be a tuple that is not empty, not {value!r}")
    if name == "layouts":
        return tuple(one_of("layout", layout, LAYOUTS) for layout in value)
    check = whole_number if name in ("clusters", "slots") else real_number
    ends = tuple(check(name, end) for end in value)
    if len(ends) != 2 or ends[0] > ends[1]:
        raise InputError(f"{name} must be a pair (least, most), not {value!r}")
    return ends


VARIETIES = MappingProxyType({"varied": Variety()})
NAMES = (*SCENARIOS, *VARIETIES)

Part = Scenario | Variety | Network  # what takes one turn in a mixture
Source = str | Part | Sequence[str | Scenario | Variety]  # what a user may give to train on


def parts_of(source: Source) -> list[Part]:
    """Return what a run trains on as a list: its one network, or its scenarios and varieties.

    Names are looked up. An empty list, an unknown name or a network in a list raises `InputError`.
    """
    if isinstance(source, Network):
        return [source]
    listed = list(source) if isinstance(source, list | tuple) else [source]
    if not listed:
        raise InputError("the list of scenarios is empty")
    return [_scenario_or_variety(given) for given in listed]


def source_of(part: Part, rng: np.random.Generator) -> Scenario | Network:
    """Return a scenario drawn from a `Variety`, or a scenario or a network as it is."""
    return part.draw(rng) if isinstance(part, Variety) else part


def network_of(part: Part, rng: np.random.Generator) -> Network:
    """Draw one network from a scenario or a variety. A network is returned as it is."""
    source = source_of(part, rng)
    return source if isinstance(source, Network) else source.sample(rng)


def env_source(source: Scenario | Network) -> dict[str, Any]:
    """Return the keyword, `network` or `scenario`, that has an environment play this source."""
    return {"network" if isinstance(source, Network) else "scenario": source}


def _scenario_or_variety(given: Any) -> Scenario | Variety:
    """Return the scenario or variety that `given` is or names, or raise `InputError`."""
    if isinstance(given, Network):
        raise InputError("a network cannot be one of several scenarios: train on it alone")
    if isinstance(given, str) and one_of("scenario", given, NAMES) in VARIETIES:
        return VARIETIES[given]
    return given if isinstance(given, Variety) else get_scenario(given)
