"""`local-plan`, against the exact optimum of a lone cluster and against selfish sending."""

import gymnasium
import numpy as np
import pytest

from support import awkward_traffic
from tdma_baselines import traffic_optimum
from tdma_baselines.traffic.schedulers.local_plan import LocalPlan, Tuning
from tdma_gym import Network, Traffic, get_pattern, get_scenario
from tdma_gym.envs.agents import WithLocalViews, parallel_env


def utilities(policy, copies, **arguments):
    """Return the utility of a batched local policy in each of so many episodes."""
    envs = WithLocalViews(gymnasium.make_vec("tdma_gym:TDMATraffic-v0", copies, **arguments))
    obs, info = envs.reset(seed=0)
    while "utility" not in info:
        obs, *_, info = envs.step(policy(obs))
    return info["utility"]


def actions_of(net, traffic):
    """Return every agent's action under `LocalPlan` in each slot, and check that it is allowed."""
    env, policy, actions = parallel_env(network=net, traffic=traffic), LocalPlan(), []
    views, _ = env.reset(seed=0)
    while env.agents:
        chosen = {agent: policy(view) for agent, view in views.items()}
        assert all(views[agent]["action_mask"][action] for agent, action in chosen.items())
        actions.append(list(chosen.values()))
        views = env.step(chosen)[0]
    return actions


@pytest.mark.parametrize("seed", range(6))
def test_a_lone_cluster_plans_the_exact_optimum(seed):
    rng = np.random.default_rng(seed)
    net = Network(rng.uniform(0.5, 5, (4, 1)), [0] * 4, threshold_db=0)
    times = np.sort([rng.choice(9, 4, replace=False) for _ in range(4)]).reshape(8, 2)
    traffic = Traffic(np.arange(8) // 2, *times.T, rng.uniform(1, 4, 8), announced=True)
    found = utilities(LocalPlan(Tuning(doubt=0.0)).act_for_all, 2000, network=net, traffic=traffic)
    error = found.std() / np.sqrt(len(found))
    assert found.mean() == pytest.approx(traffic_optimum(net, traffic), abs=3.5 * error)


@pytest.mark.parametrize("pattern", ["retry", "periodic", "sporadic"])
def test_it_beats_sending_the_best_packet_regardless(pattern):
    def selfish(obs):
        return (obs["local_alone"] * obs["local_queue"][..., 0, 0]).argmax(axis=2) + 1

    ours = utilities(LocalPlan().act_for_all, 64, traffic=pattern).mean()
    assert ours > 1.03 * utilities(selfish, 64, traffic=pattern).mean()


def test_a_node_that_is_weak_at_home_and_loud_next_door_keeps_quiet():
    traffic = Traffic([0, 1], 0, 1)
    assert actions_of(Network([[0.4, 0], [0, 9]], [0, 1], threshold_db=0), traffic) == [[1, 1]]
    assert actions_of(Network([[0.4, 1e3], [0, 9]], [0, 1], threshold_db=0), traffic) == [[0, 1]]


def test_the_unit_of_worth_does_not_matter():
    net = get_scenario("paper", nodes=[12, 3, 0, 1], slots=12).sample(0)
    traffic = get_pattern("sporadic").sample(net, 0)
    assert actions_of(net, traffic) == actions_of(net.replace(weights=net.weights / 1024), traffic)


@pytest.mark.parametrize("seed", range(15))
def test_it_picks_only_nodes_that_hold_a_packet(seed):
    net, traffic = awkward_traffic(seed, packets=14)
    assert len(actions_of(net, traffic)) == traffic.horizon
