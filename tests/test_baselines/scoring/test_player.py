"""A function is played with the inputs, state, options and wrappers that it asks for."""

import functools

import gymnasium
import numpy as np
import pytest
from gymnasium import wrappers

import tdma_gym
from tdma_baselines import Player, Scoreboard, load_suite, score
from tdma_baselines.scoring.policies.stepping import ObservationFunction
from tdma_baselines.scoring.policies.wrapped import Setup
from tdma_baselines.scoring.stopwatch import Stopwatch
from tdma_gym import FlatWithMask, InputError, get_scenario

NETS = load_suite("small").networks[:6]
NODE, SLOT = "TDMANode-v0", "TDMASlot-v0"


def utility(policy, nets="small", **settings):
    """Return a policy's mean utility on the first six networks of a suite."""
    return score(policy, nets, count=6, baselines=[], **settings).rows[0].utility


def backwards(net):
    """Return the schedule in which cluster 0 takes its candidates backwards, and no other does."""
    return np.vstack([net.candidates[0, ::-1], net.candidates[1:]]).T


def counting(obs, steps):
    """Play `backwards` node by node, with the number of steps so far as the state."""
    slot, cluster = divmod(steps, 3)
    return slot if cluster else 3 - slot, steps + 1


def in_place(obs, memory):
    """Play `backwards` with a state that is changed in place, and not returned."""
    memory.append(None)
    return counting(obs, len(memory) - 1)[0]


def by_mask(obs, mask):
    """Play `backwards` from the mask of legal actions, with no state."""
    return np.flatnonzero(mask)[-1 if obs["turn"][0] else 0]


def best_advantage(obs):
    """Choose the legal candidate with the greatest observed advantage."""
    legal, *_, advantage = obs["candidates"].reshape(-1, 6).T
    return np.where(legal > 0, advantage, -np.inf).argmax()


class Mirrored(gymnasium.ActionWrapper):
    """A wrapper that reverses the order of cluster 0's candidates."""

    def action(self, action):
        return [3 - action[0], *action[1:]]


@pytest.mark.parametrize(
    "policy",
    [
        lambda obs, state=0: counting(obs, state),
        lambda obs, info, state: counting(obs, state or 0),
        lambda obs, greedy=True, *, action_masks: (by_mask(obs, action_masks), None),
        lambda x, state=None: ([3 - (state or 0), state or 0, state or 0], (state or 0) + 1),
        Player(counting, inputs=["obs", "state"], state=0),
        Player(in_place, state=[]),
        Player(lambda m, o: by_mask(o, m), inputs=["mask", "obs"]),
        Player(
            lambda slot: ([slot] * 3, slot + 1),
            env_id=f"tdma_gym:{SLOT}",
            wrappers=[Mirrored],
            inputs=["state"],
            state=0,
        ),
        Player(
            lambda obs: by_mask({"turn": obs["obs"][-3:]}, obs["mask"]), wrappers=[FlatWithMask]
        ),
    ],
)
def test_every_way_to_play_builds_the_schedule_that_it_means(policy):
    assert utility(policy) == pytest.approx(np.mean([net.utility(backwards(net)) for net in NETS]))


def test_a_pair_of_numbers_is_still_an_action_for_two_clusters():
    net = get_scenario(clusters=2).sample(0)
    as_array = utility(lambda obs: np.array([5, 0]), net)
    assert utility(lambda obs: (5, 0), net) == as_array != utility(lambda obs: (5, None), net)


def test_observation_errors_are_seeded_differ_by_network_and_are_reported(tmp_path):
    noisy = Player(best_advantage, env_kwargs={"observation_error_db": 10})
    board = score(noisy, [NETS[0]] * 8, baselines=[])
    assert len(set(board.gaps("best_advantage")[0])) > 2
    assert utility(noisy) == utility(noisy) != utility(noisy, seed=1)
    board.save(tmp_path / "scores.json")
    way = "on TDMANode-v0 with observation_error_db=10, behind no wrapper, as a function of (obs)."
    assert f"best_advantage: played {way}" in str(Scoreboard.load(tmp_path / "scores.json"))


@pytest.mark.parametrize(
    ("policy", "inputs", "assumed"),
    [
        (lambda obs, mask_value=-1.0: int(mask_value) + 1, "obs", ""),
        (lambda obs, use_mask=False: 1 if use_mask else 0, "obs", ""),
        (lambda obs, mask=None: 0 * mask[0], "obs, mask", ""),
        (lambda obs, _: 0, "obs, info", ""),
        (lambda obs, legal_mask=None: 0 * legal_mask[0], "obs, mask", "legal_mask is the action"),
        (lambda obs, extra: 0 * len(extra["action_mask"]), "obs, info", "extra is the info"),
    ],
)
def test_a_setting_keeps_its_default_and_a_guessed_input_is_said(policy, inputs, assumed, capsys):
    board = score(policy, "small", count=6, baselines=[])
    assert f"as a function of ({inputs})" in str(board)
    for text in (str(board), capsys.readouterr().err):
        assert (f"assuming that {assumed}" in text) == ("inputs=[...]" in text) == bool(assumed)
    assert board.rows[0].utility == utility(lambda obs: 0)


def test_a_registered_id_keeps_its_options_but_not_its_networks(monkeypatch):
    monkeypatch.setitem(gymnasium.registry, "Noisy-v0", gymnasium.spec(NODE))
    del gymnasium.registry["Noisy-v0"]
    tdma_gym.register("Noisy-v0", scenario="large", observation_error_db=10)
    expected = utility(Player(best_advantage, env_kwargs={"observation_error_db": 10}))
    assert utility(Player(best_advantage, env_id="Noisy-v0")) == expected != utility(best_advantage)


def test_the_record_is_the_environments_own():
    def meddling(obs, info):
        info["action_mask"][0][:] = 9
        return [0, 0, 0]

    player = Player(meddling, wrappers=[Mirrored], env_id=SLOT)
    setup = Setup({"network": NETS[0]}, 0, {"network": NETS[1]})
    (steps,) = ObservationFunction(player, 0).play([setup], [NODE, SLOT], Stopwatch())
    assert [step.action.tolist() for step in steps] == [[3, 0, 0]] * 4
    total = NETS[1].utility(steps[-1].info["schedule"])
    assert sum(step.reward for step in steps) == pytest.approx(total)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"policy": lambda obs: (0, np.zeros(2))}, "takes no state"),
        ({"policy": backwards, "env_kwargs": {"reward": "final"}}, "takes a network"),
        ({"policy": 3}, "cannot act"),
        ({"env_id": "CartPole-v1"}, "is played on"),
        ({"env_id": "TDMANode-v9"}, "no environment"),
        ({"env_kwargs": {"scenario": "paper"}}, "comes from the suite"),
        ({"env_kwargs": {"error_db": 1}}, "unexpected keyword"),
        ({"wrappers": FlatWithMask}, "must be a list"),
        ({"wrappers": [wrappers.FlattenObservation, wrappers.NormalizeObservation]}, "obs_rms"),
        ({"wrappers": [functools.partial(wrappers.TimeLimit, max_episode_steps=2)]}, "early"),
        ({"inputs": ["network"]}, "unknown input"),
        ({"normalize": True}, "must be a VecNormalize"),
        ({"frame_stack": 0}, "at least 1"),
    ],
)
def test_what_cannot_be_played_is_named(settings, cause):
    with pytest.raises(InputError, match=cause):
        utility(Player(**{"policy": lambda obs: 0, **settings}))
