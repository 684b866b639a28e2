"""What the third release added keeps working. The samples were recorded on that release."""

import json
import pickle
import shutil

import numpy as np
import pytest

import released
import released_third
import tdma_baselines
import tdma_gym
import tdma_training
from support import SAMPLES, cli
from tdma_training.runs.checkpoints import load_checkpoint

FOLDER = SAMPLES / "release-3"
PINNED = json.loads((FOLDER / "more-values.json").read_text())


@pytest.fixture
def objects():
    return pickle.loads((FOLDER / "more-objects.pickle").read_bytes())


def allowed_for(name):
    """The search for prices turns a last bit of exp() into other choices."""
    return 2e-2 if name.startswith(("priced", "informed")) else 1e-3


def test_seeded_episodes_are_unchanged():
    episodes = released.episodes(released_third.EPISODES)
    for today, before in zip(episodes, PINNED["episodes"], strict=True):
        np.testing.assert_allclose(today, before, atol=1e-4)
    agents = released.play_agents(released_third.started_agents(), 14)
    np.testing.assert_allclose(agents, PINNED["agents' episodes"], atol=1e-4)


def test_pickled_environments_go_on_where_they_were(objects):
    for env, rows in zip(objects["envs"], PINNED["continued"], strict=True):
        np.testing.assert_allclose(released.play(env, 20), rows, atol=1e-4)
    agents = released.play_agents(objects["agents"], 12)
    np.testing.assert_allclose(agents, PINNED["agents continued"], atol=1e-4)


def test_pickled_policies_earn_the_same(objects):
    for name, utility in released_third.earned_by(objects).items():
        assert utility == pytest.approx(PINNED["earned"][name], rel=2e-2), name


def test_the_shipped_policies_and_the_baselines_score_the_same():
    for name, utility in released_third.scores().items():
        assert utility == pytest.approx(PINNED["scores"][name], rel=allowed_for(name)), name


def test_a_pickled_graph_policy_gives_the_same_values():
    """The sample is an untrained `GraphPolicy` of MaskablePPO, with one observation."""
    sample = pickle.loads((FOLDER / "graph-policy.pickle").read_bytes())
    observation, _ = sample["policy"].obs_to_tensor(sample["observation"])
    values = sample["policy"].predict_values(observation).detach()
    np.testing.assert_allclose(values, sample["values"], rtol=1e-4)


def test_a_seeded_run_ends_with_the_same_weights(tmp_path):
    weights = released_third.trained_weights(tmp_path / "run")
    np.testing.assert_allclose(weights, PINNED["weights"], atol=1e-4)


def test_pickled_instances_bounds_and_models(objects):
    instance, bound = objects["instance"], objects["bound"]
    assert instance.traffic == released_third.instance().traffic
    assert (instance.objective.targets, instance.link_delay) == (0.9, 2)
    known = {"traffic": instance.traffic, "objective": instance.objective, "links": instance.links}
    again = tdma_baselines.dual_function(instance.net, bound.prices, bound.blocks, **known)
    assert again == pytest.approx(bound.value)
    models = ("drift", "hopping", released_third.bursts)
    for kept, model in zip(objects["link models"], models, strict=True):
        drawn = tdma_gym.get_links(model).sample(instance.net, 5, seed=0)
        assert kept.sample(instance.net, 5, seed=0) == drawn
    for objective in objects["objectives"]:
        assert objective.value(np.full(3, 0.4)) == pytest.approx(0.4)
    assert objects["graph"].nodes.shape[-1] == len(tdma_gym.NODE_FEATURES)
    assert "worst-node" in str(objects["board"])


def test_pickled_suites_score_as_the_frozen_ones(objects):
    for suite in objects["suites"]:
        ours = tdma_baselines.score(None, suite.id, baselines=["edf"], count=1)
        theirs = tdma_baselines.score(None, suite, baselines=["edf"])
        assert theirs["edf"].utility == pytest.approx(ours["edf"].utility)


def test_a_pickled_config_trains_its_class(objects, tmp_path):
    config = tdma_training.TrainConfig(
        **vars(objects["config"]) | {"steps": 0, "validation_networks": 1}
    )
    policy = tdma_training.train(tmp_path, "small", config, traffic="periodic", progress=False)
    assert isinstance(policy.module, released_third.TwoLayers)
    assert policy.module.first.out_features == 3


def test_pickled_plans_keep_their_verdicts(objects, tmp_path):
    assert objects["flows"].cycle() == 60
    assert objects["flows"].sporadic.tolist() == [False] * len(objects["flows"].node)
    for name, found in objects["plans"].items():
        verdict, shares = PINNED["plans"][name]
        assert found.verdict == verdict
        assert found.shares.tolist() == shares
        assert str(found).startswith(f"Verdict: {verdict}")
        found.save(tmp_path / "cells.json")
        assert tdma_gym.read_cells(tmp_path / "cells.json", released_third.network()) == found.cells


def test_suites_keep_their_checksums():
    for name, checksum in PINNED["checksums"].items():
        assert tdma_baselines.load_suite(name).checksum == checksum


def test_stored_links():
    instance = released_third.instance()
    links = tdma_gym.read_links(FOLDER / "links.json", instance.net)
    np.testing.assert_allclose(links.snr, instance.links.snr, rtol=1e-5)
    assert links.law == instance.links.law


@pytest.mark.parametrize("name", ["cells.csv", "cells.json"])
def test_stored_cells_still_meet_their_targets(name):
    net = released_third.network()
    cells = tdma_gym.read_cells(FOLDER / name, net)
    checked = tdma_baselines.check_cells(net, released_third.flows(40), cells, 0.9)
    assert checked.verdict == "met"
    np.testing.assert_allclose(checked.shares, PINNED["plans"]["hopping"][1])


def test_a_stored_proof_of_impossible_is_confirmed(tmp_path):
    net, flows = released_third.network(), released_third.flows(3)
    rows = [f"{name},3,{phase:g},2" for name, phase in zip(net.node_ids, flows.phase, strict=True)]
    (tmp_path / "flows.csv").write_text("\n".join(["node,period,phase,life", *rows]))
    claim = FOLDER / "target-certificate.safetensors"
    said = cli("recheck", FOLDER / "network.json", claim, "--traffic", tmp_path / "flows.csv")
    assert "Confirmed: impossible" in said


@pytest.mark.parametrize("name", ["run-own", "run-graph"])
def test_stored_runs_go_on(name, tmp_path):
    shutil.copytree(FOLDER / name, tmp_path / "run")
    before = load_checkpoint(tmp_path / "run" / "latest.safetensors").standing.step
    tdma_training.resume(tmp_path / "run", steps=before + 1)
    assert load_checkpoint(tmp_path / "run" / "latest.safetensors").standing.step > before


def test_a_stored_sweep_of_training_goes_on(tmp_path):
    shutil.copytree(FOLDER / "sweep", tmp_path / "sweep")
    options = [*released_third.SHORT_RUN.split(), "--objective=proportional", "--jobs=1"]
    cli("sweep", "train", *options, "--seeds=0,1", "--out", tmp_path / "sweep")
    summary = (tmp_path / "sweep" / "summary.csv").read_text()
    assert summary.startswith((FOLDER / "sweep" / "summary.csv").read_text())
    assert len(summary.splitlines()) == 3


def test_a_stored_model_of_stable_baselines3_earns_the_same():
    earned = released_third.stock_model_earns(FOLDER)
    assert earned == pytest.approx(PINNED["stock model"], rel=1e-3)
