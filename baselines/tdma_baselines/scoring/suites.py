"""Frozen sets of networks, with their optima and bounds.

A suite's id is its name and its revision, as in `paper-v1`. A name alone always means revision 1,
so that no release changes the numbers that a program prints.

A suite's file holds no networks. They come from SHAKE-256 of the scenario's name, which no NumPy
release can change and no NumPy seed can draw. Positions are rounded to 0.1 mm, so every machine
gets the same ones, and the checksum confirms it.
"""

import functools
import hashlib
import importlib
import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, Protocol, cast

import numpy as np

from tdma_gym.errors import InputError, one_of
from tdma_gym.files.networks import write_network
from tdma_gym.files.stored import Format
from tdma_gym.files.tables.wording import counted
from tdma_gym.networks.network import Network
from tdma_gym.networks.scenarios import SCENARIOS, get_scenario
from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.support.paths import FilePath

Content = dict[str, Any]  # what a suite's file stores
FOLDER = Path(__file__).with_name("data")
# How many networks are frozen of each scenario.
SIZES = dict.fromkeys(SCENARIOS, 1000) | {"bluetooth": 100, "large": 10}
# Every suite's id, and the module that reads it. Those modules import this one.
SUITES = {f"{name}-v1": "tdma_baselines.scoring.frames.suites" for name in SIZES}
SUITES["large-v2"] = "tdma_baselines.scoring.frames.pair_suites"
# How many instances each suite of traffic has.
TRAFFIC_SIZES = {
    "paper-retry-v1": 100,
    "paper-periodic-v1": 200,
    "paper-sporadic-v1": 200,
    "bluetooth-periodic-v1": 20,
    "near-proportional-v1": 100,
    "near-worst-node-v1": 100,
    "paper-drift-v1": 100,
    "paper-drift-late-v1": 100,
}
SUITES |= dict.fromkeys(TRAFFIC_SIZES, "tdma_baselines.scoring.traffic.suites")
TOLERANCE = 1e-8  # relative, between a stored value and the one that is worked out again
_STEPS_PER_METRE = 10_000  # positions are whole steps of 0.1 mm
# The parameters of a scenario that a checksum covers.
_RADIO_MODEL = ("clusters", "slots", "pitch", "snr_db", "exponent", "threshold_db")


class Reference(NamedTuple):
    """What is known of the best value that can be had on one network.

    Attributes:
        best: The optimum if it is `proved`. Otherwise the best known value, or None if none is.
        bound: An upper bound on the optimum, from prices and before any search.
        proved: Whether `best` is proved to be the optimum.
    """

    best: float | None
    bound: float
    proved: bool


@dataclass(frozen=True, repr=False)
class Suite:
    """Networks to score on, with what is known of each one's optimum. `load_suite` gives one.

    Attributes:
        id: Its name and revision, such as `"paper-v1"`. Cite this and the checksum.
        checksum: A SHA-256 digest of the networks and of all that is stored with them, in hex.
        networks: The networks, in the order in which `score` takes them.
        references: For each network, a named tuple of its `best` known utility, an upper `bound`,
            and whether the best is `proved` to be the optimum.
    """

    id: str
    checksum: str
    networks: Sequence[Network]
    references: Sequence[Reference]

    def __repr__(self) -> str:
        networks = counted(len(self.networks), "network")
        proved = sum(known.proved for known in self.references)
        return (
            f"<Suite {self.id}: {networks}, {proved:,} with a proved optimum, "
            f"checksum {self.checksum[:12]}>"
        )

    def export(self, folder: FilePath) -> None:
        """Write each network to a file, from which a program in another language can read it.

        Args:
            folder: Where to write `0000.json`, `0001.json` and so on.

        Raises:
            InputError: If a file cannot be written.
        """
        for index, net in enumerate(self.networks):
            write_network(Path(folder, f"{index:04}.json"), net)

    def digests(self) -> dict[str, str]:
        """Return, by name, digests of what the suite draws beside its networks, for the checksum.

        A suite of frames draws nothing else, and so has none.
        """
        return {}


class SuiteModule(Protocol):
    """What a module offers for the suites that `SUITES` gives it. `name` is a suite's id."""

    FORMAT: Format

    def compute(self, name: str, jobs: int | None) -> Content:
        """Work out from nothing, in `jobs` processes, what the suite's file is to store."""

    def suite_from(self, name: str, content: Content) -> Suite:
        """Return the suite that the content of its file describes."""

    def recheck(self, suite: Suite, content: Content, jobs: int | None) -> list[Reference]:
        """Work out the references again. `suite` may hold only the first few of its networks."""


def load_suite(name: str) -> Suite:
    """Return one of the frozen suites that come with the package.

    Args:
        name: The suite's id, such as `"large-v2"`. A name alone, such as `"paper"`, always means
            its `-v1`. `tdma-gym suites` lists them all.

    Returns:
        The `Suite`. One of traffic also has `instances`. Later calls return the same object.

    Raises:
        InputError: If there is no such suite, or its file is damaged.

    Example:
        >>> from tdma_baselines import load_suite
        >>> suite = load_suite("paper")
        >>> suite.id, len(suite.networks)
        ('paper-v1', 1000)
    """
    return _load(suite_id(name))


@functools.cache
def _load(name: str) -> Suite:
    """Return the suite of this id, read only once. Raise `InputError` if its checksum is wrong."""
    with _module_of(name).FORMAT.reading(_path_of(name)) as content:
        suite = _module_of(name).suite_from(name, content)
        if suite.checksum != checksum(suite, content):
            raise InputError("the checksum does not match: the file is damaged, so reinstall")
        return suite


def content_of(name: str) -> Content:
    """Return what the file of the named suite stores, without checking its checksum."""
    with _module_of(name).FORMAT.reading(_path_of(name)) as content:
        return content


def build_suite(name: str, folder: Path, jobs: int | None) -> Path:
    """Work out the named suite in `jobs` processes, write its file in `folder`; return the path."""
    name, module = suite_id(name), _module_of(name)
    content = {"checksum": "", "id": name, **module.compute(name, jobs)}
    content["checksum"] = checksum(module.suite_from(name, content), content)
    module.FORMAT.write(_path_of(name, folder), content)
    return _path_of(name, folder)


def verify_suite(name: str, jobs: int | None, count: int | None = None) -> list[str]:
    """Work out a suite's first `count` references again, or all, in `jobs` processes.

    Return a line of text for each that differs from the stored one.
    """
    suite = load_suite(name)
    first = replace(suite, networks=suite.networks[:count])
    found = _module_of(name).recheck(first, content_of(name), jobs)
    return [
        f"{suite.id}, network {index}: stored {known}, recomputed {again}"
        for index, (known, again) in enumerate(zip(suite.references, found, strict=False))
        if not _agree(again, known)
    ]


def _agree(recomputed: Reference, stored: Reference) -> bool:
    """Return whether two references are equal to within `TOLERANCE`. None equals only None."""
    found, expected = np.array(recomputed, float), np.array(stored, float)
    return np.allclose(found, expected, rtol=TOLERANCE, atol=0, equal_nan=True)


def suite_id(name: str) -> str:
    """Return the id that a suite's name or id stands for, or raise `InputError` if none."""
    if isinstance(name, str) and f"{name}-v1" in SUITES:
        return f"{name}-v1"
    return one_of("suite", name, SUITES)


def scenario_of(name: str) -> str:
    """Return the longest name of a scenario with which a suite's id begins."""
    return max((scenario for scenario in SCENARIOS if name.startswith(f"{scenario}-")), key=len)


def _module_of(name: str) -> SuiteModule:
    """Import the module that reads, builds and rechecks the named suite, and return it."""
    return cast(SuiteModule, importlib.import_module(SUITES[suite_id(name)]))


def _path_of(name: str, folder: Path | None = None) -> Path:
    """Return the path of the named suite's file: in `folder`, or by default in the package."""
    return (folder or FOLDER) / f"{suite_id(name)}.json"


def draw_networks(name: str) -> list[Network]:
    """Return the frozen networks of the scenario of this name, which all its suites share."""
    scenario = get_scenario(name)
    example = scenario.sample(0)  # its sinks and clusters are those of every network
    sinks = np.asarray(example.sink_positions)
    positions = iter(_positions(name) / _STEPS_PER_METRE)
    placed = get_scenario(scenario, layout=lambda _: (next(positions), sinks, example.cluster))
    rng = np.random.default_rng(0)  # `sample` wants one, but nothing here is left to chance
    return [placed.sample(rng) for _ in range(SIZES[name])]


def checksum(suite: Suite, content: Content) -> str:
    """Return a SHA-256 of a suite's positions, radio model, any traffic and every stored value."""
    name = scenario_of(suite.id)
    model = [getattr(SCENARIOS[name], key) for key in _RADIO_MODEL]
    stored = {key: value for key, value in content.items() if key != "checksum"} | suite.digests()
    described = json.dumps([model, stored], sort_keys=True)
    return hashlib.sha256(_positions(name).astype("<i8").tobytes() + described.encode()).hexdigest()


def digest_of(networks: Sequence[Network]) -> str:
    """Return a SHA-256 of the networks' powers, candidates, weights and thresholds, in hex."""
    digest = hashlib.sha256()
    for net in networks:
        for part in (net.snr, net.candidates, net.is_fixed, net.weights, [net.threshold_db]):
            digest.update(np.asarray(part, "<f8").tobytes())
    return digest.hexdigest()


def hashed_uniforms(label: str, count: int) -> Floats:
    """Return so many uniform numbers between 0 and 1, made from SHAKE-256 of the label."""
    words = np.frombuffer(hashlib.shake_256(label.encode()).digest(8 * count), "<u8")
    top_52_bits = words >> np.uint64(12)
    return (top_52_bits + 0.5) / 2**52  # exact in a float, and never 0 or 1


def _positions(name: str) -> Ints:
    """Return a scenario's frozen node positions, as (networks, nodes, 2), in steps of 0.1 mm."""
    scenario = get_scenario(name)
    example = scenario.sample(0)
    centres = np.asarray(example.sink_positions)[example.cluster]
    normals = _normals(f"tdma-gym/{name}-v1", SIZES[name] * example.nodes)
    metres = centres + scenario.spread * normals.reshape(SIZES[name], example.nodes, 2)
    return np.rint(metres * _STEPS_PER_METRE).astype(np.int64)


def _normals(label: str, pairs: int) -> Floats:
    """Return (pairs, 2) standard normal numbers from the label's hash, by Box and Muller's rule."""
    first, second = hashed_uniforms(label, 2 * pairs).reshape(pairs, 2).T
    angle = 2 * np.pi * second
    radius = np.sqrt(-2 * np.log(first))
    return radius[:, None] * np.stack([np.cos(angle), np.sin(angle)], axis=1)
