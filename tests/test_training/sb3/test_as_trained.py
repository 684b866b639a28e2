"""A model's score is checked against its own play, inside Stable-Baselines3's own wrappers."""

import functools
import pickle
import shutil

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from sb3_contrib import MaskablePPO, RecurrentPPO
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.callbacks import CheckpointCallback
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    SubprocVecEnv,
    VecEnvWrapper,
    VecFrameStack,
    VecMonitor,
    VecNormalize,
)

from support import ENV_IDS, cli
from tdma_baselines import Player, Scoreboard, WithBound, load_suite, score
from tdma_gym import FlatWithMask, InputError, get_pattern
from tdma_training import TDMAVecEnv

NETS = load_suite("small").networks[:8]
FLAT = wrappers.FlattenObservation
STACK = functools.partial(wrappers.FrameStackObservation, stack_size=2)


def envs(*layers, env_id=ENV_IDS[0], vectorise=DummyVecEnv):
    def make():
        env = gymnasium.make(env_id, scenario="small")
        return functools.reduce(lambda inner, layer: layer(inner), layers, env)

    return vectorise([make])


def native(**arguments):
    return TDMAVecEnv(1, scenario="small", **arguments)


def trained(env, algorithm=PPO, callback=None, seed=0):
    kind = "MultiInput" if isinstance(env.observation_space, gymnasium.spaces.Dict) else "Mlp"
    kind += "LstmPolicy" if algorithm is RecurrentPPO else "Policy"
    small = {"buffer_size": 50} if algorithm is DQN else {"n_steps": 16, "n_epochs": 1}
    model = algorithm(kind, env, batch_size=16, seed=seed, **small).learn(16, callback)
    if algorithm is RecurrentPPO:
        model.policy.lstm_actor.weight_hh_l0.data *= 20  # so that its memory decides its actions
    return model


def own_play(model):
    env, utilities = model.get_env(), []
    if model.get_vec_normalize_env():
        model.get_vec_normalize_env().training = False
    if isinstance(env, DummyVecEnv):
        env.envs[0].set_wrapper_attr("update_running_mean", False)
    for net in NETS:
        env.set_options({"network": net})
        observation, state, done = env.reset(), None, [False]
        while not done[0]:
            masks = {}
            if isinstance(model, MaskablePPO):
                masks["action_masks"] = np.array(env.env_method("action_masks"))
            action, state = model.predict(observation, state, deterministic=True, **masks)
            observation, _, done, infos = env.step(action)
        utilities.append(infos[0]["utility"])
    return pytest.approx(np.mean(utilities))


def utility(policy):
    return score(policy, "small", count=len(NETS), baselines=[]).rows[0].utility


def played(policy):
    """Return the model's line of the scoreboard's key."""
    return str(score({"it": policy}, "small", count=2, baselines=[])).partition("it: played ")[2]


def save(model, path, statistics=None):
    model.save(path)
    if model.get_vec_normalize_env():
        model.get_vec_normalize_env().save(statistics or f"{path}_vecnormalize.pkl")
    return path


@pytest.mark.parametrize(
    ("make", "algorithm", "zip_needs"),
    [
        (lambda: VecNormalize(native()), MaskablePPO, None),
        (lambda: VecNormalize(envs()), DQN, None),
        (lambda: VecNormalize(envs(FLAT, env_id=ENV_IDS[1])), PPO, None),
        (lambda: VecNormalize(VecFrameStack(VecMonitor(native()), 3)), PPO, None),
        (lambda: VecFrameStack(VecNormalize(envs()), 2), MaskablePPO, None),
        (native, RecurrentPPO, None),
        (lambda: envs(lambda env: env.unwrapped, FLAT), PPO, None),
        (lambda: VecNormalize(envs(FLAT), clip_obs=1), PPO, None),
        (lambda: native(wrappers=[WithBound, FlatWithMask]), MaskablePPO, None),
        (lambda: VecFrameStack(envs(FLAT), 2), PPO, {"frame_stack": 2}),
        (lambda: envs(STACK, FLAT), PPO, {"wrappers": [STACK, FLAT]}),
        (lambda: envs(FLAT, STACK), MaskablePPO, {"wrappers": [FLAT, STACK]}),
    ],
)
def test_a_model_is_played_as_trained_or_refused(tmp_path, make, algorithm, zip_needs):
    model = trained(make(), algorithm)
    path = save(model, tmp_path / "model")
    live = utility(model)
    assert "assuming" not in played(model)
    assert live == own_play(model)
    if zip_needs:
        with pytest.raises(InputError, match=r"Player\(model, wrappers"):
            utility(path)
        path = Player(path, **zip_needs)
    assert utility(path) == pytest.approx(live)


def test_statistics_and_memory_matter_to_these_tests():
    model = trained(VecNormalize(native()))
    assert utility(Player(model, normalize=False)) != utility(model) == utility(model.predict)
    model = trained(native(), RecurrentPPO)
    forgetful = utility(lambda obs: model.predict(obs, deterministic=True)[0])
    passed_on = utility(lambda obs, state: model.predict(obs, state, deterministic=True))
    assert forgetful != passed_on == pytest.approx(utility(model))
    with pytest.raises(InputError, match="takes no state"):
        utility(lambda obs: model.predict(obs))


def test_functions_may_return_tensors_or_what_predict_does():
    model = trained(native())
    assert utility(lambda x: model.predict(x, deterministic=True)) == pytest.approx(utility(model))
    assert utility(lambda obs: torch.tensor([2])) == utility(lambda obs: 2)


def negated(env):
    return wrappers.TransformObservation(env, lambda o: {k: -v for k, v in o.items()}, None)


@pytest.mark.parametrize("layers", [[negated], [FLAT, wrappers.NormalizeObservation]])
def test_any_gymnasium_wrapper_is_repeated_live_and_missed_in_a_zip(tmp_path, layers):
    model = trained(envs(*layers))
    with pytest.raises(InputError, match=r"Player\(model, wrappers="):
        utility(save(model, tmp_path / "model"))
    assert utility(model) == own_play(model)


@pytest.mark.slow
def test_wrappers_in_another_process_are_asked_for():
    env = envs(negated, vectorise=functools.partial(SubprocVecEnv, start_method="spawn"))
    try:
        model = trained(env)
        with pytest.raises(InputError, match="ObservationWrapper in another process"):
            utility(model)
        assert utility(Player(model, wrappers=[negated])) == own_play(model)
    finally:
        env.close()


class Scaled(VecEnvWrapper):
    def __init__(self, venv, scale):
        super().__init__(venv)
        self.scale = scale

    def reset(self):
        return {key: self.scale * value for key, value in self.venv.reset().items()}

    def step_wait(self):
        observation, rewards, *rest = self.venv.step_wait()
        return {key: self.scale * value for key, value in observation.items()}, 2 * rewards, *rest


class Reversed(Scaled):
    def step_async(self, actions):
        self.venv.step_async(3 - actions)


def test_a_vec_wrapper_is_left_out_with_a_warning_unless_it_is_seen_to_matter():
    model = trained(Scaled(native(), 1))
    assert utility(model) == own_play(model)
    assert "assuming that Scaled, which is left out" in played(model)
    assert "assuming" not in played(Player(model, wrappers=[]))
    with pytest.raises(InputError, match="a wrapper had changed"):
        utility(trained(Scaled(native(), -1)))
    with pytest.raises(InputError, match="behind Reversed"):
        utility(trained(Reversed(native(), 1)))


def test_the_key_says_how_a_model_was_played_and_keeps_each_warning(tmp_path, capsys):
    model = trained(VecFrameStack(VecNormalize(envs(FLAT)), 2), MaskablePPO)
    assert played(model) == (
        "on TDMANode-v0, behind FlattenObservation and VecNormalize (statistics from its "
        "environment) and a stack of 2 frames, greedily, with masks."
    )
    assert "greedily, without masks, with its memory." in played(trained(native(), RecurrentPPO))
    assert "Warning" not in capsys.readouterr().err
    path = save(model, tmp_path / "model")
    score(Player(path, frame_stack=2), "small", count=2, baselines=[]).save(tmp_path / "b.json")
    stored = str(Scoreboard.load(tmp_path / "b.json"))
    assert "statistics from model_vecnormalize.pkl" in stored
    for text in (stored, capsys.readouterr().err):
        assert "assuming that no other wrapper" in text
        assert "wrappers=[...]" in text
    assert "assuming" not in played(Player(path, frame_stack=2, wrappers=[FLAT]))


@pytest.mark.parametrize("algorithm", [PPO, DQN])
def test_an_environment_given_after_training_proves_nothing(tmp_path, algorithm):
    model = trained(VecNormalize(envs()), algorithm)
    path, fresh = save(model, tmp_path / "model"), VecNormalize(envs())

    def loaded(env):
        return Player(algorithm.load(path, env=env), wrappers=[])

    with pytest.raises(InputError, match=r"never seen an observation.*normalize=FILE"):
        utility(loaded(fresh))
    fresh.reset()
    assert "assuming that statistics of 1 observations" in played(loaded(fresh))
    assert "changed only rewards" in played(loaded(VecNormalize(envs(), norm_obs=False)))
    restored = VecNormalize.load(f"{path}_vecnormalize.pkl", envs())
    assert "assuming" not in played(loaded(restored))
    assert "no other wrapper" in played(loaded(restored).policy)
    assert utility(loaded(restored)) == utility(model)
    if algorithm is DQN:
        assert "assuming that no VecNormalize" in played(loaded(envs()))


@pytest.mark.parametrize("frames", [1, 3])
def test_clipped_observations_are_told_from_raw_ones(tmp_path, frames):
    def on_traffic(**settings):
        flat = VecFrameStack(envs(FLAT, env_id="TDMATraffic-v0"), frames)
        trained(VecNormalize(flat, **settings)).save(tmp_path / "model")
        player = Player(tmp_path / "model", frame_stack=frames)
        net = NETS[0]
        return score(player, [(net, get_pattern("periodic").sample(net, 0))], baselines=[])

    with pytest.raises(InputError, match="statistics are missing"):
        on_traffic(clip_obs=1)
    assert "changed only rewards" in str(on_traffic(norm_obs=False))


@pytest.mark.parametrize("protocol", [2, 4])
def test_only_a_pickle_of_a_vec_normalize_is_taken_for_one(tmp_path, protocol):
    model = trained(envs(), DQN)
    model.save(tmp_path / "model")
    for other in ({"use_VecNormalize": False}, "VecNormalize", [VecNormalize]):
        (tmp_path / "model.pkl").write_bytes(pickle.dumps(other, protocol))
        assert utility(tmp_path / "model") == utility(model)
    (tmp_path / "model.pkl").unlink()
    (tmp_path / "lone.pkl").write_bytes(pickle.dumps(VecNormalize(envs()), protocol))
    assert "assuming that lone.pkl, the only" in played(tmp_path / "model")


@pytest.mark.parametrize(("layers", "algorithm"), [([], PPO), ([FLAT], PPO), ([], DQN)])
def test_missing_statistics_are_asked_for(tmp_path, layers, algorithm):
    model = trained(VecNormalize(envs(*layers)), algorithm)
    path = save(model, tmp_path / "model", tmp_path / "elsewhere")
    for policy in (path, algorithm.load(path)):
        with pytest.raises(InputError, match=r"VecNormalize.*normalize=FILE"):
            utility(policy)
    assert utility(Player(path, normalize=tmp_path / "elsewhere")) == utility(model)
    (tmp_path / "elsewhere").write_bytes((tmp_path / "elsewhere").read_bytes()[:300])
    with pytest.raises(InputError, match=r"elsewhere: .*damaged"):
        utility(Player(path, normalize=tmp_path / "elsewhere"))


def test_normalised_rewards_need_no_statistics(tmp_path):
    model = trained(VecNormalize(native(), norm_obs=False))
    model.save(tmp_path / "model")
    assert utility(tmp_path / "model") == utility(model) == own_play(model)
    assert "changed only rewards" in played(tmp_path / "model")
    assert "assuming" not in played(model)


def test_a_model_never_gets_anothers_statistics(tmp_path):
    ours, other = (trained(VecNormalize(native()), seed=seed) for seed in (1, 2))
    raw = trained(native())
    save(ours, tmp_path / "ours", tmp_path / "vec_normalize.pkl")
    other.save(tmp_path / "other"), raw.save(tmp_path / "raw")
    assert utility(tmp_path / "ours") == utility(ours)
    assert utility(tmp_path / "raw") == utility(raw)
    with pytest.raises(InputError, match=r"other_vecnormalize\.pkl"):
        utility(tmp_path / "other")


def test_checkpoints_find_their_statistics(tmp_path, capsys):
    trained(
        VecNormalize(native()), callback=CheckpointCallback(8, tmp_path, save_vecnormalize=True)
    )
    utility(tmp_path / "rl_model_8_steps.zip")
    assert "rl_model_vecnormalize_8_steps.pkl" in capsys.readouterr().err


def test_a_models_name_works_as_in_stable_baselines3(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    model = trained(native(observation_error_db=2))
    for name in ("agent_lr0.003", "plain", "dotted.v2.zip", "odd.json", "ppo"):
        model.save(name)
    (tmp_path / "plain").mkdir()  # such as its logs
    shutil.copy("plain.zip", "UPPER.ZIP")
    names = ["agent_lr0.003", "agent_lr0.003.zip", "plain", "dotted.v2", "odd.json", "UPPER.ZIP"]
    assert set(map(utility, names)) == {utility(model)}
    assert "trained with observation_error_db=2" in capsys.readouterr().err
    assert utility("ppo") == pytest.approx(utility(Player("ppo")))
    assert "write ppo.zip" in capsys.readouterr().err
    assert "agent_lr0.003 " in cli(
        "evaluate", names[0], "--suite", "small", "--count", 2, "--jobs", 1
    )


def test_a_loaded_model_that_keeps_its_last_observation_proves_nothing(tmp_path):
    trained(envs()).save(tmp_path / "m.zip")
    assert "assuming" in played(PPO.load(tmp_path / "m.zip", env=envs(), force_reset=False))


def test_statistics_of_a_longer_run_are_doubted_despite_their_name(tmp_path):
    longer = trained(VecNormalize(envs())).learn(64, reset_num_timesteps=False)
    longer.get_vec_normalize_env().save(tmp_path / "m_vecnormalize.pkl")
    trained(VecNormalize(envs()), seed=1).save(tmp_path / "m.zip")
    assert "observations are those of its 16 steps" in played(tmp_path / "m.zip")


def test_a_subclass_of_a_harmless_wrapper_is_repeated():
    class Loud(Monitor):
        pass

    assert "behind Loud" in played(trained(envs(Loud)))


def test_skipping_quiet_slots_is_repeated():
    bare = gymnasium.make("TDMATraffic-v0", skip_quiet=True).unwrapped
    bare.spec = None
    board = score(trained(DummyVecEnv([lambda: bare])), "paper-retry", count=1, baselines=[])
    assert "skip_quiet=True" in str(board)
