"""Tables for a plain radio, against a simulation of its first-in first-out queue."""

import functools
import itertools
import math
from collections import deque
from dataclasses import replace

import numpy as np
import pytest

import tdma_baselines
from support import outside_data, success_chance
from tdma_baselines import check_cells
from tdma_gym import Cells, Flows, InputError, Network, get_links, read_cells, read_network
from tdma_gym.links.hopping import Hopping

# With no time limit, a verdict depends only on its seed.
plan = functools.partial(tdma_baselines.plan, time_limit=math.inf)
PERFECT = Network([[1e9]] * 2, [0, 0], node_ids="ab")


def small_site(seed):
    """Two clusters that hear each other, with several flows at a node, an alarm and hopping."""
    rng = np.random.default_rng(seed)
    snr = 10 ** rng.uniform(-1, 1, (4, 2))
    snr[range(4), [0, 0, 1, 1]] = 10 ** rng.uniform(1.2, 2.2, 4)
    net, links = Network(snr, [0, 0, 1, 1]), None
    period = rng.choice([20, 23.5, 30, 41], 6)
    life = period * rng.choice([0.8, 1, 3], 6)
    flows = Flows([0, 1, 2, 3, 0, 2], period, life=life, sporadic=np.arange(6) == 3)
    if seed % 2:
        channels = (11, 12, 13, 14)[: 2 + seed % 3]
        tables = {channel: snr * 10 ** rng.normal(0, 0.2, (4, 2)) for channel in channels}
        links = Hopping(channels, (0, seed // 2 % 2)).over(net, tables)
    return net, flows, links


def play_plain_radios(net, flows, links, cells, releases, slots, arrives):
    """Return (flow, release, whether it arrived in time) for each packet that left its queue.

    A queue is first in, first out, and keeps a packet until it arrives or has had all its tries.
    A packet can use a slot only if it was released by its start, and arrives at its end.
    """
    waiting = deque(sorted((time, flow) for flow, times in enumerate(releases) for time in times))
    queues, fates = [deque() for _ in range(net.nodes)], []

    @functools.cache
    def chance(table, node, senders):
        now = net.replace(snr=links.snr[table]) if links else net
        return success_chance(now, node, senders)

    for slot in range(slots):
        while waiting and waiting[0][0] <= slot:
            release, flow = waiting.popleft()
            queues[flows.node[flow]].append([flow, release, 0])
        row = cells.table[slot % cells.length].tolist()
        senders = tuple(node for node in row if node >= 0 and queues[node])
        for node in senders:
            packet = queues[node][0]
            packet[2] += 1
            flow, release, tries = packet
            arrived = arrives(
                chance(slot % links.slots if links else 0, node, senders), tries, node
            )
            if arrived or tries == cells.tries[node]:
                queues[node].popleft()
                fates.append((flow, release, arrived and slot + 1 <= release + flows.life[flow]))
    return fates


@pytest.mark.parametrize("target", [0.9, 0.99])
@pytest.mark.parametrize("seed", range(6))
def test_a_plain_queue_never_falls_below_a_guarantee(seed, target):
    net, flows, links = small_site(seed)
    found, rng = plan(net, flows, target, links=links), np.random.default_rng(seed)
    assert (found.verdict, found.free_running) == ("met", True)
    assert (found.flow_shares >= target).all()
    slots = 60_000
    # Clocks that are a little slow or fast pass through every phase against the table.
    periods = flows.period * rng.uniform(0.999, 1.001, 6)
    releases = [np.arange(rng.uniform(0, period), slots - 200, period) for period in periods]
    fates = play_plain_radios(
        net, flows, links, found.cells, releases, slots, lambda chance, *_: rng.random() < chance
    )
    flow, _, in_time = np.array(fates).T
    for index, sure in enumerate(found.flow_shares):
        own = in_time[flow == index]
        assert len(own) == len(releases[index])
        assert own.mean() >= sure - 4 * math.sqrt(sure * (1 - sure) / len(own)) - 1 / len(own)


@pytest.mark.parametrize("seed", range(6))
def test_at_every_phase_even_the_last_try_is_in_time(seed):
    """At worst, every packet takes all its tries, and all flows release at once."""
    net, flows, links = small_site(seed)
    cells = plan(net, flows, links=links).cells
    for phase in np.arange(0, cells.length, 0.5) + 1e-6:
        releases = [np.arange(phase, 300, period) for period in flows.period]
        fates = play_plain_radios(
            net,
            flows,
            links,
            cells,
            releases,
            400,
            lambda _, tries, node: tries == cells.tries[node],
        )
        assert [in_time for *_, in_time in fates] == [True] * sum(map(len, releases))


@pytest.mark.parametrize("seed", range(12))
def test_the_guarantee_of_any_table_is_its_worst_run_of_tries(seed):
    net, flows, links = small_site(seed)
    rng = np.random.default_rng(seed)
    length = rng.integers(4, 16)
    table = np.column_stack([rng.integers(-1, 2, length), rng.choice([-1, 2, 3], length)])
    limits = rng.integers(1, 4, 4)
    found = check_cells(net, flows, Cells(table, tries=limits), links=links)
    for node in range(4):
        own, cluster = flows.node == node, net.cluster[node]
        window = math.floor(min(*flows.life[own], *flows.period[own])) - 1
        slots = [slot for slot in range(40 * length) if table[slot % length, cluster] == node]
        fewest = min(sum(0 <= slot - start < window for slot in slots) for start in range(length))
        losses = []
        for slot in slots:
            now = net.replace(snr=links.at(slot)) if links else net
            losses.append(1 - success_chance(now, node, table[slot % length].tolist()))
        runs = [np.prod(losses[at : at + limits[node]]) for at in range(len(losses) // 2)]
        expected = 1 - max(runs) if fewest >= own.sum() * limits[node] else 0
        assert found.flow_shares[own] == pytest.approx(expected, abs=1e-8)


def test_one_cell_a_period_is_not_enough_when_a_packet_may_just_miss_it():
    cells = Cells([[0], *[[-1]] * 9])
    assert check_cells(PERFECT, Flows([0], 10), cells).verdict == "met"
    found = check_cells(PERFECT, Flows([0], 10), cells, free_running=True)
    assert (found.verdict, found.shares[0]) == ("not found", 0)
    assert "It needs 1 cell in every 9 slots" in str(found)
    assert check_cells(PERFECT, Flows([0], 11), cells, free_running=True).verdict == "met"
    assert "has only 0 whole slots" in str(plan(PERFECT, Flows([0], 5, life=1), free_running=True))


def test_a_table_without_limits_gets_the_highest_that_fit_and_says_so():
    cells, flows = Cells([[0], [1], [-1], [-1], [-1]]), Flows([0, 1], [11, 1000])
    found = check_cells(PERFECT, flows, cells, free_running=True)
    assert found.cells.tries == (2, 4)
    assert "must be set: 2 on a, 4 on b" in str(found)
    assert check_cells(PERFECT, flows, cells, free_running=True, tries=8).cells.tries == (2, 8)
    too_many = Cells(cells.table, tries=[3, 8])
    assert check_cells(PERFECT, flows, too_many, free_running=True).short == ["a"]
    with pytest.raises(InputError, match="node b 8 tries, which is more than tries=4"):
        check_cells(PERFECT, flows, too_many, free_running=True, tries=4)


def test_a_weak_node_is_told_what_it_lacks_within_its_tries():
    net, flows = Network([[2.5], [1e9]], [0, 0]), Flows([0, 1], 100)
    found = plan(net, flows, free_running=True)
    needed = -net.threshold / math.log(1 - 0.01**0.25)  # so that four tries all fail once in 100
    assert (found.verdict, found.short) == ("not found", ["0"])
    assert found.lacking_db == {"0": pytest.approx(10 * math.log10(needed / 2.5), abs=0.01)}
    assert "within 4 tries" in str(found)
    assert "or needs tries=14" in str(found)
    assert plan(net, flows, free_running=True, tries=14).verdict == "met"


def test_a_slow_sensor_that_is_out_of_range_is_proved_impossible():
    found = plan(
        Network([[1e9]] * 3 + [[1e-3]], [0] * 4), Flows(range(4), 60_000), free_running=True
    )
    assert (found.verdict, found.proof.node_ids) == ("impossible", ("3",))


def test_sinks_that_all_hear_each_other_get_a_table_long_enough_to_take_turns():
    hall = Network(np.full((36, 36), 1e4), range(36))
    assert plan(hall, Flows(range(36), 6000), free_running=True).verdict == "met"


@pytest.mark.parametrize(
    "rows",
    ["0,S0,ffff,TX|ADVERTISING,,10\n0,a,S0,TX,2,10", "0,a,S0,TX|SHARED,2,10"],
)
def test_a_cell_that_is_no_sure_try_may_still_use_one_up(rows, tmp_path):
    path, flows = tmp_path / "cells.csv", Flows([0], 100)
    path.write_text(f"slot,node,neighbor,options,tries,slotframe_length\n{rows}\n5,a,S0,TX,2,10")
    cells = read_cells(path, PERFECT)
    for free_running in (True, False):
        found = check_cells(PERFECT, flows, cells, free_running=free_running)
        assert (found.verdict, found.shares[0]) == ("not found", 0)
        assert "cells that were left out" in str(found)
    assert check_cells(PERFECT, flows, replace(cells, tries=())).verdict == "met"


@pytest.mark.parametrize(
    ("flows", "note"),
    [
        (Flows([0, 1], [100, None], life=[100, 20]), "Some flows are alarms"),
        (
            Flows([0, 1], [100, 6000], life=[100, 20], sporadic=[False, True]),
            "Some flows are alarms",
        ),
        (Flows([0, 1], [100, 90_000]), "cycle is too long"),
        (Flows([0, 1], [4, 60_000], life=[60_000, 60_000]), "cycle is too long"),
    ],
)
def test_alarms_and_slow_sensors_get_this_design_without_asking(flows, note):
    found = plan(PERFECT, flows)
    assert (found.verdict, found.free_running) == ("met", True)
    assert note in str(found)
    assert found.cells.length <= 20
    assert str(check_cells(PERFECT, flows, found.cells)) == str(found)


def test_an_alarm_needs_a_life():
    with pytest.raises(InputError, match="flow 1: it has no period, so it is an alarm"):
        Flows([0, 1], [10, math.nan])


def test_impossible_for_some_phases_is_impossible_for_free_ones():
    crowd = Network([[1e9]] * 7, [0] * 7)
    flows = Flows(range(7), [4] * 5 + [None, 90_000], life=[4] * 6 + [90_000])
    found = plan(crowd, flows)
    assert (found.verdict, found.proof.node_ids) == ("impossible", tuple("012345"))
    assert found.overloaded == {"S0": 2001}
    assert plan(crowd, flows.stretched(found.advice.stretch)).verdict == "met"


def test_loud_neighbours_are_advised_more_channels():
    loud, flows = Network(np.full((4, 4), 1e9), range(4)), Flows(range(4), 3)
    assert plan(loud, flows, free_running=True).advice.channels == 2
    hopping = get_links("hopping", channels=[11, 12])
    assert plan(loud, flows, free_running=True, links=hopping).verdict == "met"


def test_the_length_shares_no_factor_with_the_sequence_unless_a_channel_must_be_avoided():
    net, flows = Network([[1e3]] * 4, [0] * 4), Flows(range(4), 100)
    found = plan(net, flows, free_running=True, links="hopping", beacon_slots=2)
    assert math.gcd(found.cells.length, 4) == 1
    assert (found.cells.table[:2] == -1).all()
    one_dead = Hopping((11, 12)).over(net, {11: net.snr, 12: 0 * net.snr})
    found = plan(net, flows, free_running=True, tries=1, links=one_dead)
    assert (found.verdict, found.cells.length % 2) == ("met", 0)


def test_a_table_is_found_wherever_brute_force_finds_a_short_one():
    for periods in itertools.combinations_with_replacement([3, 4, 5, 7], 3):
        net, flows = Network([[1e9]] * 3, [0] * 3), Flows(range(3), periods)
        tables = (t for n in (3, 4, 6) for t in itertools.product(range(3), repeat=n))
        exists = any(
            all(
                node in (table * 3)[start : start + period - 1]
                for node, period in enumerate(periods)
                for start in range(len(table))
            )
            for table in tables
        )
        if exists:
            assert plan(net, flows, free_running=True).verdict == "met", periods


@pytest.mark.parametrize(
    ("name", "clusters", "seed"),
    [("intel_lab.txt", 4, 0), *(("iotlab_grenoble.csv", 25, seed) for seed in range(3))],
)
def test_real_deployments_with_slow_sensors_and_two_alarms(name, clusters, seed):
    net = read_network(outside_data(f"deployments/{name}"), clusters)
    period = np.resize([100.0, 500, 6000, 90_000], net.nodes)
    is_alarm = np.isin(np.arange(net.nodes), [0, net.nodes // 2])
    flows = Flows(
        range(net.nodes), np.where(is_alarm, np.nan, period), life=np.where(is_alarm, 20, period)
    )
    found = plan(net, flows, 0.99, beacon_slots=1, seed=seed)
    most = (found.cells.table >= 0).sum(axis=0).max()
    assert found.verdict == "met"
    assert most < 32
    assert f"holds {most}, the most of any device" in str(found)


def test_six_hundred_slow_sensors_are_not_refused_for_the_length_of_their_cycle():
    cluster = np.repeat(np.arange(30), 20)
    distance = 3 + 100 * abs(cluster[:, None] - np.arange(30))
    net, flows = Network(1e6 / distance**3, cluster), Flows(range(600), 60_000)
    found = plan(net, flows)
    assert (found.verdict, found.free_running) == ("met", True)
    assert check_cells(net, flows, found.cells).free_running
