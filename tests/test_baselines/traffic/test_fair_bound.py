"""The bound on a fair objective, against HiGHS and against the best policy by brute force."""

import functools
import itertools
import json

import gymnasium
import numpy as np
import pytest

from support import awkward_links, awkward_traffic, most_urgent, outside_data, success_chance
from tdma_baselines import WithBound, dual_function, upper_bound
from tdma_baselines.traffic.bound.tangents import Restricted
from tdma_gym import InputError, Instance, Network, Traffic, get_pattern, get_scenario


def roots(x):
    """Return the mean root of the delivery ratios, and its gradient."""
    return np.sqrt(x).mean(), 0.5 / np.sqrt(x) / len(x)


def two_worst(x):
    """Return an objective on the two worst nodes, and its gradient. It has corners and is < 0."""
    worst = np.isin(np.arange(len(x)), np.argsort(x)[:2])
    return x[worst].sum() - 3, worst.astype(float)


def tiny(seed):
    """Return an instance with six packets and a fair objective. From seed 20 on it has links."""
    net, traffic = awkward_traffic(seed, packets=6)
    traffic = traffic.replace(weight=traffic.weight + (np.arange(traffic.packets) == 0))
    net = net.replace(weights=np.maximum(net.weights, np.arange(net.nodes) == traffic.node[0]))
    targets = np.random.default_rng(seed).uniform(0.2, 1, net.nodes)
    objective = ["proportional", "worst-node", {"targets": targets}, roots, two_worst][seed % 5]
    return Instance(net, traffic, objective, awkward_links(net, seed) if seed >= 20 else None)


def best_mean(instance):
    """Return the best mean value of any policy that knows all releases, by plain recursion."""
    net, traffic = instance.net, instance.traffic

    @functools.cache
    def best_from(slot, arrived):
        if slot == traffic.horizon:
            return float(instance.objective.value(instance.shares(np.array([*arrived], int))))
        heads = {node: most_urgent(traffic, node, slot, arrived) for node in range(net.nodes)}
        ready = [[n for n in row if heads.get(n) is not None] + [None] for row in net.candidates]
        means, links = [], instance.links
        now = net.replace(snr=links.snr[slot % len(links.snr)]) if links else net
        for choice in itertools.product(*ready):
            senders = [node for node in choice if node is not None]
            chances = np.array([success_chance(now, node, senders) for node in senders])
            means.append(0)
            for fate in itertools.product([False, True], repeat=len(senders)):
                after = arrived | {heads[node] for node in itertools.compress(senders, fate)}
                means[-1] += np.where(fate, chances, 1 - chances).prod() * best_from(
                    slot + 1, after
                )
        return max(means)

    return best_from(0, frozenset())


def test_the_reference_bounds():
    lines = outside_data("reference_open.jsonl").read_text().splitlines()
    records = [r for r in map(json.loads, lines) if r["objective"] != "total" and "links" not in r]
    assert records
    for record in records:
        net = Network(record["snr"], record["cluster"])
        traffic = Traffic(*zip(*record["packets"], strict=True))
        bound = upper_bound(net, traffic=traffic, objective=record["objective"]).value
        assert 1 - 1e-5 <= bound / record["lp_bound"] <= 1.003, record["name"]
        if "optimum" in record:
            instance = Instance(net, traffic, record["objective"])
            assert best_mean(instance) == pytest.approx(record["optimum"])


@pytest.mark.parametrize("seed", range(30))
def test_no_policy_and_no_episode_is_above_the_bound(seed):
    instance = tiny(seed)
    net, problem = instance.net, {"traffic": instance.traffic, "objective": instance.objective}
    problem["links"] = instance.links
    bound, optimum = upper_bound(net, **problem), best_mean(instance)
    assert (
        optimum - 1e-12
        <= bound.value
        <= instance.objective.value(
            instance.offered / np.where(instance.offered, instance.offered, np.nan)
        )
        + 1e-6
    )
    assert dual_function(net, bound.prices, bound.blocks, **problem) == pytest.approx(bound.value)
    rng = np.random.default_rng(seed)
    for scale in (0.01, 1):
        any_prices = abs(bound.prices + scale * rng.normal(size=len(bound.prices)))
        assert dual_function(net, any_prices, **problem) >= optimum

    envs = WithBound(gymnasium.make_vec("TDMATraffic-v0", 300, instance=instance))
    envs.reset(seed=seed), envs.action_space.seed(seed)
    for _ in range(instance.traffic.horizon):
        info = envs.step(envs.action_space.sample())[4]
    assert info["credit"].max() <= bound.value
    nothing = instance.objective.value(instance.shares(np.array([], int)))
    if bound.value > nothing + 1e-6:
        gaps = (bound.value - info["credit"]) / (bound.value - nothing)
        np.testing.assert_allclose(info["gap"], gaps)
    luck = info["objective"] - info["credit"]
    assert abs(luck.mean()) <= 4 * luck.std() / 300**0.5 + 0.01


@pytest.mark.parametrize("seed", range(10))
def test_a_plane_lies_above_the_objective_whatever_its_slopes(seed):
    objective, rng = Restricted(tiny(seed)), np.random.default_rng(seed)
    grid = np.array([*itertools.product(np.linspace(0, 1, 9), repeat=min(objective.nodes, 4))])
    shares = np.resize(grid.T, (objective.nodes, len(grid))).T
    for scale in (0, 0.1, 1, 10):
        slopes = scale * rng.random(objective.nodes)
        assert (
            objective.intercept(slopes) >= (objective.value(shares) - shares @ slopes).max() - 1e-12
        )


@pytest.mark.parametrize("name", ["proportional", "worst-node"])
def test_a_users_function_gets_the_bound_of_the_same_named_one(name):
    def proportional(x):
        mean = np.exp(np.log(x + 0.01).mean())
        return mean - 0.01, mean / len(x) / (x + 0.01)

    own = {"proportional": proportional, "worst-node": (min, lambda x: np.eye(len(x))[x.argmin()])}
    net = get_scenario("near").sample(1)
    traffic = get_pattern("periodic", whole_lives=True).sample(net, 1)
    named, mine = (upper_bound(net, traffic=traffic, objective=one) for one in (name, own[name]))
    assert mine.value == pytest.approx(named.value, rel=0.003)
    assert (mine.slopes.shape, mine.prices[-20:].tolist()) == ((20,), mine.slopes.tolist())


@pytest.mark.parametrize(
    "objective",
    [
        (lambda x: (x**2).sum(), lambda x: 2 * x),
        (max, lambda x: np.eye(len(x))[x.argmax()]),
        (np.prod, lambda x: x.prod() / x),
        (lambda x: (x >= 0.9).mean(), np.zeros_like),
        (lambda x: np.tanh(8 * x - 4).sum(), lambda x: 8 / np.cosh(8 * x - 4) ** 2),
        (lambda x: np.sqrt(x + 0.1).sum(), lambda x: 0.55 / np.sqrt(x + 0.1)),  # a wrong gradient
    ],
)
def test_a_function_that_is_not_concave_gets_no_bound(objective):
    net = get_scenario("small").sample(0)
    traffic = get_pattern("periodic", horizon=12).sample(net, 0)
    with pytest.raises(InputError, match="not concave"):
        upper_bound(net, traffic=traffic, objective=objective)


def test_a_spike_that_no_probe_finds_is_caught_in_the_episode_that_reaches_it():
    def spiked(x):
        return x.sum() + 5 * (x[0] == 1 / 7), np.ones_like(x)

    traffic = Traffic([0] * 7, range(7), range(1, 8))
    instance = Instance(Network([[1e30]], [0]), traffic, spiked)
    env = WithBound(gymnasium.make("TDMATraffic-v0", instance=instance))
    env.reset(seed=0)
    for slot in range(6):
        env.step([slot == 0] * np.ones(1, int))
    with pytest.raises(InputError, match="not concave"):
        env.step([0])


@pytest.mark.parametrize("alpha", [2, 5, 8])
def test_a_steep_function_is_never_bounded_above_full_delivery(alpha):
    def alpha_fair(x):
        return ((x + 0.01) ** (1 - alpha)).sum() / (1 - alpha), (x + 0.01) ** -alpha

    net = get_scenario("near").sample(0)
    problem = {"traffic": get_pattern(horizon=16).sample(net, 0), "objective": alpha_fair}
    bound = upper_bound(net, **problem)
    assert bound.value <= alpha_fair(np.ones(net.nodes))[0]
    assert dual_function(net, bound.prices, bound.blocks, **problem) == pytest.approx(bound.value)


def test_a_bound_with_no_time_still_holds():
    net = get_scenario("near").sample(0)
    problem = {"traffic": get_pattern("periodic").sample(net, 0), "objective": "worst-node"}
    hurried = upper_bound(net, 0, **problem)
    assert upper_bound(net, **problem).value <= hurried.value <= 1 + 1e-9
    assert dual_function(net, hurried.prices, hurried.blocks, **problem) <= hurried.value + 1e-9


def test_refusals():
    net, traffic = Network([[9.0]], [0]), Traffic([0], [0], [2])
    with pytest.raises(InputError, match="needs traffic"):
        upper_bound(net, objective="worst-node")
    with pytest.raises(InputError, match="2 prices and then 1"):
        dual_function(net, [0, 0], traffic=traffic, objective="worst-node")
    with pytest.raises(InputError, match="slopes must be"):
        dual_function(net, [0, 0, -1], traffic=traffic, objective="worst-node")


@pytest.mark.parametrize(("scenario", "seed"), [("near", 3), ("paper", 0), ("paper", 2)])
def test_a_users_function_is_bounded_as_tightly_as_ours(scenario, seed):
    def geometric(x):
        mean = np.exp(np.log(x + 0.01).mean())
        return mean - 0.01, mean / (x + 0.01) / len(x)

    net = get_scenario(scenario).sample(seed)
    traffic = get_pattern("periodic", horizon=240, whole_lives=True, weights=(1,)).sample(net, seed)
    ours, theirs = (
        upper_bound(net, traffic=traffic, objective=one).value
        for one in ("proportional", geometric)
    )
    assert theirs == pytest.approx(ours, rel=0.003)
