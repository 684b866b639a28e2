"""The rules, observations and arguments of `TDMATraffic-v0`."""

import pickle

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from gymnasium.vector import AutoresetMode

from support import awkward_traffic, most_urgent, success_chance
from tdma_gym import InputError, Network, Traffic, draw_timeline, get_pattern, get_scenario

ID = "tdma_gym:TDMATraffic-v0"
PATTERNS = ["retry", "periodic", "sporadic"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("pattern", PATTERNS)
def test_gymnasiums_checker(pattern):
    env = gymnasium.make(ID, traffic=pattern, nodes=[5, 2, 0, 3], observation_error_db=1)
    check_env(env.unwrapped, skip_render_check=pattern != "retry")


@pytest.mark.parametrize("seed", range(25))
def test_the_dynamics_follow_the_model(seed):
    net, traffic = awkward_traffic(seed, packets=14)
    env = gymnasium.make(ID, network=net, traffic=traffic, queue_depth=14)
    env.action_space.seed(seed)
    (obs, info), worth = env.reset(seed=seed), traffic.weight * net.weights[traffic.node]
    nodes_of = [np.flatnonzero(net.cluster == k) for k in range(net.clusters)]
    delivered, total = {}, 0
    for slot in range(traffic.horizon):
        assert obs in env.observation_space
        queue = obs["queue"].reshape(net.clusters, -1, 14, 2)
        for k, nodes in enumerate(nodes_of):
            for i, node in enumerate(nodes):
                order = []
                while (p := most_urgent(traffic, node, slot, {*delivered, *order})) is not None:
                    order.append(p)
                shown = [(worth[p], 1 / (traffic.deadline[p] - slot)) for p in order]
                assert np.allclose(queue[k, i], shown + [(0, 0)] * (14 - len(order)))
                assert info["action_mask"][k][1 + i] == bool(order)
        action = env.action_space.sample()
        chosen = {k: nodes_of[k][a - 1] for k, a in enumerate(action) if 0 < a <= len(nodes_of[k])}
        sent = {k: most_urgent(traffic, node, slot, delivered) for k, node in chosen.items()}
        sent = {k: packet for k, packet in sent.items() if packet is not None}
        senders = [traffic.node[packet] for packet in sent.values()]
        chances = {k: success_chance(net, traffic.node[p], senders) for k, p in sent.items()}
        obs, reward, done, _, info = env.step(action)
        assert reward == pytest.approx(sum(chances[k] * worth[p] for k, p in sent.items()))
        assert info["success"] == pytest.approx([chances.get(k, 0) for k in range(net.clusters)])
        assert done == (slot == traffic.horizon - 1)
        delivered |= {sent[k]: slot for k in np.flatnonzero(info["acks"])}
        total += reward
    assert info["utility"] == pytest.approx(total)
    for node in range(net.nodes):
        delays = [
            t + 1 - traffic.release[p] for p, t in delivered.items() if traffic.node[p] == node
        ]
        assert info["delivered"][node] == len(delays)
        assert info["missed"][node] == (traffic.node == node).sum() - len(delays)
        assert info["delay"][node] == pytest.approx(np.mean(delays or 0))
    episode = env.unwrapped.episode()
    counted = np.bincount(traffic.node[episode.packet[episode.arrived]], minlength=net.nodes)
    assert counted.tolist() == info["delivered"].tolist()


def test_packets_arrive_independently_with_their_chance():
    net = Network([[10.0, 1.0], [2.0, 8.0]], [0, 1])
    slots = np.repeat(np.arange(50), 2)
    traffic = Traffic(np.tile([0, 1], 50), slots, slots + 1)
    envs = gymnasium.make_vec(ID, 400, network=net, traffic=traffic, reward="sampled")
    envs.reset(seed=0)
    steps = [envs.step(np.ones((400, 2), int)) for _ in range(50)]
    acks = np.array([step[4]["acks"] for step in steps])
    assert np.array_equal([step[1] for step in steps], acks.sum(axis=2))
    p = np.array([success_chance(net, node, [0, 1]) for node in (0, 1)])
    z = (acks - p) / np.sqrt(p * (1 - p))
    for products in (z[..., 0], z[..., 1], z.prod(axis=2), z[1:] * z[:-1], z[:, 1:] * z[:, :-1]):
        assert abs(products.mean()) < 4 / np.sqrt(products.size)


def play(env, steps, **options):
    """Return the results of a reset and so many random steps, with fixed seeds."""
    env.action_space.seed(0)
    return [env.reset(seed=1, options=options)] + [
        env.step(env.action_space.sample()) for _ in range(steps)
    ]


@pytest.mark.parametrize("announced", [False, True])
def test_later_packets_show_only_if_announced(announced):
    net = get_scenario("paper").sample(0)
    full = get_pattern("sporadic", announced=announced, weights=[1, 3]).sample(net, 0)
    early = full.release <= 20
    fields = ("node", "release", "deadline", "weight")
    cut = full.replace(**{name: getattr(full, name)[early] for name in fields})
    env = gymnasium.make(ID, network=net, render_mode="ansi")
    seen = [(play(env, 20, traffic=traffic), env.render()) for traffic in (full, cut)]
    assert data_equivalence(*seen, exact=True) != announced


def test_announced_packets_and_rates_are_shown():
    net = Network([[10.0], [10.0]], [0, 0], weights=[1, 2])
    rates = [[0, 0, 0], [0.25, 2, 3]]
    traffic = Traffic([1, 1, 1], [8, 2, 4], [10, 4, 5], [1, 2, 3], announced=True, rates=rates)
    obs, _ = gymnasium.make(ID, network=net, traffic=traffic).reset()
    assert obs["coming"] == pytest.approx([0] * 6 + [4, 1 / 4, 1 / 2, 6, 1 / 5, 1 / 4])
    assert obs["rates"].tolist() == [0, 0, 0, 0.25, 0.5, 6]
    assert obs["time"] == pytest.approx([0.1])


@pytest.mark.parametrize(
    "pattern", [*PATTERNS, lambda net, rng: Traffic([2], 0, rng.integers(1, 9))]
)
@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_the_vector_environment_agrees_with_the_single_one(pattern, mode):
    arguments = {"traffic": pattern, "nodes": [3, 5, 1, 2]}
    envs = gymnasium.make_vec(ID, 3, autoreset_mode=mode, **arguments)
    first, _ = envs.reset(seed=0, options={"fading_seed": [5, 6, 7]})
    env = gymnasium.make(ID, **arguments)
    options = {"network": envs.networks[1], "traffic": envs.traffics[1], "fading_seed": 6}
    obs, info = env.reset(options=options)
    done, many = False, first
    while not done:
        assert data_equivalence(obs, {key: rows[1] for key, rows in many.items()})
        actions = envs.action_space.sample()
        obs, reward, done, _, info = env.step(actions[1])
        many, rewards, dones, _, infos = envs.step(actions)
        assert (rewards[1], dones[1]) == (pytest.approx(reward), done)
    last = infos.get("final_info", infos)
    for key, value in info.items():
        assert np.allclose(last[key][1], value), key
    for _ in range(70):
        assert envs.step(envs.action_space.sample())[0] in envs.observation_space


def test_keywords_reach_the_pattern_and_a_pickle_goes_on():
    env = gymnasium.make(ID, scenario="small", horizon=7, periods=2, spread=0.1)
    play(env, 3)
    assert (env.unwrapped.traffic.horizon, env.unwrapped.traffic.rates[0, 0]) == (7, 0.5)
    twin = pickle.loads(pickle.dumps(env))
    assert data_equivalence(env.step([1, 2, 3]), twin.step([1, 2, 3]))


def test_bad_use_is_refused():
    env = gymnasium.make(ID, traffic="retry").unwrapped
    env.reset()
    for action in ([1, 1, 1], [1, 1, 1, 6], [-1, 0, 0, 0]):
        with pytest.raises(InputError, match="is not in"):
            env.step(action)
    with pytest.raises(InputError, match="made for 4 clusters of up to 5"):
        env.reset(options={"network": get_scenario(nodes=6).sample(0)})
    with pytest.raises(InputError, match="no node 20"):
        env.reset(options={"traffic": Traffic([20], 0, 1)})
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step([0, 0, 0, 0])
    with pytest.raises(InputError, match="fixed clusters"):
        gymnasium.make(ID, fixed_clusters=[0])
    with pytest.raises(TypeError, match="unexpected keyword argument 'frameskip'"):
        gymnasium.make(ID, frameskip=1)


def test_the_timeline():
    net = Network([[1e9], [1e-9]], [0, 0], node_ids=["near", "far"])
    traffic = Traffic([0, 1], [1, 0], [4, 4], horizon=5)
    env = gymnasium.make(ID, network=net, traffic=traffic, render_mode="ansi")
    env.reset()
    for action in (0, 2, 1, 0, 0):
        env.step([action])
    assert env.render().splitlines()[1:3] == ["S0 near | [#  |", "S0 far  |[o-x |"]
    axes = draw_timeline(net, traffic, env.unwrapped.episode()).axes[0]
    marks = {line.get_label(): line.get_xydata().tolist() for line in axes.lines}
    assert (marks["delivered"], marks["missed"]) == ([[2.5, 0]], [[4, 1]])
