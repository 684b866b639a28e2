"""The traffic environments take an `Instance`, and show the one that they play."""

import json
from dataclasses import fields

import gymnasium
import numpy as np
import pytest

import tdma_gym
from tdma_gym import InputError, Instance, get_links, get_pattern, get_scenario
from tdma_gym.traffic.instance import OPTIONAL_PARTS, InstanceRecipe

TRAFFIC = "TDMATraffic-v0"


def drawn(seed):
    """Draw an instance with nine slots of sporadic traffic."""
    net = get_scenario("paper").sample(seed)
    return Instance(net, get_pattern("sporadic", horizon=9).sample(net, seed))


def played(env, **options):
    """Return the results of a reset and nine random steps, with fixed seeds."""
    steps = [env.reset(seed=0, options=options | {"fading_seed": 3})]
    env.action_space.seed(0)
    return steps + [env.step(env.action_space.sample()) for _ in range(9)]


@pytest.mark.parametrize("make", [gymnasium.make, gymnasium.make_vec])
def test_an_instance_plays_as_its_parts_do(make):
    instance = drawn(0)
    expected = played(make(TRAFFIC, network=instance.net, traffic=instance.traffic))
    assert np.sum(expected[-1][4]["utility"]) > 0
    np.testing.assert_equal(played(make(TRAFFIC, instance=instance)), expected)
    np.testing.assert_equal(played(make(TRAFFIC), instance=instance), expected)


@pytest.mark.parametrize("make", [lambda: gymnasium.make(TRAFFIC).unwrapped, tdma_gym.parallel_env])
def test_the_instance_that_is_shown_follows_resets(make):
    env = make()
    with pytest.raises(gymnasium.error.ResetNeeded):
        _ = env.instance
    env.reset(options={"instance": drawn(1)})
    assert env.instance == drawn(1)
    env.reset(seed=2)
    assert env.instance is env.instance
    assert env.instance == Instance(get_scenario("paper").sample(2), env.traffic)


def test_each_copy_may_get_an_instance_or_a_part_or_nothing():
    envs = gymnasium.make_vec(TRAFFIC, 3, autoreset_mode="SameStep")
    options = {"instance": [drawn(0), None, None], "network": [None, drawn(1).net, None]}
    envs.reset(seed=0, options=options)
    first = list(envs.instances)
    assert first[0] == drawn(0)
    assert first[1].net == drawn(1).net
    for _ in range(9):  # which ends only the first copy's episode
        envs.step(envs.action_space.sample())
    assert [now is then for now, then in zip(envs.instances, first, strict=True)] == [0, 1, 1]
    assert envs.instances[:] == list(map(Instance, envs.networks, envs.traffics))


def test_an_id_can_be_registered_for_an_instance():
    tdma_gym.register("OneInstance-v0", instance=drawn(0))
    try:
        env = gymnasium.make("OneInstance-v0")
    finally:
        del gymnasium.registry["OneInstance-v0"]
    env.reset()
    assert env.unwrapped.instance == drawn(0)


@pytest.mark.parametrize("name", ["network", "traffic"])
def test_an_instance_beside_one_of_its_parts_is_refused(name):
    both = {"instance": drawn(0), name: drawn(1).arguments()[name]}
    with pytest.raises(InputError, match=f"either instance or {name}"):
        gymnasium.make(TRAFFIC, **both)
    env = gymnasium.make(TRAFFIC)
    env.reset(options={"instance": drawn(2)})
    with pytest.raises(InputError, match=f"either instance or {name}"):
        env.reset(options=both)
    assert env.unwrapped.instance == drawn(2)


def test_what_is_no_instance_or_does_not_fit_is_refused():
    with pytest.raises(InputError, match="Instance"):
        gymnasium.make(TRAFFIC, instance=drawn(0).net)
    with pytest.raises(InputError, match="either instance or scenario"):
        gymnasium.make(TRAFFIC, instance=drawn(0), scenario="small")
    with pytest.raises(InputError, match="made for 3 clusters"):
        gymnasium.make(TRAFFIC, scenario="small").reset(options={"instance": drawn(0)})


def test_a_recipe_has_every_optional_part_of_an_instance():
    assert ("net", "traffic", *OPTIONAL_PARTS) == tuple(field.name for field in fields(Instance))


def test_a_recipe_draws_the_packets_and_then_the_links():
    net, pattern = get_scenario("small").sample(0), get_pattern("sporadic")
    rng = np.random.default_rng(1)
    traffic = pattern.sample(net, rng)
    links = get_links("drift").sample(net, traffic.horizon, rng)
    recipe = InstanceRecipe(objective="proportional", links="drift", link_delay=2)
    instance = recipe.sample(net, pattern, np.random.default_rng(1))
    assert instance == Instance(net, traffic, "proportional", links, 2)


def test_a_recipe_comes_back_from_json():
    objective, links = {"name": "worst-node", "targets": [0.5, 0.9]}, get_links(sigma_db=2)
    recipe = InstanceRecipe(objective=objective, links=links, link_delay=3)
    assert InstanceRecipe(**json.loads(json.dumps(recipe.described()))) == recipe


def test_a_recipe_tells_the_total_from_no_objective():
    assert InstanceRecipe().keywords() == {}
    assert InstanceRecipe(objective="total").keywords() == {"objective": "total"}
    assert InstanceRecipe(objective="total").fair_objective is None
