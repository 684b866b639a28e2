"""Saved certificates, the command that rechecks them, and `solve`'s use of pair prices."""

import dataclasses
import json
import math

import numpy as np
import pytest
import safetensors.numpy

from support import EXAMPLES, SAMPLES, awkward_network, brute_force, cli
from tdma_baselines import PairBound, dual_function, pair_bound, solve
from tdma_baselines.frames.pair_bound import read_certificate
from tdma_baselines.frames.solvers import methods
from tdma_baselines.scoring.frames.suites import reference_of
from tdma_gym import InputError, get_scenario, read_network, write_network

OFFICE = [EXAMPLES / "office.csv", "--clusters", 3]
NETWORK = SAMPLES / "network-1.json"
PAIRS = SAMPLES / "certificate-pairs-1.safetensors"


@pytest.fixture
def beyond_reach(monkeypatch):
    """Make `solve` treat small networks as it does the largest."""
    monkeypatch.setattr("tdma_baselines.frames.solvers.solve.solve_small", lambda net: None)
    monkeypatch.setattr("tdma_baselines.frames.bounds.column_generation.MAX_LISTED_COLUMNS", 0)
    monkeypatch.setattr(methods, "EASY", 0)
    monkeypatch.setattr(methods, "REACH", 0)
    monkeypatch.setattr(methods, "SWEEPS", 60)
    monkeypatch.setattr(methods, "tightest_bound", lambda problem, *_: methods.one_by_one(problem))
    monkeypatch.setattr(methods, "anneal", lambda problem, start, *_: start)


@pytest.mark.usefixtures("beyond_reach")
def test_solve_reports_the_tighter_bound_and_both_recheck():
    kinds = set()
    for net in map(awkward_network, range(16)):
        solution = solve(net, time_limit=math.inf)
        relaxation = solution.relaxation
        assert brute_force(net) <= solution.bound + 1e-280
        assert solution.bound == reference_of(solution).bound <= relaxation.value
        assert dual_function(net, relaxation.prices, relaxation.blocks) <= relaxation.value * 1.0001
        assert (solution.pairs is not None) == (solution.bound_kind == "pairs")
        if solution.pairs:
            assert solution.pairs.recheck(net) == solution.bound
        kinds.add(solution.bound_kind)
    assert {"pairs", "interference-free"} <= kinds


@pytest.mark.usefixtures("beyond_reach")
@pytest.mark.parametrize("method", ["optimal", "greedy"])
def test_solve_saves_pair_prices_that_recheck(tmp_path, method):
    proof, plan = tmp_path / "proof.safetensors", tmp_path / "plan.csv"
    saving = ["--certificate", proof, "--out", plan, "--method", method, "--json"]
    report = json.loads(cli("solve", *OFFICE, *saving))
    assert report["bound_kind"] == "pairs"
    text = cli("recheck", OFFICE[0], proof, *OFFICE[1:], "--schedule", plan)
    assert f"above {report['bound']:.10g}" in text
    assert f"within {report['gap']:.3%}" in text


def test_solve_saves_node_prices_that_recheck(tmp_path):
    proof = tmp_path / "proof.safetensors"
    for _ in range(2):  # an older certificate is replaced
        cli("solve", *OFFICE, "--certificate", proof)
    assert "Confirmed" in cli("recheck", OFFICE[0], proof, *OFFICE[1:])
    quieter = ["--threshold-db", 0]
    assert "proves only" in cli("recheck", OFFICE[0], proof, *OFFICE[1:], *quieter, fails=True)
    with pytest.raises(InputError, match="prices on nodes"):
        PairBound.load(proof)


@pytest.mark.parametrize("kind", ["pairs", "dual"])
def test_the_stored_samples_recheck(kind):
    path = SAMPLES / f"certificate-{kind}-1.safetensors"
    optimum = brute_force(read_network(NETWORK))
    assert optimum <= read_certificate(path).value < 1.01 * optimum
    assert "Confirmed" in cli("recheck", NETWORK, path)


def test_a_lowered_claim_is_refused(tmp_path):
    honest = PairBound.load(PAIRS)
    PairBound(0.999 * honest.value, honest.certificate).save(tmp_path / "proof")
    assert "proves only" in cli("recheck", NETWORK, tmp_path / "proof", fails=True)


def test_bad_files_get_one_line(tmp_path):
    data, path = PAIRS.read_bytes(), tmp_path / "proof"
    for content, cause in [
        (b"", "damaged"),
        (data[:-1], "damaged"),
        (data.replace(b'version\\": 1', b'version\\": 9'), "upgrade"),
        (data.replace(b'"cuts"', b'"cats"'), "'cuts' is missing"),
        (safetensors.numpy.save({"weights": np.ones(2)}), "not a tdma-gym-certificate"),
    ]:
        path.write_bytes(content)
        assert cause in cli("recheck", NETWORK, path, fails=True)
    assert "No such file" in cli("recheck", NETWORK, tmp_path / "absent", fails=True)
    write_network(tmp_path / "other.json", get_scenario("small").sample(0))
    assert "does not fit" in cli("recheck", tmp_path / "other.json", PAIRS, fails=True)
    assert "must end in" in cli("solve", *OFFICE, "--certificate", path, fails=True)


@pytest.mark.parametrize("arguments", [{"time_limit": -1}, {"sweeps": -1}, {"sweeps": 1.5}])
def test_bad_arguments_are_named(arguments):
    with pytest.raises(InputError, match=next(iter(arguments))):
        pair_bound(read_network(NETWORK), **arguments)


def test_a_solution_shows_itself_briefly():
    solution = solve(get_scenario("large").sample(0), "random")
    assert repr(solution).startswith(f"Solution(random: utility {solution.utility:.6g}, bound ")
    page = dataclasses.replace(solution, method="<b>")._repr_html_()
    assert "&lt;b&gt;" in page
    assert "10 slots and 25 clusters" in page
    assert (page.count("<tr>"), page.count("<td>")) == (11, 11 * 13)
