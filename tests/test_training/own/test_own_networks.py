"""A user's module is trained, stored, resumed and scored on every problem."""

import json
import os
import re
import shutil
import sys
import types

import gymnasium
import numpy as np
import pytest
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO
from stable_baselines3.common.logger import Logger
from torch import nn

import tdma_gym
from support import ROOT, SAMPLES, cli, python
from tdma_baselines import score
from tdma_gym import InputError, get_scenario
from tdma_training import (
    GraphNetwork,
    GraphPolicy,
    TDMAVecEnv,
    TrainConfig,
    load_policy,
    resume,
    train,
)
from tdma_training.architectures import ARCHITECTURES
from tdma_training.own.networks import OwnTrafficNetwork
from tdma_training.own.ppo import GROUP, fading_luck
from tdma_training.traffic.sources import TrainingProblem
from tdma_training.traffic.task import TrafficTask

SHORT = {"name": "periodic", "horizon": 12}
TINY = {"episodes": 8, "validation_networks": 2}
MODULE = """
import torch

class Mine(torch.nn.Module):
    def __init__(self, width=4):
        super().__init__()
        self.layers = torch.nn.Sequential(torch.nn.Linear(2, width), torch.nn.Linear(width, 2))

    def forward(self, observation):
        import tdma_gym
        out = self.layers(tdma_gym.as_graph(observation).nodes[..., 6:8])
        return torch.nn.functional.pad(out[..., 0], (1, 0)), out[..., 1].sum((1, 2))
"""


class ForFrames(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(6, 2)

    def forward(self, observation):
        out = self.layer(observation["candidates"].view(len(observation["turn"]), -1, 6))
        return 5 * out[..., 0], out[..., 1].sum(1)


class ForAgents(nn.Module):
    """With layers that are built late, keep statistics, drop units or share weights."""

    def __init__(self):
        super().__init__()
        self.first = nn.Sequential(nn.LazyLinear(8), nn.BatchNorm1d(8), nn.Dropout(0.1))
        self.actor, self.critic = nn.Linear(8, 4), nn.Linear(8, 4)
        self.critic.weight = self.actor.weight

    def forward(self, view):
        assert "cluster" in view
        hidden = self.first(torch.cat([view["alone"], view["queue"].flatten(1)], dim=1))
        return self.actor(hidden), self.critic(hidden).sum(1)


PROBLEMS = {
    "traffic": ({"policy": GraphNetwork, "policy_kwargs": {"width": 8, "rounds": 1}}, SHORT, 384),
    "agents": ({"policy": ForAgents, "local": True}, SHORT, 384),
    "frames": ({"policy": ForFrames}, None, 96),
}


@pytest.mark.parametrize("problem", PROBLEMS)
def test_a_resumed_run_repeats_an_unbroken_one_and_is_scored(problem, tmp_path, monkeypatch):
    settings, traffic, batch = PROBLEMS[problem]
    config = TrainConfig(steps=2 * batch, validate_every=1, **TINY, **settings)
    whole = train(tmp_path / "whole", "small", config, traffic=traffic, progress=False)
    learn = PPO.learn

    def first_only(model, *arguments, **options):
        if model.num_timesteps:
            raise MemoryError
        return learn(model, *arguments, **options)

    with monkeypatch.context() as patch, pytest.raises(MemoryError):  # noqa: PT012
        patch.setattr(PPO, "learn", first_only)
        train(tmp_path / "broken", "small", config, traffic=traffic, progress=False)
    before = load_policy(tmp_path / "broken" / "latest.safetensors").module.state_dict()
    resume(tmp_path / "broken", progress=False)
    ends = [load_policy(tmp_path / run / "latest.safetensors") for run in ("whole", "broken")]
    torch.testing.assert_close(*(end.module.state_dict() for end in ends), rtol=0, atol=0)
    assert any((before[key] != value).any() for key, value in ends[0].module.state_dict().items())
    assert type(whole.module) is settings["policy"]
    net = get_scenario("small").sample(0)
    suite = [net] if traffic is None else [(net, tdma_gym.get_pattern(traffic).sample(net, 0))] * 2
    (row,) = score(str(tmp_path / "whole"), suite, baselines=[]).rows
    assert (row.local, row.illegal_actions) == (problem == "agents", 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "traffic", "suite", "most"),
    [
        ({"policy": "graph", "steps": 40_000}, "periodic", "paper-periodic", 0.15),
        ({"policy": ForFrames, "steps": 30_000, "learning_rate": 0.03}, None, "paper", 0.12),
    ],
)
def test_training_learns(settings, traffic, suite, most, tmp_path):
    config = TrainConfig(episodes=64, validation_networks=4, **settings)
    policy = train(tmp_path, "paper", config, traffic=traffic, progress=False)
    assert score(policy, suite, count=20, baselines=[]).gaps(str(tmp_path)).mean() < most


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 3])
def test_the_manuals_first_network_beats_random(seed, tmp_path, monkeypatch):
    page = (ROOT / "docs" / "own-networks.md").read_text()
    code = re.findall(r"```python\n(.*?)```", page, re.S)[0]
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(code.replace("TrainConfig(", f"TrainConfig(seed={seed}, "), names)
    board = score({"mine": names["policy"]}, "paper-periodic", count=5, baselines=["random"])
    assert board["mine"].gap_to_bound < 0.75 * board["random"].gap_to_bound


def test_a_group_shares_its_instance_and_its_fading():
    network = OwnTrafficNetwork("tdma_training:GraphNetwork")
    task = TrafficTask(TrainingProblem("small", "sporadic"), TrainConfig(episodes=3 * GROUP))
    env = task.model(ARCHITECTURES["own-traffic"], network, 0, np.random.default_rng(0)).get_env()
    env.reset()
    acks = np.array([env.play(np.ones((3 * GROUP, 3), int))[2]["acks"] for _ in range(50)])
    by_group = acks.reshape(50, 3, GROUP, 3)
    assert (by_group == by_group[:, :, :1]).all()
    assert (by_group[:, 0] != by_group[:, 1]).any()


def test_luck_has_a_mean_of_zero_whatever_is_chosen():
    envs, rng, luck = gymnasium.make_vec("TDMATraffic-v0", 256), np.random.default_rng(0), []
    seen, _ = envs.reset(seed=0)
    for _ in range(48):
        actions = rng.integers(6, size=(256, 4))
        following, _, _, _, info = envs.step(actions)
        luck.append(fading_luck(seen, actions, info))
        seen = following
    assert np.std(luck) > 0.3
    assert abs(np.mean(luck)) < 3 * np.std(luck) / np.sqrt(np.size(luck))


def test_advantages_are_centred_and_free_of_luck():
    network = OwnTrafficNetwork("tdma_training:GraphNetwork")
    task = TrafficTask(TrainingProblem("paper", "periodic"), TrainConfig(episodes=16, gae_lambda=0))
    model = task.model(ARCHITECTURES["own-traffic"], network, 0, np.random.default_rng(0))
    env, luck = model.get_env(), []
    play = env.play

    def watched(actions):
        seen, (reward, done, info) = env.observation, play(actions)
        luck.append(fading_luck(seen, actions, info) / seen["unit"][:, 0])
        return reward, done, info

    env.play, model.train = watched, lambda: None
    model.set_logger(Logger(None, []))
    advantages = model.learn(1, log_interval=None).rollout_buffer.advantages
    assert abs(advantages.reshape(-1, GROUP).mean(1)).max() < 1e-5
    assert abs(np.corrcoef(advantages.ravel(), np.ravel(luck))[0, 1]) < 1e-4


def giving(output):
    class Wrong(nn.Module):
        def __init__(self):
            super().__init__()
            self.weight = nn.Parameter(torch.zeros(1))

        def forward(self, observation):
            return output(lambda *shape: self.weight.expand(len(observation["held"]), *shape))

    return Wrong


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"policy": giving(lambda zeros: zeros(3, 4))}, "two tensors"),
        (
            {"policy": giving(lambda zeros: (zeros(3, 3), zeros(1)[:, 0]))},
            r"logits of the shape \(\d+, 3, 4\)",
        ),
        ({"policy": giving(lambda zeros: (zeros(3, 4), zeros(1)))}, "values of the shape"),
        ({"policy": giving(lambda zeros: (zeros(3, 4) / 0, zeros(1)[:, 0]))}, "NaN"),
        ({"policy": giving(lambda zeros: (zeros(3, 4).detach(), zeros(1)[:, 0]))}, "gradient"),
        ({"policy": nn.Identity}, "no parameters"),
        ({"policy": dict}, "subclass of torch.nn.Module"),
        ({"policy": "absent_module:Mine"}, "was not found"),
        ({"policy": "graph", "policy_kwargs": {"depth": 3}}, "depth"),
        ({"policy": "graph", "width": 64}, "policy_kwargs"),
        ({"policy": "graph", "local": True}, "one agent"),
        ({"policy": "dispatcher", "local": True}, "not local"),
        ({"policy": "dispatcher", "policy_kwargs": {}}, "network of your own"),
        ({"policy": "graph", "policy_kwargs": {"width": np.ones(2)}}, "as JSON"),
        ({"policy": nn.Linear(1, 1)}, "not an instance"),
    ],
)
def test_a_wrong_module_is_told_so_before_anything_is_lost(settings, cause, tmp_path):
    shutil.copytree(SAMPLES / "run-2-traffic", tmp_path / "run")
    before = {path: path.read_bytes() for path in (tmp_path / "run").iterdir()}
    with pytest.raises(InputError, match=cause):
        train(
            tmp_path / "run",
            "small",
            TrainConfig(**TINY, **settings),
            traffic=SHORT,
            overwrite=True,
        )
    assert before == {path: path.read_bytes() for path in (tmp_path / "run").iterdir()}


def test_the_commands_take_a_module_by_its_name(tmp_path, monkeypatch):
    (tmp_path / "by_name.py").write_text(MODULE)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    options = [
        "--policy=by_name:Mine",
        '--policy-kwargs={"width": 3}',
        "--traffic=retry",
        "--steps=1",
    ]
    options += ["--episodes=8", "--validation-networks=1"]
    assert "--suite paper-retry" in cli("train", *options, "--out=run")
    cli("train", "--resume=run", "--steps=400")
    cli("sweep", "train", *options, "--seeds=0,1", "--jobs=1", "--out=seeds")
    scoring = ["--suite=paper-retry", "--count=2", "--baselines=none", "--json"]
    (row,) = json.loads(cli("evaluate", "mine=seeds/paper-0,seeds/paper-1,./run", *scoring))["rows"]
    assert row["seeds"] == 3
    assert load_policy("run").module.layers[0].out_features == 3


@pytest.mark.slow
@pytest.mark.parametrize("guarded", [True, False])
def test_a_scripts_class_is_imported_only_if_that_does_not_run_it(guarded, tmp_path, monkeypatch):
    run = "train('run', 'small', TrainConfig(policy=Mine, steps=0), traffic='retry')"
    last = f"if __name__ == '__main__':\n    {run}" if guarded else run
    name = f"script_{guarded}".lower()
    (tmp_path / f"{name}.py").write_text(f"from tdma_training import *\n{MODULE}\n{last}\n")
    python(f"{name}.py", cwd=tmp_path, env=os.environ)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    if guarded:
        assert type(load_policy("run").module).__module__ == name
        return
    with pytest.raises(InputError, match="as policy="):
        load_policy("run")
    names = {}
    exec(MODULE, names)
    assert type(load_policy("run", policy=names["Mine"]).module) is names["Mine"]


@pytest.mark.parametrize(
    ("source", "module"),
    [
        ('if __name__=="__main__":\n    pass', "script"),
        ("if ('__main__' == __name__) : pass", "script"),
        ('"""\nif __name__ == "__main__":\n"""', "__main__"),
        ('if __name__ != "__main__":\n    pass', "__main__"),
        ("%matplotlib inline", "__main__"),
    ],
)
def test_a_main_guard_counts_however_it_is_spelled(source, module, tmp_path, monkeypatch):
    script = types.ModuleType("__main__")
    script.__file__ = str(tmp_path / "script.py")
    (tmp_path / "script.py").write_text(source)
    monkeypatch.setitem(sys.modules, "__main__", script)
    own = type("Guarded", (nn.Module,), {"__module__": "__main__"})
    assert TrainConfig(policy=own).policy == f"{module}:Guarded"


def test_the_graph_network_treats_all_nodes_alike():
    net = get_scenario("small").sample(0)
    traffic = tdma_gym.get_pattern("periodic", phases=[0]).sample(net, 0)
    order = np.array([2, 0, 1, 3, 4, 5, 6, 7, 8])  # new node i is old node order[i]
    other = tdma_gym.Network(net.snr[order], net.cluster, net.slots)
    moved = traffic.replace(node=np.argsort(order)[traffic.node], rates=traffic.rates[order])
    network, outputs = GraphNetwork(), []
    for one, load in [(net, traffic), (other, moved)]:
        observation, _ = gymnasium.make_vec("TDMATraffic-v0", 1, network=one, traffic=load).reset()
        outputs.append(network({key: torch.tensor(array) for key, array in observation.items()}))
    (logits, value), (other_logits, other_value) = outputs
    torch.testing.assert_close(logits[..., 1:].flatten()[order], other_logits[..., 1:].flatten())
    torch.testing.assert_close(value, other_value)


@pytest.mark.parametrize("algorithm", [MaskablePPO, PPO])
def test_stock_algorithms_train_save_and_score_the_graph_policy(algorithm, tmp_path):
    options = {"n_steps": 16, "n_epochs": 1, "policy_kwargs": {"network_kwargs": {"width": 8}}}
    model = algorithm(GraphPolicy, TDMAVecEnv(4, "TDMATraffic-v0"), seed=0, **options)
    before = torch.cat([weight.flatten() for weight in model.policy.module.parameters()])
    model.learn(64).save(tmp_path / "model.zip")
    after = torch.cat([weight.flatten() for weight in model.policy.module.parameters()])
    assert (before != after).float().mean() > 0.9
    held = model.rollout_buffer.observations["held"].reshape(-1, 4, 5)
    actions = model.rollout_buffer.actions.reshape(-1, 4, 1).astype(int)
    assert np.take_along_axis(
        np.pad(held, ((0, 0), (0, 0), (1, 0)), constant_values=1), actions, 2
    ).all()
    policies = {"live": model, "saved": str(tmp_path / "model.zip")}
    board = score(policies, "paper-periodic", count=2, baselines=[])
    assert board["live"].utility == board["saved"].utility
    with pytest.raises(InputError, match="TDMATraffic-v0"):
        algorithm(GraphPolicy, TDMAVecEnv(4))


def variant(change):
    """A class that always has the same name and the same weights."""

    class Variant(nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = nn.Linear(len(tdma_gym.NODE_FEATURES), 2)

        def forward(self, observation):
            out = change(self.layer(tdma_gym.as_graph(observation).nodes), observation)
            return nn.functional.pad(out[..., 0], (1, 0)), out[..., 1].sum((1, 2))

    return Variant


def trained(folder, module, **options):
    config = TrainConfig(policy=module, steps=1, **TINY)
    return train(folder, "small", config, traffic=SHORT, progress=False, **options)


def test_a_class_that_has_changed_is_noticed(tmp_path):
    first, edited = variant(lambda out, _: out), variant(lambda out, _: out.sin())
    trained(tmp_path / "first", first)
    with pytest.warns(UserWarning, match="no longer computes"):
        assert type(load_policy(tmp_path / "first", policy=edited).module) is edited
    assert type(load_policy(tmp_path / "first").module) is first
    trained(tmp_path / "second", edited)
    shutil.copytree(tmp_path / "first", tmp_path / "copy")  # which this process did not write
    with pytest.warns(UserWarning, match="name"), pytest.raises(InputError, match="no longer"):
        load_policy(tmp_path / "copy")
    assert type(resume(tmp_path / "copy", steps=500, policy=first).module) is first


@pytest.mark.parametrize(
    ("change", "error", "cause"),
    [
        (lambda out, _: out - out.mean(0), InputError, "others in its batch"),
        (lambda out, _: out.tanh().mul_(5), RuntimeError, "inplace"),
    ],
)
def test_a_module_that_cannot_learn_replaces_no_run(change, error, cause, tmp_path):
    shutil.copytree(SAMPLES / "run-3", tmp_path / "run")
    with pytest.raises(error, match=cause):
        trained(tmp_path / "run", variant(change), overwrite=True)
    assert type(load_policy(tmp_path / "run").module) is GraphNetwork


def test_a_module_may_change_its_input(tmp_path):
    def spoiling(out, observation):
        observation["queue"] *= 2
        return out

    ends = []
    for change in (spoiling, lambda out, _: out):
        trained(tmp_path, variant(change), overwrite=True)
        ends.append(load_policy(tmp_path / "latest.safetensors").module.state_dict())
    torch.testing.assert_close(*ends, rtol=0, atol=0)


def test_a_bare_module_becomes_a_policy_and_our_class_has_one_name():
    shipped = load_policy("ppo-graph")
    policies = {"shipped": shipped, "bare": load_policy(shipped.module)}
    board = score(policies, "bluetooth-periodic", count=2, baselines=["max-weight"])
    assert board["bare"].utility == board["shipped"].utility > board["max-weight"].utility
    assert TrainConfig(policy=GraphNetwork) == TrainConfig(policy="graph")
