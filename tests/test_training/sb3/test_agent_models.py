"""A model in `PerAgent` is checked against a function that calls it for one agent at a time."""

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.vector.utils import concatenate, create_empty_array
from pettingzoo.utils import BaseParallelWrapper
from sb3_contrib import MaskablePPO, RecurrentPPO
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.vec_env import VecEnvWrapper, VecFrameStack, VecNormalize
from stable_baselines3.common.vec_env.stacked_observations import StackedObservations

from tdma_baselines import PerAgent, Player, score
from tdma_baselines.scoring.traffic.suites import traffic_suite_of
from tdma_gym import InputError, get_pattern, get_scenario, parallel_env
from tdma_training import TDMAVecEnv


class SB3VecEnvWrapper(VecEnvWrapper):
    """A stand-in for SuperSuit's class, with its attributes: each agent is a copy."""

    def __init__(self, agents):
        self.venv, self._agents = gymnasium.vector.VectorEnv(), agents
        self.venv.par_env = agents
        self.num_envs, self.class_attributes = len(agents.possible_agents), {}
        self.observation_space = agents.observation_space("cluster_0")
        self.action_space = agents.action_space("cluster_0")
        agents.reset(seed=0)

    def get_attr(self, name, indices=None):
        return [getattr(self._agents, name)] * self.num_envs

    def seed(self, seed=None):
        self._agents.reset(seed=seed)

    def reset(self):
        return self._batch(self._agents.reset()[0])

    def step_async(self, actions):
        self._actions = dict(zip(self._agents.agents, actions, strict=True))

    def step_wait(self):
        views, *results = self._agents.step(self._actions)
        rewards, dones = (np.array(list(by_agent.values())) for by_agent in results[:2])
        seen = self._batch(views) if self._agents.agents else self.reset()
        return seen, rewards, dones, [{} for _ in views]

    def _batch(self, views):
        empty = create_empty_array(self.observation_space, self.num_envs)
        return concatenate(self.observation_space, views.values(), empty)


@pytest.fixture(scope="module")
def suite():
    nets = [get_scenario("small").sample(seed) for seed in range(4)]
    pattern = get_pattern("sporadic", horizon=20)
    return traffic_suite_of([(net, pattern.sample(net, 0)) for net in nets], None, jobs=1)


def envs(**options):
    return SB3VecEnvWrapper(parallel_env(scenario="small", **options))


def model_on(env, algorithm=PPO, seed=0, steps=0):
    """Build a model with large weights, so that its action depends on all that it sees."""
    policy = "MultiInputLstmPolicy" if algorithm is RecurrentPPO else "MultiInputPolicy"
    sizes = {"buffer_size": 9} if algorithm is DQN else {"n_steps": 8, "batch_size": 8}
    model = algorithm(policy, env, seed=seed, **sizes)
    if steps:
        model.learn(steps)
    for weights in model.policy.parameters():
        torch.nn.init.normal_(weights, std=0.3)
    return model


def board(suite, policy, **arguments):
    return score(PerAgent(policy, **arguments), suite, baselines=[], episodes=2)


def utility(suite, policy, **arguments):
    return board(suite, policy, **arguments).rows[0].utility


def greedy(model):
    return lambda obs: model.predict(obs, deterministic=True)[0]


@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"history": 3},
        {"history": 19, "lookahead": 1},  # as many numbers as by default
        {"history": 1, "queue_depth": 2, "lookahead": 5},
    ],
)
def test_the_options_are_read_from_the_spaces(suite, tmp_path, flat, options):
    options = {"flat": flat, **options}
    model = model_on(envs(**options), steps=1)
    model.save(tmp_path / "model")
    expected = utility(suite, greedy(model), env_kwargs=options)
    live, saved = board(suite, model), board(suite, str(tmp_path / "model"))
    settled = board(suite, Player(tmp_path / "model", wrappers=[]))
    assert {one.rows[0].utility for one in (live, saved, settled)} == {expected}
    assert live.rows[0].local
    assert all(f"with {name}={value}" in str(saved) for name, value in options.items() if value)
    assert "assuming" not in str(live) + str(settled)
    assert "give a Player with wrappers=" in str(saved)


def test_a_long_flat_history_must_be_given(suite):
    options = {"flat": True, "history": 70}
    model = model_on(envs(**options))
    with pytest.raises(InputError, match="env_kwargs has the flat, history"):
        board(suite, model)
    expected = utility(suite, greedy(model), env_kwargs=options)
    assert utility(suite, model, env_kwargs={"history": 70}) == expected


def test_each_agent_plays_its_own_model(suite):
    models = [model_on(envs(), kind, seed) for seed, kind in enumerate([PPO, DQN, PPO])]
    expected = utility(suite, [*map(greedy, models)])
    assert utility(suite, models) == expected != utility(suite, models[::-1])
    assert utility(suite, {f"cluster_{k}": models[k] for k in (2, 0, 1)}) == expected


def test_a_model_gets_its_masks(suite):
    model = model_on(envs(), MaskablePPO)

    def masked(obs, mask):
        return model.predict(obs, action_masks=mask, deterministic=True)[0]

    assert utility(suite, model) == utility(suite, masked) != utility(suite, greedy(model))


@pytest.mark.parametrize("skip_quiet", [False, True])
def test_a_recurrent_model_has_a_memory_for_each_agent(suite, skip_quiet):
    options = {"skip_quiet": skip_quiet}  # with it, the episodes of a batch end at different steps
    model = model_on(envs(**options), RecurrentPPO)

    def remembering(obs, state):
        return model.predict(obs, state, deterministic=True)

    played = board(suite, model)
    assert played.rows[0].utility == utility(suite, remembering, env_kwargs=options)
    assert played.rows[0].utility != utility(suite, greedy(model), env_kwargs=options)
    assert "with its memory" in str(played)


@pytest.mark.parametrize("flat", [False, True])
def test_statistics_and_a_frame_stack_are_repeated(suite, tmp_path, flat):
    keys = ["observation"] if flat else ["gain", "held"]
    normalize = VecNormalize(envs(flat=flat), norm_obs_keys=keys)
    model = model_on(VecFrameStack(normalize, 2), steps=1)

    def by_hand(obs, state):
        seen = normalize.normalize_obs({key: array[None] for key, array in obs.items()})
        if state is None:
            state = StackedObservations(1, 2, normalize.observation_space)
            return greedy(model)(state.reset(seen)), state
        return greedy(model)(state.update(seen, np.zeros(1, bool), [{}])[0]), state

    expected = utility(suite, by_hand, env_kwargs={"flat": flat})
    assert utility(suite, model) == expected != utility(suite, Player(model, normalize=False))
    model.save(tmp_path / "model")
    with pytest.raises(InputError, match="statistics are missing"):
        PerAgent(tmp_path / "model")
    normalize.save(tmp_path / "model_vecnormalize.pkl")
    assert utility(suite, tmp_path / "model") == expected


def test_errors_of_observation_are_a_condition_of_the_test(suite):
    options = {"observation_error_db": 6}
    model = model_on(envs(**options))
    assert "though it was trained with observation_error_db=6" in str(board(suite, model))
    stated = board(suite, model, env_kwargs=options)
    assert "assuming" not in str(stated)
    assert stated.rows[0].utility == utility(suite, greedy(model), env_kwargs=options)


def test_a_pettingzoo_wrapper_is_not_left_out_in_silence(suite):
    model = model_on(SB3VecEnvWrapper(BaseParallelWrapper(parallel_env(scenario="small"))))
    with pytest.raises(InputError, match="behind BaseParallelWrapper"):
        PerAgent(model)
    assert utility(suite, Player(model, wrappers=[])) == utility(suite, greedy(model))


def test_an_environment_of_ones_own_proves_nothing(suite):
    own, agents = gymnasium.Env(), envs()
    own.observation_space, own.action_space = agents.observation_space, agents.action_space
    assert "assuming that no other wrapper" in str(board(suite, model_on(own)))


@pytest.mark.parametrize("flat", [False, True])
def test_a_model_of_one_agent_is_sent_to_per_agent(suite, flat):
    with pytest.raises(InputError, match=r"score PerAgent\(model\)"):
        score(model_on(envs(flat=flat)), suite, baselines=[])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: PerAgent(model_on(TDMAVecEnv(3, "TDMATraffic-v0"))), "without PerAgent"),
        (lambda: PerAgent(model_on(TDMAVecEnv(3))), "not have the spaces of an agent"),
        (lambda: PerAgent(model_on(envs(clusters=2))), "trained on 3 clusters"),
        (lambda: PerAgent(model_on(envs(clusters=2, flat=True))), "trained on 3 clusters"),
        (lambda: PerAgent(model_on(envs()), env_kwargs={"history": 2}), "do not fit"),
        (lambda: PerAgent(model_on(envs()), env_kwargs={"flat": True}), "do not fit"),
        (lambda: PerAgent([model_on(envs(history=n)) for n in (1, 1, 2)]), "share one environment"),
        (lambda: PerAgent([model_on(envs())] * 2), "but the agents are"),
        (lambda: PerAgent([model_on(envs()), greedy, greedy]), "not both"),
        (lambda: PerAgent(model_on(envs()), state=0), "state is for functions"),
        (lambda: PerAgent(Player(model_on(envs()), wrappers=[gymnasium.Wrapper])), "cannot put"),
        (
            lambda: PerAgent(Player("any", env_kwargs={"history": 1}), env_kwargs={"history": 2}),
            "the Player has history=1, but PerAgent has 2",
        ),
    ],
)
def test_a_model_that_cannot_be_played_is_refused(suite, make, message):
    with pytest.raises(InputError, match=message):
        score(make(), suite, baselines=[])
