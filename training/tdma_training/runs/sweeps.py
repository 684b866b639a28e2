"""Sweeps over scenarios and seeds, whose finished pieces are kept."""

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
from tdma_training.config import TrainConfig
from tdma_training.runs.folder import RunFolder

SWEEP = Format("tdma-gym-sweep", 1)
PIECE = Format("tdma-gym-sweep-piece", 1)
_SETTINGS = "sweep.json"
PROBLEM = ("traffic", "objective", "links", "link_delay")  # the settings that are not of training
Row = dict[str, Any]


class SweepPiece(NamedTuple):
    job: str  # solve, evaluate or train
    scenario: str
    seed: int
    settings: dict[str, Any]
    folder: Path

    @property
    def path(self) -> Path:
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
    """Run the pieces that are not in `folder` yet, and write all their rows to summary.csv."""
    pieces = [
        SweepPiece(job, scenario, seed, settings, Path(os.path.abspath(folder)))
        for scenario in dict.fromkeys(scenarios)
        for seed in dict.fromkeys(seeds)
    ]
    _claim(folder, {"task": job, "settings": json.loads(json.dumps(settings))})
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
    return "-".join(filter(None, [scenario, pattern]))


def baselines_in(folder: Path) -> list[str] | None:
    """Those of the sweep that was begun in this folder, if any."""
    if not (folder / _SETTINGS).exists():
        return None
    with SWEEP.reading(folder / _SETTINGS) as content:
        return content["settings"].get("baselines")


def runs_in(folder: Path) -> dict[str, list[RunFolder]]:
    """Each scenario's runs that have a log so far. There are none if the folder is not a sweep."""
    runs: dict[str, list[RunFolder]] = {}
    if (folder / _SETTINGS).exists():
        for scenario, seed in _pieces_in(folder, suffix=""):
            run = RunFolder(folder / f"{scenario}-{seed}")
            if run.log.exists():
                runs.setdefault(scenario, []).append(run)
    return runs


def runs_to_score(folder: FilePath) -> dict[str, list[Path]]:
    """Return each scenario's run folders, for scoring. There are none if this is not a sweep.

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
    """Every piece's scenario and seed: an earlier command may have had others than this one."""
    pieces = []
    for path in folder.iterdir():
        parts = re.fullmatch(rf"(?P<scenario>.+)-(?P<seed>\d+){re.escape(suffix)}", path.name)
        if parts and parts["scenario"] in SCENARIOS:
            pieces.append((parts["scenario"], int(parts["seed"])))
    return sorted(pieces)


def _claim(folder: Path, wanted: dict[str, Any]) -> None:
    """Pieces made with other settings must never be mixed in."""
    path = folder / _SETTINGS
    if not path.exists():
        if folder.is_dir() and any(folder.iterdir()):
            raise InputError(f"{folder} is not empty, and holds no sweep")
    elif len(list(folder.iterdir())) > 1:  # with nothing done yet, the settings may still change
        with SWEEP.reading(path) as content:
            before, now = ({"task": p["task"], **p["settings"]} for p in (content, wanted))
            before = dict.fromkeys(PROBLEM) | before  # a sweep names only those that it has
            changed = [name for name in before if before[name] != now.get(name)]
            if changed:
                name = changed[0]
                raise InputError(f"its {name} is {before[name]!r}, not {now.get(name)!r}")
    SWEEP.write(path, wanted)


def _run_piece(piece: SweepPiece) -> dict[str, Any]:
    return _JOBS[piece.job](piece, **piece.settings)


def _solve(piece: SweepPiece, method: str, count: int, time_limit: float) -> dict[str, Any]:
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
    def filled(text: str) -> str:
        return text.replace("{scenario}", piece.scenario).replace("{seed}", str(piece.seed))

    named = {name: list(map(filled, texts)) for name, texts in parse_policies(policies).items()}
    board = score(named or None, suite_name(piece.scenario, traffic), seed=piece.seed, **arguments)
    return {"rows": board.summary(), "scores": json.loads(board.to_json())}


def _train(piece: SweepPiece, device: str, **settings: Any) -> dict[str, Any]:
    from tdma_training.runs.trainer import resume, train  # a sweep of scores needs no PyTorch

    files = RunFolder(piece.path.with_suffix(""))
    if files.config.exists():  # its worker, or the whole sweep, was stopped
        resume(files.path, device=device, progress=False)
    else:
        problem = {name: settings.pop(name) for name in PROBLEM if name in settings}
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
