"""Episodes on links that change, against equation (5) on the environment's own SNR matrices."""

import pickle
import tracemalloc

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import tdma_gym
from support import awkward_links, awkward_traffic, success_chance
from tdma_gym import LINK_FEATURES, InputError, Instance, Links, Network, Traffic, as_graph

ID = "TDMATraffic-v0"
NET = tdma_gym.get_scenario("small").sample(0)


def play(env, seed=0, **options):
    """Play a random episode, and return each step's observation, action, reward and info.

    The first entry is that of the reset, and has no action.
    """
    observation, info = env.reset(seed=seed, options=options)
    env.action_space.seed(seed)
    steps, done = [(observation, None, 0, info)], False
    while not np.all(done):
        action = env.action_space.sample()
        observation, reward, done, _, info = env.step(action)
        steps.append((observation, action, reward, info))
    return steps


def seen_on(net):
    """Return the first observation on `net`, with links that never change."""
    return gymnasium.make(ID, network=net, traffic=Traffic([0], 0, 1)).reset(seed=0)[0]


def wobble(net, horizon, rng):
    """Draw links in which each power is its mean times a new random factor in every slot."""
    return net.snr * rng.uniform(0.1, 10, (horizon, *net.snr.shape))


@pytest.mark.parametrize("seed", range(18))
def test_each_slot_is_played_with_its_snr_matrix_and_shown_late(seed):
    net, traffic = awkward_traffic(seed, packets=20)
    source, delay = [awkward_links(net, seed), "drift", wobble][seed % 3], seed % 4
    env = gymnasium.make(ID, network=net, traffic=traffic, links=source, link_delay=delay)
    steps = play(env, seed)
    snr, episode = env.unwrapped.links.snr, env.unwrapped.episode()
    for slot in range(traffic.horizon):
        now, sent = net.replace(snr=snr[slot % len(snr)]), episode.packet[slot]
        senders = traffic.node[sent[sent >= 0]].tolist()
        chances = [success_chance(now, node, senders) for node in senders]
        np.testing.assert_allclose(episode.success[slot, sent >= 0], chances, atol=1e-14)
        assert steps[slot + 1][2] == pytest.approx(traffic.worth(net)[sent[sent >= 0]] @ chances)
        shown = seen_on(net if slot < delay else net.replace(snr=snr[(slot - delay) % len(snr)]))
        for key in ("gain", "alone"):
            np.testing.assert_allclose(steps[slot][0][key], shown[key], atol=2e-6)


@pytest.mark.parametrize("options", [{}, {"observation_error_db": 2}, {"objective": "worst-node"}])
def test_links_that_never_change_give_the_same_episodes(options):
    plain, steady = (
        gymnasium.make(ID, network=NET, links=links, **options)
        for links in (None, Links([NET.snr] * 3))
    )
    for seed in (0, None):
        plain.reset(seed=seed), steady.reset(seed=seed)
        for slot in range(48):
            action = [slot % 4, 1, 2]
            np.testing.assert_equal(plain.step(action), steady.step(action))


def test_nothing_that_a_policy_is_handed_tells_of_a_hidden_snr_matrix():
    """Both SNR matrices deliver every packet, so the acknowledgements are the same too."""
    net, traffic = Network([[1e9, 1], [1, 1e9]], [0, 1]), Traffic([0, 1] * 3, 0, 3)
    handed = []
    for factor in (1, 2):
        options = {"network": net, "traffic": traffic, "links": Links([net.snr * factor])}
        options |= {"link_delay": 3, "link_context": True}
        single, agents = gymnasium.make(ID, **options), tdma_gym.parallel_env(**options)
        vector = tdma_gym.WithLocalViews(gymnasium.make_vec(ID, 1, **options))
        actions = [1, 1], dict.fromkeys(agents.possible_agents, 1), np.ones((1, 2), int)
        handed.append([])
        for env, action in zip((single, agents, vector), actions, strict=True):
            handed[-1] += [env.reset(seed=0), env.step(action)[::4], env.step(action)[::4]]
    np.testing.assert_equal(*handed)


def test_copies_mix_drift_stored_links_and_pauses():
    traffic = Traffic([0, 3, 6, 1], [0, 30, 31, 70], [4, 34, 36, 75])
    given = [None, Links(wobble(NET, 7, np.random.default_rng(0))), None]
    options = {"network": NET, "traffic": traffic, "link_delay": 2, "link_context": True}
    envs = gymnasium.make_vec(ID, 3, links="drift", skip_quiet=True, skip_together=3, **options)
    steps = play(envs, links=given, fading_seed=5)
    links = [one.links for one in envs.unwrapped.instances]
    assert links[1] == given[1]
    assert links[0] != links[2]
    for copy in range(3):  # alone, from the stored links, and through every quiet slot
        env = gymnasium.make(ID, links=links[copy], **options)
        seen, slot = env.reset(options={"fading_seed": 5})[0], 0
        for shown, actions, rewards, info in steps[1:]:
            seen, reward, *_ = env.step(actions[copy])
            assert reward == pytest.approx(rewards[copy])
            for _ in range(slot + 1, info["slot"][copy]):
                seen = env.step([0, 0, 0])[0]
            slot = info["slot"][copy]
            for key, array in seen.items():
                np.testing.assert_allclose(array, shown[key][copy], atol=2e-6)


def test_an_episodes_own_links_end_with_it():
    env = gymnasium.make(ID, network=NET)
    play(env, links=Links([0 * NET.snr]))
    assert env.unwrapped.episode().success.max() == 0
    np.testing.assert_equal(play(env), play(gymnasium.make(ID, network=NET)))
    assert env.unwrapped.links is None


def test_the_context_and_its_graph_by_hand():
    net = Network([[1e30, 1], [1, 1], [1, 1e30]], [0, 0, 1])
    links, traffic = Links([net.snr * [[1], [1], [0]]]), Traffic([0, 2], 0, 5)
    env = gymnasium.make(
        ID, network=net, traffic=traffic, links=links, link_delay=3, link_context=True
    )
    env.reset(seed=0), env.step([1, 1])
    seen = env.step([2, 1])[0]  # node 1 holds nothing
    assert seen["tries"].reshape(4, -1)[:, :3].tolist() == [
        [0, 1, 0],
        [0] * 3,
        [-1, -1, 0],
        [0] * 3,
    ]
    features = dict(zip(LINK_FEATURES, as_graph(seen).link_nodes.reshape(4, -1).T, strict=True))
    np.testing.assert_allclose(features["surprise_2"], [0, 0, -1, 0], atol=1e-6)
    assert not features["margin_change"].any()
    seen = env.step([0, 0])[0]
    assert (seen["mean_gain"] == seen_on(net)["gain"]).all()
    assert as_graph(seen).link_nodes[1, 0, LINK_FEATURES.index("margin_change")] < -10
    graphs = tdma_gym.GraphObservation(env)
    assert graphs.reset(seed=0)[0] in graphs.observation_space


def test_drifts_memory_does_not_grow_with_the_horizon_or_the_delay():
    def peak(links, slots):
        traffic = Traffic([0, 1], [0, slots - 1], [1, slots])
        options = {"links": links, "link_delay": slots // 2, "skip_quiet": True}
        tracemalloc.start()
        play(gymnasium.make(ID, network=NET, traffic=traffic, **options))
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak("drift", 100)
    assert peak("drift", 200_000) < peak("drift", 100) + 50_000


def test_it_passes_gymnasiums_check_and_can_be_pickled():
    env = gymnasium.make(ID, links="drift", sigma_db=3, link_delay=4, link_context=True).unwrapped
    check_env(env, skip_render_check=True)
    env.reset(seed=0), env.step([1] * 4)
    twin = pickle.loads(pickle.dumps(env))
    assert twin.links.law == (3, 10)
    for _ in range(6):
        np.testing.assert_equal(env.step([2] * 4), twin.step([2] * 4))


def test_what_does_not_fit_is_refused():
    wrong, traffic = Links(np.ones((1, 2, 2))), Traffic([0], 0, 1)
    with pytest.raises(InputError, match="slot 0 has the shape"):
        gymnasium.make(ID, network=NET, links=wrong)
    with pytest.raises(InputError, match="link_delay must be a whole number"):
        gymnasium.make(ID, links="drift", link_delay=-1)
    env = gymnasium.make(ID, network=NET).unwrapped
    with pytest.raises(InputError, match="with link_delay=2"):
        env.reset(options={"instance": Instance(NET, traffic, None, Links([NET.snr]), 2)})
    with pytest.raises(InputError, match="slot 0 has the shape"):
        env.reset(options={"links": wrong})
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step([0, 0, 0])
