"""Scoreboards, reference schedulers and commands under a fair objective."""

import json

import gymnasium
import numpy as np
import pytest

from support import EXAMPLES, cli
from tdma_baselines import (
    PerAgent,
    Scoreboard,
    WithBound,
    get_scheduler,
    load_suite,
    score,
    upper_bound,
)
from tdma_gym import InputError, Instance, Network, Traffic, get_pattern, get_scenario

NET = get_scenario("near", clusters=2).sample(0)
TRAFFIC = get_pattern("periodic", periods=[2, 4], whole_lives=True).sample(NET, 0)


def test_figures_on_perfect_links_by_hand():
    """Two nodes want the same four slots. Node 1's packets are worth three times as much."""
    traffic = Traffic([0, 1] * 4, np.repeat(range(4), 2), np.repeat(range(1, 5), 2), [1, 3] * 4)
    instance = Instance(Network([[1e30]] * 2, [0, 0]), traffic.replace(announced=True))
    board = score(None, instance, objective="worst-node", episodes=2)
    rows = {row.name: (row.utility, row.throughput, row.gap_to_bound) for row in board.rows}
    assert rows["max-weight"] == rows["priced-total"] == pytest.approx((0, 0.75, 1), abs=0.01)
    assert rows["debt"] == rows["priced"] == pytest.approx((0.5, 0.5, 0), abs=0.01)
    assert "-25.0" in str(board)
    assert "more than 0.5 of" in str(board)


def test_gaps_are_measured_from_delivering_nothing():
    def shifted(by):
        return lambda x: (np.sqrt(x + 0.1).mean() + by, 0.5 / np.sqrt(x + 0.1) / len(x))

    rows = [
        score(None, [(NET, TRAFFIC)], objective=shifted(by), baselines=["debt"], episodes=4)["debt"]
        for by in (0, -7)
    ]
    assert rows[1].utility == pytest.approx(rows[0].utility - 7, abs=1e-3)
    assert rows[1].gap_to_bound == pytest.approx(rows[0].gap_to_bound, abs=2e-3)
    assert rows[1].interval == pytest.approx(rows[0].interval, abs=0.01)


@pytest.mark.parametrize(("suite", "most"), [("near-proportional", 0.03), ("near-worst-node", 0.1)])
def test_the_fair_schedulers_serve_the_nodes_that_max_weight_starves(suite, most):
    board = score("ppo-fair", suite, count=2, baselines=["priced", "debt", "max-weight"])
    assert max(board[name].gap_to_bound for name in ("priced", "ppo-fair")) < most
    assert board["debt"].worst_node_met > board["max-weight"].worst_node_met + 0.1


@pytest.mark.parametrize("power", [0, 1e-3])
def test_a_node_that_is_not_heard_leaves_nothing_to_gain(power):
    net = NET.replace(
        snr=NET.snr * np.where(np.arange(NET.nodes) == 3, power / NET.snr[3, 0], 1)[:, None]
    )
    board = score(None, [(net, TRAFFIC)], objective="worst-node", baselines=["debt"], episodes=1)
    assert board["debt"].gap_to_bound == 0
    assert "cannot reach its sink" in str(board)
    assert upper_bound(net.replace(weights=np.arange(NET.nodes) == 3), traffic=TRAFFIC).value < 1e-9


def test_scaled_rewards_add_up_to_one_less_the_gap_on_perfect_links():
    net, traffic = Network([[1e30]] * 2, [0, 0]), Traffic([0, 1], [0, 0], [2, 2])
    instance = Instance(net, traffic, lambda x: (x.sum() - 7, np.ones_like(x)))
    one = WithBound(gymnasium.make("TDMATraffic-v0", instance=instance), scale_reward=True)
    many = WithBound(gymnasium.make_vec("TDMATraffic-v0", 1, instance=instance), scale_reward=True)
    one.reset(), many.reset()
    assert one.step([1])[1] + one.step([0])[1] == pytest.approx(0.5)
    assert many.step([[1]])[1] + many.step([[0]])[1] == pytest.approx(0.5)


def test_the_two_suites_have_the_same_instances():
    one, other = load_suite("near-proportional"), load_suite("near-worst-node")
    assert (one.checksum[:12], other.checksum[:12]) == ("e212ea3e43ac", "e90c10af521c")
    assert one.traffics == other.traffics
    assert (len(one.instances), {traffic.horizon for traffic in one.traffics}) == (100, {240})
    assert all(min(traffic.deadline - traffic.release) >= 2 for traffic in one.traffics)


@pytest.mark.parametrize("pattern", ["periodic", "sporadic"])
@pytest.mark.parametrize("name", ["debt", "priced"])
def test_targets_move_the_delivery_ratios(name, pattern):
    net = Network([[1e30]] * 2, [0, 0])
    busy = {"periodic": {"periods": 1}, "sporadic": {"chance": (1, 1), "life": (1, 1)}}[pattern]
    traffic = get_pattern(pattern, horizon=40, **busy).sample(net, 0)
    objective = {"name": "worst-node", "targets": [0.25, 0.75]}
    env = gymnasium.make("TDMATraffic-v0", network=net, traffic=traffic, objective=objective)
    scheduler = get_scheduler(name, net, traffic)
    observation, _ = env.reset()
    for _ in range(40):
        observation, *_, info = env.step(scheduler(observation))
    assert info["delivered"].tolist() == [10, 30]


@pytest.mark.parametrize("announced", [True, False])
def test_a_node_with_one_packet_is_served_beside_one_that_lags(announced):
    net = Network([[2, 0], [1e4, 0]] + [[0, 1e4]] * 6, [0, 0] + [1] * 6)
    packets = [(0, slot, slot + 1) for slot in range(240)] + [(1, 200, 204)]
    packets += [(node, slot, slot + 8) for node in range(2, 8) for slot in range(0, 240, 8)]
    traffic = Traffic(*zip(*packets, strict=True), announced=announced)
    board = score(
        "ppo-fair", (net, traffic), objective="worst-node", baselines=["debt", "priced"], episodes=1
    )
    assert max(row.gap_to_bound for row in board.rows) < 0.03


def test_every_kind_of_policy_sees_progress_and_the_board_is_stored_whole(tmp_path):
    def neediest(view):
        behind = view["progress"].reshape(*view["held"].shape, 6)[..., 1]
        return np.where(view["held"] > 0, behind, -1).reshape(-1, 5).argmax(1) + 1

    policies = {"central": neediest, "agents": PerAgent(neediest)}
    suite = [Instance(NET, TRAFFIC, {"targets": target}) for target in (1, 0.5, 0.8)]
    board = score(policies, suite, baselines=[])
    assert board["central"].utility == board["agents"].utility
    board.save(tmp_path / "scores.json")
    assert str(Scoreboard.load(tmp_path / "scores.json")) == str(board)
    steps = [patch for axes in board.plot().axes for patch in axes.patches]
    assert [len(step.get_data().values) for step in steps] == [3 * NET.nodes] * 2


def test_the_commands():
    file = [EXAMPLES / "office.csv", "--clusters=3", "--horizon=16", "--episodes=1", "--json"]
    rows = json.loads(cli("traffic", *file, "--objective=worst-node", "--target=0.5"))
    assert rows["objective"] == "worst-node with the target 0.5"
    assert "debt" in rows["runs"]
    assert 1 < rows["references"][0][1] <= 2.001
    assert "is for --objective worst-node" in cli("traffic", *file, "--target=0.5", fails=True)
    assert "(0, 1]" in cli("traffic", *file, "--objective=worst-node", "--target=99", fails=True)


@pytest.mark.parametrize(
    ("suite", "objective", "cause"),
    [
        ("paper", "worst-node", "needs traffic"),
        ([Instance(NET, TRAFFIC, "proportional")], "worst-node", "another objective"),
        ([Instance(NET, TRAFFIC, "proportional"), (NET, TRAFFIC)], None, "different objectives"),
        ([Instance(NET, TRAFFIC, (f, np.ones_like)) for f in (sum, np.sum)], None, "different"),
        ([(NET, TRAFFIC.subset(TRAFFIC.node < 0))], "worst-node", "no packet"),
    ],
)
def test_refusals(suite, objective, cause):
    with pytest.raises(InputError, match=cause):
        score(None, suite, objective=objective)
