"""The certificate for traffic, and the rechecker that shares no code with the search."""

import dataclasses
import itertools

import numpy as np
import pytest

from support import EXAMPLES, SAMPLES, awkward_links, awkward_traffic, cli, refusal, success_chance
from tdma_baselines import Bound, PairBound, dual_function, load_suite, upper_bound
from tdma_baselines.certificates import recheck_traffic as rechecker
from tdma_baselines.certificates.recheck_traffic import recheck_traffic
from tdma_baselines.scoring import suites
from tdma_baselines.scoring.traffic.suites import verify_by_listing
from tdma_baselines.traffic.bound.dual import DualFunction
from tdma_gym import InputError, Instance, Traffic, get_links, get_pattern, get_scenario

OFFICE = [EXAMPLES / "office.csv", "--clusters=3"]
NET = get_scenario("small").sample(0)
TRAFFIC = get_pattern("periodic", horizon=12).sample(NET, 0)
LISTED = "Every choice in every slot was listed"


def harmonic_mean(x):
    """Return a softened harmonic mean of the delivery ratios, and its gradient."""
    mean = 1 / np.mean(1 / (x + 0.05))
    return mean - 0.05, (mean / (x + 0.05)) ** 2 / len(x)


def awkward_instance(seed):
    """Return a small, odd instance. The seed also chooses its objective and any links."""
    net, traffic = awkward_traffic(seed)
    traffic = traffic.replace(weight=traffic.weight + (np.arange(traffic.packets) == 0))
    net = net.replace(weights=np.maximum(net.weights, np.arange(net.nodes) == traffic.node[0]))
    targets = np.random.default_rng(seed).uniform(0.2, 1, net.nodes)
    objective = [None, "proportional", "worst-node", {"targets": targets}][seed % 4]
    return Instance(net, traffic, objective, awkward_links(net, seed) if seed % 3 else None)


def formula(instance, prices):
    """Return the bound on the total, in loops that follow the proof word for word."""
    net, traffic = instance.net, instance.traffic
    lives = [range(*ends) for ends in zip(traffic.release, traffic.deadline, strict=True)]
    entries = [(packet, slot) for packet, life in enumerate(lives) for slot in life]
    price = dict(zip(entries, prices, strict=True))

    def profit(slot, chosen):
        now, total = instance.network_in(slot), 0
        for packet in chosen:
            later = sum(price[packet, when] for when in lives[packet] if when > slot)
            chance = success_chance(now, traffic.node[packet], traffic.node[chosen])
            total += chance * (instance.worth[packet] - later) - price[packet, slot]
        return total

    bound = sum(prices)
    for slot in range(traffic.horizon):
        options = [[None] for _ in range(net.clusters)]
        for packet, life in enumerate(lives):
            if slot in life:
                options[net.cluster[traffic.node[packet]]].append(packet)
        choices = itertools.product(*options)
        bound += max(profit(slot, [one for one in row if one is not None]) for row in choices)
    return bound


@pytest.mark.parametrize("seed", range(0, 60, 4))
def test_it_works_out_the_formula_at_any_prices(seed):
    instance = awkward_instance(seed)
    count = (instance.traffic.deadline - instance.traffic.release).sum()
    prices = np.random.default_rng(seed).exponential(0.3, count)
    whole = [range(instance.net.clusters)]
    assert recheck_traffic(instance, prices, whole) == pytest.approx(formula(instance, prices))


@pytest.mark.parametrize("seed", range(40))
def test_it_agrees_with_the_search_on_links_blocks_and_fair_objectives(seed):
    instance, rng = awkward_instance(seed), np.random.default_rng(seed)
    parts = {"traffic": instance.traffic, "objective": instance.objective, "links": instance.links}
    bound = upper_bound(instance.net, **parts)
    assert bound.recheck(instance.net, **parts) == pytest.approx(bound.value, rel=1e-9, abs=1e-9)
    prices = abs(bound.prices + 0.1 * rng.normal(size=len(bound.prices)))
    side = rng.integers(2, size=instance.net.clusters)
    blocks = [np.flatnonzero(side == one).tolist() for one in np.unique(side)]
    searched = dual_function(instance.net, prices, blocks, **parts)
    assert recheck_traffic(instance, prices, blocks) == pytest.approx(searched, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in suites.TRAFFIC_SIZES if "bluetooth" not in name])
def test_it_confirms_every_bound_of_the_suites_with_four_clusters(name):
    suite = load_suite(name)
    assert verify_by_listing(suite, jobs=1) == (len(suite.networks), [])


def test_a_fault_in_the_search_cannot_confirm_itself(tmp_path, monkeypatch):
    search, name = DualFunction._search, "paper-sporadic-v1"

    def overlooks_the_last_slot(self, layers, slots, *others):
        return search(self, layers, slots[:-1], *others)

    load_suite("paper")  # the networks, which the new suite's folder lacks
    monkeypatch.setattr(DualFunction, "_search", overlooks_the_last_slot)
    monkeypatch.setitem(suites.TRAFFIC_SIZES, name, 1)
    suites.build_suite(name, tmp_path, jobs=1)
    monkeypatch.setattr(suites, "FOLDER", tmp_path)
    cached = suites._load
    monkeypatch.setattr(
        suites, "_load", lambda id: (cached.__wrapped__ if id == name else cached)(id)
    )
    assert suites.verify_suite(name, jobs=1) == []
    assert "rechecked" in cli("suites", name, "--verify", "--jobs=1", fails=True)


def test_a_saved_bound_comes_back_whole(tmp_path):
    parts = {"traffic": TRAFFIC, "objective": "proportional"}
    bound = upper_bound(NET, **parts)
    bound.save(tmp_path / "bound.safetensors")
    again = Bound.load(tmp_path / "bound.safetensors")
    np.testing.assert_equal(vars(again), vars(bound))
    assert again.recheck(NET, **parts) == pytest.approx(bound.value)
    with pytest.raises(InputError, match=r"use Bound\.load"):
        PairBound.load(tmp_path / "bound.safetensors")
    with pytest.raises(InputError, match=r"use PairBound\.load"):
        Bound.load(SAMPLES / "certificate-pairs-1.safetensors")
    assert Bound.load(SAMPLES / "certificate-dual-1.safetensors").kind == "dual"


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"traffic": TRAFFIC.replace(weight=TRAFFIC.weight / 2)}, "other traffic"),
        ({"traffic": TRAFFIC.replace(node=TRAFFIC.node[::-1])}, "other traffic"),
        ({"net": NET.with_snr(NET.snr / 2)}, "another network"),
        ({"objective": "worst-node"}, "another objective"),
        ({"links": get_links("drift").sample(NET, 12, 0)}, "other links"),
    ],
)
def test_a_certificate_for_another_instance_is_refused(changes, cause):
    bound = upper_bound(NET, traffic=TRAFFIC)
    with pytest.raises(InputError, match=f"made for {cause}"):
        bound.recheck(**{"net": NET, "traffic": TRAFFIC} | changes)


@pytest.mark.parametrize(
    ("prices", "blocks", "cause"),
    [
        ([0, -1], [[0, 1, 2]], "not negative"),
        ([0, np.nan], [[0, 1, 2]], "finite"),
        ([0], [[0, 1, 2]], "need 2"),
        ([0, 0], [[1, 2]], "each of the 3 clusters once"),
        ([0, 0], [[0, 1, 2], [1]], "each of the 3 clusters once"),
    ],
)
def test_what_would_break_the_proof_is_refused(prices, blocks, cause):
    with pytest.raises(InputError, match=cause):
        recheck_traffic(Instance(NET, Traffic([0], 0, 2)), np.array(prices, float), blocks)


def test_python_is_told_what_the_rechecker_cannot_do():
    parts = {"traffic": TRAFFIC, "objective": harmonic_mean}
    with pytest.raises(InputError, match="only the named objectives: dual_function"):
        upper_bound(NET, **parts).recheck(NET, **parts)


@pytest.mark.parametrize(
    "options",
    [
        "--traffic=sporadic --horizon=12 --seed=3",
        "--traffic=periodic --horizon=16 --objective=worst-node --target=0.9 --hopping=11,12",
        "--traffic=retry --objective=proportional --links=drift --sigma-db=3 --link-delay=2",
    ],
)
def test_the_commands_save_and_confirm_a_certificate(options, tmp_path):
    path, options = tmp_path / "bound.safetensors", options.split()
    cli("traffic", *OFFICE, *options, "--episodes=1", "--certificate", path)
    said = cli("recheck", *OFFICE, path, *options)
    assert "Confirmed" in said
    assert LISTED in said
    assert "was made for" in refusal("recheck", *OFFICE, path, *options, "--seed=9")
    assert "give that traffic" in cli("recheck", *OFFICE, path, fails=True)

    bound = Bound.load(path)
    lowered, altered = bound.value * 0.9999, bound.prices + 0.01
    for forged in ({"value": lowered}, {"prices": altered}):
        dataclasses.replace(bound, **forged).save(path)
        assert "proves only" in refusal("recheck", *OFFICE, path, *options)


def test_the_command_says_when_it_falls_back_on_the_search(tmp_path, monkeypatch):
    path, options = tmp_path / "bound.safetensors", ["--traffic=retry"]
    cli("traffic", *OFFICE, *options, "--episodes=1", "--certificate", path)
    monkeypatch.setattr(rechecker, "_MOST_CHOICES_IN_A_SLOT", 10)
    said = cli("recheck", *OFFICE, path, *options)
    assert "Confirmed" in said
    assert "the code of the search" in said
    assert "too many choices to list" in said


def test_a_certificate_is_never_for_a_part_of_the_traffic(tmp_path):
    options = ["--horizon=2000", "--time-limit=0.1", "--certificate", tmp_path / "b.safetensors"]
    assert "give --episodes 1" in refusal("traffic", *OFFICE, *options)


def test_a_frames_certificate_is_not_taken_for_one_of_traffic():
    for kind in ("dual", "pairs"):
        files = SAMPLES / "network-1.json", SAMPLES / f"certificate-{kind}-1.safetensors"
        assert "leave out --traffic" in refusal("recheck", *files, "--traffic=retry")


def test_the_stored_sample_is_confirmed():
    options = ["--traffic=retry", "--objective=worst-node"]
    assert LISTED in cli(
        "recheck", *OFFICE, SAMPLES / "certificate-traffic-2.safetensors", *options
    )
