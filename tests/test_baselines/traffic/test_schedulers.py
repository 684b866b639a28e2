"""The reference schedulers, against the exact optimum and against each other."""

import functools
import itertools

import gymnasium
import numpy as np
import pytest

from support import awkward_traffic, most_urgent, reference_traffic, slot_value, success_chance
from tdma_baselines import WithBound, get_scheduler, score, solve, traffic_optimum, upper_bound
from tdma_baselines.traffic.schedulers import SCHEDULERS, max_weight
from tdma_gym import InputError, Traffic, get_pattern, get_scenario

ID = "tdma_gym:TDMATraffic-v0"
NAMES = [name for name, scheduler in SCHEDULERS.items() if not scheduler.local]


def expected_worth(net, traffic, scheduler):
    """Return a scheduler's exact mean worth, through every outcome, on observations built here."""
    worth = traffic.weight * net.weights[traffic.node]
    first, _ = gymnasium.make(ID, network=net, traffic=traffic, queue_depth=1).reset()
    members = [np.flatnonzero(net.cluster == k) for k in range(net.clusters)]

    @functools.cache
    def value(slot, delivered):
        if slot == traffic.horizon:
            return 0.0
        queue, heads = np.zeros_like(first["queue"]).reshape(net.clusters, -1, 2), {}
        for k, nodes in enumerate(members):
            for i, node in enumerate(nodes):
                if (head := most_urgent(traffic, node, slot, delivered)) is not None:
                    queue[k, i] = worth[head], 1 / (traffic.deadline[head] - slot)
                    heads[k, i + 1] = head
        time = np.array([1 / (traffic.horizon - slot)])
        action = scheduler({**first, "queue": queue.ravel(), "time": time})
        sent = [heads[choice] for choice in enumerate(action) if choice in heads]
        p = np.array([success_chance(net, node, traffic.node[sent]) for node in traffic.node[sent]])
        total = 0.0
        for arrived in map(np.array, itertools.product([False, True], repeat=len(sent))):
            now = frozenset(itertools.compress(sent, arrived))
            rest = worth[list(now)].sum() + value(slot + 1, delivered | now)
            total += np.where(arrived, p, 1 - p).prod() * rest
        return total

    return value(0, frozenset())


@pytest.mark.parametrize("seed", range(12))
def test_no_scheduler_beats_the_optimum_and_credit_has_the_right_mean(seed):
    net, traffic = awkward_traffic(seed, packets=7)
    optimum = traffic_optimum(net, traffic)
    exact = {
        name: expected_worth(net, traffic, get_scheduler(name, net, traffic)) for name in NAMES
    }
    assert (
        max(exact.values())
        <= optimum * (1 + 1e-9)
        <= upper_bound(net, traffic=traffic).value * (1 + 1e-9)
    )
    envs = WithBound(
        gymnasium.make_vec(ID, 400, network=net, traffic=traffic, autoreset_mode="SameStep")
    )
    (obs, _), scheduler = envs.reset(seed=seed), get_scheduler("edf", net, traffic)
    for _ in range(traffic.horizon):
        obs, _, _, _, info = envs.step(scheduler(obs))
    credits, bound = info["final_info"]["credit"], info["final_info"]["bound"][0]
    assert credits.max() <= bound
    assert abs(credits.mean() - exact["edf"]) <= 4 * credits.std() / 20 + 0.005 * bound


@pytest.mark.parametrize("seed", range(10))
def test_max_weight_picks_the_best_slot(seed):
    net, _ = awkward_traffic(seed, sizes=((4, 3), (5, 2)))
    weights = np.random.default_rng(seed).choice([0, 1, 2, 8], net.nodes)
    traffic = Traffic(range(net.nodes), 0, 1, weights)
    env = gymnasium.make(ID, network=net, traffic=traffic)
    reward = env.step(get_scheduler("max-weight", net, traffic)(env.reset()[0]))[1]
    offers = [[-1, *np.flatnonzero(net.cluster == k)] for k in range(net.clusters)]
    weighted = net.replace(weights=weights * net.weights)
    best = max(slot_value(weighted, slot) for slot in itertools.product(*offers))
    assert reward == pytest.approx(best, rel=1e-6)


def test_max_weight_agrees_with_the_reference():
    for net, traffic, known in reference_traffic("max_weight"):
        row = score(None, [(net, traffic)], baselines=["max-weight"], episodes=40)["max-weight"]
        assert row.utility == pytest.approx(known["max_weight"], rel=0.008), known["name"]


def test_fixed_on_retry_earns_the_frames_optimum():
    net = get_scenario("paper").sample(0)
    traffic = get_pattern("retry").sample(net)
    env, scheduler = (
        gymnasium.make(ID, network=net, traffic=traffic),
        get_scheduler("fixed", net, traffic),
    )
    (obs, info) = env.reset(seed=0)
    while "utility" not in info:
        obs, _, _, _, info = env.step(scheduler(obs))
    assert info["utility"] == pytest.approx(solve(net).utility)


def test_edf_sends_the_most_urgent_packet():
    net = get_scenario("small").sample(0)
    traffic = Traffic([0, 1, 2, 4], 0, [5, 2, 3, 9], [9, 1, 9, 1])
    obs, _ = gymnasium.make(ID, network=net, traffic=traffic).reset()
    assert get_scheduler("edf", net, traffic)(obs).tolist() == [2, 2, 0]


@pytest.mark.parametrize("name", NAMES)
def test_hidden_packets_change_no_earlier_choice(name):
    net = get_scenario("small").sample(1)
    full = get_pattern("sporadic", horizon=24).sample(net, 1)
    fields = ("node", "release", "deadline", "weight")
    cut = full.replace(**{key: getattr(full, key)[full.release < 12] for key in fields})
    choices = []
    for traffic in (full, cut):
        env, scheduler = (
            gymnasium.make(ID, network=net, traffic=traffic),
            get_scheduler(name, net, traffic),
        )
        obs, _ = env.reset(seed=0)
        for _ in range(12):
            choices.append(scheduler(obs).tolist())
            obs = env.step(choices[-1])[0]
    assert choices[:12] == choices[12:]


@pytest.mark.parametrize("pattern", ["periodic", "sporadic"])
def test_priced_is_ahead_of_max_weight(pattern):
    nets = [get_scenario("paper").sample(seed) for seed in range(5)]
    suite = [(net, get_pattern(pattern).sample(net, seed)) for seed, net in enumerate(nets)]
    board = score(None, suite, baselines=["max-weight", "priced"], time_limit=np.inf)
    assert board["priced"].difference_interval[1] < 0


def test_short_cuts_are_named_and_lose_little(monkeypatch):
    net = get_scenario("medium").sample(0)
    suite = [(net, get_pattern("periodic", horizon=16).sample(net, 0))]
    exact = score(None, suite, baselines=["max-weight"])["max-weight"]
    monkeypatch.setattr(max_weight, "REACH", 0)
    climbing = score(None, suite, baselines=["max-weight"])["max-weight"]
    assert (exact.aid, climbing.aid) == ("", "hill-climbing in place of exact search")
    assert climbing.utility == pytest.approx(exact.utility, rel=0.03)
    assert (
        "for lack of time" in score(None, suite, baselines=["priced"], time_limit=0)["priced"].aid
    )


def test_with_bound_on_one_environment():
    env = WithBound(gymnasium.make(ID, scenario="small", traffic="retry"))
    _, info = env.reset(seed=0)
    while "gap" not in info:
        _, _, _, _, info = env.step(env.action_space.sample(info["action_mask"]))
    bound = upper_bound(env.unwrapped.network, traffic=env.unwrapped.traffic).value
    assert (info["bound"], info["gap"]) == pytest.approx((bound, 1 - info["credit"] / bound))


def test_local_plan_does_not_fall_silent_among_strong_links():
    net = get_scenario(clusters=12, nodes=4, slots=4, snr_db=60, exponent=3).sample(0)
    suite = [(net, get_pattern("periodic", horizon=16).sample(net, 0))]
    board = score(None, suite, baselines=["local-plan", "edf"], time_limit=0)
    assert board["local-plan"].deadlines_met > 0.2
    assert board["local-plan"].utility > board["edf"].utility


@pytest.mark.parametrize("pattern", ["periodic", "sporadic"])
def test_a_scheduler_refuses_other_traffic_and_other_sizes(pattern):
    net, larger = (get_scenario(name).sample(0) for name in ("small", "paper"))
    traffic, other = (get_pattern(pattern).sample(net, seed) for seed in (0, 1))
    for instance in ((net, other), (larger, get_pattern(pattern).sample(larger, 0))):
        with pytest.raises(InputError, match="made for another instance"):
            score(get_scheduler("priced", net, traffic), [instance], baselines=[])
