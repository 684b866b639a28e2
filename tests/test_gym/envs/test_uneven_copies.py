"""Copies that differ: in the size of their networks, or in the options that they are given."""

import itertools

import gymnasium
import numpy as np
import pytest

from support import ENV_IDS
from tdma_gym import get_pattern, get_scenario, parallel_env

TRAFFIC = "TDMATraffic-v0"
SINKS = np.array([[0, 0], [1.5, 0]])
SHAPE = {"clusters": 2, "slots": 4}


def around_sinks(sizes, rng):
    """Lay out two clusters of these sizes, each scattered round its sink."""
    cluster = np.repeat([0, 1], sizes)
    return SINKS[cluster] + rng.normal(0, 0.5, (len(cluster), 2)), SINKS, cluster


def varying(rng):
    """Lay out two clusters, each of one to four nodes."""
    return around_sinks(rng.integers(1, 5, 2), rng)


def last_info(env, seed, **options):
    """Play an episode in which each cluster takes its last legal action; return the last info."""
    (_, info), done = env.reset(seed=seed, options=options), False
    while not done:
        *_, done, _, info = env.step([mask.nonzero()[0][-1] for mask in info["action_mask"]])
    return info


@pytest.mark.parametrize("env_id", [*ENV_IDS, TRAFFIC])
@pytest.mark.parametrize("vectorised", ["sync", "async"])
@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_gymnasiums_vector_environments_take_layouts_of_varying_size(env_id, vectorised, mode):
    envs = gymnasium.make_vec(
        env_id, 3, vectorised, {"autoreset_mode": mode}, layout=varying, **SHAPE
    )
    try:
        envs.reset(seed=0)
        envs.action_space.seed(0)
        assert len({net.nodes for net in envs.get_attr("network")}) > 1
        returns, done = 0, np.zeros(3, bool)
        while not done.all():
            _, rewards, done, _, info = envs.step(envs.action_space.sample())
            returns += rewards
        assert info.get("final_info", info)["utility"] == pytest.approx(returns)
    finally:
        envs.close()


def test_tallies_are_padded_only_where_sizes_vary():
    env = gymnasium.make(TRAFFIC, layout=varying, **SHAPE).unwrapped
    for seed in range(3):
        info = last_info(env, seed)
        released = np.bincount(env.traffic.node, minlength=8)
        assert (info["delivered"] + info["missed"]).tolist() == released.tolist()
    fixed = gymnasium.make(TRAFFIC, layout=lambda rng: around_sinks([2, 3], rng), **SHAPE)
    assert last_info(fixed, 0)["delivered"].shape == (5,)
    agents = parallel_env(layout=varying, **SHAPE)
    agents.reset(seed=1)
    while agents.agents:
        *_, infos = agents.step(dict.fromkeys(agents.agents, 0))
    sizes = [len(info["missed"]) for info in infos.values()]
    assert sizes == np.bincount(agents.network.cluster).tolist()


def test_a_layout_that_goes_through_a_list_is_not_used_up():
    rng = np.random.default_rng(0)
    listed = iter([around_sinks([size, 1], rng) for size in (1, 2)])
    env = gymnasium.make(TRAFFIC, layout=lambda rng: next(listed), **SHAPE)
    assert last_info(env, 0)["delivered"].shape == (3,)


@pytest.mark.parametrize("env_id", [*ENV_IDS, TRAFFIC])
def test_a_copy_that_is_given_no_network_draws_its_own(env_id):
    net = get_scenario("small").sample(0)
    envs = gymnasium.make_vec(env_id, 3, scenario="small")
    observation, _ = envs.reset(seed=1, options={"network": [None, net, None]})
    first, given, last = envs.unwrapped.networks
    assert given == net != first != last != net
    for copy, own in enumerate(envs.unwrapped.networks):
        alone, _ = gymnasium.make(env_id, network=own).reset(seed=0)
        np.testing.assert_equal(observation["gain"][copy], alone["gain"])


def test_each_copy_may_be_given_any_of_the_options_of_traffic():
    net = get_scenario("small").sample(0)
    values = {"network": net, "traffic": get_pattern("periodic").sample(net, 0), "fading_seed": 7}
    given = np.array(list(itertools.product([True, False], repeat=3)))
    options = {
        name: [value if has else None for has in column]
        for (name, value), column in zip(values.items(), given.T, strict=True)
    }
    envs = gymnasium.make_vec(TRAFFIC, 8, scenario="small").unwrapped
    (_, info), done = envs.reset(seed=1, options=options), np.zeros(8, bool)
    assert [one == net for one in envs.networks] == given[:, 0].tolist()
    assert [one is values["traffic"] for one in envs.traffics] == given[:, 1].tolist()
    while not done.all():
        *_, done, _, info = envs.step(info["action_mask"].cumsum(axis=2).argmax(axis=2))
    for copy in range(8):
        alone = gymnasium.make(TRAFFIC, network=envs.networks[copy], traffic=envs.traffics[copy])
        alone = alone.unwrapped
        last_info(alone, 0, fading_seed=7)
        same = np.array_equal(alone.episode().arrived, envs.episode(copy).arrived)
        assert same == given[copy, 2]
