"""On one network, each node's figures must be sound, also when most slots are quiet."""

import csv
import io
import json

import numpy as np
import pytest
from scipy import stats

from support import cli, outside_data
from tdma_baselines import Player, Scoreboard, dual_function, load_suite, score, solve, upper_bound
from tdma_baselines.scoring import statistics, stopwatch
from tdma_baselines.scoring.policies import batched
from tdma_baselines.search.deadline import Deadline
from tdma_baselines.traffic.schedulers import SCHEDULERS, EarliestDeadline
from tdma_gym import InputError, Network, Traffic, get_scenario, read_network, write_network

THETA = 10**0.482


def lone_nodes(*chances):
    """Return a network of one cluster, whose nodes get through with these chances."""
    snr = [[-THETA / np.log(chance)] for chance in chances]
    return Network(snr, [0] * len(chances), node_ids=[f"n{i}" for i in range(len(chances))])


def first_holder(obs, mask):
    """In each cluster, send from the first node that holds a packet."""
    return [int(row[1:].argmax()) + 1 for row in mask]


NET = lone_nodes(0.9, 0.5, 0.99)
# One try for the first and the last node, and two for the second.
QUIET = Traffic([0, 1, 2], [40, 700, 3000], [41, 702, 3001], horizon=3100, announced=True)
TRUE_RATIOS = [0.9, 0.75, 0.99]


@pytest.mark.parametrize("method", ["edf", "priced", "local-plan"])
def test_each_delivery_ratio_is_known_to_two_points(method):
    board = score(None, (NET, QUIET), baselines=[method], time_limit=np.inf)
    row = board[method]
    assert [node.node for node in row.nodes] == ["n0", "n1", "n2"]
    for node, truth in zip(row.nodes, TRUE_RATIOS, strict=True):
        assert node.margin <= 0.02
        assert node.deadlines_met == pytest.approx(truth, abs=0.03)
    assert row.nodes[1].delay == pytest.approx((0.5 + 2 * 0.25) / 0.75, abs=0.05)
    assert (row.worst_node, row.worst_node_met) == ("n1", row.nodes[1].deadlines_met)
    assert row.worst_node_interval[0] < 0.75 < row.worst_node_interval[1]
    assert "n1" in str(board)
    assert "known to 2 points." in str(board)


def test_the_nodes_figures_are_saved(tmp_path):
    board = score(None, (NET, QUIET), baselines=["edf"], episodes=5)
    assert "only with more episodes" in str(board)
    board.save(tmp_path / "scores.json")
    assert Scoreboard.load(tmp_path / "scores.json").rows == board.rows
    (row,) = json.loads(board.to_json())["rows"]
    assert [node["packets"] for node in row["nodes"]] == [5, 5, 5]
    assert next(csv.DictReader(io.StringIO(board.to_csv())))["worst_node"] == row["worst_node"]


def test_the_limits_of_a_ratio_are_clopper_and_pearsons():
    for hits, trials in [(0, 10), (1, 1), (7, 10), (183, 183)]:
        exact = stats.binomtest(hits, trials).proportion_ci()
        ours = statistics.ratio_interval(np.array([hits / trials]), np.array([trials]))
        assert np.ravel(ours) == pytest.approx(exact)


def test_the_least_of_many_equal_ratios_is_covered():
    measured = np.random.default_rng(0).binomial(400, 0.8, (200, 50)) / 400
    intervals = [statistics.least_ratio_interval(one, np.full(50, 400)) for one in measured]
    assert np.mean([low <= 0.8 <= high for low, high in intervals]) >= 0.95


def test_packets_that_fail_together_count_as_one():
    all_or_none = np.random.default_rng(0).integers(2, size=(300, 1)).astype(float)
    assert statistics.independent_trials(all_or_none, np.array([50])) == pytest.approx(
        300, rel=0.03
    )


def test_skipping_changes_no_score(monkeypatch):
    net = get_scenario("small").sample(0)
    release = np.arange(net.nodes) % 3 * 40 + 20
    pair = net, Traffic(range(net.nodes), release, release + 6, horizon=150, announced=True)
    methods = ["max-weight", "priced", "fixed", "edf", "local-plan"]
    policies = {"central": "ppo-traffic", "local": "ppo-local"}

    def utilities():
        board = score(policies, pair, baselines=methods, episodes=3, time_limit=np.inf)
        return {row.name: row.utility for row in board.rows}

    skipping = utilities()
    monkeypatch.setattr(batched, "has_long_pauses", lambda traffic: False)
    assert skipping == pytest.approx(utilities())


def test_a_function_is_asked_in_every_slot_unless_it_says_otherwise():
    calls = []

    def counted(obs, mask):
        calls.append(obs["held"].any())
        return first_holder(obs, mask)

    plain = score(counted, (NET, QUIET), baselines=[], episodes=2)
    assert len(calls) == 2 * 3100
    assert "skip_quiet" in str(plain)
    busy = sum(calls)
    calls.clear()
    player = Player(counted, env_kwargs={"skip_quiet": True})
    brief = score(player, (NET, QUIET), baselines=[], episodes=2)
    assert len(calls) == busy + 2
    assert brief.rows[0].nodes == plain.rows[0].nodes


def test_priced_does_not_put_off_packets_with_long_lives():
    net = get_scenario("small", snr_db=40).sample(0)
    traffic = Traffic(range(net.nodes), 0, 500, announced=True)
    row = score(None, (net, traffic), baselines=["priced"], episodes=4, time_limit=2)["priced"]
    assert max(node.delay for node in row.nodes) < 50


def test_a_late_clock_costs_nothing():
    class Counting:
        rows = 0

        def act_on_batch(self, observations):
            self.rows += len(observations["held"])
            return observations["held"].argmax(axis=1)[:, None] + 1

    late, policy = Traffic([0, 2], [845_120, 845_130], [845_121, 845_131]), Counting()
    board = score(policy, (NET, late), baselines=[], episodes=50)
    assert policy.rows == 100
    assert board.rows[0].deadlines_met > 0.8
    bound = upper_bound(NET, traffic=late)
    assert bound.value == pytest.approx(0.9 + 0.99, rel=1e-2)
    assert dual_function(NET, bound.prices, traffic=late) == pytest.approx(bound.value)


def test_a_method_that_cannot_finish_an_episode_is_left_out(tmp_path, monkeypatch):
    def timed(self, decisions, decide, *arguments):
        if "Random" in type(decide).__name__:
            self.cutoff = Deadline(0)
        return time(self, decisions, decide, *arguments)

    time = stopwatch.Stopwatch.time
    monkeypatch.setattr(stopwatch.Stopwatch, "time", timed)
    write_network(tmp_path / "net.json", NET)
    text = cli("traffic", tmp_path / "net.json", "--time-limit=0", "--show=random")
    assert "random: left out" in text
    assert "\nedf " in text
    with pytest.raises(InputError, match="no episode ended in time"):
        score(None, (NET, QUIET), baselines=["random"])


def test_times_are_of_decisions_made_alone_or_say_otherwise():
    alone = score("ppo-traffic", "paper-periodic", count=3, baselines=["edf"])
    assert not any(row.batched for row in alone.rows)
    assert "batched" not in str(alone)
    for suite, policy in [("paper-retry", "ppo-traffic"), ("paper", "ppo")]:
        together = score(policy, suite, count=3, baselines=[])
        assert together[policy].batched
        assert " batched" in str(together)
    watch = stopwatch.Stopwatch()
    watch.alone, watch.batched = stopwatch.Tally(6.0, 2), stopwatch.Tally(1.0, 100)
    assert stopwatch.decision_time([watch]) == (3.0, False)


def test_a_measure_that_was_not_taken_is_absent():
    board = score(None, "paper-periodic", count=2, baselines=["edf"])
    assert (board["edf"].gap_to_optimum, board["edf"].solved) == (None, None)
    assert next(csv.DictReader(io.StringIO(board.to_csv())))["gap_to_optimum"] == ""
    assert json.loads(board.to_json())["references"][0][0] is None
    assert load_suite("paper-periodic").references[0].best is None
    row = score(None, "paper-retry", count=2, baselines=["edf"])["edf"]
    assert row.gap_to_optimum < row.gap_to_bound


def test_a_fraction_is_never_rounded_to_all():
    traffic = Traffic([0] * 4000, [0, *range(3999)], [1, *range(1, 4000)])
    board = score(None, (Network([[1e30]], [0]), traffic), baselines=["edf"], episodes=1)
    assert board["edf"].deadlines_met == 3999 / 4000
    assert "100.0 " not in str(board).partition("\nedf")[2].partition("\n")[0]


@pytest.mark.parametrize("seconds", [0, 0.02, 0.1, 0.3])
def test_no_bound_is_above_all_the_worth(seconds):
    net = read_network(outside_data("deployments/intel_lab.txt"), clusters=4)
    traffic = Traffic(np.arange(50), np.zeros(50, int), np.full(50, 100), horizon=3100)
    assert upper_bound(net, seconds, traffic=traffic).value <= 50
    busy = Traffic(np.arange(500) % 50, np.arange(500), np.arange(500) + 100)
    assert upper_bound(net, seconds, traffic=busy).value <= 500


def test_no_bound_on_a_frame_is_above_all_the_weight():
    snr = np.full((10, 4), 1e-3)
    cluster = [0, 0, 0, 0, 1, 1, 1, 1, 2, 3]  # the first prices let the last two send in every slot
    snr[range(10), cluster] = 1e4
    assert solve(Network(snr, cluster), "lagrangian", max_iterations=1).bound <= 10


def test_the_key_says_that_the_packets_repeat():
    hidden = QUIET.replace(announced=False)
    player = Player(first_holder, env_kwargs={"skip_quiet": True})
    text = str(score(player, (NET, hidden), baselines=[], episodes=2))
    assert "the same packets" in text
    assert "could learn what is hidden" in text
    assert "could learn" not in str(score(player, (NET, QUIET), baselines=[], episodes=2))


def test_of_traffic_too_long_for_the_limit_the_first_part_is_played(tmp_path):
    write_network(tmp_path / "net.json", NET)
    options = ["--pattern-option=periods=1", "--horizon=100000", "--time-limit=0", "--json"]
    stored = json.loads(cli("traffic", tmp_path / "net.json", *options))
    assert "only the first 1,440 of 300,000 packets" in stored["settings"]["notes"][-1]
    assert [node["packets"] for node in stored["rows"][0]["nodes"]] == [480] * 3


def test_a_short_cut_is_not_given_the_time_of_the_full_method(monkeypatch):
    rounds = []

    class Tiring(EarliestDeadline):
        aid = property(lambda self: "a short cut" if rounds else "")

        def choose(self, queues):
            rounds.append(1)
            return super().choose(queues)

    monkeypatch.setitem(SCHEDULERS, "edf", Tiring)
    row = score(None, (NET, Traffic([0], [0], [3])), baselines=["edf"], time_limit=np.inf)["edf"]
    assert (row.aid, row.batched) == ("a short cut", True)
