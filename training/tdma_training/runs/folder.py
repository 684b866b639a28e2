"""The files of a training run: what it trains on, its settings, its log and its checkpoints."""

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
from tdma_gym.networks.network import Network
from tdma_gym.networks.scenarios import get_scenario
from tdma_gym.support.caller import option
from tdma_gym.support.paths import FilePath, naming, write_atomically
from tdma_gym.traffic.instance import IN_OWN_FILE, InstanceRecipe
from tdma_gym.traffic.objectives import OBJECTIVES
from tdma_gym.traffic.packets import Traffic
from tdma_training.config import TrainConfig
from tdma_training.mixtures import VARIETIES, Source, Variety, parts_of
from tdma_training.traffic.sources import CUSTOM, TrainingProblem, describe_load, describe_recipes

LogRow = dict[str, float]  # what was logged at one checkpoint, by the names of the columns

RUN = Format("tdma-gym-run", 3)
AXES = {"steps": "step", "seconds": "seconds"}  # of a curve, and their columns in the log
_PACKAGES = ("tdma-gym", "torch", "stable-baselines3", "sb3-contrib", "gymnasium", "numpy", "numba")
_SCENARIO_FUNCTIONS = ("layout", "path_loss")  # the fields of a scenario that may hold code


class RunFolder:
    """The folder of one training run, which need not exist yet. Its attributes are paths.

    Attributes:
        config: What the run trains on, its settings, and the versions that made it.
        network, traffic, links: The one network, its packets and its links, if the run has those.
        log, curve: A row for each checkpoint, and the picture of their validation gaps.
        best, latest: The checkpoint with the least validation gap, and the one to resume from.
        events: The folder of TensorBoard's events.
    """

    def __init__(self, path: FilePath) -> None:
        """Work out the paths of the run's files in this folder, without touching the disk."""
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
        """Return the resolved paths of the best and the latest checkpoint."""
        return self.best.resolve(), self.latest.resolve()

    def make_room(self, overwrite: bool) -> None:
        """Remove an earlier run's files if `overwrite`, or else raise `InputError` on finding any.

        Even with `overwrite`, it raises if such files come without a run's valid config.json. Other
        files in the folder are left alone.
        """
        made = (self.latest, self.best, self.log, self.curve, self.events)
        inputs = (self.network, self.traffic, self.links)
        # The config goes last, so that a folder that is half cleared still counts as a run.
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
        """Write config.json, and the files of the run's own network, packets and links, if any."""
        source, loads = problem.source, problem.loads()
        versions = {name: version(name) for name in _PACKAGES}
        RUN.write(
            self.config,
            {
                "scenario": _describe_source(source),
                "traffic": [describe_load(load) for load in loads],
                **describe_recipes(problem.recipes),
                "settings": dataclasses.asdict(config),
                "versions": {"python": platform.python_version(), **versions},
            },
        )
        if isinstance(source, Network):
            write_network(self.network, source)
            for load in loads:
                if isinstance(load, Traffic):
                    write_traffic(self.traffic, source, load)
            if isinstance(problem.links, Links):
                write_links(self.links, source, problem.links)

    def change_settings(self, config: TrainConfig) -> None:
        """Replace the settings in config.json, and keep all else that it holds."""
        with RUN.reading(self.config) as content:
            changed = content | {"settings": dataclasses.asdict(config)}
        RUN.write(self.config, changed)

    def read_config(self) -> TrainConfig:
        """Return the run's settings. Those that an older run lacks default to what it did."""
        with RUN.reading(self.config) as content:
            return TrainConfig(**content["settings"])

    def read_problem(self, **replacements: Any) -> TrainingProblem:
        """Return what the run trains on.

        Args:
            replacements: Keywords of `train` to use in place of the stored ones, unless None.

        Raises:
            InputError: If a part is a user's code, which a run cannot store, and is not replaced.
        """
        restorers = {
            "source": self._restore_source,
            "traffic": self._restore_traffic,
            "objective": self._restore_objectives,
            "links": self._restore_links,
        }
        keywords = self._described_problem()
        for name, described in keywords.items():
            if replacements.get(name) is not None:
                keywords[name] = replacements[name]
            elif name in restorers:
                keywords[name] = restorers[name](described)
        return TrainingProblem.of(**keywords)

    def _described_problem(self) -> dict[str, Any]:
        """Return the keywords of `train` from config.json, with defaults for an older run."""
        defaults = {"traffic": [], **describe_recipes([InstanceRecipe()])}
        with RUN.reading(self.config) as content:
            parts = {name: content.get(name, default) for name, default in defaults.items()}
            lists = {name: list(parts[name]) for name in ("traffic", "objective")}
            return {"source": content["scenario"], **parts, **lists}

    def _restore_source(self, described: Any) -> Source:
        """Return the scenarios that config.json describes, or for None the run's one network.

        Raises `InputError` if a scenario had functions of a user's own, which a run cannot store.
        """
        if described is None:
            return read_network(self.network)
        with RUN.reading(self.config):  # which blames that file for whatever is amiss
            return _restore_scenarios(described)

    def _restore_traffic(self, described: list[Any]) -> list[Any] | None:
        """Return the list of traffic in config.json, with any fixed packets read from their file.

        An empty list means frames, and gives None. Raises `InputError` if any of the traffic is a
        user's code, which a run cannot store.
        """
        if CUSTOM in described:
            raise InputError(f"{self.path}: its traffic is code of your own: pass it to resume()")
        loads = [
            read_traffic(self.traffic, read_network(self.network)) if load == IN_OWN_FILE else load
            for load in described
        ]
        return loads or None

    def _restore_objectives(self, described: list[Any]) -> list[Any]:
        """Return config.json's objectives unchanged, after checking the names among them.

        Raises `InputError` for a name that is neither one of ours nor of the form `module:name`.
        """
        for one in described:
            if isinstance(one, str) and one not in OBJECTIVES and ":" not in one:
                raise InputError(
                    f"{self.path}: its objective, {one}, is your own: pass it to resume()"
                )
        return described

    def _restore_links(self, described: Any) -> Any:
        """Return config.json's links as `get_links` takes them, read from their file if fixed.

        Raises `InputError` if they are a user's code, which a run cannot store.
        """
        if described == CUSTOM:
            raise InputError(f"{self.path}: its links are code of your own: pass them to resume()")
        if described == IN_OWN_FILE:
            return read_links(self.links, read_network(self.network))
        return described

    def read_log(self, up_to_step: float = math.inf) -> list[LogRow]:
        """Return the log's rows up to a step, or none if there is no log.

        Rows past the latest checkpoint come from work that was lost, so resuming leaves them out.
        Raises `InputError` if the log is damaged.
        """
        if not self.log.exists():
            return []
        with naming(self.log):
            lines = read_text(self.log)[0].splitlines()
            try:
                rows = [
                    {name: float(cell) for name, cell in row.items() if cell}
                    for row in csv.DictReader(lines)
                ]
                return [row for row in rows if row["step"] <= up_to_step]
            except (ValueError, TypeError, KeyError) as error:
                raise InputError(f"damaged log ({error}); remove it to resume without") from None

    def write_log(self, rows: list[LogRow]) -> None:
        """Write these rows as the whole log, with a column for every name that any of them has.

        Numbers that are not whole are rounded to six significant digits.
        """
        names = list(dict.fromkeys(name for row in rows for name in row))
        cells = [[_rounded_for_log(row.get(name)) for name in names] for row in rows]
        write_atomically(self.log, csv_text([names, *cells]))

    def read_curve(self, against: str) -> Curve:
        """Return the run's logged validation gaps, against "steps" or "seconds".

        Raises `InputError` if the folder is no run, or its log is empty or damaged.
        """
        if not self.config.exists():
            raise InputError(f"{self.path} is not the folder of a run, nor of a sweep with runs")
        rows = self.read_log()
        with naming(self.log):
            if not rows:
                raise InputError("the run has logged no checkpoint yet")
            curve = _curve_of(rows, against)
            if not np.isfinite(curve).all() or (np.diff(curve.spent) < 0).any():
                raise InputError(f"damaged log: every row needs a gap, and {against} that rise")
        return curve

    def validated_on(self) -> list[Any]:
        """Return all that settles the validation instances, so that runs can be compared on it.

        The seed is no part of that.
        """
        files: list[Any] = [
            read_text(path)[0] for path in (self.traffic, self.links) if path.exists()
        ]
        if self.network.exists():
            files.append(read_network(self.network))  # not its text, whose notes may differ
        with RUN.reading(self.config) as content:
            count = content["settings"].get("validation_networks")
        return [*self._described_problem().values(), count, *files]

    def draw_curve(self, rows: list[LogRow]) -> None:
        """Save the picture of these rows' validation gaps against their steps."""
        name = self.path.resolve().name
        save_figure(self.curve, draw_curves({name: [_curve_of(rows, "steps")]}, "steps"))


def check_storable(problem: TrainingProblem) -> None:
    """Raise `InputError` if the problem has fixed links that are too large for a run's folder."""
    if isinstance(links := problem.links, Links):
        _, nodes, clusters = links.snr.shape
        check_links_size(links.slots, nodes, clusters, MAX_STORED_POWERS)


def _curve_of(rows: list[LogRow], against: str) -> Curve:
    """Return the rows' validation gaps against "steps" or "seconds", with NaN where missing."""
    spent = np.array([row.get(AXES[against], np.nan) for row in rows])
    gaps = np.array([row.get("validation_gap", np.nan) for row in rows])
    return Curve(spent, gaps)


def _describe_source(source: Source) -> Any:
    """Return a run's scenarios for JSON, or None for a network, which has a file of its own.

    A function in a scenario cannot be stored, and is only marked as the user's own.
    """
    if isinstance(source, Network):
        return None
    if isinstance(source, list | tuple):
        return [_describe_source(part) for part in source]
    if isinstance(source, str) and source not in VARIETIES:
        return source
    part: Any = parts_of(source)[0]
    described = {}
    for field in dataclasses.fields(part):
        value = getattr(part, field.name)
        described[field.name] = CUSTOM if callable(value) else np.asarray(value).tolist()
    return {"variety": described} if isinstance(part, Variety) else described


def _restore_scenarios(described: Any) -> Any:
    """Return the scenario, variety, name or list of those that an entry of config.json describes.

    Raises `InputError` if a scenario had functions of a user's own, which a run cannot store.
    """
    if isinstance(described, list):
        return [_restore_scenarios(part) for part in described]
    if isinstance(described, str):
        return described
    if "variety" in described:
        return Variety(**described["variety"])
    if any(described[name] for name in _SCENARIO_FUNCTIONS):
        raise InputError("its scenario has functions of your own: pass it to resume()")
    return get_scenario(**described)


def _rounded_for_log(value: float | None) -> float | None:
    """Return a whole number exactly, any other to six significant digits, and None as it is."""
    if value is None:
        return None
    return int(value) if float(value).is_integer() else float(f"{value:.6g}")
