"""`cyclic`, against every slotframe of a tiny instance and against the environment."""

import itertools
from collections import Counter

import numpy as np
import pytest

from tdma_baselines import get_scheduler, score
from tdma_baselines.traffic.cycles import detection
from tdma_baselines.traffic.cycles.detection import traffic_cycle
from tdma_baselines.traffic.schedulers import cyclic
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


def repeats_after(traffic, length):
    """Return whether the first cycle, laid end to end, gives all packets but those at the end."""
    columns = traffic.node, traffic.weight, traffic.release, traffic.deadline
    packets = Counter(zip(*columns, strict=True))
    needed, allowed = Counter(), Counter()
    for (node, weight, release, deadline), count in packets.items():
        for shift in range(0, traffic.horizon - release, length) if release < length else ():
            moved = node, weight, release + shift, min(deadline + shift, traffic.horizon)
            allowed[moved] += count
            fits = deadline + shift <= traffic.horizon and moved[2] <= traffic.release.max()
            needed[moved] += count * (fits or shift == length)
        if release < length and release + length >= traffic.horizon:
            return False
    return needed <= packets <= allowed


@pytest.mark.parametrize("seed", range(150))
def test_the_cycle_is_the_least_that_fits_the_definition(seed):
    rng = np.random.default_rng(seed)
    node, period, phase, life, weight = rng.integers(1, [3, 5, 5, 7, 3], (4, 5)).T
    traffic = Flows(node, period, phase, life, weight).traffic(rng.integers(1, 6))
    if seed % 3 == 1:  # one packet is lost
        traffic = traffic.subset(np.arange(traffic.packets) != rng.integers(traffic.packets))
    if seed % 3 == 2:  # one packet lives longer
        longer = np.arange(traffic.packets) == rng.integers(traffic.packets)
        traffic = traffic.replace(deadline=traffic.deadline + longer)
    fitting = (one for one in range(1, traffic.horizon // 2 + 1) if repeats_after(traffic, one))
    assert traffic_cycle(traffic) == next(fitting, traffic.horizon)


@pytest.mark.parametrize(
    "traffic",
    [
        Flows([0, 1, 1], [4, 16, 16], [0, 5, 5], [2, 3, 3], [1, 1, 2]).traffic(20),
        Flows([0, 1], [10, 100], [0, 95], [10, 5]).traffic(),
        Flows([0, 0, 1], [4, 4, 4], [0, 2, 0], [2, 1, 4]).traffic(80),
    ],
)
def test_on_perfect_links_it_delivers_every_packet(traffic):
    board = score(
        None, (Network([[1e9], [1e9]], [0, 0]), traffic), baselines=["cyclic"], episodes=2
    )
    assert board["cyclic"].deadlines_met == 1


@pytest.mark.parametrize("is_late", [True, False])
def test_few_lengths_are_tried_in_full_on_a_flow_that_starts_late_or_has_gaps(is_late, monkeypatch):
    gaps = np.random.default_rng(0).random(20_000) < 0.01
    release = np.arange(8, 20_000, 4) if is_late else np.flatnonzero(~gaps)
    check, tried = detection._Streams.first_that_breaks, []
    monkeypatch.setattr(
        detection._Streams, "first_that_breaks", lambda *given: tried.append(given) or check(*given)
    )
    traffic = Traffic(0 * release, release, release + 1)
    assert traffic_cycle(traffic) == traffic.horizon
    assert len(tried) < 20


def test_it_says_when_it_plans_from_rates_in_place_of_announced_packets(monkeypatch):
    traffic = get_pattern("sporadic", announced=True).sample(NET, 0)
    assert not get_scheduler("cyclic", NET, traffic).aid
    monkeypatch.setattr(cyclic, "MAX_LENGTH", 30)
    assert "from the nodes' rates" in get_scheduler("cyclic", NET, traffic).aid


@pytest.mark.parametrize("seed", range(3))
def test_it_is_about_the_best_of_all_slotframes(seed):
    snr = 10 ** np.random.default_rng(seed).uniform(0, 1.5, (3, 2)) * [[9, 1], [9, 1], [1, 9]]
    instance = Network(snr, [0, 0, 1]), Flows(range(3), 2, [0, 1, 0], weight=[1, 2, 3]).traffic(6)
    rows = itertools.product(itertools.product([-1, 0, 1], [-1, 2]), repeat=2)
    slotframes = {str(senders): Cells(senders) for senders in rows}
    board = score(slotframes, instance, baselines=["cyclic"], episodes=100)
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


def test_its_slotframe_is_as_long_as_the_links_need():
    net, traffic = Network([[1e30]] * 2, [0, 0]), Flows([0, 1], 1).traffic(12)
    links = Links([[[1e30], [0]], [[0], [1e30]]], announced=True)
    assert get_scheduler("cyclic", net, traffic, links=links).cells.table.tolist() == [[0], [1]]


def test_a_long_cycle_begins_from_the_guaranteed_ratios(monkeypatch):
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
