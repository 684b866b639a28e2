import json
import signal

import numpy as np
import pytest

from support import EXAMPLES, cli, outside_data
from tdma_baselines import load_suite
from tdma_baselines.frames.solvers import methods
from tdma_gym import read_network

OFFICE = [EXAMPLES / "office.csv", "--clusters", 3]


def test_solve_prints_the_files_own_ids(tmp_path):
    (tmp_path / "site.csv").write_text("id,x,y\ns,0,0\n[red],3,0\n007,5,1\nt,9,0\n=1+1,7,2\n")
    text = cli("solve", tmp_path / "site.csv", "--sinks", "s,t", "--noise-dbm", -90, "--simulate")
    for expected in ("[red] (", "007 (", "=1+1 (", "noise -90 dBm", "proved optimal", "Simulated"):
        assert expected in text


def test_a_solved_schedule_can_be_scored(tmp_path):
    report = json.loads(cli("solve", *OFFICE, "--json", "--out", tmp_path / "plan.csv"))
    assert report["random_utility"] < report["utility"] <= report["bound"]
    (tmp_path / "plan.json").write_text(json.dumps(report))
    cli("convert", OFFICE[0], tmp_path / "net.json", *OFFICE[1:])
    plans = [tmp_path / "plan.csv", tmp_path / "plan.json"]
    scored = cli("evaluate", *plans, "--network", tmp_path / "net.json", "--json", "--jobs", 1)
    rows = {row["name"]: row for row in json.loads(scored)["rows"]}
    assert [rows[str(plan)]["utility"] for plan in plans] == [report["utility"]] * 2


def test_a_heuristic_is_shown_against_the_dual_bound():
    report = json.loads(cli("solve", *OFFICE, "--json", "--method", "greedy"))
    assert report["bound_kind"] == "dual"
    assert report["gap"] == pytest.approx(1 - report["utility"] / report["bound"])


def test_ctrl_c_while_bounding_keeps_the_schedule(tmp_path, monkeypatch):
    bound = methods.tightest_bound
    monkeypatch.setattr(
        methods, "tightest_bound", lambda *a: signal.raise_signal(signal.SIGINT) or bound(*a)
    )
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    text = cli("solve", *OFFICE, "--method", "greedy", "--out", tmp_path / "plan.csv")
    signal.signal(signal.SIGINT, before)
    assert "stopped by interrupt" in text
    assert len((tmp_path / "plan.csv").read_text().splitlines()) == 16


def test_the_intel_lab_is_certified_within_one_percent():
    path = outside_data("deployments/intel_lab.txt")
    report = json.loads(cli("solve", path, "--clusters", 6, "--json"))
    assert 0.99 * report["bound"] <= report["utility"] <= report["bound"]
    placed = [node for slot in report["schedule"] for node in slot if node] + report["sinks"]
    assert sorted(map(int, placed)) == list(range(1, 55))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "clusters", "radios"),
    [
        ("iotlab_grenoble.csv", 25, 250),
        ("iotlab_strasbourg.csv", 20, 240),
        ("grenoble.k7.gz", 6, 50),
    ],
)
def test_public_deployments(name, clusters, radios):
    options = [
        outside_data(f"deployments/{name}"),
        "--clusters",
        clusters,
        "--time-limit",
        1,
        "--json",
    ]
    report = json.loads(cli("solve", *options))
    assert len(report["loss"]) + clusters == radios
    assert report["random_utility"] < report["utility"] <= report["bound"]
    rows = json.loads(cli("evaluate", "--baselines", "random", "--network", *options))["rows"]
    assert 0 < rows[0]["gap_to_bound"] < 1


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["solve", "absent.csv"], "absent.csv: No such file"),
        (["solve", EXAMPLES], "directory"),
        (["solve", *OFFICE, "--out", "plan.xlsx"], "must end in"),
        (["solve", *OFFICE, "--out", OFFICE[0]], "would be overwritten"),
        (["solve", *OFFICE, "--time-limit", -1], "time_limit"),
        (["evaluate", f"mine={OFFICE[0]}", "--out", OFFICE[0]], "would be overwritten"),
        (["evaluate", "--clusters", 3], "--network"),
        (["evaluate", "--suite", "huge"], "unknown suite"),
        (["evaluate", "absent_module:policy"], "absent_module"),
        (["evaluate", "--baselines", "none"], "nothing to score"),
        (["evaluate", "--samples", 4], "samples above 1"),
    ],
)
def test_bad_input_gets_one_line(arguments, cause):
    assert cause in cli(*arguments, fails=True)


def test_suites_can_be_exported_and_verified(tmp_path):
    text = cli("suites", "small", "--export", tmp_path, "--verify", "--jobs", 1)
    assert "all 1000 networks verified" in text
    assert read_network(tmp_path / "small-v1" / "0999.json") == load_suite("small").networks[999]


@pytest.mark.slow
def test_reproduce(tmp_path):
    text = cli("reproduce", "--quick", "--out", tmp_path, "--jobs", 1)
    assert "4.824 dB, 1.254 m" in text
    data = {n: json.loads((tmp_path / f"figure-{n}.json").read_text())["values"] for n in "145678"}
    assert all((tmp_path / f"figure-{n}.png").stat().st_size > 10_000 for n in data)
    errors = np.array([data["1"]["random +0 dB"], data["1"]["optimised +0 dB"]])
    assert abs(errors.mean()) < 0.005 < np.mean(data["1"]["random -2 dB"])
    # An independent estimate from 40 networks, as many as the quick mode has.
    estimates = {"optimised 0": 0.60, "random 0": 0.47, "optimised 40": 0.52, "random 40": 0.42}
    for name, expected in estimates.items():
        assert np.mean(data["8"][f"R/2 {name}"]) == pytest.approx(expected, abs=0.03)
