import itertools

import gymnasium
import numpy as np
import pytest
import torch

from support import ENV_IDS, awkward_network, brute_force, cli, outside_data
from tdma_baselines import load_suite, score, solve
from tdma_gym import Network, get_scenario, read_network
from tdma_training import TrainConfig, Variety, load_policy, train
from tdma_training.frames.whole_frame import WholeFramePlanner
from tdma_training.frames.whole_frame_ppo import WholeFrameEnv, whole_frame_model


@pytest.fixture(scope="module")
def mixed():
    return load_policy("ppo-mixed")


def assert_beats_local_search(policy, networks):
    ours = np.mean(list(map(Network.utility, networks, policy.schedule_many(networks))))
    theirs = [solve(net, "local-search", seed=s).utility for net in networks for s in range(10)]
    assert ours > np.mean(theirs)


def test_the_shipped_policy_on_the_suites(mixed):
    assert score(mixed, "paper", baselines=[])["ppo-mixed"].gap_to_optimum < 0.003
    assert_beats_local_search(mixed, load_suite("large").networks[:2])


@pytest.mark.parametrize(("name", "clusters"), [("grenoble", 25), ("strasbourg", 24)])
def test_the_shipped_policy_on_real_layouts(mixed, name, clusters):
    net = read_network(outside_data(f"deployments/iotlab_{name}.csv"), clusters=clusters)
    assert_beats_local_search(mixed, [net])


def test_a_dense_network_settles(mixed):
    """Every sink hears every node, so the clusters would chase each other from slot to slot."""
    dense = Variety(clusters=(30, 30), slots=(8, 8), exponent=(2.5, 2.5), layouts=("hall",))
    rng = np.random.default_rng(0)
    assert_beats_local_search(mixed, [dense.draw(rng).sample(rng) for _ in range(2)])


def test_awkward_networks_get_feasible_schedules_near_the_optimum(mixed):
    nets = [awkward_network(seed, sizes=((1, 3), (3, 1), (2, 4), (3, 3))) for seed in range(40)]
    utility = np.array(list(map(Network.utility, nets, mixed.schedule_many(nets))))
    best = np.array(list(map(brute_force, nets)))
    assert np.mean((best - utility) / np.maximum(best, 1e-9)) < 0.01


def test_groups_that_do_not_hear_each_other_are_both_planned(mixed):
    """In each group, index order puts the two nodes between the sinks in one slot."""
    group = np.array([[1000, 1], [100, 50], [2, 700], [40, 120]])
    snr = np.kron(np.diag([1, 2]), group)
    net = Network(snr, np.repeat(range(4), 2))
    assert net.utility(mixed.schedule(net)) == pytest.approx(brute_force(net))


def test_stepping_by_hand_gives_the_schedule_and_follows_the_weights():
    policy, net = load_policy("ppo-mixed"), get_scenario(fixed_clusters=[1]).sample(0)
    env, schedules = gymnasium.make(ENV_IDS[0], network=net, on_illegal="raise"), []
    for _ in range(2):
        observation, info = env.reset()
        while "schedule" not in info:
            observation, _, _, _, info = env.step(policy(observation))
        schedules.append(info["schedule"].tolist())
        assert schedules[-1] == policy.schedule(net).tolist()
        policy.module.sharpness.data.fill_(-2)
    assert schedules[0] != schedules[1]


def test_samples_differ_and_repeat(mixed):
    nets = [get_scenario("medium").sample(seed) for seed in range(12)]
    greedy, sampled, again = (
        np.array(list(map(Network.utility, nets, mixed.schedule_many(nets, n)))) for n in (1, 4, 4)
    )
    assert sampled.mean() > greedy.mean()
    assert sampled.tolist() == again.tolist()


def test_frames_are_drawn_with_the_chances_that_ppo_is_told():
    net = get_scenario(clusters=2, nodes=3, slots=3).sample(0)
    torch.manual_seed(0)
    model = whole_frame_model(
        WholeFramePlanner(4, 3), net, TrainConfig(episodes=2, minibatch=2), np.random.default_rng(0)
    )
    first = {key: torch.tensor(rows[:1]) for key, rows in model.get_env().reset().items()}
    orders = list(itertools.permutations(range(3)))
    frames = torch.tensor([one + other for one in orders for other in orders])
    with torch.no_grad():
        copies = {key: row.expand(len(frames), -1) for key, row in first.items()}
        chances = model.policy.evaluate_actions(copies, frames)[1].exp()
        drawn = model.policy({key: row.expand(20_000, -1) for key, row in first.items()})[0]
    frequencies = (drawn[:, None] == frames).all(2).float().mean(0)
    assert chances.sum() == pytest.approx(1, abs=1e-5)
    assert chances.max() > 2 * chances.min()
    torch.testing.assert_close(frequencies, chances, atol=0.008, rtol=0)


def test_the_reward_is_the_utility_less_its_mean_on_that_network():
    nets = [get_scenario("small").sample(s).replace(weights=np.arange(9) * s) for s in (1, 2)]
    env, rng = WholeFrameEnv(nets, 6), np.random.default_rng(0)
    picks = rng.permuted(np.tile(np.arange(4), (6, 3, 1)), axis=2)
    env.reset()
    rewards = env.step(picks.reshape(6, -1))[1].reshape(2, 3)
    for net, frames, paid in zip(nets, picks.reshape(2, 3, 3, 4), rewards, strict=True):
        utility = [net.utility(np.take_along_axis(net.candidates, one, 1).T) for one in frames]
        assert paid == pytest.approx((utility - np.mean(utility)) / net.weights.max())


@pytest.mark.slow
def test_training_learns(tmp_path):
    settings = {"steps": 40 * 128, "learning_rate": 0.02, "validate_every": 40}
    config = TrainConfig(policy="whole-frame", validation_networks=64, **settings)
    policy = train(tmp_path, "paper", config, progress=False)
    assert score(policy, "paper", count=100, baselines=[]).rows[0].gap_to_optimum < 0.01
    untrained = float((tmp_path / "log.csv").read_text().splitlines()[1].split(",")[2])
    assert untrained > 0.02


def test_it_cannot_be_unmasked(tmp_path):
    options = ["--policy=whole-frame", "--no-masked", "--out", tmp_path]
    assert "always masked" in cli("train", *options, fails=True)
    assert not list(tmp_path.iterdir())
