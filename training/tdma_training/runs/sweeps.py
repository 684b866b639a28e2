"""Sweeps, which do one job for each of several scenarios and seeds.

The work for one scenario and seed is a *piece*. A sweep's folder has sweep.json with the settings,
a file such as paper-0.json for each finished piece, and summary.csv with all their rows. A piece
that trains has a run folder too, such as paper-0.
"""

import json
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tdma_baselines import score, solve_many
from tdma_baselines.commands.shared_options import parse_policies
from tdma_baselines.workers import fan_out
from tdma_gym.cli.console import say
from tdma_gym.errors import InputError
from tdma_gym.files.stored import Format, csv_text
from tdma_gym.networks.scenarios import SCENARIOS, get_scenario
from tdma_gym.support.paths import FilePath, write_atomically
from tdma_gym.traffic.instance import OPTIONAL_PARTS
from tdma_training.config import TrainConfig
from tdma_training.runs.folder import RunFolder

SWEEP = Format("tdma-gym-sweep", 1)
PIECE = Format("tdma-gym-sweep-piece", 1)
_SETTINGS = "sweep.json"
# The settings that say what is trained on. A sweep stores only those of them that were given.
PROBLEM_SETTINGS = ("traffic", *OPTIONAL_PARTS)
Row = dict[str, Any]  # of summary.csv


class SweepPiece(NamedTuple):
    """The work of a sweep for one scenario and one seed."""

    job: str  # solve, evaluate or train
    scenario: str
    seed: int
    settings: dict[str, Any]
    folder: Path

    @property
    def path(self) -> Path:
        """The JSON file that holds the finished results for this scenario and seed."""
        return self.folder / f"{self.scenario}-{self.seed}.json"


def run_sweep(
    job: str,
    folder: Path,
    scenarios: Sequence[str],
    seeds: Sequence[int],
    settings: dict[str, Any],
    jobs: int | None,
    dask: str | None,
) -> list[Row]:
    """Do a job for each scenario and seed that has no results in `folder` yet.

    It returns the rows of all the results there, earlier ones too, and writes them to summary.csv.
    It raises `InputError` if the folder is neither empty nor a sweep's, or holds work that was done
    with other settings.

    Args:
        job: "solve", "evaluate" or "train".
        settings: The job's keywords, which JSON must be able to store.
        jobs, dask: Where the work runs, as in `fan_out`.
    """
    pieces = [
        SweepPiece(job, scenario, seed, settings, Path(os.path.abspath(folder)))
        for scenario in dict.fromkeys(scenarios)
        for seed in dict.fromkeys(seeds)
    ]
    _claim_folder(folder, {"task": job, "settings": json.loads(json.dumps(settings))})
    waiting = [piece for piece in pieces if not piece.path.exists()]
    say(f"{len(pieces) - len(waiting)} of {len(pieces)} pieces are done already.")
    if waiting:
        names = [f"piece {piece.path.stem}" for piece in waiting]
        for index, content in fan_out(_run_piece, waiting, jobs, dask, job, names):
            PIECE.write(waiting[index].path, content)
    rows = []
    for scenario, seed in _pieces_in(folder, suffix=".json"):
        with PIECE.reading(SweepPiece(job, scenario, seed, settings, folder).path) as content:
            rows += [{"scenario": scenario, "seed": seed, **row} for row in content["rows"]]
    table = [[*rows[0], "format"], *([*row.values(), SWEEP] for row in rows)]
    write_atomically(folder / "summary.csv", csv_text(table))
    return rows


def suite_name(scenario: str, pattern: str | None) -> str:
    """Return a suite's name: `scenario-pattern` for a pattern of traffic, or else `scenario`."""
    return "-".join(filter(None, [scenario, pattern]))


def baselines_in(folder: Path) -> list[str] | None:
    """Return the baselines of the sweep that was begun in this folder, or None if there is none."""
    if not (folder / _SETTINGS).exists():
        return None
    with SWEEP.reading(folder / _SETTINGS) as content:
        return content["settings"].get("baselines")


def runs_in(folder: Path) -> dict[str, list[RunFolder]]:
    """Return by scenario the runs in a sweep's folder that have a log, or {} if it is no sweep."""
    runs: dict[str, list[RunFolder]] = {}
    if (folder / _SETTINGS).exists():
        for scenario, seed in _pieces_in(folder, suffix=""):
            run = RunFolder(folder / f"{scenario}-{seed}")
            if run.log.exists():
                runs.setdefault(scenario, []).append(run)
    return runs


def runs_to_score(folder: FilePath) -> dict[str, list[Path]]:
    """Return by scenario the run folders in a sweep's folder, or {} if it is no sweep.

    Raises:
        InputError: If the sweep did not train, or has a run that is not finished.
    """
    if not Path(folder, _SETTINGS).exists():
        return {}
    runs: dict[str, list[Path]] = {}
    finished = _pieces_in(Path(folder), suffix=".json")
    for scenario, seed in _pieces_in(Path(folder), suffix=""):
        run = Path(folder, f"{scenario}-{seed}")
        if (scenario, seed) not in finished:
            raise InputError(
                f"{run} is not finished: continue the sweep, or name the runs to score"
            )
        runs.setdefault(scenario, []).append(run)
    if not runs:
        raise InputError(f"{folder} is a sweep, but holds no run of training")
    return runs


def _pieces_in(folder: Path, suffix: str) -> list[tuple[str, int]]:
    """Return the sorted (scenario, seed) of each name such as paper-0 + `suffix` in a folder.

    Only known scenarios count. The suffix is ".json" to find a sweep's finished results, or "" to
    find its run folders.
    """
    pieces = []
    for path in folder.iterdir():
        parts = re.fullmatch(rf"(?P<scenario>.+)-(?P<seed>\d+){re.escape(suffix)}", path.name)
        if parts and parts["scenario"] in SCENARIOS:
            pieces.append((parts["scenario"], int(parts["seed"])))
    return sorted(pieces)


def _claim_folder(folder: Path, wanted: dict[str, Any]) -> None:
    """Write the wanted job and settings to sweep.json.

    Raises:
        InputError: If the folder is neither empty nor a sweep's, or holds work that was done with
            other settings.
    """
    path = folder / _SETTINGS
    if not path.exists():
        if folder.is_dir() and any(folder.iterdir()):
            raise InputError(f"{folder} is not empty, and holds no sweep")
    elif len(list(folder.iterdir())) > 1:  # with nothing done yet, the settings may still change
        with SWEEP.reading(path) as content:
            _check_same_settings(content, wanted)
    SWEEP.write(path, wanted)


def _check_same_settings(stored: dict[str, Any], wanted: dict[str, Any]) -> None:
    """Raise `InputError` at the first job or setting of a stored sweep that `wanted` changes.

    Both are contents of sweep.json. A setting that only `wanted` has is ignored, unless it says
    what is trained on, as `traffic` does.
    """
    before = {**dict.fromkeys(PROBLEM_SETTINGS), "task": stored["task"], **stored["settings"]}
    now = {"task": wanted["task"], **wanted["settings"]}
    for name, value in before.items():
        if value != now.get(name):
            raise InputError(f"its {name} is {value!r}, not {now.get(name)!r}")


def _run_piece(piece: SweepPiece) -> dict[str, Any]:
    """Solve, evaluate or train for one scenario and seed of a sweep, and return the results.

    They are the content of a JSON file, with the rows for summary.csv under "rows".
    """
    return _JOBS[piece.job](piece, **piece.settings)


def _solve(piece: SweepPiece, method: str, count: int, time_limit: float) -> dict[str, Any]:
    """Draw and solve `count` networks for one scenario and seed of a sweep, and return the results.

    They are each network's utility, bound, gap, optimality and schedule, and under "rows" one row
    with the means of the first four.
    """
    rng = np.random.default_rng(piece.seed)
    networks = [get_scenario(piece.scenario).sample(rng) for _ in range(count)]
    solutions = solve_many(networks, method, time_limit, piece.seed, jobs=1, progress=False)
    fields = ("utility", "bound", "gap", "optimal")
    values = {name: [getattr(solution, name) for solution in solutions] for name in fields}
    means = {name: float(np.mean(listed)) for name, listed in values.items()}
    schedules = [solution.schedule.tolist() for solution in solutions]
    return {"rows": [{"method": method, **means}], **values, "schedule": schedules}


def _evaluate(
    piece: SweepPiece, policies: Sequence[str], traffic: str | None = None, **arguments: Any
) -> dict[str, Any]:
    """Score policies for one scenario and seed of a sweep, and return the summary and the scores.

    The suite is the scenario's, for frames or for this `traffic`. `{scenario}` and `{seed}` in a
    policy's name are filled in, and `arguments` go to `score`.
    """

    def filled(text: str) -> str:
        """Return a policy's name with `{scenario}` and `{seed}` replaced by those being scored."""
        return text.replace("{scenario}", piece.scenario).replace("{seed}", str(piece.seed))

    named = {name: list(map(filled, texts)) for name, texts in parse_policies(policies).items()}
    board = score(named or None, suite_name(piece.scenario, traffic), seed=piece.seed, **arguments)
    return {"rows": board.summary(), "scores": json.loads(board.to_json())}


def _train(piece: SweepPiece, device: str, **settings: Any) -> dict[str, Any]:
    """Train for one scenario and seed of a sweep, and return a row on the best checkpoint.

    The row is in a list under "rows". A run that was begun already is resumed with its stored
    settings, and `settings` is then ignored.
    """
    from tdma_training.runs.trainer import resume, train  # a sweep of scores needs no PyTorch

    files = RunFolder(piece.path.with_suffix(""))
    if files.config.exists():  # its worker, or the whole sweep, was stopped
        resume(files.path, device=device, progress=False)
    else:
        problem = {name: settings.pop(name) for name in PROBLEM_SETTINGS if name in settings}
        config = TrainConfig(seed=piece.seed, **settings)
        train(files.path, piece.scenario, config, device=device, progress=False, **problem)
    best = min(files.read_log(), key=lambda row: row["validation_gap"])
    row = {"best_step": int(best["step"]), "validation_gap": best["validation_gap"]}
    return {"rows": [{"run": files.path.name, **row}]}


_JOBS: dict[str, Callable[..., dict[str, Any]]] = {
    "solve": _solve,
    "evaluate": _evaluate,
    "train": _train,
}
