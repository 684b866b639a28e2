"""Floors and verdicts, against the exact shares of a table and the exact optimum."""

import functools
import itertools
import math
from collections import defaultdict
from dataclasses import replace
from fractions import Fraction

import gymnasium
import numpy as np
import pytest

import tdma_baselines
from support import most_urgent, outside_data, success_chance
from tdma_baselines import check_cells, traffic_optimum
from tdma_baselines.planning.result import plan_of
from tdma_gym import Cells, Flows, InputError, Network, Traffic, get_links, read_network
from tdma_gym.links.hopping import Hopping

# With no time limit, a verdict depends only on its seed.
plan = functools.partial(tdma_baselines.plan, time_limit=math.inf)


def tiny(seed):
    """Two clusters with phases, short lives, queues and channels of their own, by chance."""
    rng = np.random.default_rng(seed)
    snr = 10 ** rng.uniform(-0.5, 1.5, (3, 2))
    snr[range(3), [0, 0, 1]] = 10 ** rng.uniform(0.5, 2.5, 3)
    net, period = Network(snr, [0, 0, 1]), rng.choice([2, 4, 4], 4)
    life = np.ceil(period * rng.choice([0.5, 1, 1, 1.5], 4))
    count = 3 + (seed % 4 == 0)
    columns = [0, 1, 2, 2], period, rng.integers(6, size=4), life, rng.choice([1, 3], 4)
    flows, links = Flows(*(column[:count] for column in columns)), None
    if seed % 3 == 0:
        channels = (11, 12, 13)[: 2 + seed % 2]
        tables = {channel: snr * 10 ** rng.normal(0, 0.4, (3, 2)) for channel in channels}
        links = Hopping(channels, (0, seed // 3 % 2)).over(net, tables)
    return net, flows, links, rng.choice([0.4, 0.6, 0.8, 0.95])


def played(flows, slots):
    """The traffic of so many slots, and the flow of each of its packets."""
    columns = flows.node, flows.period, flows.phase, flows.life, flows.weight
    packets = [
        (node, release, release + life, weight, flow)
        for flow, (node, period, phase, life, weight) in enumerate(zip(*columns, strict=True))
        for release in np.arange(phase % period, slots, period)
    ]
    *columns, flow = zip(*packets, strict=True)
    return Traffic(*columns), np.array(flow)


def exact_shares(net, flows, links, table, stretch=2):
    """Each flow's, in one stretch of 12 slots, from the chance of every set of arrivals."""
    slots = 12 * (stretch + 2)
    (traffic, flow), states = played(flows, slots), {frozenset(): 1.0}
    arrived = np.zeros(traffic.packets)
    for slot in range(slots):
        now, after = net.replace(snr=links.at(slot)) if links else net, defaultdict(float)
        for done, chance in states.items():
            heads = [most_urgent(traffic, node, slot, done) for node in table[slot % len(table)]]
            sent = [packet for packet in heads if packet is not None]
            senders = traffic.node[sent].tolist()
            p = np.array([success_chance(now, node, senders) for node in senders])
            arrived[sent] += chance * p
            for fate in itertools.product([False, True], repeat=len(sent)):
                kept = done | set(itertools.compress(sent, fate))
                live = frozenset(i for i in kept if traffic.deadline[i] > slot + 1)
                after[live] += chance * np.where(fate, p, 1 - p).prod()
        states = after
    counted = traffic.release // 12 == stretch
    return np.bincount(flow, arrived * counted) / np.bincount(flow, counted)


@pytest.mark.parametrize("seed", range(24))
def test_no_floor_is_above_the_true_share_of_any_table(seed):
    net, flows, links, _ = tiny(seed)
    rng, length = np.random.default_rng(seed), [2, 3, 4, 6, 12][seed % 5]
    table = np.column_stack([rng.choice([-1, 0, 1], length), rng.choice([-1, 2, 2], length)])
    found = check_cells(net, flows, Cells(table), links=links)
    true = exact_shares(net, flows, links, table, 38 if found.simulated else 2)  # queues settle
    simulated = np.isin(net.node_ids, found.simulated)[flows.node]
    assert (found.guaranteed_ratios[~simulated] <= true[~simulated] + 1e-12).all()
    assert (found.guaranteed_ratios <= true + 1e-3).all()  # the exact shares have not quite settled
    np.testing.assert_allclose(found.guaranteed_ratios[simulated], true[simulated], atol=0.01)
    table[:, 1] = -1  # with nothing to interfere, a floor is the share itself
    alone = check_cells(net, flows, Cells(table), links=links)
    np.testing.assert_allclose(
        alone.guaranteed_ratios[~simulated],
        exact_shares(net, flows, links, table)[~simulated],
        atol=1e-8,
    )


@pytest.fixture(scope="module")
def plans():
    return [
        (net, flows, links, target, plan(net, flows, target, links=links))
        for net, flows, links, target in map(tiny, range(40))
    ]


def test_no_met_is_false(plans):
    met = [one for one in plans if one[-1].verdict == "met"]
    assert len(met) >= 8
    assert any(found.simulated for *_, found in met)
    for net, flows, links, target, found in met:
        stretch = 38 if found.simulated else 2
        assert exact_shares(net, flows, links, found.cells.table, stretch).min() >= target


def test_no_impossible_is_false(plans):
    """No policy reaches 1 in the mean of share / target that the proof weighs."""
    proved = [one for one in plans if one[-1].verdict == "impossible"]
    assert {len(found.proof.node_ids) > 1 for *_, found in proved} == {False, True}
    for net, flows, links, target, found in proved:
        nodes = [net.node_ids.index(name) for name in found.proof.node_ids]
        bounded = flows.select(list(found.proof.flows) or np.isin(flows.node, nodes))
        slots = found.proof.spans * math.lcm(bounded.cycle(), len(found.site.snr_matrices))
        traffic, slopes = played(bounded, slots)[0], found.proof.prices[-3:]
        shares = traffic.weight / np.bincount(traffic.node, traffic.weight)[traffic.node]
        weighted = traffic.replace(weight=shares * slopes[traffic.node] / (target * slopes.sum()))
        assert traffic_optimum(net, weighted, links=links) < 1
        assert found.proof.recheck(found.site) == pytest.approx(found.proof.value)


def test_a_table_is_found_whenever_one_has_the_floors(plans):
    missed = [one for one in plans if one[-1].verdict == "not found" and not one[-1].simulated]
    assert missed
    for net, flows, links, target, _ in missed[:3]:
        for rows in itertools.product(itertools.product([-1, 0, 1], [-1, 2]), repeat=flows.cycle()):
            assert check_cells(net, flows, Cells(rows), target, links=links).short


def test_the_environment_delivers_what_the_floors_promise():
    net, flows, links, _ = tiny(3)
    found, traffic = plan(net, flows, 0.3, links=links), flows.traffic(30)
    envs = gymnasium.make_vec("TDMATraffic-v0", 200, network=net, traffic=traffic, links=links)
    envs.reset(seed=0)
    for slot in range(traffic.horizon):
        info = envs.step(np.tile(found.cells.actions(net)[slot % found.cells.length], (200, 1)))[4]
    shares = info["delivered"].mean(axis=0) / np.bincount(traffic.node)
    np.testing.assert_allclose(
        shares, exact_shares(net, flows, links, found.cells.table), atol=0.02
    )
    assert (shares > found.shares - 0.02).all()


def test_a_node_that_fails_alone_is_told_the_power_that_it_lacks():
    net, flows = Network([[10.0], [1e4], [0]], [0, 0, 0], node_ids="abc"), Flows([0, 1], 4, life=2)
    found = plan(net, flows, 0.99)
    needed = -net.threshold / math.log(1 - 0.01**0.5)  # so that two tries both fail once in 100
    assert (found.verdict, found.short) == ("impossible", ["a"])
    assert found.lacking_db == {"a": pytest.approx(10 * math.log10(needed / 10), abs=0.01)}
    assert found.proof.value == pytest.approx((1 - (1 - math.exp(-net.threshold / 10)) ** 2) / 0.99)
    louder = net.replace(snr=net.snr * 1.01 * needed / 10)
    assert plan(louder, replace(flows, phase=[0, 2]), 0.99).verdict == "met"
    assert plan(net, Flows([1, 2], 4)).lacking_db == {"c": math.inf}


def test_an_overloaded_sink_needs_longer_periods_and_loud_neighbours_more_channels():
    crowded = plan(Network([[1e9]] * 6, [0] * 6), Flows(range(6), 4, phase=range(6)))
    assert (crowded.verdict, crowded.overloaded) == ("impossible", {"S0": 6})
    assert crowded.advice[:2] == (None, 1.5)
    assert "channels" not in str(crowded)
    twice = Network(np.kron(np.eye(2), [[1e9]] * 3), [0, 0, 0, 1, 1, 1]), Flows(range(6), 2)
    assert "No slotframe was found with more channels." in str(plan(*twice))
    assert "in the time left with more channels, nor with longer" in str(plan(*twice, time_limit=0))
    loud = Network(np.full((6, 6), 1e9), range(6))
    found = plan(loud, Flows(range(6), 2))
    assert (found.verdict, found.overloaded, found.advice[:2]) == ("impossible", {}, (3, 3))
    assert "With 3 channels" in str(found)
    hopping = get_links("hopping", channels=[11, 12, 13])
    assert plan(loud, Flows(range(6), 2), links=hopping).verdict == "met"


def test_a_table_that_falls_short_shares_the_loss_and_gives_up_no_node():
    net = Network([[4e9, 1e9], [1e9, 4e9]], [0, 1])
    beside_the_other = 1 / (1 + net.threshold / 4)
    assert plan(net, Flows([0, 1], 1)).shares == pytest.approx([beside_the_other] * 2)


def test_a_node_that_fails_alone_gets_every_slot_that_is_left():
    net = Network([[1e3], [0.8]], [0, 0])
    found = plan(net, Flows([0, 1], 100, life=[100, 50]))
    assert found.short == ["1"]
    assert found.shares[1] == pytest.approx(1 - (1 - math.exp(-net.threshold / 0.8)) ** 50)


def test_beacon_slots_stay_free_and_a_seed_repeats():
    net, flows = Network([[1e9]] * 3, [0] * 3), Flows(range(3), 5)
    table = plan(net, flows, beacon_slots=2).cells.table.ravel().tolist()
    assert (table[:2], sorted(table[2:])) == ([-1, -1], [0, 1, 2])
    assert plan(net, flows, beacon_slots=3).verdict == "not found"
    assert plan(net, flows, seed=1).cells == plan(net, flows, seed=1).cells


def test_each_node_shows_the_target_of_its_least_sure_flow():
    net = Network([[1e9]] * 3, [0] * 3)
    flows = Flows([0, 0, 1], 8, [0, 4, 0], 2, target=[0.9, 0.999, math.nan])
    np.testing.assert_array_equal(plan(net, flows, 0.5).targets, [0.999, 0.5, np.nan])
    for arguments, cause in [
        ({"target": 1}, "no packet is certain"),
        ({"target": [0.9, 0.9]}, "one for each of 3 nodes"),
        ({"flows": replace(flows, target=0.9), "target": 0.5}, "would not be used"),
        ({"links": "drift"}, "steady links or for hopping"),
        ({"flows": Flows([3], 4)}, "no node 3"),
        ({"beacon_slots": 8}, "the whole cycle"),
    ]:
        with pytest.raises(InputError, match=cause):
            plan(**{"net": net, "flows": flows} | arguments)


def test_flows_that_repeat_too_late_are_refused_with_periods_that_fit():
    with pytest.raises(InputError, match="after 999,900 slots") as error:
        Flows(range(3), [99, 100, 101]).cycle()
    changes = dict(
        pair.split(" for ")[::-1]
        for pair in str(error.value).split(" are ")[1].split(":")[0].split(", ")
    )
    periods = [int(changes.get(str(period), period)) for period in (99, 100, 101)]
    assert Flows(range(3), periods).cycle() <= 65_535
    assert np.abs(np.subtract(periods, [99, 100, 101])).sum() == 1
    assert Flows([0, 1], [2.5, 3]).cycle() == 15
    with pytest.raises(InputError, match=r"3\.33333333333 for 3\.33333: their cycle is 10$"):
        Flows([0], 3.33333).cycle()


def test_rounding_neither_loses_a_packet_nor_adds_one():
    """Against exact fractions of milliseconds."""
    for slot, period, phase in itertools.product([7, 10, 15], [30, 100, 125], range(0, 900, 25)):
        flows = Flows([0], period / slot, phase / slot)
        times = (Fraction(phase + k * period, slot) for k in range(flows.cycle() * slot // period))
        expected = sorted(math.ceil(time) % flows.cycle() for time in times)
        assert sorted(flows.releases(flows.cycle()).slot) == expected
    assert Flows([0], 3.3333333, life=2).releases(10).slot.tolist() == [0, 4, 7]


def test_each_flow_is_held_to_its_own_target():
    never_served = Flows([0, 0], [2, 400], [0, 1], 1, target=[0.9, 0.99])
    checked = check_cells(Network([[1e9]], [0]), never_served, Cells([[0], [-1]]))
    assert (checked.verdict, checked.shares[0], checked.targets[0]) == ("not found", 0, 0.99)
    assert "in its flow of period 400 and life 1" in str(checked)
    assert "1 of every 201 packets have no cell" in str(checked)

    net = Network([[10.0]], [0])  # one try has a chance of 0.738
    within_reach = Flows([0, 0], 20, [0, 10], [10, 1], target=[0.999, 0.5])
    assert plan(net, within_reach).verdict == "met"
    # The node's mean could be over the mean target, but one flow cannot reach its own.
    found = plan(net, replace(within_reach, target=[0.5, 0.8]))
    assert (found.verdict, found.proof.flows) == ("impossible", (1,))
    assert found.proof.value == pytest.approx(math.exp(-net.threshold / 10) / 0.8)


def test_a_proof_that_counts_a_flow_twice_confirms_nothing():
    net = Network([[1000.0]], [0])
    one_flow = plan(net, Flows([0], 4, life=1), 0.9)
    two_flows = plan(net, Flows([0, 0], 4, life=1), 0.9)
    assert (one_flow.verdict, two_flows.verdict) == ("met", "impossible")
    with pytest.raises(InputError, match="lists a flow twice"):
        replace(two_flows.proof, flows=(0, 0)).recheck(one_flow.site)


def test_a_share_of_nan_is_never_met():
    with pytest.raises(InputError, match="no weight"):
        Flows([0, 1], 10, weight=[1, -1e-7])
    met = plan(Network([[1e9]] * 2, [0, 0]), Flows([0, 1], 4))
    spoilt = plan_of(met.site, met.cells, np.array([1, np.nan]))
    assert (spoilt.verdict, spoilt.short) == ("not found", ["1"])
    assert "Node 1" in str(spoilt)


def test_while_there_is_room_every_packet_has_a_cell():
    found = plan(Network([[1e9]] * 2, [0, 0]), Flows([0, 1], [10, 6000]))
    assert (found.cells.table.reshape(600, 10) == 0).any(axis=1).all()
    assert "no cell" not in str(found)
    full = plan(Network([[1e9]] * 2, [0, 0]), Flows([0, 1], [1, 200]))
    assert full.verdict == "met"
    assert "1 of every 201 packets have no cell, and are never sent. They are from 0." in str(full)


def test_a_verdict_in_step_states_its_conditions_and_keeps_to_a_limit_on_tries():
    net, flows = Network([[2.5], [1e9]], [0, 0]), Flows([0, 1], 100)
    chance = math.exp(-net.threshold / 2.5)
    needed = math.ceil(math.log(0.01) / math.log(1 - chance))
    found = plan(net, flows)
    for words in ("in step", "late packets are dropped", f"{needed} times", "free_running=True"):
        assert words in str(found)
    limited = check_cells(net, flows, found.cells, tries=4)
    assert limited.shares[0] == pytest.approx(1 - (1 - chance) ** 4)
    assert plan(net, flows, tries=needed).verdict == "met"
    hopeless = plan(net, flows, tries=needed - 1)
    assert (hopeless.verdict, hopeless.cells.tries) == ("not found", (needed - 1,) * 2)
    assert f"fail even alone within {needed - 1} tries" in str(hopeless)


def test_a_simulated_queue_keeps_to_a_limit_on_tries():
    net, flows = Network([[5.0]], [0]), Flows([0], 4, life=12)
    found = check_cells(net, flows, Cells([[0]]), 0.5, tries=2)
    assert found.simulated
    exact = 1 - (1 - math.exp(-net.threshold / 5)) ** 2
    assert exact - 0.04 < found.shares[0] <= exact


def test_channels_that_a_sequence_repeats_are_counted_once():
    net, cells = Network([[1e9]], [0]), Cells([[0], [-1]], offsets=[0])
    for channels, words in [((15, 20, 26, 15, 20, 26), None), ((15, 20, 15, 26), "1 of the 3")]:
        said = str(check_cells(net, Flows([0], 2), replace(cells, channels=channels)))
        assert words in said if words else "visit only" not in said


def test_packets_of_no_weight_are_refused_since_they_would_take_cells():
    with pytest.raises(InputError, match=r"flow 1: .* no weight"):
        Flows([0, 0], 10, life=[10, 9], weight=[1, 0])
    assert plan(Network([[1.0], [1e9]], [0, 0], weights=[0, 1]), Flows([0, 1], 2)).short == ["0"]


def test_a_queue_whose_light_packets_go_first_gets_the_cells_for_them_too():
    found = plan(Network([[1e4]], [0]), Flows([0, 0], [50, 20], 0, [50, 100], [1, 5]), 0.9)
    assert found.verdict == "met"
    assert found.guaranteed_ratios.min() >= 0.9


def test_packets_in_a_queue_share_their_retries():
    found = plan(Network([[15.0]] * 2, [0, 0]), Flows([0, 1], 4, life=80))
    assert (found.verdict, found.site.overloaded) == ("met", [])


def test_the_advice_works_when_it_is_followed():
    net, flows = Network([[20.0]], [0]), Flows([0], 10, life=3)
    lacking = plan(net, flows, 0.999, beacon_slots=1).lacking_db["0"]
    for more, verdict in [(lacking + 0.02, "met"), (lacking - 0.02, "not found")]:
        louder = net.replace(snr=net.snr * 10 ** (more / 10))
        assert plan(louder, flows, 0.999, beacon_slots=1).verdict == verdict

    loud, flows = Network(np.full((2, 2), 1e9), [0, 1]), Flows([0, 1], 1)
    found = plan(loud, flows, links=get_links("hopping", channels=[15, 20], offsets=[0, 0]))
    assert "With 2 channels and no offsets given" in str(found)

    crowded, flows = Network([[1e9]] * 3, [0] * 3), Flows(range(3), 2.5)
    assert plan(crowded, flows).advice.stretch == Fraction(6, 5)
    assert plan(crowded, flows.stretched(6 / 5)).verdict == "met"


def test_one_weak_node_is_proved_impossible_however_long_the_cycle_of_all():
    net = Network([[3.0], [1e9], [1e9]], [0] * 3)
    tables = {channel: net.snr * (1 + channel / 100) for channel in range(11, 27)}
    links = Hopping(tuple(tables)).over(net, tables)
    found = plan(net, Flows(range(3), [5, 51, 257], life=2), links=links)
    assert (found.verdict, found.proof.node_ids) == ("impossible", ("0",))


def test_no_verdict_rests_on_guessed_offsets():
    loud, flows = Network(np.full((2, 2), 1e9), [0, 1]), Flows([0, 1], 1)
    with pytest.raises(InputError, match="no column channel_offset"):
        check_cells(loud, flows, Cells([[0, 1]]), links="hopping")
    for offsets, verdict in [((2, 2), "not found"), ((2, 1), "met")]:
        cells = Cells([[0, 1]], offsets=offsets)
        assert check_cells(loud, flows, cells, links="hopping").verdict == verdict


@pytest.mark.parametrize(
    ("name", "clusters", "period"),
    [
        ("intel_lab.txt", 4, 40),
        ("intel_lab.txt", 4, 3000),
        ("iotlab_grenoble.csv", 25, 104),
        ("iotlab_grenoble.csv", 25, 94),  # annealing alone leaves a few nodes just short
    ],
)
def test_real_deployments(name, clusters, period):
    net = read_network(outside_data(f"deployments/{name}"), clusters)
    found = plan(net, Flows(range(net.nodes), period), 0.99)
    assert (found.verdict, found.simulated) == ("met", [])
