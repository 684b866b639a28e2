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
from tdma_gym.networks.network import Network
from tdma_gym.networks.scenarios import SCENARIOS, get_scenario
from tdma_gym.support.arrays import Floats, Ints
from tdma_gym.support.paths import FilePath

Content = dict[str, Any]  # of a suite's file
FOLDER = Path(__file__).with_name("data")
SIZES = dict.fromkeys(SCENARIOS, 1000) | {"bluetooth": 100, "large": 10}
# Every suite's id, and the module that reads it. Those modules import this one.
SUITES = {f"{name}-v1": "tdma_baselines.scoring.frames.suites" for name in SIZES}
SUITES["large-v2"] = "tdma_baselines.scoring.frames.pair_suites"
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
_STEPS_PER_METRE = 10_000


class Reference(NamedTuple):
    """What is known of the best schedule of one network."""

    best: float | None  # the optimum if `proved`, else the best known, if there is any
    bound: float  # from prices, before any search
    proved: bool


@dataclass(frozen=True)
class Suite:
    """Networks to score on. `id`, such as `paper-v1`, and `checksum` are what to cite."""

    id: str
    checksum: str
    networks: Sequence[Network]
    references: Sequence[Reference]

    def export(self, folder: FilePath) -> None:
        """Write files from which a program in another language can read the suite."""
        for index, net in enumerate(self.networks):
            write_network(Path(folder, f"{index:04}.json"), net)

    def digests(self) -> dict[str, str]:
        """Of all else that is drawn and not stored, for the checksum."""
        return {}


class SuiteModule(Protocol):
    """What a module offers for the suites that `SUITES` gives it. `name` is a suite's id."""

    FORMAT: Format

    def compute(self, name: str, jobs: int | None) -> Content:
        """What the suite's file stores, worked out from nothing."""

    def suite_from(self, name: str, content: Content) -> Suite: ...

    def recheck(self, suite: Suite, content: Content, jobs: int | None) -> list[Reference]:
        """The references of these networks, worked out again. They may be only the first few."""


def load_suite(name: str) -> Suite:
    """A frozen suite, by its id, such as `large-v2`. A name alone means its `-v1`."""
    return _load(suite_id(name))


@functools.cache
def _load(name: str) -> Suite:
    with _module_of(name).FORMAT.reading(_path_of(name)) as content:
        suite = _module_of(name).suite_from(name, content)
        if suite.checksum != checksum(suite, content):
            raise InputError("the checksum does not match: the file is damaged, so reinstall")
        return suite


def content_of(name: str) -> Content:
    with _module_of(name).FORMAT.reading(_path_of(name)) as content:
        return content


def build_suite(name: str, folder: Path, jobs: int | None) -> Path:
    name, module = suite_id(name), _module_of(name)
    content = {"checksum": "", "id": name, **module.compute(name, jobs)}
    content["checksum"] = checksum(module.suite_from(name, content), content)
    module.FORMAT.write(_path_of(name, folder), content)
    return _path_of(name, folder)


def verify_suite(name: str, jobs: int | None, count: int | None = None) -> list[str]:
    """Check the first `count` stored values, or all. Returns a line for each that is wrong."""
    suite = load_suite(name)
    first = replace(suite, networks=suite.networks[:count])
    found = _module_of(name).recheck(first, content_of(name), jobs)
    return [
        f"{suite.id}, network {index}: stored {known}, recomputed {again}"
        for index, (known, again) in enumerate(zip(suite.references, found, strict=False))
        if not np.allclose(
            np.array(again, float), np.array(known, float), TOLERANCE, 0, equal_nan=True
        )
    ]


def suite_id(name: str) -> str:
    if isinstance(name, str) and f"{name}-v1" in SUITES:
        return f"{name}-v1"
    return one_of("suite", name, SUITES)


def scenario_of(name: str) -> str:
    """The scenario that a suite's id begins with."""
    return max((scenario for scenario in SCENARIOS if name.startswith(f"{scenario}-")), key=len)


def _module_of(name: str) -> SuiteModule:
    return cast(SuiteModule, importlib.import_module(SUITES[suite_id(name)]))


def _path_of(name: str, folder: Path | None = None) -> Path:
    return (folder or FOLDER) / f"{suite_id(name)}.json"


def draw_networks(name: str) -> list[Network]:
    """The frozen networks of the scenario of this name, which all its revisions share."""
    scenario, like = get_scenario(name), get_scenario(name).sample(0)
    places = iter(_positions(name) / _STEPS_PER_METRE)
    placed = get_scenario(
        scenario, layout=lambda _: (next(places), np.asarray(like.sink_positions), like.cluster)
    )
    rng = np.random.default_rng(0)  # `sample` wants one, but nothing here is left to chance
    return [placed.sample(rng) for _ in range(SIZES[name])]


def checksum(suite: Suite, content: Content) -> str:
    """SHA-256 over the positions, the radio model, any traffic and every stored value."""
    name = scenario_of(suite.id)
    model = ("clusters", "slots", "pitch", "snr_db", "exponent", "threshold_db")
    stored = {key: value for key, value in content.items() if key != "checksum"} | suite.digests()
    described = json.dumps(
        [[getattr(SCENARIOS[name], key) for key in model], stored], sort_keys=True
    )
    return hashlib.sha256(_positions(name).astype("<i8").tobytes() + described.encode()).hexdigest()


def digest_of(networks: Sequence[Network]) -> str:
    digest = hashlib.sha256()
    for net in networks:
        for part in (net.snr, net.candidates, net.is_fixed, net.weights, [net.threshold_db]):
            digest.update(np.asarray(part, "<f8").tobytes())
    return digest.hexdigest()


def hashed_uniforms(label: str, count: int) -> Floats:
    """Numbers between 0 and 1, from SHAKE-256 of the label."""
    words = np.frombuffer(hashlib.shake_256(label.encode()).digest(8 * count), "<u8")
    return ((words >> np.uint64(12)) + 0.5) / 2**52


def _positions(name: str) -> Ints:
    """(networks, nodes, 2), in steps."""
    scenario = get_scenario(name)
    like = scenario.sample(0)
    centres = np.asarray(like.sink_positions)[like.cluster]
    normals = _normals(f"tdma-gym/{name}-v1", SIZES[name] * like.nodes)
    metres = centres + scenario.spread * normals.reshape(SIZES[name], like.nodes, 2)
    return np.rint(metres * _STEPS_PER_METRE).astype(np.int64)


def _normals(label: str, pairs: int) -> Floats:
    """Box and Muller's transform, on the bits of a hash."""
    first, second = hashed_uniforms(label, 2 * pairs).reshape(pairs, 2).T
    angle = 2 * np.pi * second
    return np.sqrt(-2 * np.log(first))[:, None] * np.stack([np.cos(angle), np.sin(angle)], axis=1)
