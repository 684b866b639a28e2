import copy
import pickle

import numpy as np
import pytest

from support import all_schedules, awkward_network, reference_networks, slot_value
from tdma_gym import InputError, Network, get_scenario
from tdma_gym.networks.network import jain_index, worst_loss

SNR = [[20.0, 1.0], [9.0, 3.0], [2.0, 30.0]]


def test_losses_match_the_reference_networks():
    for net, record in reference_networks():
        assert net.loss(record["schedule"]) == pytest.approx(record["loss"], abs=1e-9)


def test_loss_matches_a_simulation_of_the_sinr():
    net, rng = get_scenario("small").sample(1), np.random.default_rng(0)
    schedule, draws = net.candidates.T, 200_000
    for slot in schedule[:3]:
        power = net.snr[slot] * rng.exponential(size=(draws, 3, 3))
        signal = power[:, [0, 1, 2], [0, 1, 2]]
        lost = signal / (1 + power.sum(axis=1) - signal) < 10**0.482
        assert lost.mean(axis=0) == pytest.approx(net.loss(schedule)[slot], abs=2 / draws**0.5)


def test_utility_is_the_sum_of_weighted_slots():
    for net in map(awkward_network, range(60)):
        schedule = next(all_schedules(net))
        assert net.utility(schedule) == pytest.approx(sum(slot_value(net, s) for s in schedule))


@pytest.mark.parametrize(
    ("schedule", "cause"),
    [
        ([[0, 2], [0, -1]], "node 0 sends 2 times"),
        ([[0, 2], [-1, -1]], "node 1 sends 0 times"),
        ([[2, 0], [1, -1]], "not in the cluster"),
        ([[0, 2], [1, 3]], "no node"),
        ([[0, 2], [1, -2]], "no node"),
        ([[0, 2]], r"\(1, 2\).*\(2, 2\)"),
        ([[0.5, 2], [1, -1]], "whole numbers"),
        ([[0, 2], [1]], "rectangular"),
    ],
)
def test_an_infeasible_schedule_is_refused(schedule, cause):
    with pytest.raises(InputError, match=cause):
        Network(SNR, [0, 0, 1]).loss(schedule)


def test_a_fixed_cluster_cannot_move():
    net = Network(SNR, [0, 0, 1], fixed={1: [-1, 2]})
    assert net.utility([[0, -1], [1, 2]]) > 0
    with pytest.raises(InputError, match="fixed cluster 1"):
        net.utility([[0, 2], [1, -1]])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"snr": [[np.nan, 1]] * 3}, "NaN"),
        ({"snr": [[-3, 1]] * 3}, "not dB"),
        ({"snr": [1, 2, 3]}, "shape"),
        ({"cluster": [0, 0, 2]}, "sink indices"),
        ({"cluster": [0, 1]}, "each of 3 nodes"),
        ({"slots": 1}, "2 nodes, more than the 1 slots"),
        ({"slots": 10**12}, "limit"),
        ({"threshold_db": np.inf}, "finite"),
        ({"weights": [1, -1, 1]}, "negative"),
        ({"fixed": {0: [0, 0]}}, "an order of"),
        ({"fixed": {0: [0, 1], 1: [2, -1]}}, "nothing to schedule"),
        ({"node_ids": "aab"}, "'a' more than once"),
    ],
)
def test_a_bad_network_is_refused(change, cause):
    with pytest.raises(InputError, match=cause):
        Network(**{"snr": SNR, "cluster": [0, 0, 1], **change})


def test_a_network_and_its_copies_are_immutable():
    snr = np.array(SNR)
    net = Network(snr, [0, 0, 1], fixed={1: [-1, 2]})
    snr[0, 0] = 0
    for same in (net, copy.deepcopy(net), pickle.loads(pickle.dumps(net))):
        assert same == net != net.replace(snr=snr)
        assert hash(same) == hash(net)
        with pytest.raises(ValueError, match="read-only"):
            same.snr[0, 0] = 1
        with pytest.raises(AttributeError, match="immutable"):
            same.slots = 3


def test_only_counted_clusters_count():
    net, schedule = Network(SNR, [0, 0, 1]), [[0, 2], [1, -1]]
    loss = net.loss(schedule)
    assert net.counting([0]).utility(schedule) == pytest.approx(2 - loss[:2].sum())
    assert worst_loss(net.counting([1]), schedule) == loss[2]
    assert jain_index(Network([[1e9], [0], [0], [0]], [0] * 4), [[0], [1], [2], [3]]) == 0.25
