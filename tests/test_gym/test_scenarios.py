import numpy as np
import pytest

from tdma_gym import SCENARIOS, InputError, Scenario, get_scenario


def distances(net):
    return np.linalg.norm(net.node_positions[:, None] - net.sink_positions, axis=2)


def test_named_scenarios_have_their_sizes():
    sizes = {
        name: (n := s.sample(0), (n.clusters, n.nodes, n.slots))[1] for name, s in SCENARIOS.items()
    }
    assert sizes == {
        "small": (3, 9, 4),
        "paper": (4, 20, 6),
        "paper-tight": (4, 20, 6),
        "near": (4, 20, 6),
        "medium": (6, 30, 6),
        "bluetooth": (10, 70, 7),
        "large": (25, 225, 10),
    }


def test_the_paper_scenario_follows_section_5():
    nets = [get_scenario("paper").sample(seed) for seed in range(200)]
    assert nets[0].sink_positions.tolist() == [[0, 0], [1.25, 0], [0, 1.25], [1.25, 1.25]]
    assert nets[0].snr == pytest.approx(10 / distances(nets[0]) ** 4)
    offsets = [net.node_positions - net.sink_positions[net.cluster] for net in nets]
    assert np.std(offsets) == pytest.approx(0.625, rel=0.03)


def test_overrides_reach_the_network():
    noise = [0, 10, 0, 3]
    net = get_scenario(nodes=[2, 0, 6, 1], exponent=3, snr_db=20, noise_db=noise).sample(0)
    assert np.bincount(net.cluster).tolist() == [2, 0, 6, 1]
    assert net.snr == pytest.approx(100 / distances(net) ** 3 / 10 ** (np.array(noise) / 10))


def test_shadowing_is_log_normal():
    net = get_scenario("large", shadowing_db=6).sample(0)
    excess = 10 * np.log10(net.snr * distances(net) ** 4 / 10)
    assert (excess.mean(), excess.std()) == pytest.approx((0, 6), abs=0.3)


def test_a_users_layout_and_path_loss():
    def layout(rng):
        return [[0, 0, 1], [3, 0, 0]], [[0, 0, 0], [3, 4, 0]], [0, 1]

    net = Scenario(clusters=2, slots=1, layout=layout, path_loss=lambda d: 100 / d).sample(0)
    assert net.snr.diagonal().tolist() == [100, 25]
    with pytest.raises(InputError, match="3 clusters"):
        Scenario(clusters=3, layout=layout).sample(0)
    with pytest.raises(InputError, match="path_loss"):
        Scenario(path_loss=lambda d: -d).sample(0)


def test_a_node_on_its_sink_has_finite_power():
    assert np.isfinite(get_scenario(spread=0).sample(0).snr).all()


def test_fixed_and_counted_clusters():
    scenario = get_scenario(fixed_clusters=[0, 1], counted_clusters=[2, 3])
    nets = [scenario.sample(seed) for seed in range(5)]
    assert len({net.fixed[1] for net in nets}) > 1
    assert nets[0].weights.tolist() == [0] * 10 + [1] * 10


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"scenario": "huge"}, "choose from small"),
        ({"sloths": 3}, "sloths"),
        ({"nodes": 7}, "do not fit 6 slots"),
        ({"spread": -1}, "at least 0"),
        ({"fixed_clusters": [4]}, "no cluster 4"),
    ],
)
def test_a_bad_scenario_is_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        get_scenario(**arguments)


def test_a_scenario_prints_its_size_and_what_is_not_the_default():
    assert repr(Scenario()) == "Scenario(clusters=4, nodes=5, slots=6)"
    near = "Scenario(clusters=4, nodes=5, slots=6, spread=0.4, snr_db=15.0)"
    assert repr(SCENARIOS["near"]) == near
    for scenario in SCENARIOS.values():
        assert eval(repr(scenario)) == scenario


def test_long_lists_and_functions_do_not_swell_a_printed_scenario():
    def free_space(distance):
        return distance**-2

    text = repr(
        Scenario(clusters=200, nodes=[3] * 200, noise_db=np.ones(200), path_loss=free_space)
    )
    assert "nodes=[3, 3, 3, 3, 3, 3, ...]" in text
    assert "path_loss=free_space" in text
    assert len(text) < 200
