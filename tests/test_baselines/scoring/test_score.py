import csv
import dataclasses
import json

import numpy as np
import pytest
from scipy import stats

from support import awkward_network, brute_force
from tdma_baselines import Scoreboard, load_suite, score, solve
from tdma_baselines.scoring import suites
from tdma_baselines.scoring.frames import suites as references
from tdma_gym import SCENARIOS, InputError, get_scenario

QUICK = {"suite": "small", "count": 20, "baselines": []}


def in_order(net):
    return net.candidates.T


@pytest.mark.parametrize(
    "policy",
    [
        lambda net: net.candidates.T,
        lambda anything: anything.candidates.T,
        lambda obs: obs["candidates"][::6].argmax(),
        lambda anything: anything["candidates"][::6].argmax(),
        lambda obs, info: info["action_mask"].argmax(),
        lambda obs, mask: mask.argmax(),
        lambda obs: obs["free"].reshape(3, 4).argmax(axis=1),
        f"{__name__}:in_order",
    ],
)
def test_every_kind_of_policy_gets_the_same_score(policy):
    nets = load_suite("small").networks[:20]
    (row,) = score(policy, **QUICK).rows
    assert row.utility == pytest.approx(np.mean([net.utility(in_order(net)) for net in nets]))
    assert row.illegal_actions == 0


def test_files_of_schedules(tmp_path):
    schedules = np.array([in_order(net) for net in load_suite("small").networks[:20]])
    np.save(tmp_path / "made.npy", schedules)
    lines = [f"{n},{w},{node}" for (n, w, _), node in np.ndenumerate(schedules) if node >= 0]
    (tmp_path / "made.csv").write_text("\n".join(["network,slot,node", *lines]))
    board = score(
        {"a": tmp_path / "made.npy", "b": str(tmp_path / "made.csv"), "c": in_order}, **QUICK
    )
    assert board["a"].utility == board["b"].utility == board["c"].utility
    assert board["a"].seconds is None
    with pytest.raises(InputError, match="20 schedules, for 1000 networks"):
        score(tmp_path / "made.npy", "small")


def test_illegal_actions_are_counted_and_infeasible_schedules_refused():
    assert score(lambda obs: 0, **QUICK).rows[0].illegal_actions == 20 * 9
    with pytest.raises(InputError, match="cheat: network 0: infeasible"):
        score({"cheat": lambda net: np.tile(net.candidates[:, 0], (4, 1))}, **QUICK)
    with pytest.raises(InputError, match=r"\(6, 4\).*\(4, 3\)"):
        score(lambda net: np.zeros((6, 4), int), **QUICK)


def test_gaps_on_own_networks_match_brute_force():
    nets = [net for net in map(awkward_network, range(30)) if brute_force(net) > 0.01]
    gaps = np.array([1 - net.utility(in_order(net)) / brute_force(net) for net in nets])
    board = score({"mine": in_order, "acting": lambda obs: 0}, nets, baselines=["optimal"])
    row = board["mine"]
    assert board.gaps("mine")[0] == pytest.approx(gaps, abs=1e-8)
    assert board["acting"].utility == pytest.approx(row.utility)
    assert (row.worst_gap, row.solved) == pytest.approx((gaps.max(), np.mean(gaps < 1e-8)))
    assert row.gap_to_bound >= row.gap_to_optimum
    assert board["optimal"].difference == pytest.approx(-gaps.mean())


def test_seeds_are_aggregated():
    members = [lambda net, m=method: solve(net, m) for method in ("greedy", "random")]
    board = score({"both": members, "a": members[0], "b": members[1]}, **QUICK)
    means = [board[name].gap_to_optimum for name in "ab"]
    assert board["both"].gap_to_optimum == pytest.approx(np.mean(means))
    assert board["both"].seed_spread == pytest.approx(np.std(means, ddof=1))
    assert np.ptp(board["both"].interval) > abs(means[0] - means[1]) / 2


def test_every_form_of_output(tmp_path):
    board = score({"=a|[red]": in_order}, "small", count=10, draws=200, clock_error=40)
    assert 0 < board["optimal"].simulated < board["optimal"].throughput
    for suffix in ("json", "csv", "md", "png"):
        board.save(tmp_path / f"scores.{suffix}")
    assert Scoreboard.load(tmp_path / "scores.json").rows == board.rows
    rows = list(csv.DictReader((tmp_path / "scores.csv").read_text().splitlines()))
    assert [float(row["throughput"]) for row in rows] == [row.throughput for row in board.rows]
    assert r"| =a\|[red] |" in (tmp_path / "scores.md").read_text()
    assert "=a|[red]" in str(board)
    assert "<td>=a|[red]</td>" in board._repr_html_()
    assert "<b>" not in score({"<b>": in_order}, **QUICK)._repr_html_()
    assert "the first 10 of 1,000" in str(board)
    assert len(board.plot().axes[0].lines) == len(board.rows)


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"version": 99}, "upgrade"), ({"runs": 3}, "damaged"), ({"weight": [1]}, "rectangular")],
)
def test_damaged_scores_are_refused(tmp_path, change, cause):
    document = json.loads(score(in_order, **QUICK).to_json())
    (tmp_path / "scores.json").write_text(json.dumps(document | change))
    with pytest.raises(InputError, match=cause):
        Scoreboard.load(tmp_path / "scores.json")


def test_a_score_above_its_bound_is_never_reported():
    suite = load_suite("small")
    wrong = [known._replace(best=known.best / 2) for known in suite.references]
    with pytest.raises(RuntimeError, match="the bound is wrong"):
        score(in_order, dataclasses.replace(suite, references=wrong), count=3)


FROZEN = {
    "small": "527d25a8f505",
    "paper": "49ca178eaaca",
    "paper-tight": "56486871d656",
    "near": "4ec9879c6c80",
    "medium": "3c0c2df5eba4",
    "bluetooth": "dcff4639ef24",
    "large": "57a029ead103",
}


def test_the_suites_are_frozen():
    assert {name: load_suite(name).checksum[:12] for name in SCENARIOS} == FROZEN
    nets = load_suite("paper-v1").networks
    offsets = np.ravel([net.node_positions - net.sink_positions[net.cluster] for net in nets])
    assert stats.kstest(offsets, stats.norm(0, get_scenario("paper").spread).cdf).pvalue > 0.01


@pytest.mark.parametrize("name", [name for name in SCENARIOS if name != "large"])
def test_stored_optima_can_be_recomputed(name):
    assert suites.verify_suite(name, jobs=1, count=2 if name == "bluetooth" else 50) == []


def test_building_verifying_and_damaging_a_suite(tmp_path, monkeypatch):
    monkeypatch.setitem(suites.SIZES, "medium", 2)
    monkeypatch.setattr(references, "_SECONDS_TO_BUILD", 0)  # so that certificates are needed
    monkeypatch.setattr(suites, "FOLDER", tmp_path)
    monkeypatch.setattr(suites, "_load", suites._load.__wrapped__)
    path = suites.build_suite("medium", tmp_path, jobs=1)
    content = {
        k: v for k, v in json.loads(path.read_text()).items() if k not in ("format", "version")
    }
    built = load_suite("medium")
    assert content["certificates"]
    assert suites.verify_suite("medium", jobs=1) == []
    content["bound"][1] *= 0.999
    references.FORMAT.write(path, content)
    with pytest.raises(InputError, match="checksum"):
        load_suite("medium")
    references.FORMAT.write(path, content | {"checksum": suites.checksum(built, content)})
    (fault,) = suites.verify_suite("medium", jobs=1)
    assert "network 1" in fault
