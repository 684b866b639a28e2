"""What the third release added: fair objectives, links, users' networks and planning.

`python tests/released_third.py FOLDER` records it, with all that `released` records, and writes a
sample of each stored format. Add to what is recorded, but change none of it.
"""

import json
import pickle
import sys
from pathlib import Path

import numpy as np
import torch
from click.testing import CliRunner
from sb3_contrib import MaskablePPO

import released
import tdma_baselines
import tdma_gym
import tdma_training
from tdma_gym.cli import main

EPISODES = [
    ("TDMATraffic-v0", {"horizon": 12, "objective": "proportional"}),
    ("TDMATraffic-v0", {"traffic": "sporadic", "objective": "worst-node", "reward": "sampled"}),
    ("TDMATraffic-v0", {"horizon": 12, "links": "drift", "link_delay": 2, "link_context": True}),
    ("TDMATraffic-v0", {"horizon": 12, "links": "hopping", "objective": "worst-node"}),
]
# Policies, baselines and the suite, of which the first instance is played.
SCORES = [
    (["ppo-graph"], ["cyclic"], "paper-periodic"),
    (["ppo-fair", "ppo-graph"], ["debt", "cyclic", "priced-total"], "near-proportional"),
    (["ppo-fair"], ["debt", "priced"], "near-worst-node"),
    (["ppo-graph", "ppo-traffic"], ["max-weight", "cyclic", "informed"], "paper-drift-late"),
]
SUITES = ("near-proportional-v1", "near-worst-node-v1", "paper-drift-v1", "paper-drift-late-v1")
SMALL_GRAPH = {"width": 4, "rounds": 1}
SHORT_RUN = (
    "--scenario=small --traffic=periodic --horizon=12 --episodes=8 --validation-networks=1 "
    '--policy=graph --policy-kwargs={"width":4,"rounds":1} --steps=96'
)


class TwoLayers(torch.nn.Module):
    """A user's network, which stored runs and pickles name."""

    def __init__(self, width=4):
        super().__init__()
        self.first = torch.nn.Linear(len(tdma_gym.NODE_FEATURES), width)
        self.last = torch.nn.Linear(width, 2)

    def forward(self, observation):
        graph = tdma_gym.as_graph(observation)
        scores, values = self.last(self.first(graph.nodes).tanh()).unbind(-1)
        return torch.nn.functional.pad(scores + 1, (1, 0)), values.sum((1, 2)) * graph.unit


def harmonic_mean(shares):
    mean = 1 / np.mean(1 / (shares + 0.05))
    return mean - 0.05, (mean / (shares + 0.05)) ** 2 / len(shares)


def bursts(net, horizon, rng):
    return net.snr * np.where(rng.random((horizon, net.nodes, 1)) < 0.2, 0.05, 1)


def network():
    return tdma_gym.read_network(released.SAMPLES / "network-1.json").replace(fixed={})


def instance():
    net = network()
    traffic = tdma_gym.get_pattern("periodic", horizon=12).sample(net, 1)
    links = tdma_gym.get_links("drift").sample(net, traffic.horizon, 2)
    objective = tdma_gym.get_objective("worst-node", targets=0.9)
    return tdma_gym.Instance(net, traffic, objective, links, 2)


def flows(period):
    nodes = np.arange(network().nodes)
    return tdma_gym.Flows(nodes, period, phase=nodes % period, life=period - 1)


def started_agents():
    env = tdma_gym.parallel_env(
        horizon=10, objective="proportional", links="drift", link_delay=2, link_context=True
    )
    env.reset(seed=7)
    return env


def started_envs():
    """Environments that are part of the way through an episode."""
    own = {"horizon": 12, "objective": harmonic_mean, "links": bursts, "link_delay": 1}
    envs = [
        released.started(*EPISODES[1], 0),
        released.started(*EPISODES[2], 2),
        released.started(*EPISODES[3], 0),
        released.started("TDMATraffic-v0", own, 0),
        tdma_gym.GraphObservation(released.started(*EPISODES[2], 0)),
        tdma_gym.GraphObservation(released.started(*EPISODES[0], 2)),
        tdma_baselines.WithBound(released.started("TDMATraffic-v0", instance().arguments(), 0)),
    ]
    for env in envs:
        env.reset(seed=7)
        released.play(env, 2)
    return envs


def scores():
    earned = {}
    for policies, baselines, suite in SCORES:
        named = {name: name for name in policies}
        # On a busy machine, the usual time limit would hurry `cyclic` and change its score.
        board = tdma_baselines.score(named, suite, baselines=baselines, count=1, time_limit=600)
        earned |= {f"{name} on {suite}": board[name].utility for name in policies + baselines}
    return earned


def plans():
    """One plan that is met, one with hopping, and one that is impossible."""
    net = network()
    return {
        "met": tdma_baselines.plan(net, flows(60), 0.9, beacon_slots=1),
        "hopping": tdma_baselines.plan(net, flows(40), 0.9, links="hopping"),
        "impossible": tdma_baselines.plan(net, flows(3), 0.99, time_limit=20),
    }


def trained_weights(folder):
    """A digest of the weights that a short seeded run of a user's network ends with."""
    config = tdma_training.TrainConfig(
        policy=TwoLayers, policy_kwargs={"width": 3}, steps=384, episodes=8, validation_networks=1
    )
    pattern = tdma_gym.get_pattern("periodic", horizon=12)
    policy = tdma_training.train(folder, "small", config, traffic=pattern, progress=False)
    return released.digests({name: one.numpy() for name, one in policy.module.state_dict().items()})


def players(folder):
    one = instance()
    known = {"objective": one.objective, "links": one.links, "link_delay": one.link_delay}
    names = ("debt", "cyclic", "priced", "priced-total", "informed")
    return {
        **{
            name: tdma_baselines.get_scheduler(name, one.net, one.traffic, **known)
            for name in names
        },
        "graph": tdma_training.load_policy(folder / "run-graph"),
        "own": tdma_training.load_policy(folder / "run-own"),
        "module": tdma_training.load_policy(TwoLayers()),
    }


def earned_by(objects):
    board = tdma_baselines.score(objects["players"], objects["instance"], baselines=[], episodes=2)
    return {row.name: row.utility for row in board.rows}


def write_samples(folder, made_plans):
    """A file of each format whose version this release began, or whose content it widened."""
    one = instance()
    tdma_gym.write_network(folder / "network.json", one.net)
    tdma_gym.write_links(folder / "links.json", one.net, one.links)
    for name in ("cells.csv", "cells.json"):
        made_plans["hopping"].save(folder / name)
    made_plans["impossible"].save(folder / "target-certificate.safetensors")
    board = tdma_baselines.score(None, one, baselines=["debt", "edf"], episodes=3)
    for name in ("scores-fair-links.json", "scores-fair-links.csv"):
        board.save(folder / name)
    drift = tdma_baselines.score(None, "paper-drift-late", baselines=["edf", "random"], count=2)
    drift.save(folder / "scores-drift.json")
    for command in (
        f"train {SHORT_RUN} --objective=worst-node --target=0.9 --links=drift --link-delay=2 "
        f"--out={folder / 'run-graph'}",
        f"sweep train {SHORT_RUN} --objective=proportional --jobs=1 --out={folder / 'sweep'}",
    ):
        result = CliRunner().invoke(main, command.split(), catch_exceptions=False)
        assert result.exit_code == 0, result.output
    for picture in list(folder.rglob("*.png")):
        picture.unlink()
    envs = tdma_training.TDMAVecEnv(2, "TDMATraffic-v0", seed=1, horizon=12)
    keywords = {"network_kwargs": SMALL_GRAPH}
    model = MaskablePPO(tdma_training.GraphPolicy, envs, n_steps=32, seed=0, policy_kwargs=keywords)
    model.learn(64).save(folder / "stock-model.zip")


def stock_model_earns(folder):
    name = str(folder / "stock-model.zip")
    return tdma_baselines.score(name, "paper-periodic", baselines=[], count=1).rows[0].utility


def record(folder):
    released.record(folder)
    torch.manual_seed(0)
    one, made_plans, weights = instance(), plans(), trained_weights(folder / "run-own")
    write_samples(folder, made_plans)
    agents = started_agents()
    released.play_agents(agents, 2)
    known = {"traffic": one.traffic, "objective": one.objective, "links": one.links}
    objects = {
        "instance": one,
        "envs": started_envs(),
        "agents": agents,
        "link models": [tdma_gym.get_links(model) for model in ("drift", "hopping", bursts)],
        "objectives": [tdma_gym.get_objective(one) for one in ("proportional", harmonic_mean)],
        "bound": tdma_baselines.upper_bound(one.net, **known),
        "board": tdma_baselines.Scoreboard.load(folder / "scores-fair-links.json"),
        "suites": [released.cut(tdma_baselines.load_suite(name)) for name in SUITES[1::2]],
        "flows": flows(60),
        "plans": made_plans,
        "players": players(folder),
        "config": tdma_training.TrainConfig(policy=TwoLayers, policy_kwargs={"width": 3}),
        "graph": tdma_gym.as_graph(released.started(*EPISODES[2], 0).reset(seed=7)[0]),
    }
    (folder / "more-objects.pickle").write_bytes(pickle.dumps(objects))
    values = {
        "episodes": released.episodes(EPISODES),
        "continued": [released.play(env, 20) for env in objects["envs"]],
        "agents' episodes": released.play_agents(started_agents(), 14),
        "agents continued": released.play_agents(agents, 12),
        "earned": earned_by(objects),
        "scores": scores(),
        "stock model": stock_model_earns(folder),
        "weights": weights,
        "checksums": {name: tdma_baselines.load_suite(name).checksum for name in SUITES},
        "plans": {name: [one.verdict, one.shares.tolist()] for name, one in made_plans.items()},
    }
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in values.items())
    (folder / "more-values.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    import released_third  # so that pickles name this module, and not __main__

    released.SAMPLES = released.SAMPLES.relative_to(Path.cwd())  # policies keep their paths
    released_third.record(Path(sys.argv[1]))
