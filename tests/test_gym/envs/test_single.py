"""The single environments that build a frame: `TDMANode-v0` and `TDMASlot-v0`."""

import copy
import itertools
import pickle
import warnings

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from support import ENV_IDS, all_schedules, awkward_network, slot_value
from tdma_gym import InputError, Network, get_scenario

NODE, SLOT = ENV_IDS
each_env = pytest.mark.parametrize("env_id", ENV_IDS)


def play(env, seed=0, masked=True, **reset):
    """Play a random episode, and return its observations, its rewards and its last info."""
    env.action_space.seed(seed)
    observation, info = env.reset(seed=seed, **reset)
    observations, rewards, done = [observation], [], False
    while not done:
        action = env.action_space.sample(info["action_mask"] if masked else None)
        observation, reward, done, truncated, info = env.step(action)
        assert not truncated
        observations.append(observation)
        rewards.append(reward)
    return observations, rewards, info


@each_env
def test_gymnasiums_checker_has_no_warning(env_id):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(gymnasium.make(env_id, scenario="small").unwrapped)


@each_env
@pytest.mark.parametrize("masked", [True, False])
def test_the_return_is_the_utility_for_any_actions(env_id, masked):
    illegal = 0
    for seed in range(80):
        net = awkward_network(seed)
        env = gymnasium.make(env_id, network=net)
        observations, rewards, info = play(env, seed, masked)
        assert sum(rewards) == pytest.approx(net.utility(info["schedule"]), abs=1e-11)
        assert info["utility"] == pytest.approx(sum(rewards), abs=1e-11)
        assert all(observation in env.observation_space for observation in observations)
        assert np.all(np.any(info["action_mask"], axis=-1))
        illegal += info["illegal_actions"]
    assert (illegal == 0) == masked


def test_rewards_are_the_changes_in_a_slots_utility():
    net = get_scenario("paper").sample(0)
    _, rewards, info = play(gymnasium.make(NODE, network=net))
    partial = [[slot_value(net, slot[:end]) for end in range(5)] for slot in info["schedule"]]
    assert rewards == pytest.approx(np.diff(partial).ravel())
    _, rewards, info = play(gymnasium.make(SLOT, network=net))
    assert rewards == pytest.approx([slot_value(net, slot) for slot in info["schedule"]])


@each_env
@pytest.mark.parametrize("fixed", [None, {0: [1, -1, 0]}])
def test_every_feasible_schedule_can_be_reached(env_id, fixed):
    net = Network(np.ones((5, 2)), [0, 0, 1, 1, 1], fixed=fixed)
    env, reached = gymnasium.make(env_id, network=net), set()
    for actions in itertools.product(range(3), repeat=6):
        _, info = env.reset()
        for action in actions if env_id == NODE else np.reshape(actions, (3, 2)):
            info = info if "schedule" in info else env.step(action)[4]
        reached.add(tuple(map(tuple, info["schedule"])))
    assert reached == set(all_schedules(net))


def test_a_used_action_is_replaced_by_the_first_free_one_or_refused():
    env = gymnasium.make(NODE, network=Network(np.ones((3, 1)), [0, 0, 0]))
    env.reset()
    info = [env.step(1)[4] for _ in range(3)][-1]
    assert (info["schedule"].ravel().tolist(), info["illegal_actions"]) == ([1, 0, 2], 2)
    strict = gymnasium.make(NODE, network=env.unwrapped.network, on_illegal="raise")
    strict.reset()
    strict.step(1)
    with pytest.raises(InputError, match=r"legal ones are \[0, 2\]"):
        strict.step(1)
    assert strict.step(2)[4]["action_mask"].tolist() == [1, 0, 0]
    assert strict.unwrapped.action_masks().tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("env_id", "action"),
    [(NODE, 6), (NODE, -1), (NODE, 1.5), (NODE, [0, 1]), (SLOT, [0, 0, 0, 6]), (SLOT, 0)],
)
def test_an_action_outside_the_space_is_refused(env_id, action):
    env = gymnasium.make(env_id).unwrapped
    env.reset()
    with pytest.raises(InputError, match="is not in"):
        env.step(action)


def test_misuse_is_named():
    env = gymnasium.make(NODE)
    play(env)
    with pytest.raises(InputError, match=r"3 clusters and 4 slots.*4 clusters and 6 slots"):
        env.reset(options={"network": get_scenario("small").sample(0)})
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step(0)
    with pytest.raises(InputError, match="either a network"):
        gymnasium.make(NODE, scenario="paper", network=env.unwrapped.network)


def test_a_network_given_to_reset_lasts_one_episode():
    env, net = gymnasium.make(NODE), get_scenario("paper").sample(99)
    assert net.utility(
        (info := play(env, options={"network": net})[2])["schedule"]
    ) == pytest.approx(info["utility"])
    env.reset()
    assert env.unwrapped.network != net


@each_env
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_continues_identically(env_id, clone):
    env = gymnasium.make(env_id, reward="sampled", observation_error_db=2)
    env.reset(seed=0)
    env.step(env.action_space.sample())
    twin = clone(env)
    for _ in range(40):
        action = env.action_space.sample()
        np.testing.assert_equal(result := env.step(action), twin.step(action))
        if result[2]:
            np.testing.assert_equal(env.reset(), twin.reset())


@each_env
def test_nothing_returned_shares_memory(env_id):
    env, twin = gymnasium.make(env_id), gymnasium.make(env_id)
    env.reset(seed=0), twin.reset(seed=0)
    action, kept = np.zeros(env.action_space.shape, int), []
    for _ in range(5):
        (observation, *_, info), expected = env.step(action), twin.step(action)
        np.testing.assert_equal((observation, info), (expected[0], expected[4]))
        mask = info["action_mask"]
        for array in [*observation.values(), *(mask if env_id == SLOT else [mask])]:
            assert not any(np.shares_memory(array, earlier) for earlier in kept)
            kept.append(array)
            array[...] = 0


def test_candidate_features_mean_what_the_docs_say():
    net = get_scenario("small").sample(2)
    env = gymnasium.make(NODE, network=net)
    env.reset()
    for action in (0, 0, 0, 1):
        observation = env.step(action)[0]
    legal, success, harm, mean_success, mean_harm, _ = observation["candidates"].reshape(4, 6).T
    assert legal.tolist() == [0, 1, 1, 1]
    for place, node in ((1, 4), (2, 5)):
        own = net.counting([1])
        assert success[place] == pytest.approx(slot_value(own, [1, node]), rel=1e-4)
        spoiled = slot_value(net, [1]) - slot_value(net.counting([0]), [1, node])
        assert harm[place] == pytest.approx(spoiled, abs=1e-5)
        partners = list(itertools.product([2, -1], [7, 8, -1]))
        mean = np.mean([slot_value(own, [a, node, b]) for a, b in partners])
        assert mean_success[place] == pytest.approx(mean, rel=1e-4)
        harms = [
            sum(slot_value(net, [v]) - slot_value(net.counting([k]), [v, node]) for k, v in pair)
            for pair in (((0, a), (2, b)) for a, b in partners)
        ]
        assert mean_harm[place] == pytest.approx(np.mean(harms), abs=1e-5)


@each_env
def test_final_rewards_come_at_the_end(env_id):
    _, rewards, info = play(gymnasium.make(env_id, reward="final"))
    assert rewards == [0] * (len(rewards) - 1) + [info["utility"]]


def test_observation_error_has_the_stated_size_and_spares_the_rewards():
    net = get_scenario("large", nodes=10).sample(0)
    exact, rewards, _ = play(gymnasium.make(SLOT, network=net))
    noisy, noisy_rewards, _ = play(gymnasium.make(SLOT, network=net, observation_error_db=3))
    assert np.std(100 * (noisy[0]["gain"] - exact[0]["gain"])) == pytest.approx(3, rel=0.05)
    assert np.abs(noisy[1]["candidates"] - exact[1]["candidates"]).max() > 0.01
    assert noisy_rewards == rewards


def test_rendering_shows_the_frame_so_far(capsys):
    views = {}
    for mode in ("ansi", "rgb_array", "human"):
        env = gymnasium.make(NODE, scenario="small", render_mode=mode)
        env.reset(seed=0)
        before = env.render()
        env.step(2)
        views[mode] = before, env.render()
        env.close()
    loss = 1 - slot_value(env.unwrapped.network, [2])
    assert f"2 ({loss:.0%})" in views["ansi"][1]
    assert "%" not in views["ansi"][0]
    assert views["rgb_array"][0].shape == (460, 1000, 3)
    assert (views["rgb_array"][0] != views["rgb_array"][1]).any()
    assert views["ansi"][1] in capsys.readouterr().out  # with no screen, `human` prints
