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
_SECONDS_TO_BUILD = 120  # for each network
# What is stored of a network whose optimum is not proved: the best known "schedule", and the
# "prices" and "blocks" that prove its bound.
_Certificate = dict[str, Any]


def reference_of(solution: Solution) -> Reference:
    """Return a solution as a `Reference`: its utility, its bound, and whether it is optimal.

    The bound is the one that prices prove, before any search.
    """
    priced = solution.pairs or solution.relaxation
    return Reference(solution.utility, priced.value, solution.optimal)


def suite_from(name: str, content: Content) -> Suite:
    """Return the suite of this id: its networks drawn again, with the references in its file."""
    networks = suites.draw_networks(suites.scenario_of(name))
    known = map(Reference, content["best"], content["bound"], content["proved"])
    return Suite(name, content["checksum"], tuple(networks), tuple(known))


def compute(name: str, jobs: int | None) -> Content:
    """Solve the networks of the suite of this id, and return the content of its file.

    A network that is not solved outright gets a certificate.
    """
    networks = suites.draw_networks(suites.scenario_of(name))
    # These files store prices on nodes, and past exact reach only `anneal` spends its time on them.
    method = "optimal" if count_columns(problem_of(networks[0])) <= REACH else "anneal"
    solutions = solve_many(networks, method, _SECONDS_TO_BUILD, jobs=jobs)
    references = [reference_of(solution) for solution in solutions]
    certificates: dict[str, _Certificate] = {}
    for index, (net, solution) in enumerate(zip(networks, solutions, strict=True)):
        if not solution.optimal:
            certificates[str(index)] = certificate = {
                "schedule": solution.schedule.tolist(),
                "prices": solution.relaxation.prices.round(6).tolist(),
                "blocks": solution.relaxation.blocks,
            }
            references[index] = _recompute((net, certificate))
    best, bound, proved = zip(*references, strict=True)
    return {"certificates": certificates, "best": best, "bound": bound, "proved": proved}


def recheck(suite: Suite, content: Content, jobs: int | None) -> list[Reference]:
    """Work out each of the suite's references again, in `jobs` processes, and return them."""
    pieces = [(net, content["certificates"].get(str(i))) for i, net in enumerate(suite.networks)]
    return in_order(fan_out(_recompute, pieces, jobs, progress=suite.id))


def _recompute(piece: tuple[Network, _Certificate | None]) -> Reference:
    """Return a network's reference: from its certificate if it has one, or else by solving it."""
    net, certificate = piece
    if certificate is not None:
        bound = dual_function(net, certificate["prices"], certificate["blocks"])
        return Reference(net.utility(certificate["schedule"]), bound, False)
    return reference_of(solve_in_batch(net, time_limit=math.inf))
