"""Training on links that change."""

import re
import shlex

import gymnasium
import pytest
from sb3_contrib import MaskablePPO

from support import EXAMPLES, cli
from tdma_baselines import score
from tdma_gym import InputError, get_links, get_scenario
from tdma_training import GraphPolicy, TDMAVecEnv, TrainConfig, load_policy, resume, train
from tdma_training.runs.folder import RunFolder

SHORT = {"name": "periodic", "horizon": 12}
TINY = {"episodes": 8, "validation_networks": 1, "steps": 300}
QUIETLY = {"traffic": SHORT, "progress": False}


def halved(net, horizon, rng):
    return [net.snr, net.snr / 2]


@pytest.mark.parametrize("policy", ["dispatcher", "local", "graph"])
def test_a_run_keeps_its_links(policy, tmp_path):
    links, config = (
        {"name": "drift", "sigma_db": 3.0, "coherence": 10.0},
        TrainConfig(policy=policy, **TINY),
    )
    train(tmp_path, "small", config, links=links, link_delay=3, objective="proportional", **QUIETLY)
    resume(tmp_path, steps=700, progress=False)
    files = RunFolder(tmp_path)
    (recipe,) = files.read_problem().recipes
    assert recipe.described() == {"objective": "proportional", "links": links, "link_delay": 3}
    assert [row["step"] for row in files.read_log()] == [0, 384, 768]


def test_the_graph_network_goes_on_from_steady_links_and_then_needs_their_context(tmp_path):
    config = TrainConfig(start_from="ppo-graph", **TINY)
    train(tmp_path, "small", config, links="drift", link_delay=4, **QUIETLY)
    policy = load_policy(tmp_path / "latest.safetensors")
    assert policy.module.links["encode"].abs().min() > 0
    for suite in ("paper-drift-late", "paper-periodic"):
        board = score({"new": policy, "old": "ppo-graph"}, suite, count=1, baselines=[])
        assert "new: played on TDMATraffic-v0, with link_context" in str(board)
        assert "old: played on TDMATraffic-v0, through" in str(board)
    with pytest.raises(InputError, match="link_context=True"):
        policy(gymnasium.make("TDMATraffic-v0", links="drift").reset(seed=0)[0])


def test_tables_are_stored_and_a_function_must_be_given_again(tmp_path):
    net, config = get_scenario("small").sample(0), TrainConfig(policy="graph", **TINY)
    tables = get_links("hopping", channels=[11, 12]).sample(net, 1)
    train(tmp_path / "tables", net, config, links=tables, **QUIETLY)
    assert RunFolder(tmp_path / "tables").read_problem().links == tables
    train(tmp_path / "own", net, config, links=halved, **QUIETLY)
    with pytest.raises(InputError, match="pass them to resume"):
        resume(tmp_path / "own", steps=700)
    resume(tmp_path / "own", steps=700, links=halved, progress=False)
    with pytest.raises(InputError, match="belong to one network"):
        train(tmp_path / "no", "small", config, links=tables, **QUIETLY)
    with pytest.raises(InputError, match="need traffic"):
        train(tmp_path / "no", links="drift")


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        ("--hopping=11,12", "hop over the channels 11, 12"),
        ("--objective=proportional --links=drift --link-delay=4", "proportional.* 4 slots late"),
        ("--objective=worst-node --target=0.9 --links=drift --sigma-db=3", "0.9.* by 3 dB"),
    ],
)
def test_the_advice_scores_what_was_trained(problem, words, tmp_path):
    run = ["--policy=graph", "--traffic=retry", "--steps=0", "--validation-networks=1"]
    advice = cli("train", *run, *problem.split(), "--out", tmp_path).partition("tdma-gym")[2]
    assert re.search(words, cli(*shlex.split(advice), "--count=2", "--baselines=none", "--jobs=1"))


def test_the_commands(tmp_path):
    options = ["--traffic=retry", "--steps=0", "--validation-networks=1"]
    late = [*options, "--links=drift", "--link-delay=4"]
    assert "--suite paper-drift-late" in cli("train", *late, "--out", tmp_path / "run")
    sweep = ["--jobs=1", "--out", tmp_path / "sweep"]
    cli("sweep", "train", *late, *sweep)
    assert RunFolder(tmp_path / "sweep" / "paper-0").read_problem().recipes[0].link_delay == 4
    assert "link_delay is 4" in cli("sweep", "train", *late[:-1], *sweep, fails=True)
    office = ["--network", EXAMPLES / "office.csv", "--clusters=3", "--hopping=11,12"]
    advice = cli("train", *options, *office, "--out", tmp_path / "office").split()
    assert "channels 11, 12" in cli(*advice[advice.index("evaluate") :], "--episodes=1")


def test_a_stock_model_is_scored_with_the_context_that_it_was_trained_with(tmp_path):
    envs = TDMAVecEnv(2, "TDMATraffic-v0", links="drift", link_delay=4, link_context=True)
    MaskablePPO(GraphPolicy, envs, n_steps=8, batch_size=16, n_epochs=1).learn(16).save(
        tmp_path / "m"
    )
    board = score(tmp_path / "m.zip", "paper-drift-late", count=1, baselines=[])
    assert "link_context=True" in str(board)
