"""What a release offers, as plain data. `python tests/released.py FOLDER` records it.

Add to what is recorded, but change none of it: each release's values are tested with this code.
"""

import dataclasses
import importlib
import inspect
import json
import pickle
import sys
from pathlib import Path

import click
import gymnasium
import numpy as np

import tdma_baselines
import tdma_gym
import tdma_training
from tdma_gym.cli import main

PACKAGES = ("tdma_gym", "tdma_baselines", "tdma_training")
EPISODES = [
    ("TDMANode-v0", {"scenario": "small"}),
    ("TDMANode-v0", {"fixed_clusters": [1], "reward": "sampled", "observation_error_db": 2}),
    ("TDMASlot-v0", {"scenario": "paper", "shadowing_db": 3, "reward": "final"}),
]
TRAFFIC_EPISODES = [
    ("TDMATraffic-v0", {"horizon": 12}),
    ("TDMATraffic-v0", {"traffic": "retry", "reward": "sampled", "observation_error_db": 2}),
    ("TDMATraffic-v0", {"traffic": "sporadic", "horizon": 20, "queue_depth": 2, "lookahead": 1}),
]
# Policies, baselines, the suite, and how many of its instances.
SCORES = [
    (["ppo", "ppo-mixed"], ["optimal", "greedy"], "paper", 8),
    (["ppo-traffic", "ppo-local", "ppo"], ["max-weight", "priced", "edf"], "paper-periodic", 2),
    (["ppo-traffic", "ppo-local"], ["priced", "local-plan", "random"], "paper-sporadic", 2),
    (["ppo-traffic"], ["max-weight", "fixed"], "paper-retry", 2),
]
TABLES = {
    "flows": "node,period,phase,life,weight\n001,4,3,4,1\n003,8,7,6,2.5\n003,6,0,1,1\n",
    "packets": "node,release,life\n001,300,5\n005,302,1\n001,301,2\n",
}
SAMPLES = Path(__file__).with_name("samples")


def parameters(function):
    """[name, kind, default] of each. Defaults that are not plain values count as "given"."""
    described = []
    for parameter in inspect.signature(function).parameters.values():
        default = parameter.default
        if default is parameter.empty:
            default = "required"
        elif not isinstance(default, str | int | float | None):
            default = "given"
        described.append([parameter.name, parameter.kind.name, default])
    return described


def public_names():
    """Every public name and member, with the parameters of those that can be called."""
    names = {}
    for package in PACKAGES:
        module = importlib.import_module(package)
        for name in module.__all__:
            value, path = getattr(module, name), f"{package}.{name}"
            plain = not callable(value) or value is tdma_gym.InputError
            names[path] = None if plain else parameters(value)
            if isinstance(value, type):
                names |= members(path, value)
    for env_id, entry_points in environments().items():
        for kind, entry_point in zip(("single", "vector"), entry_points, strict=True):
            env_class = gymnasium.envs.registration.load_env_creator(entry_point)
            names |= members(f"{env_id}.{kind}", env_class)
    return names


def members(path, kind):
    found = {}
    for base in (base for base in kind.__mro__ if base.__module__.startswith(PACKAGES)):
        for name in (*vars(base), *inspect.get_annotations(base)):
            member = getattr(kind, name, None)
            if not name.startswith("_"):
                found[f"{path}.{name}"] = parameters(member) if callable(member) else None
    return found


def class_homes():
    """Pickles name the module of a class."""
    modules = map(importlib.import_module, PACKAGES)
    values = [getattr(module, name) for module in modules for name in module.__all__]
    return {value.__name__: value.__module__ for value in values if isinstance(value, type)}


def commands(command=main, path="tdma-gym"):
    """Each command's flags and arguments, with their choices."""
    found = {path: {}}
    for parameter in command.params:
        for flag in (*parameter.opts, *parameter.secondary_opts):
            found[path][flag] = list(getattr(parameter.type, "choices", []))
    if isinstance(command, click.Group):
        context = click.Context(command)
        for name in command.list_commands(context):
            found |= commands(command.get_command(context, name), f"{path} {name}")
    return found


def environments():
    specs = (spec for spec in gymnasium.registry.values() if spec.id.startswith("TDMA"))
    return {spec.id: [spec.entry_point, spec.vector_entry_point] for spec in specs}


def play(env, steps):
    """A row for each step of fixed actions: the reward, and a digest of each observed array."""
    rows, shape = [], env.action_space.shape
    for step in range(steps):
        action = (step + np.arange(np.prod(shape, dtype=int)).reshape(shape)) % 4
        observation, reward, done, _, _ = env.step(action)
        rows.append([float(np.sum(reward)), *digests(observation)])
        if done is True:
            env.reset()
    return rows


def play_agents(env, steps):
    """As `play`, with a row for each agent in each step."""
    rows = []
    for step in range(steps):
        actions = {agent: (step + index) % 4 for index, agent in enumerate(env.agents)}
        observations, rewards, *_ = env.step(actions)
        rows += [[rewards[agent], *digests(observations[agent])] for agent in actions]
        if not env.agents:
            env.reset()
    return rows


def digests(observation):
    flat = [observation[key].ravel() for key in sorted(observation)]
    return [float(array @ np.cos(range(len(array)))) for array in flat]


def started(env_id, arguments, copies):
    if copies:
        env = gymnasium.make_vec(env_id, copies, **arguments)
    else:
        env = gymnasium.make(env_id, **arguments)
    env.reset(seed=7)
    return env


def started_agents():
    env = tdma_gym.parallel_env(traffic="sporadic", horizon=10, team_reward=False, history=3)
    env.reset(seed=7)
    return env


def episodes(listed=EPISODES):
    return [play(started(*episode, copies), 26) for episode in listed for copies in (0, 3)]


def scores():
    """What the shipped policies and the baselines earn on the first instances of the suites."""
    earned = {}
    for policies, baselines, suite, count in SCORES:
        named = {name: name for name in policies}
        board = tdma_baselines.score(named, suite, baselines=baselines, count=count)
        earned |= {f"{name} on {suite}": board[name].utility for name in policies + baselines}
    return earned


def tables(folder):
    """The packets and the horizon that each table gives, with no options."""
    net, read = tdma_gym.read_network(SAMPLES / "network-1.json").replace(fixed={}), {}
    for name, text in TABLES.items():
        (folder / "table.csv").write_text(text)
        traffic = tdma_gym.read_traffic(folder / "table.csv", net)
        packets = np.column_stack([traffic.node, traffic.release, traffic.deadline, traffic.weight])
        read[name] = [packets.tolist(), traffic.horizon, traffic.announced]
    (folder / "table.csv").unlink()
    return read


def traffic_objects(net):
    """Objects of the traffic problem, with the environments part of the way through an episode."""
    net = net.replace(fixed={})
    traffic = tdma_gym.get_pattern("periodic", horizon=12).sample(net, 1)
    envs = [
        started(*TRAFFIC_EPISODES[1], 0),
        tdma_baselines.WithBound(
            started("TDMATraffic-v0", {"network": net, "traffic": traffic}, 0)
        ),
        tdma_gym.FlatWithMask(started(*TRAFFIC_EPISODES[2], 2)),
        tdma_gym.WithLocalViews(started(*TRAFFIC_EPISODES[0], 2)),
    ]
    for env in envs:
        env.reset(seed=7)
        play(env, 2)
    agents = started_agents()
    play_agents(agents, 2)
    pair = net, traffic
    return {
        "pair": pair,
        "pattern": tdma_gym.get_pattern("sporadic", life=[2, 3]),
        "traffic envs": envs,
        "agents": agents,
        "vec env": tdma_training.TDMAVecEnv(2, "TDMATraffic-v0", seed=1, horizon=8),
        "bound": tdma_baselines.upper_bound(net, traffic=traffic),
        "traffic board": tdma_baselines.score(suite=pair, baselines=["edf", "random"], episodes=3),
        "traffic suite": cut(tdma_baselines.load_suite("paper-retry")),
        "frame suite": cut(tdma_baselines.load_suite("small")),
        "players": {
            "player": tdma_baselines.Player(first_holder, env_kwargs={"queue_depth": 2}),
            "local plan": tdma_baselines.LocalPlan(),
            "max-weight": tdma_baselines.get_scheduler("max-weight", *pair),
            "priced": tdma_baselines.get_scheduler("priced", *pair),
            "fixed": tdma_baselines.get_scheduler("fixed", *pair),
            "edf": tdma_baselines.get_scheduler("edf", *pair),
            "dispatcher": tdma_training.load_policy(SAMPLES / "run-2-traffic"),
            "local": tdma_training.load_policy(SAMPLES / "release-2" / "run-local"),
            "whole-frame": tdma_training.load_policy("ppo-mixed"),
        },
        "variety": tdma_training.Variety(clusters=(2, 3)),
    }


def first_holder(obs, mask):
    return [int(row[1:].argmax()) + 1 for row in mask]


def cut(suite):
    """Its first instance."""
    fields = {field.name for field in dataclasses.fields(suite)} - {"id", "checksum", "link_delay"}
    return dataclasses.replace(suite, **{name: getattr(suite, name)[:1] for name in fields})


def earned_by(objects):
    board = tdma_baselines.score(objects["players"], objects["pair"], baselines=[], episodes=2)
    return {row.name: row.utility for row in board.rows}


def record(folder):
    net = tdma_gym.get_scenario("small", fixed_clusters=[2]).sample(3)
    envs = [started(*EPISODES[1], 0), started(*EPISODES[2], 0), started(*EPISODES[0], 2)]
    for env in envs:
        play(env, 2)
    policy = tdma_training.load_policy("ppo")
    objects = {
        "network": net,
        "scenario": tdma_gym.get_scenario("small"),
        "envs": envs,
        "solution": tdma_baselines.solve(net),
        "board": tdma_baselines.score(suite="small", count=3, baselines=["greedy"]),
        "config": tdma_training.TrainConfig(steps=5),
        "policy": policy,
        **traffic_objects(net),
    }
    (folder / "objects.pickle").write_bytes(pickle.dumps(objects))
    values = {
        "names": public_names(),
        "homes": class_homes(),
        "commands": commands(),
        "environments": environments(),
        "episodes": episodes(),
        "continued": [play(env, 20) for env in envs],
        "schedule": policy.schedule(net).tolist(),
        "traffic episodes": episodes(TRAFFIC_EPISODES),
        "traffic continued": [play(env, 20) for env in objects["traffic envs"]],
        "agents' episodes": play_agents(started_agents(), 14),
        "agents continued": play_agents(objects["agents"], 12),
        "earned": earned_by(objects),
        "scores": scores(),
        "tables": tables(folder),
    }
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in values.items())
    (folder / "values.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    import released  # so that pickles name this module, and not __main__

    released.record(Path(sys.argv[1]))
