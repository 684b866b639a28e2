"""`WithBound` on single and vector environments, for frames and for traffic."""

import dataclasses

import gymnasium
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

from support import ENV_IDS
from tdma_baselines import WithBound, upper_bound, wrappers
from tdma_baselines.oracle import bound_on
from tdma_gym import InputError, Instance, get_pattern, get_scenario


@pytest.mark.parametrize("env_id", ENV_IDS)
def test_the_wrapper_adds_the_bound_and_scales_the_return(env_id):
    env = WithBound(gymnasium.make(env_id), scale_reward=True)
    for seed in range(2):
        (_, info), total = env.reset(seed=seed), 0
        while "gap" not in info:
            _, reward, _, _, info = env.step(env.action_space.sample())
            total += reward
        assert info["bound"] == upper_bound(env.unwrapped.network).value
        assert total == pytest.approx(1 - info["gap"]) == info["utility"] / info["bound"]


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("env_id", ENV_IDS)
def test_each_copy_gets_the_bound_of_the_episode_that_it_played(env_id, mode):
    envs = WithBound(gymnasium.make_vec(env_id, 3, scenario="small", autoreset_mode=mode), True)
    envs.reset(seed=0)
    envs.action_space.seed(0)
    returns, bounds = np.zeros(3), []
    for step in range(40):
        if step in (1, 14):  # so that the copies end at different times
            envs.reset(options={"reset_mask": np.array([False, True, False])})
            returns[1] = 0
        played = list(envs.unwrapped.networks)
        _, rewards, done, _, info = envs.step(envs.action_space.sample())
        returns += rewards
        last = info.get("final_info", info)
        assert last.get("_bound", done & False).tolist() == done.tolist()
        for copy in np.flatnonzero(done):
            bounds.append(upper_bound(played[copy]).value)
            fraction = played[copy].utility(last["schedule"][copy]) / bounds[-1]
            assert last["bound"][copy] == bounds[-1]
            assert returns[copy] == pytest.approx(fraction) == 1 - last["gap"][copy]
            returns[copy] = 0
        if mode == AutoresetMode.DISABLED and done.any():
            envs.reset(options={"reset_mask": done})
    assert len(set(bounds)) == len(bounds) > 6


def test_one_network_is_bounded_once_and_may_be_worth_nothing(monkeypatch):
    calls = []

    def counted(**arguments):
        calls.append(arguments)
        return upper_bound(**arguments)

    monkeypatch.setattr(wrappers, "upper_bound", counted)
    net = get_scenario("small").sample(0).counting([0]).counting([1])
    envs = WithBound(gymnasium.make_vec(ENV_IDS[1], 4, network=net), scale_reward=True)
    envs.reset(seed=0)
    for _ in range(10):
        _, rewards, _, _, info = envs.step(envs.action_space.sample())
        assert not rewards.any()
        assert not np.any(info.get("gap"))
    assert len(calls) == 1


class ShowsParts(gymnasium.Env):
    """A user's own environment, which holds one of ours."""

    def __init__(self, env):
        self.inner, self.action_space = env.unwrapped, env.action_space
        self.reset, self.step, self.episode = env.reset, env.step, env.unwrapped.episode

    network = property(lambda self: self.inner.network)
    traffic = property(lambda self: self.inner.traffic)


@pytest.mark.parametrize(
    "make",
    [
        gymnasium.make,
        lambda *id_, **arguments: gymnasium.make_vec(*id_, 3, **arguments),
        lambda *id_, **arguments: ShowsParts(gymnasium.make(*id_, **arguments)),
    ],
)
def test_one_instance_of_traffic_is_bounded_once(make, monkeypatch):
    calls = []

    def counted(*arguments):
        calls.append(arguments)
        return bound_on(*arguments)

    monkeypatch.setattr(wrappers, "bound_on", counted)
    net = get_scenario("small").sample(0)
    traffic = get_pattern("periodic", horizon=8).sample(net, 0)
    env = WithBound(make("TDMATraffic-v0", instance=Instance(net, traffic)))
    for seed in range(2):
        env.reset(seed=seed)
        info = [env.step(np.ones(env.action_space.shape, int)) for _ in range(8)][-1][4]
        np.testing.assert_equal(info["bound"], upper_bound(net, traffic=traffic).value)
        assert info["gap"] == pytest.approx(1 - info["credit"] / info["bound"])
    assert len(calls) == 1


def test_a_fair_objective_that_is_not_shown_gets_no_bound_of_the_total():
    env = WithBound(
        ShowsParts(gymnasium.make("TDMATraffic-v0", traffic="retry", objective="proportional"))
    )
    env.reset(seed=0)
    with pytest.raises(InputError, match="must show `instance`"):
        [env.step(np.ones(4, int)) for _ in range(6)]


def test_a_vector_environment_of_gymnasiums_own_is_refused():
    with pytest.raises(InputError, match="each copy"):
        WithBound(gymnasium.make_vec(ENV_IDS[0], 2, vectorization_mode="sync"))


@pytest.mark.slow
def test_stable_baselines_sees_the_scaled_return_and_the_gap():
    from tdma_training import TDMAVecEnv

    envs = TDMAVecEnv(2, seed=0, wrappers=[lambda env: WithBound(env, scale_reward=True)])
    envs.reset()
    done = np.zeros(2, bool)
    while not done.all():
        _, _, done, infos = envs.step(np.argmax(envs.env_method("action_masks"), axis=1))
    for info in infos:
        assert info["episode"]["r"] == pytest.approx(1 - info["gap"])
        assert info["gap"] == pytest.approx(1 - info["utility"] / info["bound"])


@pytest.mark.parametrize("copies", [0, 2])
@pytest.mark.parametrize("env_id", [*ENV_IDS, "TDMATraffic-v0"])
def test_a_bound_that_is_exceeded_is_an_error_and_not_a_gap_of_0(env_id, copies, monkeypatch):
    def too_low(oracle):
        return lambda *given, **named: dataclasses.replace(oracle(*given, **named), value=1e-3)

    monkeypatch.setattr(wrappers, "upper_bound", too_low(upper_bound))
    monkeypatch.setattr(wrappers, "bound_on", too_low(bound_on))
    env = WithBound(gymnasium.make_vec(env_id, copies) if copies else gymnasium.make(env_id))
    env.reset(seed=0)
    env.action_space.seed(0)
    with pytest.raises(RuntimeError, match="above its bound"):
        [env.step(env.action_space.sample()) for _ in range(200)]
