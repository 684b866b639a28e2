"""`cyclic`, against every table of a tiny instance and against the environment."""

import itertools

import numpy as np
import pytest

from tdma_baselines import get_scheduler, score
from tdma_baselines.traffic.schedulers import cyclic
from tdma_baselines.traffic.schedulers.cyclic import traffic_cycle
from tdma_gym import Cells, Flows, Links, Network, Traffic, get_pattern, get_scenario

NET = get_scenario("small").sample(0)


@pytest.mark.parametrize("whole_lives", [False, True])
def test_the_cycle_of_periodic_traffic_is_found(whole_lives):
    for seed, periods in enumerate([(4, 8, 16), (3, 5), (7,)]):
        traffic = get_pattern(periods=periods, horizon=60, whole_lives=whole_lives).sample(
            NET, seed
        )
        assert traffic_cycle(traffic) == np.lcm.reduce(np.rint(1 / traffic.rates[:, 0]).astype(int))
    assert traffic_cycle(get_pattern("sporadic").sample(NET, 0)) == 60
    assert traffic_cycle(get_pattern("retry").sample(NET, 0)) == NET.slots


@pytest.mark.parametrize("seed", range(3))
def test_it_is_about_the_best_of_all_tables(seed):
    snr = 10 ** np.random.default_rng(seed).uniform(0, 1.5, (3, 2)) * [[9, 1], [9, 1], [1, 9]]
    instance = Network(snr, [0, 0, 1]), Flows(range(3), 2, [0, 1, 0], weight=[1, 2, 3]).traffic(6)
    rows = itertools.product(itertools.product([-1, 0, 1], [-1, 2]), repeat=2)
    tables = {str(table): Cells(table) for table in rows}
    board = score(tables, instance, baselines=["cyclic"], episodes=100)
    assert board["cyclic"].utility >= 0.99 * board.rows[0].utility


def test_it_plans_for_the_objective_the_links_and_the_rates():
    net, traffic = Network([[1e30]] * 2, [0, 0]), Flows([0, 1], 1, weight=[1, 2]).traffic(48)

    def cells_of_node_0(traffic=traffic, **options):
        return np.mean(get_scheduler("cyclic", net, traffic, **options).cells.table == 0)

    assert cells_of_node_0() == 0
    assert cells_of_node_0(objective="proportional") == pytest.approx(0.5, abs=0.05)
    assert cells_of_node_0(objective={"targets": [0.75, 0.25]}) == pytest.approx(0.75, abs=0.05)
    assert cells_of_node_0(objective=(lambda x: x[0], lambda x: np.array([1.0, 0]))) > 0.6
    dead = [[[1e30], [0]]]
    assert cells_of_node_0(links=Links(dead, announced=True)) == 1
    assert cells_of_node_0(links=Links(dead)) == 0
    rates = [[1, 1, 5], [1, 1, 1]]  # which say otherwise than the hidden packets
    assert cells_of_node_0(traffic.replace(announced=False, rates=rates)) == 1


def test_its_table_is_as_long_as_the_links_need():
    net, traffic = Network([[1e30]] * 2, [0, 0]), Flows([0, 1], 1).traffic(12)
    links = Links([[[1e30], [0]], [[0], [1e30]]], announced=True)
    assert get_scheduler("cyclic", net, traffic, links=links).cells.table.tolist() == [[0], [1]]


def test_a_long_cycle_begins_from_the_floors(monkeypatch):
    monkeypatch.setattr(cyclic, "_MOST_WORK", 10**6)
    net = get_scenario("near").sample(0)
    traffic = Flows(range(net.nodes), 400, 15 * np.arange(net.nodes), 30).traffic(3)
    assert (
        score(None, (net, traffic), baselines=["cyclic"], episodes=8)["cyclic"].gap_to_bound < 0.01
    )


def test_no_packets_and_no_time():
    assert (
        get_scheduler("cyclic", NET, Traffic([], [], [], horizon=5, announced=True)).cells.length
        == 1
    )
    assert "haste" in get_scheduler("cyclic", NET, get_pattern().sample(NET, 0), time_limit=0).aid


def test_a_policy_that_was_called_cyclic_keeps_its_name():
    def cyclic(obs):
        return np.zeros(4, int)

    for policy in (cyclic, {"cyclic": cyclic}):
        board = score(policy, "paper-retry", count=1)
        assert board["cyclic"].throughput == 0 < board["edf"].throughput
    assert score(cyclic, "paper-retry", count=1, baselines=["cyclic"])["cyclic"].throughput > 0
