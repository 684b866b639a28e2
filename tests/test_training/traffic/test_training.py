import csv
import gc
import json
import shlex
import shutil
import warnings
import weakref

import gymnasium
import numpy as np
import pytest
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.utils import obs_as_tensor

from support import SAMPLES, cli
from tdma_baselines import score
from tdma_gym import (
    InputError,
    Instance,
    Traffic,
    get_pattern,
    get_scenario,
    write_network,
    write_traffic,
)
from tdma_training import TDMAVecEnv, TrainConfig, load_policy, resume, train
from tdma_training.architectures import ARCHITECTURES, name_of
from tdma_training.runs.checkpoints import load_checkpoint
from tdma_training.runs.folder import RunFolder
from tdma_training.traffic.dispatcher import Dispatcher
from tdma_training.traffic.ppo import GROUP
from tdma_training.traffic.sources import Problem, excerpt
from tdma_training.traffic.task import TrafficTask

TINY = {"episodes": 8, "minibatch": 192, "width": 2, "rounds": 2, "validation_networks": 1}
OPTIONS = [f"--{name.replace('_', '-')}={value}" for name, value in TINY.items()]
BATCH = 8 * 48
SHORT = {"name": "periodic", "horizon": 12}
NET = get_scenario("small").sample(0)


def gaps_of(folder):
    rows = csv.DictReader((folder / "log.csv").read_text().splitlines())
    return [float(row["validation_gap"]) for row in rows]


def fresh(pattern, count, scenario="paper"):
    rng = np.random.default_rng(12)
    networks = [get_scenario(scenario).sample(rng) for _ in range(count)]
    return [(net, get_pattern(pattern).sample(net, rng)) for net in networks]


@pytest.mark.slow
def test_training_learns(tmp_path):
    config = TrainConfig(steps=18_000, episodes=64, minibatch=128, validation_networks=8)
    train(tmp_path, "paper", config, traffic="periodic", progress=False)
    gaps = gaps_of(tmp_path)
    assert gaps[-1] < gaps[0] - 0.01


@pytest.mark.slow
@pytest.mark.parametrize("pattern", ["periodic", "sporadic"])
def test_the_shipped_policies_beat_their_rivals(pattern):
    rivals = {"ppo-traffic": "max-weight", "ppo-local": "edf"}
    board = score({name: name for name in rivals}, fresh(pattern, 12), baselines=[*rivals.values()])
    for name, rival in rivals.items():
        assert board[name].gap_to_bound < board[rival].gap_to_bound - 0.01
    assert (board["ppo-traffic"].local, board["ppo-local"].local) == (False, True)


def collected(network, traffic, **settings):
    config = TrainConfig(episodes=32, **settings)
    architecture = ARCHITECTURES[name_of(network)]
    model = TrafficTask(Problem("small", traffic), config).model(
        architecture, network, 0, np.random.default_rng(0)
    )
    model.set_logger(Logger(None, []))
    model.set_random_seed(0)
    model.train = lambda: None
    return model.learn(1, log_interval=None)


def test_a_group_shares_its_instance_but_not_its_fading():
    model = collected(Dispatcher(2, 2), ["sporadic", "retry"])
    seen = model.rollout_buffer.observations
    for key in ("gain", "rates", "time"):
        groups = seen[key].reshape(60, -1, GROUP, seen[key].shape[-1])
        assert (groups == groups[:, :, :1]).all()
    assert len(np.unique(seen["gain"][0], axis=0)) == 32 // GROUP
    assert model.rollout_buffer.episode_starts.sum(0)[::GROUP].tolist() == [1, 15] * 4
    assert (seen["held"][:, 0] != seen["held"][:, 1]).any()


def test_at_lambda_1_an_advantage_is_the_return_less_terms_of_known_mean():
    """Whatever the critic says, it adds only luck × price, and later actions' own advantages."""
    model = collected(Dispatcher(2, 2), "periodic", gae_lambda=1.0)
    buffer, env = model.rollout_buffer, model.get_env()
    luck, tried = [], []
    (batch,) = buffer.get()
    assert batch.advantages.view(-1, GROUP).sum(1).abs().max() < 1e-4

    play = env.play

    def watched(actions):
        seen = obs_as_tensor(env.observation, model.device)
        _, _, gain, prices = model.policy.decide(seen, torch.as_tensor(actions))
        reward, done, info = play(actions)
        luck.append(((info["acks"] - info["success"]) * prices.numpy()).sum(1))
        tried.append(reward - (info["success"] * prices.numpy()).sum(1) - gain.numpy())
        return reward, done, info

    env.play = watched
    model.learn(1, log_interval=None)
    expected = buffer.rewards.sum(0) + sum(luck) - sum(tried[1:]) - buffer.values[0]
    expected -= expected.reshape(-1, GROUP).mean(1).repeat(GROUP)
    assert np.abs(luck).max() > 0.05
    np.testing.assert_allclose(buffer.advantages[0], expected, atol=1e-3)


@pytest.mark.parametrize("policy", ["dispatcher", "local"])
def test_a_resumed_run_repeats_an_unbroken_one(tmp_path, monkeypatch, policy):
    config = TrainConfig(steps=2 * BATCH, policy=policy, validate_every=1, **TINY)
    arguments = {"traffic": [SHORT, "retry"], "progress": False}
    train(tmp_path / "whole", "small", config, **arguments)
    model = TrafficTask.model

    def first_only(task, architecture, network, batch, rng):
        if batch:
            raise MemoryError
        return model(task, architecture, network, batch, rng)

    with monkeypatch.context() as patch:
        patch.setattr(TrafficTask, "model", first_only)
        with pytest.raises(MemoryError):
            train(tmp_path / "broken", "small", config, **arguments)
    resume(tmp_path / "broken", progress=False)
    ends = [load_checkpoint(tmp_path / name / "latest.safetensors") for name in ("whole", "broken")]
    assert [end.standing.step for end in ends] == [2 * BATCH] * 2
    torch.testing.assert_close(*(end.network.state_dict() for end in ends), rtol=0, atol=0)


def test_a_table_on_a_network_is_kept_and_the_hint_scores_it(tmp_path):
    traffic = get_pattern(SHORT).sample(NET, 0)
    write_network(tmp_path / "net.json", NET)
    write_traffic(tmp_path / "packets.csv", NET, traffic)
    given = ["--network", tmp_path / "net.json", "--traffic", tmp_path / "packets.csv"]
    said = cli("train", *given, "--steps=1", *OPTIONS, "--out", tmp_path / "run")
    assert RunFolder(tmp_path / "run").read_traffic() == [traffic]
    hint = shlex.split(said.partition("tdma-gym ")[2])
    assert "edf" in cli(*hint, "--baselines=edf", "--episodes=1", "--jobs=1")


def test_code_of_your_own_must_be_given_again(tmp_path):
    def bursts(net, rng):
        return Traffic(rng.integers(net.nodes, size=5), 0, rng.integers(2, 5))

    train(tmp_path, "small", TrainConfig(steps=0, **TINY), traffic=bursts, progress=False)
    with pytest.raises(InputError, match="code of your own"):
        resume(tmp_path, steps=1)
    resume(tmp_path, traffic=bursts, steps=1, progress=False)
    assert len(gaps_of(tmp_path)) == 2


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--traffic=bursty"], "not one of retry"),
        (["--traffic", __file__], "give --network"),
        (["--traffic=retry", "--reward=sampled"], "dense reward"),
        (["--traffic=retry", "--policy=planner"], "dispatcher"),
        (["--traffic=retry", "--start-from=ppo"], "another problem"),
        (["--start-from=ppo-traffic"], "another problem"),
        (["--policy=local"], "give traffic to train"),
    ],
)
def test_what_does_not_fit_is_refused_before_the_folder_is_made(tmp_path, arguments, cause):
    assert cause in cli("train", *arguments, "--out", tmp_path / "run", fails=True)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(("first", "apart"), [(300, 1), (845_000, 3000)])
def test_training_goes_to_where_the_packets_are(first, apart, tmp_path):
    net = get_scenario("small").sample(0)
    release = first + apart * (np.arange(48) // 6)
    traffic = Traffic(np.arange(48) % net.nodes, release, release + 3)
    config = TrainConfig(steps=1, episodes=4, width=2, rounds=1)
    train(tmp_path, net, config, traffic=traffic, progress=False)
    assert RunFolder(tmp_path).read_log(2**62)[-1]["value_loss"] > 0


def test_every_part_of_long_traffic_is_learned_from():
    traffic, rng = Traffic([0] * 2000, range(2000), range(3, 2003)), np.random.default_rng(0)
    excerpts = [
        excerpt(Instance(get_scenario().sample(0), traffic), 256, rng).traffic for _ in range(100)
    ]
    assert max(one.packets for one in excerpts) == 256
    assert len({slot for one in excerpts for slot in one.release.tolist()}) > 1900


def test_a_policy_is_refused_on_the_other_problem():
    with pytest.raises(InputError, match='suite="paper-periodic"'):
        score("ppo-traffic", [NET], baselines=[])


def test_the_stored_run_opens_and_goes_on(tmp_path):
    shutil.copytree(SAMPLES / "run-2-traffic", tmp_path / "run")
    observation, _ = gymnasium.make("tdma_gym:TDMATraffic-v0", traffic="retry").reset(seed=0)
    assert load_policy(tmp_path / "run")(observation).any()
    assert RunFolder(tmp_path / "run").read_traffic()[1] == "retry"
    resume(tmp_path / "run", steps=2 * BATCH, progress=False)
    assert load_checkpoint(tmp_path / "run" / "latest.safetensors").standing.step == 2 * BATCH


def test_sweeps_train_and_score_on_traffic(tmp_path):
    training = ["sweep", "train", "--scenario=small", "--steps=0", *OPTIONS, "--jobs=1"]
    cli(*training, "--traffic=retry", "--out", tmp_path / "runs")
    assert "its traffic is" in cli(*training, "--out", tmp_path / "runs", fails=True)
    scoring = ["sweep", "evaluate", f"{tmp_path}/runs/small-{{seed}}", "--count=1", "--jobs=1"]
    cli(*scoring, "--traffic=retry", "--out", tmp_path / "scores")
    rows = json.loads((tmp_path / "scores" / "paper-0.json").read_text())["rows"]
    assert "max-weight" in [row["method"] for row in rows]
    assert 0 < rows[0]["deadlines_met"] <= 1


def test_stock_stable_baselines3_takes_the_environment():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(gymnasium.make("tdma_gym:TDMATraffic-v0"))
    env = TDMAVecEnv(4, "TDMATraffic-v0", scenario="small", traffic=SHORT)
    model = MaskablePPO("MultiInputPolicy", env, n_steps=24, batch_size=48, n_epochs=1, seed=0)
    before = model.policy.parameters_to_vector()
    model.learn(96)
    assert (model.policy.parameters_to_vector() != before).any()
    assert [episode["l"] for episode in model.ep_info_buffer] == [12] * 8
    buffer = model.rollout_buffer
    held, actions = buffer.observations["held"].reshape(-1, 3), buffer.actions.astype(int).ravel()
    assert actions.any()
    assert held[actions > 0, actions[actions > 0] - 1].all()


@pytest.mark.parametrize("name", ["ppo-traffic", "ppo-local"])
def test_the_shipped_policies_keep_sending_among_strong_links(name):
    net = get_scenario(clusters=12, nodes=4, slots=4, snr_db=60, exponent=3).sample(0)
    suite = [(net, get_pattern("periodic", horizon=16).sample(net, 0))]
    board = score({name: name}, suite, baselines=["edf"], time_limit=0)
    assert board[name].utility > board["edf"].utility


def test_a_batch_leaves_no_buffer_behind(tmp_path, monkeypatch):
    buffers, model = weakref.WeakSet(), TrafficTask.model

    def watched(*arguments):
        made = model(*arguments)
        buffers.add(made.rollout_buffer)
        return made

    monkeypatch.setattr(TrafficTask, "model", watched)
    gc.disable()  # in a long run, the collector comes round too seldom
    try:
        train(tmp_path, "small", TrainConfig(steps=1, **TINY), traffic=SHORT, progress=False)
        assert not buffers
    finally:
        gc.enable()
