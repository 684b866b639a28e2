import pickle

import gymnasium
import numpy as np
import pytest

from tdma_gym import InputError, Traffic, get_pattern, get_scenario
from tdma_gym.traffic.patterns import describe_pattern

NET = get_scenario("paper").sample(0)
CROWD = get_scenario(clusters=100, nodes=20, slots=20).sample(0)


def test_defaults_and_the_cut_at_the_horizon():
    traffic = Traffic([0, 1], [0, 2], [3, 9])
    assert (traffic.horizon, traffic.weight.tolist(), traffic.announced) == (9, [1, 1], False)
    assert traffic.replace(horizon=5).deadline.tolist() == [3, 5]
    assert pickle.loads(pickle.dumps(traffic)) == traffic != traffic.replace(announced=True)
    assert Traffic([], [], [], horizon=4).packets == 0
    with pytest.raises(ValueError, match="read-only"):
        traffic.deadline[0] = 1


def test_worth_is_the_packets_weight_times_the_nodes():
    net = NET.replace(weights=np.arange(20))
    assert Traffic([3, 5], 0, 2, [2, 0.5]).worth(net).tolist() == [6, 2.5]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([0, 0], [0, 3], [2, 3]), "packet 1: the deadline 3 is not after the release 3"),
        (([0, 0], 0, 2, [1, -2]), "packet 1: the weight -2 is negative"),
        (([0, 20], 0, 2), "packet 1: there is no node 20"),
        (([-1], 0, 2), "packet 0: there is no node -1"),
        (([0], -1, 2), "slots count from 0"),
        (([0], 5, 7, 1, 5), "release 5 is not before the horizon 5"),
        (([0], 0.5, 2), "whole numbers"),
        (([0], 0, 2, np.nan), "finite"),
        (([0, 1], [0, 0, 0], 2), "one for each of 2 packets"),
        (([0], 0, 10**7), "the limit is 1,000,000"),
        (([], [], []), "needs a horizon"),
        (([0], 0, 2, 1, 2, "no"), "True or False"),
    ],
)
def test_bad_traffic_is_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        Traffic(*arguments).worth(NET)


def test_fixed_clusters_are_refused():
    with pytest.raises(InputError, match="fixed clusters"):
        get_pattern("retry").sample(get_scenario(fixed_clusters=[0]).sample(0))


def test_retry_is_the_frame():
    traffic = get_pattern("retry").sample(NET, 0)
    assert traffic.replace(rates=None) == Traffic(range(20), 0, 6, announced=True)


def test_periodic_flows():
    traffic, seen = get_pattern("periodic").sample(CROWD, 0), set()
    assert (traffic.horizon, traffic.announced) == (48, True)
    for node in range(CROWD.nodes):
        own = traffic.node == node
        release, life = traffic.release[own], (traffic.deadline - traffic.release)[own]
        period = release[1] - release[0]
        assert release.tolist() == list(range(release[0] % period, 48, period))
        assert (life == np.minimum(life[0], 48 - release)).all()
        assert traffic.rates[node].tolist() == [1 / period, life[0], *set(traffic.weight[own])]
        seen.add((period, life[0] / period, traffic.weight[own][0]))
    assert seen == {(p, share, w) for p in (4, 8, 16) for share in (1, 0.5) for w in (1, 2, 4)}


def test_sporadic_releases_are_independent_coin_flips():
    traffic = get_pattern("sporadic").sample(CROWD, 0)
    chance, life, _ = traffic.rates.T
    assert (traffic.horizon, traffic.announced, set(life)) == (60, False, set(range(2, 9)))
    assert (chance.min(), chance.max()) == pytest.approx((0.05, 0.3), abs=0.005)
    flips = np.zeros((CROWD.nodes, 60))
    np.add.at(flips, (traffic.node, traffic.release), 1)
    z = (flips - chance[:, None]) / np.sqrt(chance * (1 - chance))[:, None]
    assert flips.max() == 1
    assert abs(z.mean(axis=0)).max() < 4 / np.sqrt(CROWD.nodes)
    assert abs((z[:, 1:] * z[:, :-1]).mean()) < 4 / np.sqrt(z.size)
    for certain, packets in ((0, 0), (1, 20 * 60)):
        assert get_pattern("sporadic", chance=certain).sample(NET, 0).packets == packets


def test_overrides_dicts_and_functions():
    pattern = get_pattern("periodic", periods=5, life_shares=0.5, phases=7, weights=3, horizon=9)
    assert pattern == get_pattern({"name": "periodic", **vars(pattern)})
    traffic = pattern.sample(NET)
    assert (traffic.release[:2].tolist(), traffic.deadline[:2].tolist()) == ([2, 7], [5, 9])
    own = get_pattern(lambda net, rng: Traffic(rng.integers(net.nodes, size=9), 0, 3))
    assert own.sample(NET, 1) == own.sample(NET, 1) != own.sample(NET, 2)


@pytest.mark.parametrize(
    ("pattern", "overrides", "cause"),
    [
        ("bursty", {}, "choose from retry"),
        ("retry", {"periods": 3}, "pattern parameter 'periods'"),
        ("periodic", {"periods": [4, 0]}, "periods needs numbers from 1"),
        ("sporadic", {"chance": (0.5, 0.1)}, "a range"),
        ("sporadic", {"horizon": 10**6}, "too many packets"),
        (lambda net, rng: [], {}, "must be of type Traffic"),
    ],
)
def test_bad_patterns_are_refused(pattern, overrides, cause):
    with pytest.raises(InputError, match=cause):
        get_pattern(pattern, **overrides).sample(NET)


def lives(traffic):
    return (traffic.deadline - traffic.release).tolist()


@pytest.mark.parametrize("name", ["retry", "periodic", "sporadic"])
def test_whole_lives_leaves_out_just_the_packets_that_would_be_cut(name):
    cut, whole = (get_pattern(name, whole_lives=on).sample(NET, 3) for on in (False, True))
    life = NET.slots if name == "retry" else cut.rates[cut.node, 1]
    kept = cut.deadline - cut.release == life
    assert kept.all() == (name == "retry")
    fields = {key: getattr(cut, key)[kept] for key in ("node", "release", "deadline", "weight")}
    assert whole == cut.replace(**fields)


@pytest.mark.parametrize("horizon", [4, 12])
def test_whole_lives_in_a_vector_environment(horizon):
    flows = {"periods": 5, "life_shares": 1, "horizon": horizon, "whole_lives": True}
    envs = gymnasium.make_vec("TDMATraffic-v0", 3, network=NET, **flows)
    envs.reset(seed=0)
    drawn = list(envs.unwrapped.traffics)
    for _ in range(horizon):
        info = envs.step(np.zeros((3, NET.clusters), int))[-1]
    assert {life for traffic in drawn for life in lives(traffic)} == ({5} if horizon > 4 else set())
    assert info["missed"].sum(axis=1).tolist() == [traffic.packets for traffic in drawn]


def test_a_pattern_is_described_with_whole_lives_only_if_it_is_on():
    pattern = get_pattern("periodic", whole_lives=True)
    assert get_pattern(describe_pattern(pattern)) == pattern != get_pattern("periodic")
    assert "whole_lives" not in describe_pattern(get_pattern("periodic"))


def test_notes_are_kept_but_play_no_part_in_equality():
    plain, noted = Traffic([0], 0, 1), Traffic([0], 0, 1, notes="Assumed.")
    assert (plain, hash(plain), plain.notes) == (noted, hash(noted), ())
    assert pickle.loads(pickle.dumps(noted)).replace(horizon=3).notes == ("Assumed.",)
