"""Pair prices: never below the optimum, whatever the prices and whenever they are stopped."""

import itertools
import math

import numpy as np
import pytest
from scipy.special import logsumexp

from support import awkward_network, brute_force, reference_networks
from tdma_baselines import solve
from tdma_baselines.frames.bounds.pairs import labels, lanes, soft
from tdma_baselines.frames.bounds.pairs.descent import find_prices
from tdma_baselines.frames.bounds.recheck import recheck
from tdma_baselines.frames.pair_bound import pair_bound
from tdma_baselines.search.deadline import Deadline
from tdma_baselines.search.problem import problem_of
from tdma_gym import InputError, get_scenario

ARRAYS = ("cuts", "prices", "triangle_prices", "vectors")


@pytest.fixture(scope="module")
def awkward():
    """Return awkward small networks, each with its optimum and its pair bound."""
    nets = map(awkward_network, range(64))
    return [(net, brute_force(net), pair_bound(net, math.inf, sweeps=80)) for net in nets]


def test_awkward_networks_are_bounded_closely(awkward):
    for net, optimum, bound in awkward:
        assert optimum <= bound.value == bound.recheck(net)
    gaps = [1 - optimum / bound.value for _, optimum, bound in awkward if optimum > 1e-9]
    assert np.median(gaps) < 0.002
    assert max(gaps) < 0.1
    assert sum(len(net.fixed) > 1 for net, _, _ in awkward) > 3


def test_groups_and_distant_pairs_keep_the_bound(monkeypatch):
    """As in a network of a hundred clusters, but small enough to know the optimum."""
    for name, value in {"_ONE_GROUP": 0, "GROUP": 3, "_CORE": 2, "_NEAR": 1}.items():
        monkeypatch.setattr(labels, name, value)
    for seed in range(3):
        net = get_scenario(clusters=7, nodes=3, slots=4, fixed_clusters=[0, 6]).sample(seed)
        bound, optimum = pair_bound(net, math.inf, sweeps=160), solve(net).utility
        assert len(bound.certificate.groups) > 2
        assert optimum <= bound.value < 1.1 * optimum


def test_the_reference_networks():
    for net, record in reference_networks():
        known = record.get("optimum") or record["best_known"]
        assert known - 1e-6 <= pair_bound(net, math.inf, sweeps=80).value < 1.1 * known


def test_no_tampering_proves_too_much(awkward):
    """The bounds are nearly exact, so a change that wrongly lowered one would show."""
    rng = np.random.default_rng(0)
    for net, optimum, bound in awkward:
        honest = bound.certificate
        forged = [honest._replace(unit=honest.unit * factor) for factor in (0, 0.9, 1e9)]
        forged.append(honest._replace(triangles=rng.permutation(honest.triangles)))
        for name in ARRAYS:
            array = getattr(honest, name)
            noise = rng.standard_normal(array.shape)
            for changed in (0 * array, array - 0.1, array + 1e-3 * noise, array - 1e17, -array):
                forged.append(honest._replace(**{name: changed}))
        for certificate in forged:
            assert recheck(net, certificate) >= optimum


def test_a_forger_who_searches_finds_no_way_below_the_optimum():
    rng, net = np.random.default_rng(0), get_scenario(clusters=3, nodes=2, slots=2).sample(0)
    certificate = pair_bound(net, math.inf, sweeps=200).certificate
    value = recheck(net, certificate)
    for _, name in itertools.product(range(150), ARRAYS):
        array = getattr(certificate, name)
        lowered = array - rng.choice([1e-5, 1e-2, 10]) * (rng.random(array.shape) < rng.random())
        forged = certificate._replace(**{name: lowered})
        if recheck(net, forged) < value:
            certificate, value = forged, recheck(net, forged)
    assert brute_force(net) <= value < 1.001 * brute_force(net)


def test_prices_for_one_network_are_safe_on_another():
    one, other = (get_scenario("small").sample(seed) for seed in (0, 1))
    assert pair_bound(one, math.inf, sweeps=80).recheck(other) >= brute_force(other)


def test_certificates_of_the_wrong_form_are_refused():
    net = get_scenario("small").sample(0)
    honest = pair_bound(net, math.inf, sweeps=80).certificate
    for change, cause in [
        ({"places": np.minimum(honest.places, 2)}, "labels do not fit"),
        ({"places": honest.places[:, ::-1]}, "labels do not fit"),
        ({"places": honest.places + 0.0}, "whole numbers"),
        ({"triangles": np.array([[0, 1, 1]])}, "rising order"),
        ({"triangles": np.array([[-1, 0, 1]])}, "rising order"),
        ({"groups": np.array([[0, 0, 2]])}, "rising order"),
        ({"triangles": honest.triangles[:0]}, "does not fit"),
        ({"prices": honest.prices[1:]}, "does not fit"),
        ({"cuts": honest.cuts[..., :0]}, "does not fit"),
        ({"prices": honest.prices - np.inf}, "not finite"),
        ({"vectors": honest.vectors * 1j}, "not finite"),
        ({"cuts": honest.cuts * np.nan}, "not finite"),
        ({"unit": -honest.unit}, "not finite"),
    ]:
        with pytest.raises(InputError, match=cause):
            recheck(net, honest._replace(**change))
    with pytest.raises(InputError, match="does not fit 4 clusters"):
        recheck(get_scenario("paper").sample(0), honest)


class Countdown(Deadline):
    """A deadline that expires after it has been checked so many times."""

    def __init__(self, checks):
        super().__init__()
        self.checks = checks

    def expired(self):
        self.checks -= 1
        return self.checks < 0


def test_the_bound_holds_wherever_the_search_stops():
    net = get_scenario("paper").sample(0)
    optimum, problem = solve(net).utility, problem_of(net)
    values = [recheck(net, find_prices(problem, Countdown(n), 80)) for n in range(0, 130, 7)]
    assert optimum <= values[-1] < 1.05 * optimum < values[0]
    assert min(values) >= optimum
    assert pair_bound(net, time_limit=0).value == values[0]


@pytest.mark.parametrize("weight", [1e-150, 1e150])
def test_the_scale_of_the_weights_does_not_matter(weight):
    net = get_scenario("paper").sample(0)
    scaled = net.replace(weights=np.full(net.nodes, weight))
    plain, other = (pair_bound(one, math.inf, sweeps=80).value for one in (net, scaled))
    assert other / weight == pytest.approx(plain, rel=2e-3)


def test_a_large_network_is_certified_within_four_percent():
    net = get_scenario("large").sample(0)
    annealed = 106.36  # the utility of a schedule from 20,000 sweeps of annealing
    assert annealed < pair_bound(net, math.inf, sweeps=160).value < annealed / 0.96


def test_the_soft_product_is_close_to_scipy_and_the_same_uncompiled():
    left, right = np.random.default_rng(0).normal(0, 0.02, (2, 16, 16)).astype(np.float32)
    temperature, compiled, plain = 0.01, np.empty_like(left), np.empty_like(left)
    scale = np.float32(lanes.DOUBLING / temperature)
    soft.soft_product(left * scale, right * scale, temperature, compiled)
    soft.soft_product.py_func(left * scale, right * scale, temperature, plain)
    exact = (
        logsumexp((left[:, :, None] + right) * np.log(2) / temperature, axis=1)
        * temperature
        / np.log(2)
    )
    np.testing.assert_allclose(compiled, exact, atol=0.1 * temperature)
    np.testing.assert_allclose(compiled, plain, atol=1e-4 * temperature)
