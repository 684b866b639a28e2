"""Training for a fair objective."""

import gymnasium
import numpy as np
import pytest
from sb3_contrib import MaskablePPO

from support import cli
from tdma_baselines import score
from tdma_gym import InputError, as_graph
from tdma_gym.envs.lag import NodeProgress, lag_weights
from tdma_training import GraphPolicy, TDMAVecEnv, TrainConfig, resume, train
from tdma_training.runs.folder import RunFolder
from tdma_training.traffic.lagged import LagWeighted
from tdma_training.traffic.sources import describe_recipes

SHORT = {"name": "periodic", "horizon": 12}
TINY = {"episodes": 8, "validation_networks": 1, "steps": 700}


def roots(x):
    return np.sqrt(x + 0.1).sum(), 0.5 / np.sqrt(x + 0.1)


@pytest.mark.parametrize("policy", ["dispatcher", "local", "graph"])
def test_a_run_keeps_its_objectives(policy, tmp_path):
    objectives = ["proportional", {"name": "worst-node", "targets": 0.5}]
    config = TrainConfig(policy=policy, **TINY)
    train(tmp_path, "small", config, traffic=SHORT, objective=objectives, progress=False)
    resume(tmp_path, steps=1000, progress=False)
    files = RunFolder(tmp_path)
    assert describe_recipes(files.read_problem().recipes)["objective"] == objectives
    assert [row["step"] for row in files.read_log()] == [0, 768, 1152]


def test_a_function_must_be_given_again(tmp_path):
    config = TrainConfig(policy="graph", **TINY)
    train(tmp_path, "small", config, traffic=SHORT, objective=roots, progress=False)
    with pytest.raises(InputError, match="pass it to resume"):
        resume(tmp_path, steps=1000)
    resume(tmp_path, steps=1000, objective=roots, progress=False)
    with pytest.raises(InputError, match="needs traffic"):
        train(tmp_path / "frames", objective="worst-node")


def test_the_commands(tmp_path):
    options = ["--scenario=near", "--traffic=retry", "--objective=worst-node", "--steps=0"]
    options += ["--validation-networks=1"]
    assert "--suite near-worst-node" in cli("train", *options, "--out", tmp_path / "run")
    cli("sweep", "train", *options, "--target=0.9", "--jobs=1", "--out", tmp_path / "sweep")
    stored = describe_recipes(RunFolder(tmp_path / "sweep" / "near-0").read_problem().recipes)[
        "objective"
    ]
    assert stored == [{"name": "worst-node", "targets": 0.9}]


def test_training_pays_the_weighted_worth_that_the_graph_shows():
    envs = gymnasium.make_vec("TDMATraffic-v0", 8, objective="worst-node")
    envs, actions = LagWeighted(envs, 4, keep_progress=True), np.ones((8, 4), int)
    seen, _ = envs.reset(seed=0)
    for _ in range(20):
        weights = lag_weights(NodeProgress.of(seen["progress"].reshape(8, 20, 6)), seen["gain"])[
            :, ::5
        ]
        worth, graph = seen["queue"].reshape(8, 4, -1)[..., 0] * weights, as_graph(seen)
        seen, rewards, _, _, info = envs.step(actions)
        assert (seen["progress"] == seen["progress"][::4].repeat(4, axis=0)).all()
        assert (seen["progress"][0] != seen["progress"][4]).any()
        np.testing.assert_allclose(rewards, (worth * info["success"]).sum(1), rtol=1e-5)
        np.testing.assert_allclose(graph.nodes[:, :, 0, 4] * graph.unit[:, None], worth, rtol=1e-5)
    assert weights.max() > 10 * weights.min()


@pytest.mark.parametrize("objective", ["total", "worst-node"])
def test_a_stock_model_is_scored_with_progress_only_if_it_was_trained_with_it(objective):
    envs = TDMAVecEnv(2, "TDMATraffic-v0", scenario="small", objective=objective)
    model = MaskablePPO(GraphPolicy, envs, n_steps=8, batch_size=16, n_epochs=1).learn(16)
    instance = envs.env.unwrapped.instances[0]
    board = score(model, instance, objective="worst-node", baselines=[], episodes=1)
    assert ("WithoutProgress" in str(board)) == (objective == "total")
