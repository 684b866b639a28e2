"""The patterns that the commands train on."""

import json
import shlex

import pytest

from support import EXAMPLES, cli
from tdma_baselines.commands import evaluate
from tdma_gym import get_pattern, read_network
from tdma_training.runs.folder import RunFolder

TINY = ["--steps=1", "--episodes=2", "--validation-networks=1", "--width=2", "--rounds=1"]
GREENHOUSE = EXAMPLES / "greenhouse.csv"


def patterns_of(folder):
    return list(map(get_pattern, RunFolder(folder).read_problem().traffic))


def test_an_option_goes_to_each_pattern_that_has_it_and_is_resumed(tmp_path):
    options = [
        "--pattern-option=periods=3,6",
        "--pattern-option=life=2",
        "--horizon=12",
        "--hidden",
    ]
    both = ["--traffic=sporadic", "--traffic=periodic"]
    printed = cli("train", "--scenario=small", *both, *options, *TINY, "--out", tmp_path)
    assert "since no suite has your options" in printed
    assert printed.endswith("--suite paper-sporadic\n")
    assert cli("train", "--resume", tmp_path, "--steps=500") == printed
    assert patterns_of(tmp_path) == [
        get_pattern("sporadic", life=2, horizon=12),
        get_pattern("periodic", periods=[3, 6], horizon=12, announced=False),
    ]


def test_the_printed_command_scores_on_the_pattern_of_training(tmp_path, monkeypatch):
    options = ["--traffic=sporadic", "--pattern-option=chance=0.1,0.2", "--announced"]
    printed = cli("train", "--network", GREENHOUSE, *options, *TINY, "--out", tmp_path)
    score, scored = evaluate.score, []

    def keep(policies, instances, **settings):
        scored.extend(instances)
        return score(policies, instances, **settings)

    monkeypatch.setattr(evaluate, "score", keep)
    words = shlex.split(printed.removeprefix("To score the run: tdma-gym"))
    cli(*words, "--episodes=1", "--baselines=none", "--jobs=1")
    pattern = get_pattern("sporadic", chance=[0.1, 0.2], announced=True)
    assert scored[0][1] == pattern.sample(read_network(GREENHOUSE), 0)


def test_a_sweep_keeps_its_options_and_draws_its_curves(tmp_path):
    sweep = ["sweep", "train", "--scenario=small", "--traffic=periodic", *TINY, "--jobs=1"]
    cli(*sweep, "--horizon=16", "--out", tmp_path / "short")
    assert patterns_of(tmp_path / "short" / "small-0") == [get_pattern("periodic", horizon=16)]
    assert (tmp_path / "short" / "curves.png").exists()
    assert "its traffic is" in cli(*sweep, "--out", tmp_path / "short", fails=True)
    cli(*sweep, "--out", tmp_path / "usual")
    stored = json.loads((tmp_path / "usual" / "sweep.json").read_text())
    assert stored["settings"]["traffic"] == ["periodic"]  # as a release wrote it


@pytest.mark.parametrize("command", [["train"], ["sweep", "train"]])
@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--horizon=9"], "--horizon describes traffic"),
        (["--pattern-option=life=3"], "--pattern-option describes traffic"),
        (["--traffic=retry", "--traffic=periodic", "--pattern-option=life=3"], "parameter 'life'"),
        (["--traffic=periodic", "--horizon=0"], "horizon"),
    ],
)
def test_options_that_nothing_takes_are_refused(command, words, cause, tmp_path):
    assert cause in cli(*command, *words, "--out", tmp_path / "run", fails=True)
    assert not (tmp_path / "run").exists()


def test_a_resumed_run_keeps_its_pattern(tmp_path):
    assert "cannot go with --resume" in cli("train", "--resume", tmp_path, "--hidden", fails=True)
