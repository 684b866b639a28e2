"""The optima and bounds of frames: the `SuiteModule` of a suite that is named after a scenario."""

import math
from typing import Any

from tdma_baselines.frames.bounds.blocks import REACH
from tdma_baselines.frames.solvers.solve import Solution, solve_in_batch, solve_many
from tdma_baselines.oracle import dual_function
from tdma_baselines.scoring import suites
from tdma_baselines.scoring.suites import Content, Reference, Suite
from tdma_baselines.search.problem import count_columns, problem_of
from tdma_baselines.workers import fan_out, in_order
from tdma_gym.files.stored import Format
from tdma_gym.networks.network import Network

FORMAT = Format("tdma-gym-suite", 1)
_SECONDS_TO_BUILD = 120


def reference_of(solution: Solution) -> Reference:
    priced = solution.pairs or solution.relaxation
    return Reference(solution.utility, priced.value, solution.optimal)


def suite_from(name: str, content: Content) -> Suite:
    networks = suites.draw_networks(suites.scenario_of(name))
    known = map(Reference, content["best"], content["bound"], content["proved"])
    return Suite(name, content["checksum"], tuple(networks), tuple(known))


def compute(name: str, jobs: int | None) -> Content:
    """A network that is not solved outright gets a certificate."""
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
    columns = zip(Reference._fields, zip(*references, strict=True), strict=True)
    return {"certificates": certificates, **dict(columns)}


def recheck(suite: Suite, content: Content, jobs: int | None) -> list[Reference]:
    pieces = [(net, content["certificates"].get(str(i))) for i, net in enumerate(suite.networks)]
    return in_order(fan_out(_recompute, pieces, jobs, progress=suite.id))


def _recompute(piece: tuple[Network, dict[str, Any] | None]) -> Reference:
    net, certificate = piece
    if certificate is not None:
        bound = dual_function(net, certificate["prices"], certificate["blocks"])
        return Reference(net.utility(certificate["schedule"]), bound, False)
    return reference_of(solve_in_batch(net, time_limit=math.inf))
