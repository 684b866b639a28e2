"""One agent for each cluster: `parallel_env`, and `WithLocalViews` on a vector environment."""

import pickle
from copy import deepcopy

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode
from pettingzoo.test import api_test, parallel_api_test, parallel_seed_test, state_test
from pettingzoo.utils import parallel_to_aec

from support import awkward_traffic, python
from tdma_gym import FlatWithMask, InputError, Traffic, get_pattern, get_scenario
from tdma_gym.envs.agents import WithLocalViews, parallel_env

ID = "tdma_gym:TDMATraffic-v0"
UNEQUAL = {"nodes": [5, 2, 0, 3]}
OWN_PARTS = ("gain", "alone", "rates", "held", "queue", "coming")


def by_agent(env, action):
    """Split a central action into a dict with each agent's entry."""
    return dict(zip(env.possible_agents, action, strict=True))


@pytest.mark.filterwarnings("error", "ignore:.*ignores the option 'options'")
@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize("pattern", ["retry", "periodic", "sporadic"])
def test_pettingzoos_tests(pattern, flat):
    def make():
        return parallel_env(traffic=pattern, flat=flat, observation_error_db=1, **UNEQUAL)

    parallel_api_test(make())
    parallel_seed_test(make)


@pytest.mark.filterwarnings("ignore::UserWarning")  # advice, such as on dicts and empty masks
def test_it_converts_to_taking_turns():
    api_test(parallel_to_aec(parallel_env(flat=True, **UNEQUAL)), 60)
    state_test(parallel_to_aec(parallel_env(**UNEQUAL)), parallel_env(**UNEQUAL))


@pytest.mark.parametrize("reward", ["dense", "sampled"])
@pytest.mark.parametrize("pattern", ["periodic", "sporadic"])
def test_it_matches_the_central_environment(pattern, reward):
    arguments = {"traffic": pattern, "reward": reward, "render_mode": "ansi", **UNEQUAL}
    central, team = gymnasium.make(ID, **arguments), parallel_env(**arguments)
    central.action_space.seed(0)
    for seed in (3, None):
        (obs, info), (views, infos) = central.reset(seed=seed), team.reset(seed=seed)
        while team.agents:
            assert np.array_equal(team.state(), spaces.flatten(central.observation_space, obs))
            assert team.state() in team.state_space
            for k, agent in enumerate(team.agents):
                assert views[agent] in team.observation_space(agent)
                for key in OWN_PARTS:
                    assert np.array_equal(views[agent][key].ravel(), obs[key].reshape(4, -1)[k])
                assert np.array_equal(views[agent]["action_mask"], info["action_mask"][k])
                assert np.array_equal(infos[agent]["action_mask"], info["action_mask"][k])
                assert infos[agent]["ack"] == info["acks"][k]
                assert infos[agent]["success"] == info["success"][k]
            action = central.action_space.sample()
            obs, paid, done, _, info = central.step(action)
            views, rewards, ended, _, infos = team.step(by_agent(team, action))
            assert rewards == dict.fromkeys(team.possible_agents, paid)
            assert ended == dict.fromkeys(team.possible_agents, done)
        for key in ("delivered", "missed", "delay"):
            assert np.array_equal(np.concatenate([one[key] for one in infos.values()]), info[key])
        assert team.render() == central.render()


@pytest.mark.parametrize("seed", range(12))
def test_the_past_and_own_rewards_follow_what_was_sent(seed):
    net, traffic = awkward_traffic(seed, packets=14)
    reward = "sampled" if seed % 3 == 0 else "dense"
    env = parallel_env(network=net, traffic=traffic, history=3, team_reward=False, reward=reward)
    env.reset(seed=seed)
    rng, worth = np.random.default_rng(seed), traffic.worth(net)
    past = np.zeros((3, net.clusters, 3))
    for slot in range(traffic.horizon):
        action = rng.integers(env.action_space("cluster_0").n, size=net.clusters)
        views, rewards, *_ = env.step(by_agent(env, action))
        packet, success, arrived = (rows[slot] for rows in env.episode())
        past = np.roll(past, 1, axis=2)
        for k, (agent, view) in enumerate(views.items()):
            others = [traffic.node[p] for j, p in enumerate(packet) if p >= 0 and j != k]
            past[:, k, 0] = packet[k] >= 0, arrived[k], np.log10(1 + net.snr[others, k].sum()) / 10
            shown = [view["sent"], view["acks"], view["interference"]]
            assert np.allclose(shown, past[:, k], atol=1e-6)
            assert (view["slot"], view["cluster"].argmax()) == (slot + 1, k)
            paid = arrived[k] if reward == "sampled" else success[k]
            assert rewards[agent] == pytest.approx(paid * worth[packet[k]])


@pytest.mark.parametrize("announced", [False, True])
def test_an_agent_cannot_tell_what_others_hold_and_have_not_sent(announced):
    net = get_scenario(**UNEQUAL).sample(0)
    plain = get_pattern("periodic", announced=announced).sample(net, 0)
    # In cluster 0, node 0 never sends, and node 1 never reaches the packets at the back.
    node, release = np.r_[[0] * 9, [1] * 3], np.r_[np.arange(9), 47, 47, 47]
    rates = plain.rates.copy()
    rates[0] = 0.9, 3, 8
    more = Traffic(
        np.r_[plain.node, node],
        np.r_[plain.release, release],
        np.r_[plain.deadline, release + 5],
        np.r_[plain.weight, [8] * 9, 0.1, 0.1, 0.1],
        plain.horizon,
        announced,
        rates=rates,
    )
    actions = np.random.default_rng(0).integers(1, 4, (plain.horizon, 4))
    actions[:, 0] += 1
    actions[-1, 0] = 0

    def play(traffic):
        env = parallel_env(network=net, traffic=traffic)
        steps = [env.reset(seed=0)] + [env.step(by_agent(env, action)) for action in actions]
        return {a: [tuple(part[a] for part in step) for step in steps] for a in env.possible_agents}

    one, other = play(plain), play(more)
    assert not data_equivalence(one.pop("cluster_0"), other.pop("cluster_0"))
    assert data_equivalence(one, other, exact=True)
    assert any(step[0]["interference"].any() for step in one["cluster_1"])


def test_no_array_leads_back_to_another_cluster():
    views, infos = parallel_env().reset(seed=0)
    arrays = [*views["cluster_1"].values(), infos["cluster_1"]["action_mask"]]
    assert all(array.base is None for array in arrays)


def test_a_flat_observation_holds_the_same_numbers():
    named, flat = parallel_env(**UNEQUAL), parallel_env(flat=True, **UNEQUAL)
    view, packed = named.reset(seed=0)[0]["cluster_1"], flat.reset(seed=0)[0]["cluster_1"]
    assert packed in flat.observation_space("cluster_1")
    assert np.array_equal(packed["action_mask"], view.pop("action_mask"))
    assert np.array_equal(packed["observation"], np.concatenate([*view.values()], axis=None))


def test_a_copied_info_lists_the_same_items_on_every_step_and_loses_nothing():
    """TorchRL lays out `info` at the first reset, and takes the mask from the observation."""
    env = parallel_env(**UNEQUAL)
    for *_, infos in [env.reset(seed=0)] + [
        env.step(dict.fromkeys(env.agents, 1)) for _ in range(48)
    ]:
        info, copied = infos["cluster_0"], deepcopy(infos)["cluster_0"]
        assert [key for key, _ in copied.items()] == ["ack", "success"]
        assert data_equivalence(dict(copied), dict(info.items()), exact=True)
    assert copied.keys() > {"action_mask", "utility", "delivered"}


def test_np_random_is_the_generator_that_draws_the_episodes():
    """SuperSuit's wrappers draw from it."""
    seeded, given = parallel_env(), parallel_env()
    given.unwrapped.np_random = np.random.default_rng(5)
    assert data_equivalence(seeded.reset(seed=5), given.reset(), exact=True)
    assert seeded.unwrapped.np_random.random() == given.np_random.random()


@pytest.mark.parametrize("mode", list(AutoresetMode))
def test_the_vector_wrapper_shows_what_the_agents_see(mode):
    net = get_scenario(**UNEQUAL).sample(0)
    short, long = (get_pattern(horizon=slots).sample(net, slots) for slots in (3, 5))
    inner = gymnasium.make_vec(ID, 2, network=net, traffic=short, autoreset_mode=mode)
    envs, teams = WithLocalViews(inner, history=4), []
    obs, _ = envs.reset(options={"traffic": [short, long], "fading_seed": [0, 1]})

    def same(views, batch, index):
        for k, view in enumerate(views.values()):
            assert all(np.array_equal(batch[f"local_{key}"][index][k], view[key]) for key in view)

    for seed, traffic in enumerate((short, long)):
        teams.append(parallel_env(network=net, traffic=traffic, history=4))
        same(teams[-1].reset(options={"fading_seed": seed})[0], obs, seed)
    fresh = parallel_env(network=net, traffic=short, history=4).reset()[0]
    rng = np.random.default_rng(0)
    for slot in range(5):
        actions = rng.integers(1, 3, (2, 4))
        obs, _, done, _, info = envs.step(actions)
        assert obs in envs.observation_space
        for copy, team in enumerate(teams):
            if not team.agents:
                continue
            views = team.step(by_agent(team, actions[copy]))[0]
            if done[copy] and mode == AutoresetMode.SAME_STEP:
                same(views, info["final_obs"][copy], ...)
                views = fresh
            same(views, obs, copy)
        if slot == 2 and mode == AutoresetMode.DISABLED:
            same(fresh, envs.reset(options={"reset_mask": done})[0], 0)
        if slot == 3 and mode == AutoresetMode.NEXT_STEP:
            same(fresh, obs, 0)


def test_a_pickled_copy_plays_on_alike():
    env = parallel_env()
    env.reset(seed=0)
    action = dict.fromkeys(env.agents, 1)
    env.step(action)
    assert data_equivalence(pickle.loads(pickle.dumps(env)).step(action), env.step(action))


@pytest.mark.parametrize(
    ("actions", "message"),
    [
        ([0, 0], "a dict with an action for each agent"),
        ({"cluster_0": 0}, "no action for cluster_1"),
        ({"cluster_0": 0, "cluster_1": 0, "sink": 0}, "unknown agent 'sink'"),
        ({"cluster_0": 0, "cluster_1": 6}, "cluster_1 must be one number from 0 to 5"),
        ({"cluster_0": [1, 2], "cluster_1": 0}, "cluster_0 must be one number"),
        ({"cluster_0": 0.5, "cluster_1": 0}, "cluster_0 must hold whole numbers"),
    ],
)
def test_a_bad_action_is_refused_and_costs_no_slot(actions, message):
    env = parallel_env(clusters=2)
    env.reset(seed=0)
    with pytest.raises(InputError, match=message):
        env.step(actions)
    assert env.step(dict.fromkeys(env.agents, 0))[0]["cluster_0"]["slot"] == 1


def test_other_misuse_is_refused():
    with pytest.raises(gymnasium.error.ResetNeeded):
        parallel_env().step({})
    with pytest.raises(gymnasium.error.ResetNeeded):
        parallel_env().state()
    with pytest.raises(InputError, match="history must be"):
        parallel_env(history=0)
    with pytest.raises(InputError, match="team_reward must be"):
        parallel_env(team_reward="own")
    with pytest.raises(InputError, match="wraps the vector TDMATraffic-v0"):
        WithLocalViews(gymnasium.make(ID))
    with pytest.raises(InputError, match="must come before"):
        WithLocalViews(FlatWithMask(gymnasium.make_vec(ID, 2)))


def test_pettingzoo_is_loaded_only_when_needed():
    code = "import sys, tdma_gym; print('pettingzoo' in sys.modules)"
    assert python("-c", code) == "False\n"
