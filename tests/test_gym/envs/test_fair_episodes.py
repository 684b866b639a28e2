"""Rewards and progress under a fair objective, against counts made from the episode's record."""

import itertools

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from scipy.stats import gmean

import tdma_gym
from support import awkward_traffic, most_urgent, success_chance
from tdma_gym import InputError, Instance, Network, Traffic, get_objective
from tdma_gym.envs.lag import NodeProgress, lag_weighted, lag_weights

ID = "TDMATraffic-v0"


def log_utility(x):
    """Return the value and the gradient of a user's own objective, at delivery ratios `x`."""
    return np.log(x + 0.1).sum(), 1 / (x + 0.1)


def cases(seed):
    """Return an instance, and its objective written out as a function of the arrived packets."""
    net, traffic = awkward_traffic(seed)
    traffic = traffic.replace(weight=traffic.weight + (np.arange(traffic.packets) == 0))
    net = net.replace(weights=np.maximum(net.weights, np.arange(net.nodes) == traffic.node[0]))
    worth, targets = traffic.worth(net), np.random.default_rng(seed).uniform(0.3, 1, net.nodes)
    nodes = [node for node in range(net.nodes) if worth[traffic.node == node].sum() > 0]
    objective, function = [
        ("proportional", lambda x: gmean(x + 0.01) - 0.01),
        ({"name": "worst-node", "targets": targets}, lambda x: min(x / targets[nodes])),
        (log_utility, lambda x: log_utility(x)[0]),
    ][seed % 3]

    def value(arrived):
        got = np.isin(np.arange(traffic.packets), list(arrived)) * worth
        own = [traffic.node == node for node in nodes]
        return function(np.array([got[one].sum() / worth[one].sum() for one in own]))

    return Instance(net, traffic, objective), value


@pytest.mark.parametrize("seed", range(12))
def test_sampled_rewards_add_up_to_the_objective(seed):
    instance, value = cases(seed)
    env = gymnasium.make(ID, instance=instance, reward="sampled", skip_quiet=seed % 2 == 0)
    env.action_space.seed(seed)
    for episode in range(3):
        (observation, _), done, paid = env.reset(seed=episode), False, 0
        while not done:
            assert observation in env.observation_space
            observation, reward, done, _, info = env.step(env.action_space.sample())
            paid += reward
        played = env.unwrapped.episode()
        assert paid == pytest.approx(value(played.packet[played.arrived]), abs=1e-9)
        assert info["objective"] == pytest.approx(paid, abs=1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_dense_rewards_have_the_exact_mean_of_the_objective(seed):
    """Every cluster's first node always sends, and the mean is over all that can follow."""
    instance, value = cases(seed)
    net, traffic = instance.net, instance.traffic
    firsts = [node for node in net.candidates[:, 0] if node >= 0]

    def mean_from(slot, arrived):
        if slot == traffic.horizon:
            return value(arrived)
        heads = {node: most_urgent(traffic, node, slot, arrived) for node in firsts}
        senders, total = [node for node in firsts if heads[node] is not None], 0
        for fate in itertools.product([False, True], repeat=len(senders)):
            chances = np.array([success_chance(net, node, senders) for node in senders])
            news = {heads[node] for node in itertools.compress(senders, fate)}
            total += np.where(fate, chances, 1 - chances).prod() * mean_from(
                slot + 1, arrived | news
            )
        return total

    envs = gymnasium.make_vec(ID, 1000, instance=instance)
    envs.reset(seed=0)
    actions = np.ones((1000, net.clusters), int)
    paid = sum(envs.step(actions)[1] for _ in range(traffic.horizon))
    assert paid.mean() == pytest.approx(mean_from(0, set()), abs=4 * paid.std() / 1000**0.5 + 1e-3)


def test_a_dense_reward_is_free_of_one_senders_luck():
    net, traffic = Network([[4.0]], [0]), Traffic([0], [0], [1])
    envs = gymnasium.make_vec(ID, 50, network=net, traffic=traffic, objective="worst-node")
    envs.reset(seed=0)
    _, rewards, _, _, info = envs.step(np.ones((50, 1), int))
    assert 0 < info["acks"].mean() < 1
    np.testing.assert_allclose(rewards, success_chance(net, 0, [0]))


def test_progress_by_hand():
    net = Network([[1e30], [1e30], [1e30]], [0, 0, 0])
    traffic = Traffic([0, 0, 1, 1], [0, 2, 0, 1], [1, 4, 1, 3], [1, 3, 2, 6], announced=True)
    objective = get_objective("worst-node", [0.5, 0.9, 1])
    env = gymnasium.make(ID, network=net, traffic=traffic, objective=objective)
    env.reset(seed=0)
    progress = env.step([1])[0]["progress"].reshape(3, 6)
    expected = [[0.25, 0, 4, 0.5, 0, 2], [0, 0.25, 8, 0.9, 1, 2], [0, 0, 0, 1, 0, 0]]
    np.testing.assert_allclose(progress, expected, rtol=1e-6)
    weights = lag_weights(NodeProgress.of(progress))
    # Node 0 leads by 0.5, a packet is half of a node's worth, and 0.75 of the worth is left.
    steepness = 3.8 / (np.sqrt(0.75 * 0.5) + 0.5)
    assert (8 * weights[1]) / (4 * weights[0]) == pytest.approx(np.exp(steepness * 0.5))
    assert weights[2] == 0
    assert weights @ progress[:, 2] == pytest.approx(12)


@pytest.mark.parametrize("objective", ["proportional", "worst-node"])
def test_progress_tells_nothing_of_hidden_packets(objective):
    net = tdma_gym.get_scenario("small").sample(0)
    traffic = tdma_gym.get_pattern("sporadic", horizon=20).sample(net, 0)
    seen = []
    for one in (traffic, traffic.subset((traffic.release < 5) | (traffic.node % 2 == 0))):
        env = gymnasium.make(ID, network=net, traffic=one, objective=objective)
        steps = [env.reset(seed=0)] + [env.step([1, 2, 3]) for _ in range(4)]
        seen.append([step[0]["progress"] for step in steps])
    np.testing.assert_array_equal(*seen)


def test_a_users_function_always_gets_the_nodes_that_offer_something():
    weights, traffic = np.array([1.0, 3.0]), Traffic([0, 2], [1, 2], [3, 4])
    objective = (lambda x: weights @ x, lambda x: weights)
    env = gymnasium.make(
        ID, network=Network([[9.0]] * 3, [0] * 3), traffic=traffic, objective=objective
    )
    assert env.reset(seed=0)[0]["progress"][4::6].tolist() == [0.25, 0, 0.75]


def test_lag_weights_go_by_the_ratios_of_the_targets():
    columns = np.random.default_rng(0).uniform(0.1, 0.5, (6, 6))
    weights = [
        lag_weights(NodeProgress.of(columns * [1, 1, 1, scale, 1, 40])) for scale in (1, 0.1)
    ]
    np.testing.assert_allclose(*weights)


def test_a_node_counts_for_more_if_it_competes_with_a_lagging_one():
    # Three clusters of two. Node 0 lags; node 1 is its mate, and node 2 is loud at their sink.
    progress = np.tile([0.4, 0.1, 20, 1, 0, 20], (6, 1))
    progress[0, :2] = 0.2, 0.3
    gain = np.where(np.eye(3).repeat(2, axis=0), 0.1, -1)
    gain[2, 0] = 0.1  # so it takes half of node 0's success
    blind, weights = (lag_weights(NodeProgress.of(progress), given) for given in (None, gain))
    assert blind[0] > 10 * blind[1]
    np.testing.assert_allclose(blind[1:], blind[1])
    assert weights[1] > 2 * weights[2] > 4 * weights[3]
    np.testing.assert_allclose(weights[3:], weights[3])


def test_copies_follow_their_own_objectives_through_restarts():
    net = tdma_gym.get_scenario("small").sample(0)
    traffic = tdma_gym.get_pattern("periodic", horizon=8).sample(net, 0)
    names = ["proportional", {"name": "worst-node", "targets": 0.5}, log_utility]
    instances = [Instance(net, traffic, name) for name in names]
    envs = gymnasium.make_vec(ID, 3, "vector_entry_point", instance=instances[0], reward="sampled")
    envs.reset(seed=0, options={"instance": instances})
    for expected in (instances, [instances[0]] * 3):
        assert list(envs.unwrapped.instances) == expected
        paid = sum(envs.step(np.full((3, 3), 1 + slot % 3))[1] for slot in range(8))
        for copy, instance in enumerate(expected):
            sent = envs.unwrapped.sent(copy)
            ratios = instance.shares(sent.packet[sent.arrived])
            assert paid[copy] == pytest.approx(instance.objective.value(ratios))
        assert not envs.step(np.zeros((3, 3), int))[1].any()  # the restart


def test_agents_see_their_own_progress_and_share_the_reward():
    options = {"scenario": "near", "horizon": 6, "objective": "proportional"}
    agents, central = tdma_gym.parallel_env(**options), gymnasium.make(ID, **options)
    agents.reset(seed=0), central.reset(seed=0)
    while agents.agents:
        views, rewards, _, _, infos = agents.step(dict.fromkeys(agents.agents, 1))
        seen, reward, _, _, info = central.step([1] * 4)
        assert set(rewards.values()) == {reward}
        assert views["cluster_2"] in agents.observation_space("cluster_2")
        assert (views["cluster_2"]["progress"] == seen["progress"].reshape(4, 5, 6)[2]).all()
    assert infos["cluster_0"]["objective"] == info["objective"]
    assert "progress" not in lag_weighted(views["cluster_0"])


def test_the_total_changes_nothing_and_a_fair_one_passes_gymnasiums_check():
    assert "progress" not in gymnasium.make(ID, objective="total").observation_space.spaces
    check_env(gymnasium.make(ID, objective="worst-node").unwrapped, skip_render_check=True)


NET, NO_PACKETS = Network([[9.0], [9.0]], [0, 0]), Traffic([], [], [], horizon=3)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"objective": "maxmin"}, "unknown objective 'maxmin'; choose from total"),
        ({"objective": {"targets": 0}}, r"in \(0, 1\]"),
        ({"objective": {"targets": [0.5, 99]}}, "not 99"),
        ({"objective": {"targets": float("nan")}}, "finite"),
        ({"objective": {"targets": [0.5, 0.5]}}, "2 targets, for 20 nodes"),
        ({"objective": {"name": "proportional", "targets": 0.5}}, "for worst-node"),
        ({"objective": {"name": "worst-node", "target": 0.5}}, "'target'"),
        ({"objective": "worst-node", "network": NET, "traffic": NO_PACKETS}, "no packet"),
        ({"objective": "worst-node", "traffic": "sporadic", "chance": (0, 0)}, "no packet"),
        ({"objective": np.mean}, "needs its gradient"),
        ({"objective": (np.mean, np.mean)}, "must have the shape"),
        ({"objective": (lambda x: np.log(x).sum(), np.reciprocal)}, "not finite"),
        ({"objective": (lambda x: -x.sum(), lambda x: -np.ones_like(x))}, "not increasing"),
    ],
)
def test_a_wrong_objective_is_refused_with_the_cause(arguments, cause):
    with pytest.raises(InputError, match=cause):  # noqa: PT012
        env = gymnasium.make(ID, **arguments)
        env.reset(seed=0)
        env.step(np.zeros(4, int))


def test_what_cannot_have_a_fair_objective_is_refused():
    fair = Instance(NET, Traffic([0], [0], [1]), "worst-node")
    with pytest.raises(InputError, match="make the environment with objective="):
        gymnasium.make(ID, network=NET).reset(options={"instance": fair})
    with pytest.raises(InputError, match="team_reward"):
        tdma_gym.parallel_env(objective="worst-node", team_reward=False)
