"""The bound and the optimum, against plain recursion, the formula written out, and HiGHS."""

import functools
import itertools
import json

import gymnasium
import numpy as np
import pytest

from support import (
    awkward_links,
    awkward_traffic,
    most_urgent,
    outside_data,
    reference_traffic,
    success_chance,
)
from tdma_baselines import WithBound, dual_function, traffic_optimum, upper_bound
from tdma_baselines.frames.bounds import blocks
from tdma_baselines.search import deadline
from tdma_baselines.traffic.bound import dual
from tdma_gym import (
    InputError,
    Instance,
    Links,
    Network,
    Traffic,
    get_links,
    get_pattern,
    get_scenario,
)


def chances(net, links):
    """Return a function from a slot and its senders to their success chances."""

    @functools.cache
    def in_slot(slot, nodes):
        now = net.replace(snr=links.snr[slot % len(links.snr)]) if links else net
        return [success_chance(now, node, nodes) for node in nodes]

    return lambda slot, nodes: in_slot(slot if links else 0, nodes)


def plain_optimum(net, traffic, links=None):
    """Return the best expected worth, by recursion over every choice and every outcome."""
    worth, chance = traffic.weight * net.weights[traffic.node], chances(net, links)

    @functools.cache
    def best(slot, delivered):
        if slot == traffic.horizon:
            return 0.0
        heads = [most_urgent(traffic, node, slot, delivered) for node in range(net.nodes)]
        offers = [
            {None, *(heads[m] for m in np.flatnonzero(net.cluster == k))} for k in set(net.cluster)
        ]
        values = []
        for column in itertools.product(*offers):
            sent = [packet for packet in column if packet is not None]
            p, value = np.array(chance(slot, tuple(traffic.node[sent]))), 0.0
            for arrived in map(np.array, itertools.product([False, True], repeat=len(sent))):
                now = frozenset(itertools.compress(sent, arrived))
                rest = worth[list(now)].sum() + best(slot + 1, delivered | now)
                value += np.where(arrived, p, 1 - p).prod() * rest
            values.append(value)
        return max(values)

    return best(0, frozenset())


def plain_dual(net, traffic, prices, links=None):
    """Return the bound at these prices, by listing every column of every slot."""
    worth, chance = traffic.weight * net.weights[traffic.node], chances(net, links)
    price = np.zeros((traffic.packets, traffic.horizon))
    slots = np.arange(traffic.horizon)
    live = (traffic.release[:, None] <= slots) & (slots < traffic.deadline[:, None])
    price[live], total = prices, sum(prices)
    for t in slots:
        homes = net.cluster[traffic.node]
        offers = [[None, *np.flatnonzero(live[:, t] & (homes == k))] for k in range(net.clusters)]
        columns = ([i for i in column if i is not None] for column in itertools.product(*offers))
        gain = worth - price[:, t + 1 :].sum(axis=1)
        total += max(
            chance(t, tuple(traffic.node[c])) @ gain[c] - price[c, t].sum() for c in columns
        )
    return total


def test_two_coins_in_three_slots():
    theta = 10**0.482
    net = Network([[theta / np.log(2)]] * 2, [0, 0])
    assert traffic_optimum(net, Traffic([0, 1], 0, 3)) == pytest.approx(1.375, abs=1e-12)


@pytest.mark.parametrize("seed", range(30))
def test_bound_optimum_and_credit_on_awkward_instances(seed):
    net, traffic = awkward_traffic(seed)
    bound, optimum = upper_bound(net, traffic=traffic), traffic_optimum(net, traffic)
    assert optimum == pytest.approx(plain_optimum(net, traffic), rel=1e-9, abs=1e-200)
    assert optimum <= bound.value
    assert bound.value == pytest.approx(plain_dual(net, traffic, bound.prices), rel=1e-9, abs=1e-9)
    envs = gymnasium.make_vec("TDMATraffic-v0", 100, network=net, traffic=traffic)
    envs.reset(seed=seed)
    for _ in range(traffic.horizon):
        envs.step(envs.action_space.sample())
    credit = dual.Credit(Instance(net, traffic), bound.prices)
    credits = [credit(envs.sent(copy)) for copy in range(100)]
    assert max(credits) <= bound.value


@pytest.mark.parametrize("in_slices", [False, True])
@pytest.mark.parametrize("seed", range(20))
def test_the_dual_function_at_any_prices(seed, in_slices, monkeypatch):
    if in_slices:
        monkeypatch.setattr(dual, "_SLICES_IN_ONE_GO", 0)
    net, traffic = awkward_traffic(seed, packets=16)
    rng, count = np.random.default_rng(seed), (traffic.deadline - traffic.release).sum()
    prices = rng.exponential(0.2, count).round(seed % 3 + 1) * (rng.random(count) < 0.7)
    expected = plain_dual(net, traffic, prices)
    assert dual_function(net, prices, traffic=traffic) == pytest.approx(expected, rel=1e-9)
    singles = [[cluster] for cluster in range(net.clusters)]
    assert dual_function(net, prices, singles, traffic=traffic) >= expected * (1 - 1e-12)


@pytest.mark.parametrize("seed", range(8))
def test_a_bound_from_blocks_or_cut_short_still_holds(seed, monkeypatch):
    net, traffic = awkward_traffic(seed, sizes=((4, 2), (5, 2)))
    optimum, ticks = traffic_optimum(net, traffic), itertools.count()
    with monkeypatch.context() as patch:
        patch.setattr(blocks, "QUICK", 0.001)
        patch.setattr(blocks, "REACH", 30)
        patch.setattr(blocks, "EASY", 1)
        bounds = [upper_bound(net, traffic=traffic)]
    with monkeypatch.context() as patch:
        patch.setattr(deadline, "clock", lambda: next(ticks))
        bounds += [upper_bound(net, limit, traffic=traffic) for limit in (0, 8, 30, 200)]
    for bound in bounds:
        again = dual_function(net, bound.prices, bound.blocks, traffic=traffic)
        assert optimum <= again <= bound.value * (1 + 1e-12)
        assert again == pytest.approx(bound.value)


def test_long_queues_fall_back_on_single_clusters(monkeypatch):
    monkeypatch.setattr(dual, "MAX_CANDIDATES", 1)
    net = get_scenario("small").sample(0)
    traffic = get_pattern("sporadic", chance=0.5, life=8, horizon=20).sample(net, 0)
    bound = upper_bound(net, traffic=traffic)
    assert bound.kind == "interference-free"
    assert bound.value < 0.8 * traffic.packets


def test_the_reference_instances():
    for net, traffic, known in reference_traffic():
        bound = upper_bound(net, traffic=traffic)
        assert bound.kind == "dual"
        assert known["lp_bound"] <= bound.value <= 1.001 * known["lp_bound"]
        if "optimum" in known:
            assert traffic_optimum(net, traffic) == pytest.approx(known["optimum"], rel=1e-9)


def test_no_packets_and_no_worth():
    net = get_scenario("small").sample(0)
    for traffic in (Traffic([], [], [], horizon=3), Traffic([0, 4], 0, 3, 0)):
        assert upper_bound(net, traffic=traffic).value == traffic_optimum(net, traffic) == 0


def test_refusals():
    net = get_scenario("paper").sample(0)
    with pytest.raises(InputError, match="21 packets are live in slot 2"):
        traffic_optimum(net, Traffic([*range(20), 0], [0] * 20 + [2], 6))
    with pytest.raises(TimeoutError):
        traffic_optimum(net, get_pattern("retry").sample(net), time_limit=0)
    for prices in ([0.0], [0.1, -0.1]):
        with pytest.raises(InputError, match="needs 2 moderate numbers, none negative"):
            dual_function(net, prices, traffic=Traffic([0], 0, 2))
    with pytest.raises(InputError, match="the bound's limit is 10,000,000"):
        upper_bound(net, traffic=Traffic(range(20), 0, 10**6))
    with pytest.raises(InputError, match="fixed clusters"):
        upper_bound(net.replace(fixed={0: net.candidates[0]}), traffic=Traffic([0], 0, 2))


@pytest.mark.parametrize("weight", [1, 1e9])
@pytest.mark.parametrize("slots", [30, 300])
def test_long_lives_have_a_tight_bound(slots, weight):
    net = get_scenario("small", snr_db=-3).sample(0)
    net = net.replace(weights=[weight] + [1] * 8)
    traffic = get_pattern("retry", horizon=slots).sample(net)
    optimum, bound = traffic_optimum(net, traffic), upper_bound(net, traffic=traffic).value
    assert optimum <= bound <= min(1.02 * optimum, net.weights.sum() * (1 + 1e-9))


@pytest.mark.parametrize("seed", range(30))
def test_links_that_change_against_brute_force(seed):
    net, traffic = awkward_traffic(seed)
    if seed % 5 == 4:  # a long pause, which the bound leaves out of its slots
        late = 23 * (np.arange(traffic.packets) % 2)
        traffic = Traffic(traffic.node, traffic.release + late, traffic.deadline + late)
    links = awkward_links(net, seed)
    problem = {"traffic": traffic, "links": links}
    bound, optimum = upper_bound(net, **problem), plain_optimum(net, traffic, links)
    assert traffic_optimum(net, traffic, links=links) == pytest.approx(optimum)
    assert bound.kind == "dual"
    assert bound.value >= optimum - 1e-12
    assert upper_bound(net, 0, **problem).value >= optimum - 1e-12
    assert plain_dual(net, traffic, bound.prices, links) == pytest.approx(bound.value, abs=1e-9)
    prices = np.random.default_rng(seed).exponential(0.3, len(bound.prices))
    written_out = plain_dual(net, traffic, prices, links)
    assert dual_function(net, prices, **problem) == pytest.approx(written_out)

    envs = WithBound(gymnasium.make_vec("TDMATraffic-v0", 50, network=net, **problem))
    envs.reset(seed=seed), envs.action_space.seed(seed)
    for _ in range(traffic.horizon):
        info = envs.step(envs.action_space.sample())[4]
    assert info["credit"].max() <= bound.value


def test_the_reference_bounds_with_links():
    lines = outside_data("reference_open.jsonl").read_text().splitlines()
    records = [record for record in map(json.loads, lines) if "links" in record]
    assert records
    for record in records:
        net, links = Network(record["snr"], record["cluster"]), Links(record["links"])
        traffic = Traffic(*zip(*record["packets"], strict=True))
        bound = upper_bound(net, traffic=traffic, links=links).value
        assert 1 - 1e-5 <= bound / record["lp_bound"] <= 1.001
        if "optimum" in record:
            assert traffic_optimum(net, traffic, links=links) == pytest.approx(record["optimum"])


@pytest.mark.parametrize("objective", ["total", "worst-node"])
def test_links_that_never_change_have_the_same_bound(objective):
    net = get_scenario("small").sample(0)
    problem = {"traffic": get_pattern("periodic").sample(net, 0), "objective": objective}
    steady = upper_bound(net, links=Links([net.snr] * 3), **problem)
    assert steady.value == upper_bound(net, **problem).value


def test_a_node_that_is_heard_in_one_slot_alone_is_bounded_with_no_time():
    net, traffic = Network([[0.0]], [0]), Traffic([0], 0, 3)
    links = Links([[[0]], [[0]], [[1e9]]])
    assert upper_bound(net, 0, traffic=traffic, links=links).value >= 1 - 1e-8


def test_a_packet_that_is_unheard_all_its_life_is_worth_nothing():
    net, traffic = Network([[100.0]], [0]), Traffic([0], 0, 2, horizon=3)
    links = Links([[[0.01]], [[0.01]], [[100]]])
    assert upper_bound(net, traffic=traffic, links=links).value < 1e-9


def test_hopping_brings_many_clusters_within_exact_search():
    net = get_scenario("large").sample(0)
    traffic, links = (
        get_pattern("periodic", horizon=4).sample(net, 0),
        get_links("hopping").sample(net, 4),
    )
    bound = upper_bound(net, traffic=traffic, links=links)
    assert bound.kind == "dual"
    assert sorted(len({links.offsets[k] for k in block}) for block in bound.blocks) == [1] * 4
    again = dual_function(net, bound.prices, traffic=traffic, links=links)
    assert again == pytest.approx(bound.value)


def test_a_bound_needs_tables_and_traffic():
    net, traffic = awkward_traffic(1)
    with pytest.raises(InputError, match="not a model of them"):
        upper_bound(net, traffic=traffic, links="drift")
    with pytest.raises(InputError, match="need traffic"):
        upper_bound(net, links=Links([net.snr]))
