"""The files of a training run."""

import csv
import dataclasses
import math
import platform
import shutil
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from tdma_gym.drawing.curves import Curve, draw_curves
from tdma_gym.drawing.figures import save_figure
from tdma_gym.errors import InputError
from tdma_gym.files.links import MAX_STORED_POWERS, read_links, write_links
from tdma_gym.files.networks import read_network, write_network
from tdma_gym.files.stored import Format, csv_text
from tdma_gym.files.tables.text import read_text
from tdma_gym.files.traffic import read_traffic, write_traffic
from tdma_gym.links.matrices import Links, check_links_size
from tdma_gym.links.sources import get_links
from tdma_gym.networks.network import Network
from tdma_gym.networks.scenarios import get_scenario
from tdma_gym.support.caller import option
from tdma_gym.support.paths import FilePath, naming, write_atomically
from tdma_gym.traffic.objectives import OBJECTIVES, TOTAL
from tdma_gym.traffic.packets import Traffic
from tdma_training.config import TrainConfig
from tdma_training.mixtures import VARIETIES, Source, Variety, parts_of
from tdma_training.traffic.sources import (
    CUSTOM,
    TABLE,
    TrainingProblem,
    describe_links,
    describe_load,
    loads_of,
    objectives_of,
)

RUN = Format("tdma-gym-run", 3)
AXES = {"steps": "step", "seconds": "seconds"}  # of a curve, and their columns in the log
_PACKAGES = ("tdma-gym", "torch", "stable-baselines3", "sb3-contrib", "gymnasium", "numpy", "numba")
_FUNCTIONS = ("layout", "path_loss")


class RunFolder:
    def __init__(self, path: FilePath) -> None:
        self.path = Path(path)
        self.config = self.path / "config.json"
        self.network = self.path / "network.json"
        self.traffic = self.path / "traffic.json"
        self.links = self.path / "links.json"
        self.log = self.path / "log.csv"
        self.curve = self.path / "curve.png"
        self.best = self.path / "best.safetensors"
        self.latest = self.path / "latest.safetensors"
        self.events = self.path / "tensorboard"

    def checkpoints(self) -> tuple[Path, Path]:
        return self.best.resolve(), self.latest.resolve()

    def make_room(self, overwrite: bool) -> None:
        """Make sure that no earlier run is in the way. Other files are left alone."""
        made = (self.latest, self.best, self.log, self.curve, self.events)
        # The config goes last, so that a folder that is half cleared still counts as a run.
        inputs = self.network, self.traffic, self.links
        present = [path for path in (*made, *inputs, self.config) if path.exists()]
        if present and not self.config.exists():
            raise InputError(
                f"{self.path} is not a run, but holds a {present[0].name}: use another"
            )
        if present and not overwrite:
            resume, replace = option("resume", python="resume()"), option("overwrite", True)
            raise InputError(
                f"{self.path} holds a run: {resume} continues it, {replace} replaces it"
            )
        if present:
            with RUN.reading(self.config):  # someone else's config.json is not ours to remove
                pass
        for path in present:
            if path.is_dir():
                shutil.rmtree(path)
            else:
                path.unlink()

    def write_config(self, problem: TrainingProblem, config: TrainConfig) -> None:
        source, traffic, objective = problem.source, problem.traffic, problem.objective
        links = get_links(problem.links)
        versions = {name: version(name) for name in _PACKAGES}
        loads = [] if traffic is None else loads_of(traffic)
        RUN.write(
            self.config,
            {
                "scenario": _describe(source),
                "traffic": [describe_load(load) for load in loads],
                "objective": [
                    one.described() if one else TOTAL for one in objectives_of(objective)
                ],
                "links": describe_links(links),
                "link_delay": int(problem.link_delay),
                "settings": dataclasses.asdict(config),
                "versions": {"python": platform.python_version(), **versions},
            },
        )
        if isinstance(source, Network):
            write_network(self.network, source)
            for load in loads:
                if isinstance(load, Traffic):
                    write_traffic(self.traffic, source, load)
            if isinstance(links, Links):
                write_links(self.links, source, links)

    def change_settings(self, config: TrainConfig) -> None:
        with RUN.reading(self.config) as content:
            changed = content | {"settings": dataclasses.asdict(config)}
        RUN.write(self.config, changed)

    def read_config(self) -> TrainConfig:
        """Version 1 lacks the newer settings, whose defaults are what it did."""
        with RUN.reading(self.config) as content:
            return TrainConfig(**content["settings"])

    def read_source(self) -> Source:
        with RUN.reading(self.config) as content:
            if content["scenario"] is not None:
                return _restore(content["scenario"])
        return read_network(self.network)

    def read_traffic(self) -> list[Any] | None:
        """None for a run on frames."""
        with RUN.reading(self.config) as content:
            described = list(content.get("traffic", ()))
        if CUSTOM in described:
            raise InputError(f"{self.path}: its traffic is code of your own: pass it to resume()")
        if TABLE in described:
            table = read_traffic(self.traffic, read_network(self.network))
            described[described.index(TABLE)] = table
        return described or None

    def read_objective(self) -> list[Any]:
        with RUN.reading(self.config) as content:
            described = list(content.get("objective", [TOTAL]))
        for one in described:
            if isinstance(one, str) and one not in OBJECTIVES and ":" not in one:
                raise InputError(
                    f"{self.path}: its objective, {one}, is your own: pass it to resume()"
                )
        return described

    def read_links(self) -> Any:
        with RUN.reading(self.config) as content:
            described = content.get("links")
        if described == CUSTOM:
            raise InputError(f"{self.path}: its links are code of your own: pass them to resume()")
        return (
            read_links(self.links, read_network(self.network)) if described == TABLE else described
        )

    def read_link_delay(self) -> int:
        with RUN.reading(self.config) as content:
            return content.get("link_delay", 0)

    def read_log(self, up_to_step: float = math.inf) -> list[dict[str, float]]:
        """Rows past the checkpoint come from work that was lost, and are dropped."""
        if not self.log.exists():
            return []
        with naming(self.log):
            lines = read_text(self.log)[0].splitlines()
            try:
                rows = [{k: float(v) for k, v in row.items() if v} for row in csv.DictReader(lines)]
                return [row for row in rows if row["step"] <= up_to_step]
            except (ValueError, TypeError, KeyError) as error:
                raise InputError(f"damaged log ({error}); remove it to resume without") from None

    def write_log(self, rows: list[dict[str, float]]) -> None:
        names = list(dict.fromkeys(name for row in rows for name in row))
        cells = [[_cell(row.get(name)) for name in names] for row in rows]
        write_atomically(self.log, csv_text([names, *cells]))

    def read_curve(self, against: str) -> Curve:
        if not self.config.exists():
            raise InputError(f"{self.path} is not the folder of a run, nor of a sweep with runs")
        rows = self.read_log()
        with naming(self.log):
            if not rows:
                raise InputError("the run has logged no checkpoint yet")
            curve = _curve(rows, against)
            if not np.isfinite(curve).all() or (np.diff(curve.spent) < 0).any():
                raise InputError(f"damaged log: every row needs a gap, and {against} that rise")
        return curve

    def validated_on(self) -> list[Any]:
        """What settles the validation instances. The seed does not."""
        files: list[Any] = [
            read_text(path)[0] for path in (self.traffic, self.links) if path.exists()
        ]
        if self.network.exists():
            files.append(read_network(self.network))  # not its text, whose notes may differ
        with RUN.reading(self.config) as content:
            count = content["settings"].get("validation_networks")
            problem = content.get("traffic", []), content.get("objective", [TOTAL])
            links = content.get("links"), content.get("link_delay", 0)
            return [content["scenario"], *problem, *links, count, *files]

    def draw_curve(self, rows: list[dict[str, float]]) -> None:
        name = self.path.resolve().name
        save_figure(self.curve, draw_curves({name: [_curve(rows, "steps")]}, "steps"))


def check_storable(problem: TrainingProblem) -> None:
    """Before an older run makes room for this one."""
    if isinstance(links := get_links(problem.links), Links):
        check_links_size(links.slots, len(links.snr[0]), links.snr.shape[2], MAX_STORED_POWERS)


def _curve(rows: list[dict[str, float]], against: str) -> Curve:
    columns = (AXES[against], "validation_gap")
    return Curve(*(np.array([row.get(name, np.nan) for row in rows]) for name in columns))


def _describe(source: Any) -> Any:
    """A source as JSON. A network has a file of its own, and functions cannot be stored."""
    if isinstance(source, Network):
        return None
    if isinstance(source, list | tuple):
        return [_describe(part) for part in source]
    if isinstance(source, str) and source not in VARIETIES:
        return source
    part: Any = parts_of(source)[0]
    values = {field.name: getattr(part, field.name) for field in dataclasses.fields(part)}
    plain = {k: "custom" if callable(v) else np.asarray(v).tolist() for k, v in values.items()}
    return {"variety": plain} if isinstance(part, Variety) else plain


def _restore(described: Any) -> Any:
    if isinstance(described, list):
        return [_restore(part) for part in described]
    if isinstance(described, str):
        return described
    if "variety" in described:
        return Variety(**described["variety"])
    if any(described[name] for name in _FUNCTIONS):
        raise InputError("its scenario has functions of your own: pass it to resume()")
    return get_scenario(**described)


def _cell(value: float | None) -> float | None:
    if value is None:
        return None
    return int(value) if float(value).is_integer() else float(f"{value:.6g}")
