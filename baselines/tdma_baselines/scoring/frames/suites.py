"""The optima and bounds of frames: the `SuiteModule` of a suite that is named after a scenario."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tdma_baselines.batch import solve_in_batch, solve_many
from tdma_baselines.bounds.blocks import REACH
from tdma_baselines.oracle import dual_function
from tdma_baselines.scoring import suites
from tdma_baselines.scoring.suites import SUITE, Reference, Suite
from tdma_baselines.search.problem import count_columns, problem_of
from tdma_baselines.solvers.solve import Solution
from tdma_baselines.workers import fan_out
from tdma_gym.files.networks import write_network
from tdma_gym.network import Network

_SECONDS_TO_BUILD = 120


def reference_of(solution: Solution) -> Reference:
    priced = solution.pairs or solution.relaxation
    return Reference(solution.utility, priced.value, solution.optimal)


def suite_of(networks: Sequence[Network], solutions: Sequence[Solution]) -> Suite:
    """A suite of anyone's networks."""
    return Suite("custom", suites.digest_of(networks), networks, [*map(reference_of, solutions)])


def read_suite(name: str) -> Suite:
    with SUITE.reading(suites.suite_path(name)) as content:
        suites.check_checksum(suites.scenario_of(name), content)
        networks = suites.draw_networks(suites.scenario_of(name))
        known = map(Reference, content["best"], content["bound"], content["proved"])
        return Suite(content["id"], content["checksum"], tuple(networks), tuple(known))


def export_suite(name: str, folder: Path) -> None:
    for index, net in enumerate(suites.load_suite(name).networks):
        write_network(folder / f"{index:04}.json", net)


def build_suite(name: str, folder: Path, jobs: int | None) -> Path:
    """Solve a suite from nothing. A network that is not solved outright gets a certificate."""
    networks = suites.draw_networks(suites.scenario_of(name))
    # These files store prices on nodes, and past exact reach only `anneal` spends its time on them.
    method = "optimal" if count_columns(problem_of(networks[0])) <= REACH else "anneal"
    solutions = solve_many(networks, method, _SECONDS_TO_BUILD, jobs=jobs)
    references, certificates = [*map(reference_of, solutions)], {}
    for index, (net, solution) in enumerate(zip(networks, solutions, strict=True)):
        if not solution.optimal:
            certificates[str(index)] = certificate = {
                "schedule": solution.schedule.tolist(),
                "prices": solution.relaxation.prices.round(6).tolist(),
                "blocks": solution.relaxation.blocks,
            }
            references[index] = _recompute((net, certificate))
    content: dict[str, Any] = {"id": suites.suite_id(name), "certificates": certificates}
    content |= zip(Reference._fields, zip(*references, strict=True), strict=True)
    path = suites.suite_path(name, folder)
    SUITE.write(path, {"checksum": suites.checksum(suites.scenario_of(name), content), **content})
    return path


def verify_suite(name: str, jobs: int | None, count: int | None = None) -> list[str]:
    """Recompute the first `count` stored values, or all. Returns a line for each that differs."""
    suite = suites.load_suite(name)
    with SUITE.reading(suites.suite_path(name)) as content:
        certificates = content["certificates"]
    pieces = [(net, certificates.get(str(i))) for i, net in enumerate(suite.networks[:count])]
    return [
        f"{suite.id}, network {index}: stored {suite.references[index]}, recomputed {found}"
        for index, found in fan_out(_recompute, pieces, jobs, progress=suite.id)
        if not np.allclose(np.array(found), np.array(suite.references[index]), rtol=1e-8, atol=0)
    ]


def _recompute(piece: tuple[Network, dict[str, Any] | None]) -> Reference:
    net, certificate = piece
    if certificate is not None:
        bound = dual_function(net, certificate["prices"], certificate["blocks"])
        return Reference(net.utility(certificate["schedule"]), bound, False)
    return reference_of(solve_in_batch(net, time_limit=math.inf))
