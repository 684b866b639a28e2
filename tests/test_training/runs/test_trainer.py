import csv
import json
import shlex
import shutil
import signal
import subprocess
import sys
import time

import pytest
import torch

from support import EXAMPLES, SAMPLES, cli, outside_data
from tdma_baselines import score
from tdma_gym import InputError, Scenario, get_scenario
from tdma_training import TrainConfig, load_policy, resume, train
from tdma_training.frames.task import FrameTask
from tdma_training.mixtures import Variety
from tdma_training.runs.checkpoints import load_checkpoint
from tdma_training.runs.folder import RunFolder

TINY = {"episodes": 8, "minibatch": 48, "rounds": 2, "validation_networks": 8, "validate_every": 2}
OPTIONS = [f"--{name.replace('_', '-')}={value}" for name, value in TINY.items()]
BATCH = 8 * 12


def log_of(folder):
    return list(csv.DictReader((folder / "log.csv").read_text().splitlines()))


def assert_same_end(one, other):
    ours, theirs = (load_checkpoint(folder / "latest.safetensors") for folder in (one, other))
    assert ours.standing.step == theirs.standing.step
    torch.testing.assert_close(
        ours.network.state_dict(), theirs.network.state_dict(), rtol=0, atol=0
    )
    torch.testing.assert_close(ours.moments, theirs.moments, rtol=0, atol=0)


@pytest.mark.slow
def test_training_learns(tmp_path):
    config = TrainConfig(steps=20_000, validate_every=3, validation_networks=64)
    policy = train(tmp_path, "paper", config, progress=False)
    gaps = [float(row["validation_gap"]) for row in log_of(tmp_path)]
    assert score(policy, "paper", count=200, baselines=[]).rows[0].gap_to_optimum < 0.05
    assert min(gaps) < gaps[0] / 2
    assert load_checkpoint(tmp_path / "best.safetensors").standing.best_gap == pytest.approx(
        min(gaps), rel=1e-4
    )


def test_a_run_folder_holds_everything(tmp_path):
    cli(
        "train",
        "--scenario=small",
        "--steps=200",
        "--seed=3",
        "--tensorboard",
        "--out",
        tmp_path,
        *OPTIONS,
    )
    assert {path.name for path in tmp_path.iterdir()} == {
        *("config.json", "log.csv", "curve.png", "tensorboard"),
        *("best.safetensors", "latest.safetensors"),
    }
    config = json.loads((tmp_path / "config.json").read_text())
    assert (config["settings"]["seed"], config["versions"]["torch"]) == (3, torch.__version__)
    assert [row["step"] for row in log_of(tmp_path)] == ["0", "192", "288"]
    assert b"validation/gap" in next((tmp_path / "tensorboard").iterdir()).read_bytes()


def train_until_ctrl_c(folder, source, config, batches):
    model = FrameTask.model

    def interrupting(self, architecture, network, batch, rng):
        if batch == batches - 1:
            signal.raise_signal(signal.SIGINT)
        return model(self, architecture, network, batch, rng)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(FrameTask, "model", interrupting)
        with pytest.raises(KeyboardInterrupt):
            train(folder, source, config)
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize(
    ("settings", "others"),
    [
        ({"masked": False}, []),
        ({}, [Variety(clusters=(2, 4), slots=(2, 4)), "small"]),
        ({"policy": "whole-frame", "episodes": BATCH, "observation_error_db": 1}, ["small"]),
    ],
)
def test_after_ctrl_c_a_resumed_run_equals_an_unbroken_one(tmp_path, settings, others):
    source = [get_scenario("small", nodes=[3, 2, 4], shadowing_db=2), *others]
    config = TrainConfig(steps=6 * BATCH, **TINY | settings)
    train(tmp_path / "whole", source, config)
    train_until_ctrl_c(tmp_path / "broken", source, config, batches=4)
    assert load_checkpoint(tmp_path / "broken" / "latest.safetensors").standing.batches == 4
    resume(tmp_path / "broken")
    assert_same_end(tmp_path / "whole", tmp_path / "broken")
    rates = [float(row["learning_rate"]) for row in log_of(tmp_path / "broken")[1:]]
    assert rates == sorted(set(rates), reverse=True)


@pytest.mark.slow
def test_after_a_kill_a_resumed_run_equals_an_unbroken_one(tmp_path):
    arguments = ["train", "--scenario=small", f"--steps={12 * BATCH}", *OPTIONS, "--out"]
    cli(*arguments, tmp_path / "whole")
    with subprocess.Popen(
        [sys.executable, "-m", "tdma_gym", *arguments, tmp_path / "killed"]
    ) as run:
        while run.poll() is None and not (tmp_path / "killed" / "latest.safetensors").exists():
            time.sleep(0.01)
        run.kill()
    assert load_checkpoint(tmp_path / "killed" / "latest.safetensors").standing.step < 12 * BATCH
    cli("train", "--resume", tmp_path / "killed")
    assert_same_end(tmp_path / "whole", tmp_path / "killed")
    assert len(log_of(tmp_path / "killed")) == len(log_of(tmp_path / "whole"))


def test_a_run_is_never_overwritten_unasked(tmp_path):
    arguments = ["train", "--steps=0", "--out", tmp_path, *OPTIONS]
    (tmp_path / "notes.txt").write_text("mine")
    cli(*arguments)
    first = (tmp_path / "best.safetensors").read_bytes()
    assert "--overwrite" in cli(*arguments, "--seed=1", fails=True)
    assert "'nowhere'" in cli(*arguments, "--overwrite", "--device=nowhere", fails=True)
    assert "--seed cannot go" in cli("train", "--resume", tmp_path, "--seed=5", fails=True)
    assert (tmp_path / "best.safetensors").read_bytes() == first
    cli(*arguments, "--seed=1", "--overwrite", "--device=auto")
    assert (tmp_path / "best.safetensors").read_bytes() != first
    assert (tmp_path / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize("public", [False, True])
def test_training_on_a_file(tmp_path, public):
    path = outside_data("deployments/intel_lab.txt") if public else EXAMPLES / "corridor-links.csv"
    network = ["--network", path, "--clusters", 6 if public else 2]
    cli("train", *network, "--steps=100", "--reward=sampled", "--out", tmp_path, *OPTIONS)
    hint = shlex.split(cli("train", "--resume", tmp_path).partition("tdma-gym")[2])
    rows = json.loads(cli(*hint, "--json", "--baselines=none"))["rows"]
    best = min(float(row["validation_gap"]) for row in log_of(tmp_path))
    assert rows[0]["gap_to_optimum"] == pytest.approx(best, abs=1e-6)


def test_a_finished_run_says_so_and_can_be_extended(tmp_path, capsys):
    train(tmp_path, "small", TrainConfig(steps=2 * BATCH, **TINY), progress=False)
    latest = (tmp_path / "latest.safetensors").read_bytes()
    resume(tmp_path)
    assert "finished, after 192 steps" in capsys.readouterr().err
    assert "must be above" in cli("train", "--resume", tmp_path, "--steps=100", fails=True)
    assert (tmp_path / "latest.safetensors").read_bytes() == latest
    assert "--suite small" in cli("train", "--resume", tmp_path, f"--steps={4 * BATCH}")
    assert [row["step"] for row in log_of(tmp_path)] == ["0", "192", "384"]
    assert float(log_of(tmp_path)[-1]["learning_rate"]) == pytest.approx(0.005 / 4)
    assert RunFolder(tmp_path).read_config().steps == 4 * BATCH


def test_a_run_starts_from_shipped_weights_or_another_run(tmp_path):
    first, second = tmp_path / "first", tmp_path / "second"
    copy = train(first, "small", TrainConfig(steps=0, start_from="ppo", validation_networks=4))
    torch.testing.assert_close(copy.module.state_dict(), load_policy("ppo").module.state_dict())
    arguments = [
        "train",
        "--scenario=small",
        "--steps=1",
        "--episodes=4",
        "--validation-networks=4",
    ]
    cli(*arguments, "--start-from", SAMPLES / "run-1", "--out", second)
    assert RunFolder(second).read_config().rounds == 2
    before, after = load_policy(SAMPLES / "run-1"), load_checkpoint(second / "latest.safetensors")
    assert 0 < (after.network.revise - before.module.revise).abs().max() < 0.0051  # one Adam step
    again = [*arguments, "--overwrite", "--out", second]
    assert "width 16, not 8" in cli(*again, "--start-from=ppo", "--width=8", fails=True)
    assert "starts from" in cli(*again, "--start-from", second, fails=True)
    assert "unknown policy 'mlp'" in cli(*again, "--policy=mlp", fails=True)
    assert (second / "best.safetensors").exists()


def test_a_stored_run_of_version_2_goes_on(tmp_path):
    """The sample, a whole-frame policy on a mixture, was interrupted after one of three batches."""
    shutil.copytree(SAMPLES / "run-2", tmp_path / "run")
    assert load_checkpoint(tmp_path / "run" / "latest.safetensors").standing.step == 8
    resume(tmp_path / "run")
    assert load_checkpoint(tmp_path / "run" / "latest.safetensors").standing.batches == 3


def test_a_scenario_with_functions_must_be_passed_again(tmp_path):
    source = Scenario(clusters=2, path_loss=lambda distance: 9 / (distance + 0.1))
    train(tmp_path, source, TrainConfig(steps=1, **TINY))
    with pytest.raises(InputError, match=r"pass it to resume\(\)"):
        resume(tmp_path)
    assert resume(tmp_path, source).name == str(tmp_path)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda data: data[:-9], "damaged checkpoint"),
        (lambda data: b"", "damaged checkpoint"),
        (lambda data: data[:-1] + bytes([data[-1] ^ 1]), "checksum"),
        (lambda data: data.replace(b'version\\": 1', b'version\\": 9'), "version 9 .* upgrade"),
        (lambda data: data.replace(b'width\\": 16', b'width\\": 17'), "do not fit"),
    ],
)
def test_a_damaged_or_newer_checkpoint_is_named(tmp_path, damage, cause):
    shutil.copytree(SAMPLES / "run-1", tmp_path / "run")
    best = tmp_path / "run" / "best.safetensors"
    best.write_bytes(damage(best.read_bytes()))
    with pytest.raises(InputError, match=rf"best\.safetensors: .*{cause}"):
        load_policy(tmp_path / "run")
