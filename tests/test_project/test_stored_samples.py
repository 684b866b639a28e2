"""Files that a release wrote must open in every later one. Add samples; never rewrite them."""

import json
import shutil

import pytest

from support import SAMPLES, cli
from tdma_baselines import Scoreboard, load_suite
from tdma_baselines.commands.reproduce import FIGURE_DATA
from tdma_gym import read_network, read_schedule
from tdma_training import LocalPolicy, load_policy, resume
from tdma_training.runs.checkpoints import load_checkpoint

NET = read_network(SAMPLES / "network-1.json")
SECOND = SAMPLES / "release-2"


def test_network():
    assert (NET.node_ids[0], NET.sink_ids, NET.slots) == ("001", ("north", "south"), 4)
    assert (dict(NET.fixed), NET.weights[2]) == ({1: (5, -1, 4, 6)}, 2)


@pytest.mark.parametrize("name", ["schedule-1.csv", "schedule-1.json"])
def test_schedule(name):
    stored = json.loads((SAMPLES / "schedule-1.json").read_text())["utility"]
    assert NET.utility(read_schedule(SAMPLES / name, NET)) == pytest.approx(stored, abs=1e-12)


@pytest.mark.parametrize("path", sorted(SAMPLES.rglob("scores-*.json")), ids=lambda path: path.name)
def test_scores(path):
    stored, board = json.loads(path.read_text()), Scoreboard.load(path)
    assert len(board.rows) == len(stored["rows"]) > 1
    has_optimum = not stored.get("traffic") or stored["references"][0][2]
    for row in stored["rows"]:
        names = ["utility", "gap_to_bound", "seconds", "deadlines_met", "worst_node_met"]
        for name in [*names, "gap_to_optimum"] if has_optimum else names:
            assert getattr(board[row["name"]], name) == pytest.approx(row.get(name)), name
    assert all(row.name in str(board) for row in board.rows)


@pytest.mark.parametrize("name", ["large-v2", "paper-retry-v1"])
def test_suites_stay_as_they_were_released(name):
    stored = json.loads((SECOND / f"{name}.json").read_text())
    suite = load_suite(name)
    assert suite.checksum == stored["checksum"]
    assert [known.bound for known in suite.references] == stored["bound"]


def test_run_on_a_table_of_traffic(tmp_path):
    shutil.copytree(SECOND / "run-local", tmp_path / "run")
    before = load_checkpoint(tmp_path / "run" / "latest.safetensors").standing.step
    assert isinstance(resume(tmp_path / "run", steps=before + 1), LocalPolicy)
    assert load_checkpoint(tmp_path / "run" / "latest.safetensors").standing.step == 2 * before


def test_sweep_on_traffic(tmp_path):
    shutil.copytree(SECOND / "sweep", tmp_path / "sweep")
    options = ["--traffic=retry", "--count=1", "--baselines=edf", "--seeds=0,1", "--jobs=1"]
    cli("sweep", "evaluate", *options, "--out", tmp_path / "sweep")
    summary = (tmp_path / "sweep" / "summary.csv").read_text()
    assert summary.startswith((SECOND / "sweep" / "summary.csv").read_text())
    assert len(summary.splitlines()) == 3


def test_a_sweep_of_the_usual_baselines_goes_on_with_those_that_it_had(tmp_path):
    options = ["--traffic=retry", "--count=1", "--jobs=1", "--out", tmp_path]
    cli("sweep", "evaluate", *options, "--baselines=max-weight,priced,fixed,edf,random,local-plan")
    assert "cyclic" not in cli("sweep", "evaluate", *options, "--seeds=0,1")


def test_run(tmp_path):
    """The sample was interrupted after the first of its three batches."""
    shutil.copytree(SAMPLES / "run-1", tmp_path / "run")
    assert NET.utility(load_policy(tmp_path / "run").schedule(NET)) > 0
    assert load_checkpoint(tmp_path / "run" / "latest.safetensors").standing.step == 96
    resume(tmp_path / "run")
    assert load_checkpoint(tmp_path / "run" / "latest.safetensors").standing.step == 288


def test_sweep(tmp_path):
    shutil.copytree(SAMPLES / "sweep-1", tmp_path / "sweep")
    cli(
        "sweep",
        "solve",
        "--scenario=small",
        "--count=2",
        "--seeds=0,1",
        "--out",
        tmp_path / "sweep",
    )
    summary = (tmp_path / "sweep" / "summary.csv").read_text()
    assert summary.startswith((SAMPLES / "sweep-1" / "summary.csv").read_text())
    assert len(summary.splitlines()) == 3


def test_figure_data():
    with FIGURE_DATA.reading(SAMPLES / "figure-data-1.json") as content:
        assert len(content["values"]["R/2 optimised"]) == 20


def test_a_run_of_a_class_that_it_names(tmp_path):
    shutil.copytree(SAMPLES / "run-3", tmp_path / "run")
    assert len(load_policy(tmp_path / "run").module.rounds) == 1
    resume(tmp_path / "run", steps=768)
    assert load_checkpoint(tmp_path / "run" / "latest.safetensors").standing.step == 768
