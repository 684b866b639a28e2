"""The real libraries, through the manual's own code. `make libraries` runs this; CI does not."""

import re
import runpy
import sys
from importlib.metadata import version

import gymnasium
import numpy as np
import pytest

import tdma_baselines
import tdma_gym
from support import ENV_IDS, ROOT

PAGE = (ROOT / "docs" / "libraries.md").read_text()


def run_blocks(library):
    """The blocks that open with ```python LIBRARY, which the manual's other test leaves out."""
    blocks = re.findall(rf"^```python {library}\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE)
    assert blocks
    names = {}
    exec(compile("\n".join(blocks), library, "exec"), names)
    return names


def run_example(name, argument, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, str(argument)])
    return runpy.run_path(str(ROOT / "examples" / "libraries" / name), run_name="__main__")


@pytest.mark.parametrize("library", ["torchrl", "supersuit", "tianshou", "minari"])
def test_the_manual_names_the_version_that_ran(library):
    assert f"{library} {version(library)}" in PAGE.lower()


@pytest.mark.parametrize("library", ["torchrl", "tianshou"])
def test_a_short_training_beats_random(library):
    board = run_blocks(library)["board"]
    print(board)
    assert board["random"].difference_interval[0] > 0


@pytest.mark.parametrize(
    ("name", "length"), [("mappo_with_torchrl.py", 4), ("ippo_with_supersuit.py", 15_000)]
)
def test_a_recipe_for_many_agents_beats_random(name, length, monkeypatch):
    board = run_example(name, length, monkeypatch)["board"]
    assert board[name.partition("_")[0]].local
    assert board["random"].difference_interval[0] > 0
    assert "assuming" not in str(board)


@pytest.mark.parametrize("flat", [False, True])
def test_torchrl_plays_the_agents_episode(flat):
    from torchrl.envs import PettingZooWrapper, check_env_specs

    options = {"flat": flat, "nodes": [5, 2, 0, 3]}
    env = PettingZooWrapper(tdma_gym.parallel_env(**options), return_state=True)
    check_env_specs(env)
    steps = env.rollout(100, auto_reset=False, tensordict=env.reset(seed=3))
    ours = tdma_gym.parallel_env(**options)
    ours.reset(seed=3)
    for step in steps:
        actions = dict(zip(ours.agents, step["cluster", "action"].tolist(), strict=True))
        views, rewards, _, _, infos = ours.step(actions)
        theirs = step["next", "cluster"]
        for row, agent in enumerate(views):
            if ours.agents:  # after the last step, TorchRL allows every action
                assert np.array_equal(theirs["action_mask"][row], views[agent]["action_mask"])
            assert theirs["reward"][row].item() == pytest.approx(rewards[agent])
            assert theirs["info", "ack"][row] == infos[agent]["ack"]
    assert not ours.agents


def test_supersuit_skips_frames():
    import supersuit

    env, slots = supersuit.frame_skip_v0(tdma_gym.parallel_env(), 4), []
    env.reset(seed=0)
    while env.agents:
        slots.append(env.step(dict.fromkeys(env.agents, 1))[0]["cluster_0"]["slot"].item())
    assert slots == list(range(4, 49, 4))


@pytest.mark.parametrize("flat", [False, True])
def test_a_supersuit_model_is_scored_as_it_was_trained(flat, tmp_path):
    import supersuit
    from stable_baselines3 import PPO

    def trained(agents):
        envs = supersuit.pettingzoo_env_to_vec_env_v1(agents)
        envs = supersuit.concat_vec_envs_v1(envs, 2, base_class="stable_baselines3")
        return PPO("MultiInputPolicy", envs, n_steps=8, n_epochs=1).learn(1)

    def scored(policy, **arguments):
        policy = tdma_baselines.PerAgent(policy, **arguments)
        return tdma_baselines.score(policy, "paper-periodic", count=3, baselines=[])

    options = {"flat": flat, "history": 3}
    model = trained(tdma_gym.parallel_env(**options))
    model.save(tmp_path / "model")
    live, saved = scored(model), scored(tmp_path / "model")
    by_hand = scored(lambda obs: model.predict(obs, deterministic=True)[0], env_kwargs=options)
    assert live.rows[0].utility == saved.rows[0].utility == by_hand.rows[0].utility
    assert "assuming" not in str(live)
    assert "assuming that no other wrapper" in str(saved)
    with pytest.raises(tdma_gym.InputError, match=r"score PerAgent\(model\)"):
        tdma_baselines.score(model, "paper-periodic", count=1, baselines=[])
    with pytest.raises(tdma_gym.InputError, match="behind frame_skip_par"):
        scored(trained(supersuit.frame_skip_v0(tdma_gym.parallel_env(**options), 2)))


@pytest.mark.parametrize("env_id", ENV_IDS)
def test_torchrls_own_checks(env_id):
    from torchrl.envs import ActionMask, GymEnv, GymWrapper, TransformedEnv, check_env_specs

    check_env_specs(GymEnv(env_id, scenario="small").auto_register_info_dict())
    for mode in ("Disabled", "SameStep"):
        check_env_specs(GymWrapper(gymnasium.make_vec(env_id, 3, autoreset_mode=mode)))
    strict = tdma_gym.FlatWithMask(gymnasium.make(env_id, on_illegal="raise"), "torchrl")
    for categorical in (False, True):
        env = GymWrapper(strict, categorical_action_encoding=categorical)
        assert TransformedEnv(env, ActionMask()).rollout(100)["next", "terminated"][-1]


def test_minari_records_episodes_that_replay(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    run_example("record_with_minari.py", 5, monkeypatch)
    names = run_blocks("minari")
    env, episodes = names["env"], list(names["dataset"])
    assert len(episodes) == 5
    for seed, episode in enumerate(episodes):
        assert (env.reset(seed=seed)[0]["gain"] == episode.observations["gain"][0]).all()
        assert [env.step(action)[1] for action in episode.actions] == pytest.approx(episode.rewards)
        assert episode.terminations[-1]


def test_results_show_themselves_in_a_fresh_kernel(monkeypatch):
    from jupyter_client.manager import run_kernel

    monkeypatch.delenv("MPLBACKEND")
    cells = {
        "import tdma_gym, tdma_baselines as b; net = tdma_gym.get_scenario('small').sample(0); "
        "tdma_gym.draw_schedule(net, net.candidates.T)": {"image/png"},
        "board = b.score(suite='small', count=5, baselines=['random']); board": {"text/html"},
        "board.plot()": {"image/png"},
        "b.solve(net)": {"text/html", "text/markdown", "image/png"},
    }
    with run_kernel() as kernel:
        for code, forms in cells.items():
            messages = []
            kernel.execute_interactive(code, output_hook=messages.append, timeout=300)
            (shown,) = (m["content"]["data"] for m in messages if "data" in m["content"])
            assert forms & shown.keys(), code
