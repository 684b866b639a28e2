"""A model of traffic sees the queues as deep, and as far ahead, as it did in training."""

import gymnasium
import numpy as np
import pytest
from gymnasium import wrappers
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack

from tdma_baselines import Player, score
from tdma_gym import FlatWithMask, InputError, get_pattern, get_scenario
from tdma_training import TDMAVecEnv

ID, FLAT = "TDMATraffic-v0", wrappers.FlattenObservation
SAME_SIZE = {"queue_depth": 1, "lookahead": 4}  # flattened, as long as the default
NET = get_scenario("small").sample(0)
PAIRS = [(NET, get_pattern("periodic").sample(NET, 0))]


def model_on(env):
    kind = "MultiInput" if isinstance(env.observation_space, gymnasium.spaces.Dict) else "Mlp"
    return PPO(f"{kind}Policy", env, n_steps=16, batch_size=16, seed=0)


def unbounded(env):
    flat = FLAT(env)
    space = gymnasium.spaces.Box(-np.inf, np.inf, flat.observation_space.shape)
    return wrappers.TransformObservation(flat, lambda observation: observation, space)


def numbers(batch):
    return np.hstack([batch[key] for key in sorted(batch)] if isinstance(batch, dict) else [batch])[
        0
    ]


def first_seen(player, model):
    """Return the first observation that the model is given when it is scored."""
    seen, predict = [], model.predict
    model.predict = lambda obs, **how: seen.append(obs) or predict(obs, **how)
    score(player, PAIRS, baselines=[], episodes=1)
    return numbers(seen[0])


def first_of(model):
    env = model.get_env()
    env.set_options({"network": NET, "traffic": PAIRS[0][1]})
    return numbers(env.reset())


def loaded(model, folder):
    model.save(folder / "model")
    return PPO.load(folder / "model")


@pytest.mark.parametrize("options", [{}, SAME_SIZE, {"queue_depth": 8}])
@pytest.mark.parametrize("wrapper", [gymnasium.Wrapper, FLAT, FlatWithMask])
def test_options_are_repeated_or_read_from_the_spaces(options, wrapper, tmp_path):
    model = model_on(wrapper(gymnasium.make(ID, scenario="small", **options)))
    expected, saved, told = first_of(model), loaded(model, tmp_path), loaded(model, tmp_path)
    assert (first_seen(model, model) == expected).all()
    assert (first_seen(saved, saved) == expected).all()
    assert (first_seen(Player(told, wrappers=[wrapper]), told) == expected).all()


def test_options_beneath_our_vector_environment_and_a_stack(tmp_path):
    model = model_on(TDMAVecEnv(1, ID, scenario="small", **SAME_SIZE))
    expected = first_of(model)
    assert (first_seen(model, model) == expected).all()
    flat = DummyVecEnv([lambda: FLAT(gymnasium.make(ID, scenario="small", **SAME_SIZE))])
    model = model_on(VecFrameStack(flat, 2))
    saved = loaded(model, tmp_path)
    with pytest.raises(InputError, match=r"frame_stack.*env_kwargs"):
        score(saved, PAIRS, baselines=[])
    assert (first_seen(Player(saved, frame_stack=2), saved) == first_of(model)).all()


def test_options_that_the_spaces_hide_are_asked_for(tmp_path):
    model = model_on(unbounded(gymnasium.make(ID, scenario="small", **SAME_SIZE)))
    expected, saved = first_of(model), loaded(model, tmp_path)
    with pytest.raises(InputError, match=r"more than one.*env_kwargs"):
        score(Player(saved, wrappers=[unbounded]), PAIRS, baselines=[])
    with pytest.raises(InputError, match="trained with queue_depth=1, but env_kwargs gives 4"):
        score(Player(model, env_kwargs={"queue_depth": 4}), PAIRS, baselines=[])
    told = Player(saved, wrappers=[unbounded], env_kwargs=SAME_SIZE)
    assert (first_seen(told, saved) == expected).all()
    assert (first_seen(model, model) == expected).all()
