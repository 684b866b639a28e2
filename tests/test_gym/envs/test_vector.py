"""Our vector environments, against Gymnasium's own vectorisation of the single ones."""

import gymnasium
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

from support import ENV_IDS, awkward_network
from tdma_gym import InputError, get_scenario
from tdma_gym.envs.vector import TDMANodeVectorEnv

each_env = pytest.mark.parametrize("env_id", ENV_IDS)


def pair(env_id, mode, **arguments):
    """Return our vector environment, and Gymnasium's own vectorisation of the single one."""
    native = gymnasium.make_vec(env_id, 3, autoreset_mode=mode, **arguments)
    assert isinstance(native, TDMANodeVectorEnv)
    options = {"vector_kwargs": {"autoreset_mode": mode}, **arguments}
    return native, gymnasium.make_vec(env_id, 3, vectorization_mode="sync", **options)


def assert_same_info(ours, theirs):
    assert ours.keys() == theirs.keys()
    for key in (key for key in ours if not key.startswith("_")):
        np.testing.assert_equal(present := ours[f"_{key}"], theirs[f"_{key}"])
        if key == "final_info":
            assert_same_info(ours[key], theirs[key])
        else:
            for row in np.flatnonzero(present):
                given = theirs[key][row]
                np.testing.assert_equal(ours[key][row], np.array(given) if "mask" in key else given)


@each_env
@pytest.mark.parametrize("mode", list(AutoresetMode))
@pytest.mark.parametrize("reward", ["dense", "final"])
def test_every_autoreset_mode_matches_gymnasiums_own(env_id, mode, reward):
    net = get_scenario("small", fixed_clusters=[1]).sample(0)
    native, sync = pair(env_id, mode, network=net, reward=reward)
    native.action_space.seed(0)
    np.testing.assert_equal(native.reset(seed=0)[0], sync.reset(seed=0)[0])
    restart, endings = np.zeros(3, bool), 0
    for step in range(40):
        if step == 2:  # put the copies out of step
            restart = np.array([False, True, False])
        if restart.any():
            options = [{"reset_mask": restart.copy()} for _ in range(2)]
            np.testing.assert_equal(
                native.reset(options=options[0])[0], sync.reset(options=options[1])[0]
            )
        actions = native.action_space.sample()
        ours, theirs = native.step(actions), sync.step(actions)
        np.testing.assert_equal(ours[:4], theirs[:4])
        assert_same_info(ours[4], theirs[4])
        assert ours[0] in native.observation_space
        restart, endings = ours[2] & (mode == AutoresetMode.DISABLED), endings + ours[2].sum()
    assert endings >= 9


@each_env
def test_different_networks_match_the_single_environment(env_id):
    nets = [awkward_network(seed, sizes=[(4, 3)]) for seed in range(12)]
    native = gymnasium.make_vec(env_id, len(nets), network=nets[0])
    native.reset(options={"network": nets})
    actions = [native.action_space.sample() for _ in range(12)]
    steps = [native.step(action) for action in actions]
    for row, net in enumerate(nets):
        single = gymnasium.make(env_id, network=net)
        single.reset()
        for action, (observations, rewards, *_) in zip(actions, steps, strict=True):
            observation, reward, done, *_ = single.step(action[row])
            np.testing.assert_equal(observation, {k: v[row] for k, v in observations.items()})
            assert reward == rewards[row]
            if done:
                break


def test_drawn_networks_are_those_of_the_single_environment():
    native, single = gymnasium.make_vec(ENV_IDS[0], 4), gymnasium.make(ENV_IDS[0])
    gains = [single.reset(seed=5 if row == 0 else None)[0]["gain"] for row in range(4)]
    np.testing.assert_equal(native.reset(seed=5)[0]["gain"], np.array(gains))
    assert not np.array_equal(native.reset()[0]["gain"], gains)


@each_env
def test_sampled_rewards_average_to_the_utility(env_id):
    net = get_scenario("small").sample(0).replace(weights=np.arange(9.0))
    env = gymnasium.make_vec(env_id, 20_000, network=net, reward="sampled")
    _, info = env.reset(seed=0)
    returns = 0
    while "utility" not in info:
        _, rewards, _, _, info = env.step(np.zeros(env.action_space.shape, int))
        returns += rewards
    assert (returns == returns.round()).all()
    assert returns.mean() == pytest.approx(info["utility"][0], abs=4 * returns.std() / 20_000**0.5)


def test_misuse_is_named():
    env = gymnasium.make_vec(ENV_IDS[1], 2, scenario="small", autoreset_mode="Disabled")
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step(env.action_space.sample())
    env.reset()
    with pytest.raises(InputError, match="from 0 to 3"):
        env.step(np.full((2, 3), 4))
    with pytest.raises(InputError, match="1 networks were given for 2"):
        env.reset(options={"network": [get_scenario("small").sample(0)]})
    for _ in range(4):
        env.step(env.action_space.sample())
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step(env.action_space.sample())


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
@pytest.mark.parametrize("arguments", [{"shadowing_db": 3}, {"fixed_clusters": [1]}])
def test_each_copys_network_is_the_one_that_it_plays(mode, arguments):
    env = gymnasium.make_vec(ENV_IDS[1], 3, autoreset_mode=mode, scenario="small", **arguments)
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.networks[0]
    env.reset(seed=0)
    env.step(env.action_space.sample())
    given = get_scenario("small").sample(9)
    env.reset(options={"reset_mask": np.array([False, True, False]), "network": given})
    assert env.networks[1] is given
    played = set()
    for _ in range(16):
        before = list(env.networks)
        assert before[0] is env.networks[:1][0]
        *_, done, _, info = env.step(env.action_space.sample())
        last = info.get("final_info", info)
        for row in np.flatnonzero(done):
            assert before[row].utility(last["schedule"][row]) == pytest.approx(last["utility"][row])
            played.add(before[row])
    assert len(played) >= 9


def test_drawn_networks_are_the_scenarios_own():
    env, rng = gymnasium.make_vec(ENV_IDS[0], 300), np.random.default_rng(5)
    env.reset(seed=5)
    assert list(env.networks) == [get_scenario("paper").sample(rng) for _ in range(300)]
