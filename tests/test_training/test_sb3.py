import functools
import warnings

import gymnasium
import numpy as np
import pytest
from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecMonitor

from support import ENV_IDS, cli
from tdma_baselines import WithBound, score
from tdma_gym import InputError, get_scenario
from tdma_training import TDMAVecEnv

each_env = pytest.mark.parametrize("env_id", ENV_IDS)


def learn(algorithm, env):
    """Train briefly, and return the model and the illegal actions that it took."""
    model = algorithm("MultiInputPolicy", env, n_steps=24, batch_size=24, n_epochs=1, seed=0)
    before, illegal = model.policy.parameters_to_vector(), []

    def count(variables, _):
        illegal.extend(info["illegal_actions"] for info in variables["infos"])
        return True

    model.learn(48, callback=count)
    assert (model.policy.parameters_to_vector() != before).any()
    return model, sum(illegal)


@each_env
def test_the_checker_has_no_warning(env_id):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(gymnasium.make(env_id))


@each_env
@pytest.mark.parametrize("algorithm", [PPO, MaskablePPO])
def test_stock_algorithms_train_through_wrappers_and_the_adapter(env_id, algorithm):
    wrapped = Monitor(WithBound(gymnasium.make(env_id, scenario="small")))
    flat = gymnasium.wrappers.RecordEpisodeStatistics(gymnasium.make(env_id, scenario="small"))
    for env in (wrapped, flat, VecMonitor(TDMAVecEnv(2, env_id, scenario="small"))):
        assert (learn(algorithm, env)[1] == 0) == (algorithm is MaskablePPO)


@pytest.mark.slow
@each_env
def test_stock_algorithms_train_in_spawned_processes(env_id):
    env = SubprocVecEnv([functools.partial(gymnasium.make, env_id)] * 2, start_method="spawn")
    try:
        assert learn(MaskablePPO, env)[1] == 0 < learn(PPO, env)[1]
    finally:
        env.close()


@each_env
def test_the_adapter_matches_stable_baselines_own(env_id):
    net = get_scenario("small").sample(0)
    ours = TDMAVecEnv(2, env_id, network=net)
    theirs = VecMonitor(DummyVecEnv([lambda: gymnasium.make(env_id, network=net)] * 2))
    np.testing.assert_equal(dict(ours.reset()), dict(theirs.reset()))
    for _ in range(24):
        actions = np.array([ours.action_space.sample() for _ in range(2)])
        (seen, *rest, infos), (expected, *expected_rest, expected_infos) = (
            env.step(actions) for env in (ours, theirs)
        )
        np.testing.assert_equal((dict(seen), rest), (dict(expected), expected_rest))
        np.testing.assert_equal(*(env.env_method("action_masks") for env in (ours, theirs)))
        for key in ("terminal_observation", "schedule", "utility", "illegal_actions"):
            np.testing.assert_equal(infos[1].get(key), expected_infos[1].get(key))
        assert infos[1].keys() | {"TimeLimit.truncated"} == expected_infos[1].keys()
        if "episode" in infos[1]:
            logged, monitored = (one[1]["episode"] | {"t": 0} for one in (infos, expected_infos))
            assert logged == pytest.approx(monitored)


def test_the_adapter_logs_episodes_and_takes_seeds_and_options_once():
    env, nets = TDMAVecEnv(2, scenario="small"), [get_scenario("small").sample(s) for s in (1, 2)]
    assert len(learn(MaskablePPO, env)[0].ep_info_buffer) == 4
    env.set_options([{"network": net} for net in nets])
    env.seed(3)
    env.reset()
    assert list(env.env.networks) == nets
    env.reset()
    assert env.env.networks[0] == get_scenario("small").sample(3)


@each_env
@pytest.mark.parametrize("algorithm", [PPO, MaskablePPO])
def test_a_model_and_its_zip_get_the_same_score(tmp_path, env_id, algorithm, capsys):
    model, _ = learn(algorithm, TDMAVecEnv(2, env_id, scenario="small"))
    model.save(tmp_path / "model.zip")
    board = score({"live": model, "zip": tmp_path / "model.zip"}, "small", count=20, baselines=[])
    assert board["live"].utility == board["zip"].utility
    assert (board["zip"].illegal_actions == 0) == (algorithm is MaskablePPO)
    assert "pickle" in capsys.readouterr().err
    with pytest.raises(InputError, match=r"3 clusters and 4 slots.*4 clusters and 6 slots"):
        score(model, "paper")


def test_a_damaged_zip_is_named(tmp_path):
    (tmp_path / "model.zip").write_bytes(b"PK")
    assert "model.zip: not a readable" in cli("evaluate", tmp_path / "model.zip", fails=True)


@pytest.mark.parametrize("env_id", [*ENV_IDS, "TDMATraffic-v0"])
def test_options_may_be_set_for_some_copies(env_id):
    net = get_scenario("small").sample(0)
    envs = TDMAVecEnv(2, env_id, seed=1, scenario="small")
    envs.set_options([{}, {"network": net}])
    envs.reset()
    assert [one == net for one in envs.env.unwrapped.networks] == [False, True]
