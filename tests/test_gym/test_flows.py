"""The arithmetic of periodic flows, which `Flows`, patterns and tables all use."""

import numpy as np

from tdma_gym.traffic.flows import common_cycle, count_releases, list_releases


def test_the_cycle_is_the_first_whole_slot_in_which_all_periods_end():
    assert common_cycle([4, 6]) == 12
    assert common_cycle([2.5, 10 / 3, 4]) == 20


def test_the_tolerance_decides_which_fraction_a_period_is():
    assert common_cycle([3.33333]) == 333_333
    assert common_cycle([3.33333], max_denominator=10_000) == 10


def test_a_cycle_above_the_limit_is_only_known_to_be_above_it():
    assert common_cycle([7, 11, 13], most=1001) == 1001
    assert 50 < common_cycle([7, 11, 13], most=50) < 1001


def test_releases_are_listed_by_flow_up_to_the_last_slot():
    period, phase = np.array([4, 3, 2.5]), np.array([0, 8, 1])
    flow, time = list_releases(period, phase, count_releases(period, phase, 8))
    assert flow.tolist() == [0, 0, 2, 2, 2]
    assert time.tolist() == [0, 4, 1, 3.5, 6]
