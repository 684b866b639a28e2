"""Skipping quiet slots must give what stepping through them gives."""

import gymnasium
import numpy as np
import pytest

import tdma_gym
from tdma_baselines import WithBound
from tdma_gym import InputError, Traffic, WithLocalViews

NET = tdma_gym.get_scenario("small").sample(0)


def sparse_traffic(seed):
    """Draw 12 packets in 200 slots, which are announced if the seed is even."""
    rng = np.random.default_rng(seed)
    release = rng.integers(5, 150, 12)
    life = rng.choice([1, 3, 40], 12)
    return Traffic(
        rng.integers(NET.nodes, size=12), release, release + life, None, 200, seed % 2 == 0
    )


def last_holder(held):
    """Return the action in which each cluster sends its last node that holds a packet."""
    holds = held.reshape(*held.shape[:-1], NET.clusters, -1) > 0
    return (holds * np.arange(1, holds.shape[-1] + 1)).max(axis=-1)


def play(env):
    """Play an episode, and return the observation of each slot that is shown, and the last info."""
    observation, info = env.reset(seed=0, options={"fading_seed": 1})
    seen, done = {}, False
    while not done:
        seen[info.get("slot", len(seen))] = observation
        observation, _, done, _, info = env.step(last_holder(observation["held"]))
    return seen, info


@pytest.mark.parametrize("seed", range(6))
def test_the_episode_is_the_same(seed):
    arguments = {"network": NET, "traffic": sparse_traffic(seed)}
    whole = WithBound(gymnasium.make("TDMATraffic-v0", **arguments))
    brief = WithBound(gymnasium.make("TDMATraffic-v0", skip_quiet=True, **arguments))
    (every_slot, info), (some_slots, brief_info) = play(whole), play(brief)
    busy = {slot for slot, seen in every_slot.items() if seen["held"].any()}
    assert some_slots.keys() == busy | {199}
    np.testing.assert_equal(some_slots, {slot: every_slot[slot] for slot in some_slots})
    np.testing.assert_equal(brief.unwrapped.episode(), whole.unwrapped.episode())
    for key in ("delivered", "missed", "delay", "utility", "credit"):
        np.testing.assert_equal(brief_info[key], info[key])


def test_agents_remember_the_skipped_slots_as_silent():
    def views(**options):
        env = tdma_gym.parallel_env(network=NET, traffic=sparse_traffic(0), **options)
        observations, seen = env.reset(seed=0)[0], {}
        while env.agents:
            seen[int(observations["cluster_0"]["slot"][0])] = observations
            actions = {agent: view["held"].argmax() + 1 for agent, view in observations.items()}
            observations = env.step(actions)[0]
        return seen

    every_slot, some_slots = views(), views(skip_quiet=True)
    assert len(some_slots) < 100
    np.testing.assert_equal(some_slots, {slot: every_slot[slot] for slot in some_slots})


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_copies_keep_their_clocks_through_resets(mode):
    arguments = {"network": NET, "traffic": sparse_traffic(1), "autoreset_mode": mode}
    inner = gymnasium.make_vec("TDMATraffic-v0", 4, skip_quiet=True, skip_together=2, **arguments)
    envs = WithBound(WithLocalViews(inner))
    observation, info = envs.reset(seed=0)
    ended, apart = 0, False
    for _ in range(300):
        assert (observation["local_slot"][:, 0, 0] == info["slot"]).all()
        assert (info["slot"][::2] == info["slot"][1::2]).all()
        apart |= info["slot"][0] != info["slot"][2]
        observation, _, done, _, info = envs.step(last_holder(observation["held"]))
        if done.any():
            last = info.get("final_info", info)
            ended += done.sum()
            assert (last["credit"][done] > 0).all()
            assert (last["credit"] <= last["bound"]).all()
    assert ended >= 8
    assert apart


def test_groups_must_be_whole():
    with pytest.raises(InputError, match="must divide"):
        gymnasium.make_vec("TDMATraffic-v0", 3, skip_quiet=True, skip_together=2)


def test_the_timeline_shows_packets_that_are_far_apart():
    traffic = Traffic([0, 1, 0], [0, 250, 500], [250, 500, 750], horizon=1000)
    net = tdma_gym.Network([[1e30], [1e30]], [0, 0], node_ids=["a", "b"], sink_ids=["hub"])
    env = gymnasium.make("TDMATraffic-v0", network=net, traffic=traffic, render_mode="ansi")
    observation, done = env.reset(seed=0)[0], False
    while not done:
        observation, _, done, _, _ = env.step([observation["held"].argmax() + 1])
    assert env.render().splitlines()[1:3] == ["hub a |#~ ~#~|", "hub b | ~#~ ~|"]
    axes = tdma_gym.draw_timeline(net, traffic, env.unwrapped.episode()).axes[0]
    assert [label.get_text() for label in axes.get_xticklabels()] == ["0", "250", "500"]
