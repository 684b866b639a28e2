"""What other RL libraries ask of an environment. `make libraries` runs the real ones."""

import json
import pickle
import runpy
import sys

import gymnasium
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode

from support import ENV_IDS, ROOT, awkward_network
from tdma_gym import FlatWithMask, InputError, LogDistance, draw_schedule, get_scenario

each_env = pytest.mark.parametrize("env_id", ENV_IDS)


@pytest.mark.parametrize("make", [gymnasium.make, gymnasium.make_vec])
@pytest.mark.parametrize("arguments", [{}, {"network": awkward_network(0)}])
def test_an_unknown_keyword_is_a_type_error_too(make, arguments):
    with pytest.raises(TypeError, match="unexpected keyword argument 'frameskip'") as caught:
        make(ENV_IDS[0], frameskip=1, **arguments)
    assert isinstance(caught.value, InputError)


@each_env
def test_info_has_dtypes_and_still_serves_as_plain_python(env_id):
    env = gymnasium.make(env_id, scenario="small")
    _, info = env.reset(seed=0)
    while "utility" not in info:
        assert env.action_space.sample(info["action_mask"]) in env.action_space
        info = env.step(np.zeros(env.action_space.shape, int))[4]
    for value in pickle.loads(pickle.dumps(info)).values():
        assert np.asarray(np.stack(value) if value.dtype == object else value).dtype.kind in "if"
    assert json.loads(json.dumps([info["illegal_actions"], info["utility"]])) == [
        9,
        info["utility"],
    ]
    batched = gymnasium.make_vec(env_id, 2, vectorization_mode="sync").reset()[1]
    assert batched["illegal_actions"].dtype == np.int64


@each_env
def test_actions_for_builds_any_schedule_with_legal_actions(env_id):
    for seed in range(60):
        net, rng = awkward_network(seed), np.random.default_rng(seed)
        rows = [net.fixed.get(k, rng.permutation(row)) for k, row in enumerate(net.candidates)]
        env = gymnasium.make(env_id, network=net, on_illegal="raise")
        env.reset()
        steps = [env.step(action) for action in env.unwrapped.actions_for(np.transpose(rows))]
        np.testing.assert_equal(steps[-1][4]["schedule"], np.transpose(rows))
    with pytest.raises(InputError, match="infeasible"):
        env.unwrapped.actions_for(np.full((net.slots, net.clusters), -1))


@pytest.mark.parametrize(
    "scenario",
    [
        {"clusters": 2, "nodes": [2, 3], "slots": 3, "fixed_clusters": [1]},
        get_scenario("small", shadowing_db=2, path_loss=LogDistance(20, 3)),
    ],
)
def test_a_spec_goes_through_json(scenario):
    env = FlatWithMask(gymnasium.make(ENV_IDS[0], scenario=scenario), "rllib")
    twin = gymnasium.make(EnvSpec.from_json(env.spec.to_json()))
    np.testing.assert_equal(twin.reset(seed=1)[0], env.reset(seed=1)[0])
    assert twin.unwrapped.network == get_scenario(scenario).sample(1)


@pytest.mark.parametrize(
    "scenario", [{"cluster": 2}, {"layout": "grid"}, {"fixed_clusters": 1}, {"path_loss": {"a": 1}}]
)
def test_a_bad_dict_is_named(scenario):
    with pytest.raises(InputError, match=next(iter(scenario))):
        get_scenario(scenario)


@each_env
@pytest.mark.parametrize(
    ("library", "key", "mask_key", "dtype"),
    [
        ("tianshou", "obs", "mask", bool),
        ("rllib", "observations", "action_mask", np.float32),
        ("torchrl", "observation", "action_mask", bool),
    ],
)
def test_the_flat_wrapper_matches_gymnasiums_flattening(env_id, library, key, mask_key, dtype):
    ours = pickle.loads(pickle.dumps(FlatWithMask(gymnasium.make(env_id), library)))
    theirs = gymnasium.wrappers.FlattenObservation(gymnasium.make(env_id))
    ours.reset(seed=0), theirs.reset(seed=0)
    for _ in range(6):
        action = ours.action_space.sample()
        seen, (flat, *_, info) = ours.step(action)[0], theirs.step(action)
        mask = (np.array if library == "torchrl" else np.ravel)(info["action_mask"])
        np.testing.assert_equal(seen, {key: flat, mask_key: mask})
        assert seen in ours.observation_space
        assert seen[mask_key].dtype == dtype


@each_env
@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_the_flat_wrapper_on_a_vector_matches_that_on_each_copy(env_id, mode):
    net = get_scenario("small").sample(0)
    ours = FlatWithMask(gymnasium.make_vec(env_id, 2, autoreset_mode=mode, network=net))
    theirs = gymnasium.make_vec(
        env_id, 2, "sync", {"autoreset_mode": mode}, [FlatWithMask], network=net
    )
    assert ours.autoreset_mode == ours.unwrapped.autoreset_mode == mode
    np.testing.assert_equal(ours.reset(seed=0)[0], theirs.reset(seed=0)[0])
    for _ in range(26):
        actions = ours.action_space.sample()
        (seen, *_, info), (expected, *_, expected_info) = ours.step(actions), theirs.step(actions)
        np.testing.assert_equal(seen, expected)
        np.testing.assert_equal(*(list(one.get("final_obs", [])) for one in (info, expected_info)))
        assert seen in ours.observation_space
    with pytest.raises(InputError, match="each copy"):
        FlatWithMask(theirs)


def test_a_figure_gives_a_notebook_its_picture():
    net = get_scenario("small").sample(0)
    assert draw_schedule(net, net.candidates.T)._repr_png_().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_cleanrl_style_loop_learns(monkeypatch):
    def board_after(updates):
        monkeypatch.setattr(sys, "argv", ["cleanrl_style_ppo.py", str(updates)])
        return runpy.run_path(str(ROOT / "examples" / "libraries" / sys.argv[0]))["board"]

    untrained, trained = board_after(0), board_after(20)
    assert trained["random"].difference_interval[0] > untrained["random"].difference_interval[1]
    assert trained["random"].difference_interval[0] > 0
