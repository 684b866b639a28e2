import gymnasium
import numpy as np
import pytest
import torch

from support import ENV_IDS, awkward_network
from tdma_baselines import score, solve
from tdma_gym import InputError, Network, get_scenario
from tdma_training import load_policy
from tdma_training.runs.loading import PRETRAINED


@pytest.fixture(scope="module")
def ppo():
    return load_policy("ppo")


def test_the_shipped_weights_are_small_and_hold_no_pickle():
    files = [path for path in PRETRAINED.glob("*/*") if path.is_file()]
    assert {path.suffix for path in files} <= {".safetensors", ".json", ".csv", ".sh", ".py"}
    assert sum(path.stat().st_size for path in files) < 2_000_000


def test_the_pretrained_policy_meets_its_targets(ppo):
    assert score(ppo, "paper", baselines=[])["ppo"].gap_to_optimum < 0.01
    sampled = score(ppo, "paper", baselines=[], count=20, samples=64)["ppo, best of 64"]
    assert sampled.gap_to_optimum < 0.004
    assert sampled.aid == "best of 64"
    for suite, count in (("medium", 50), ("bluetooth", 10)):
        assert (
            score(ppo, suite, baselines=["greedy"], count=count)["greedy"].difference_interval[0]
            > 0
        )


def test_relabelling_the_nodes_relabels_the_output(ppo):
    net, rng = get_scenario("medium").sample(0), np.random.default_rng(0)
    order = rng.permutation(net.nodes)
    shuffled = Network(net.snr[order], net.cluster[order], net.slots)
    envs = [gymnasium.make(ENV_IDS[0], network=one) for one in (net, shuffled)]
    observations = [env.reset()[0] for env in envs]
    for step in range(20):
        named = np.append(order, -1)[shuffled.candidates[step % 6]].tolist()
        place = [named.index(node) for node in net.candidates[step % 6]]
        ours, theirs = (
            ppo.module({key: value[None] for key, value in seen.items()}) for seen in observations
        )
        assert torch.allclose(ours[0], theirs[0][:, place], atol=0.02)
        assert torch.allclose(ours[1], theirs[1], atol=0.002)
        action = ppo(observations[0])
        observations = [envs[0].step(action)[0], envs[1].step(place[action])[0]]


def test_any_size_with_weights_and_fixed_clusters(ppo):
    nets = [awkward_network(seed) for seed in range(60)]
    greedy, sampled = (list(map(Network.utility, nets, ppo.schedule_many(nets, n))) for n in (1, 6))
    assert (np.array(sampled) >= np.array(greedy) - 1e-9).all()
    subset = get_scenario(fixed_clusters=[1, 2], counted_clusters=[0, 3])
    board = score(ppo, [subset.sample(seed) for seed in range(40)], baselines=["greedy"])
    assert board["ppo"].gap_to_optimum < board["greedy"].gap_to_optimum


def test_decoding_repeats_and_matches_stepping_by_hand(ppo):
    net = get_scenario("paper").sample(0)
    env = gymnasium.make(ENV_IDS[0], network=net, on_illegal="raise")
    observation, info = env.reset()
    while "schedule" not in info:
        observation, _, _, _, info = env.step(ppo(observation))
    assert info["schedule"].tolist() == ppo.schedule(net).tolist()
    assert ppo.schedule(net, 8, seed=1).tolist() == ppo.schedule(net, 8, seed=1).tolist()
    assert net.utility(ppo.schedule(net, 8)) <= solve(net).bound


def test_the_module_takes_a_vector_environments_batch(ppo):
    observations, info = gymnasium.make_vec(ENV_IDS[0], 3, scenario="medium").reset(seed=0)
    logits, values = ppo.module(observations)
    assert (logits.shape, values.shape) == (info["action_mask"].shape, (3, 1))
    alone = [ppo({key: rows[copy] for key, rows in observations.items()}) for copy in range(3)]
    assert logits.argmax(1).tolist() == alone


def test_bad_arguments_are_named(ppo):
    with pytest.raises(InputError, match=r"a run folder, a checkpoint, .* or ppo"):
        load_policy("dqn")
    with pytest.raises(InputError, match="'cuda:99' cannot be used"):
        load_policy("ppo", device="cuda:99")
    with pytest.raises(InputError, match="samples"):
        ppo.schedule(get_scenario().sample(0), samples=0)
