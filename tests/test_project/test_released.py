"""Programs and pickles from a release keep working. The samples were recorded on that release."""

import importlib
import json
import pickle

import numpy as np
import pytest

import released
import tdma_baselines
import tdma_gym
from support import SAMPLES

BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
every_release = pytest.mark.parametrize("release", ["release-1", "release-2", "release-3"])
with_traffic = pytest.mark.parametrize("release", ["release-2", "release-3"])


@pytest.fixture
def pinned(release):
    return json.loads((SAMPLES / release / "values.json").read_text())


@pytest.fixture
def objects(release):
    return pickle.loads((SAMPLES / release / "objects.pickle").read_bytes())


@every_release
def test_every_call_that_was_valid_still_is(pinned):
    # Through JSON, as the pinned values went, so that a default of NaN is one object in both.
    today = json.loads(json.dumps(released.public_names()))
    for name, before in pinned["names"].items():
        assert name in today
        if before is None:
            continue
        now = today[name]
        positional = [parameter for parameter in before if parameter[1] in BY_POSITION]
        assert now[: len(positional)] == positional, name
        assert all(parameter in now for parameter in before), name
        added = [parameter for parameter in now if parameter not in before]
        assert all(default != "required" or "VAR" in kind for _, kind, default in added), name


@every_release
def test_classes_and_environments_are_found_where_they_were(pinned):
    for name, home in pinned["homes"].items():
        public = getattr(importlib.import_module(home.partition(".")[0]), name)
        assert getattr(importlib.import_module(home), name) is public
    assert pinned["environments"].items() <= released.environments().items()


@every_release
def test_commands_keep_their_flags_and_choices(pinned):
    today = released.commands()
    for command, flags in pinned["commands"].items():
        for flag, choices in flags.items():
            now = today[command][flag]
            assert not now or set(choices) <= set(now), (command, flag)


@every_release
def test_seeded_episodes_are_unchanged(pinned):
    np.testing.assert_allclose(released.episodes(), pinned["episodes"], atol=1e-4)


@every_release
def test_pickled_environments_go_on_where_they_were(pinned, objects):
    continued = [released.play(env, 20) for env in objects["envs"]]
    np.testing.assert_allclose(continued, pinned["continued"], atol=1e-4)


@every_release
def test_other_pickles_work(pinned, objects):
    net, solution = objects["network"], objects["solution"]
    np.testing.assert_allclose(
        net.snr, tdma_gym.get_scenario("small", fixed_clusters=[2]).sample(3).snr
    )
    assert objects["scenario"].sample(1) == tdma_gym.get_scenario("small").sample(1)
    assert net.utility(solution.schedule) == pytest.approx(solution.utility)
    assert solution.optimal
    assert "optimal" in repr(solution)
    assert objects["policy"].schedule(net).tolist() == pinned["schedule"]
    assert "greedy" in str(objects["board"])
    assert objects["config"] == type(objects["config"])(steps=5)


@with_traffic
def test_seeded_episodes_of_traffic_are_unchanged(pinned):
    episodes = released.episodes(released.TRAFFIC_EPISODES)
    np.testing.assert_allclose(episodes, pinned["traffic episodes"], atol=1e-4)
    agents = released.play_agents(released.started_agents(), 14)
    np.testing.assert_allclose(agents, pinned["agents' episodes"], atol=1e-4)


@with_traffic
def test_pickled_environments_of_traffic_go_on_where_they_were(pinned, objects):
    for env, rows in zip(objects["traffic envs"], pinned["traffic continued"], strict=True):
        np.testing.assert_allclose(released.play(env, 20), rows, atol=1e-4)
    agents = released.play_agents(objects["agents"], 12)
    np.testing.assert_allclose(agents, pinned["agents continued"], atol=1e-4)
    envs = objects["vec env"]
    envs.reset()
    assert [envs.step(np.ones((2, 4), int))[2].all() for _ in range(8)] == [False] * 7 + [True]


@with_traffic
def test_pickled_policies_earn_the_same(pinned, objects):
    assert released.earned_by(objects) == pytest.approx(pinned["earned"], rel=2e-3)


@with_traffic
def test_other_pickles_of_traffic_work(objects):
    (net, traffic), bound = objects["pair"], objects["bound"]
    assert traffic == tdma_gym.get_pattern("periodic", horizon=12).sample(net, 1)
    assert objects["pattern"] == tdma_gym.get_pattern("sporadic", life=[2, 3])
    assert objects["pattern"].sample(net, 0).horizon == 60
    again = tdma_baselines.dual_function(net, bound.prices, bound.blocks, traffic=traffic)
    assert again == pytest.approx(bound.value)
    assert "deadlines" in str(objects["traffic board"])
    assert objects["variety"].draw(np.random.default_rng(0)).clusters <= 3
    for kept, name, baseline in [("traffic", "paper-retry", "edf"), ("frame", "small", "greedy")]:
        ours = tdma_baselines.score(None, name, baselines=[baseline], count=1)
        theirs = tdma_baselines.score(None, objects[f"{kept} suite"], baselines=[baseline])
        assert theirs[baseline].utility == ours[baseline].utility


@with_traffic
def test_the_shipped_policies_and_the_baselines_score_the_same(pinned):
    for name, utility in released.scores().items():
        # The search for prices turns a last bit of exp() into other choices.
        allowed = 2e-2 if name.startswith("priced") else 1e-6
        assert utility == pytest.approx(pinned["scores"][name], rel=allowed), name


@pytest.mark.parametrize("release", ["release-3"])
def test_tables_of_traffic_read_the_same(pinned, tmp_path):
    assert released.tables(tmp_path) == pinned["tables"]


@pytest.mark.parametrize("release", ["release-2"])
def test_tables_of_traffic_read_as_in_the_second_release(pinned, tmp_path):
    """But for a fault of that release, whose horizon cut short the last packet of two flows."""
    expected = pinned["tables"]
    packets, horizon, announced = expected["flows"]
    assert horizon == 48
    packets[packets.index([0, 47, 48, 1])] = [0, 47, 47 + 4, 1]
    packets[packets.index([2, 47, 48, 2.5])] = [2, 47, 47 + 6, 2.5]
    expected["flows"] = [packets, 47 + 6, announced]
    assert released.tables(tmp_path) == expected
