"""The oracle against its peers. Networks are drawn from seeds, not taken from the suites."""

from collections.abc import Iterator

import numpy as np

from peers import exhaustive_pass, full_program, solve_cp_sat, solve_milp
from tdma_baselines import solve, solve_many
from tdma_baselines.search.problem import problem_of
from tdma_gym import Network, get_scenario
from timing import Row, duration, in_new_process, timed


def draw(count: int, scenario: str = "paper", **overrides: int) -> list[Network]:
    return [get_scenario(scenario, **overrides).sample(seed) for seed in range(count)]


def against_milp() -> Iterator[Row]:
    for name, count in (("paper", 100), ("medium", 5)):
        nets = draw(count, name)
        programs = [full_program(net) for net in nets]
        solve_milp(*full_program(draw(1)[0]))
        solutions = [solve(net) for net in nets]
        # A pass of ours follows each of the peer's solves, so both meet any drift in the machine.
        passes, peers = [], {"`milp`": []}
        for program in programs:
            peers["`milp`"].append(timed(solve_milp, *program))
            passes.append([timed(solve, net)[0] for net in nets])
        ours = np.median(passes, axis=0)
        if name == "paper":
            peers["CP-SAT"] = [solve_cp_sat(*program) for program in programs]
        for peer, results in peers.items():
            theirs, optima = zip(*results, strict=True)
            assert all(solution.optimal for solution in solutions)
            assert np.allclose(optima, [solution.utility for solution in solutions], rtol=1e-4)
            yield Row(
                f"`{name}`, proved optimum, mean of {count}",
                duration(np.mean(ours)),
                f"{peer}: {duration(np.mean(theirs))}",
                f"{sum(theirs) / sum(ours):,.0f}× faster "
                f"(by medians {np.median(theirs) / np.median(ours):,.0f}×)",
            )


def in_batches() -> Iterator[Row]:
    nets = draw(1000)
    programs = [full_program(net) for net in nets[:50]]
    solve_milp(*programs[0])
    solutions = solve_many(nets, jobs=1, progress=False)
    assert all(solution.optimal for solution in solutions)
    ours, theirs = [], []
    for program, solution in zip(programs, solutions, strict=False):
        seconds, optimum = timed(solve_milp, *program)
        assert np.isclose(optimum, solution.utility, rtol=1e-4)
        theirs.append(seconds)
        ours.append(timed(solve_many, nets, jobs=1, progress=False)[0] / len(nets))
    yield Row(
        f"`paper`, `solve_many` on one core, for each of {len(nets):,}",
        duration(np.mean(ours)),
        f"`milp`, mean of {len(programs)}: {duration(np.mean(theirs))}",
        f"{np.mean(theirs) / np.mean(ours):,.0f}× faster",
    )


def against_exhaustive_search() -> Iterator[Row]:
    solutions = [solve(net) for net in draw(20, clusters=8, nodes=7, slots=7)]
    slowest = f"slowest {duration(max(solution.seconds for solution in solutions))}"
    proved = sum(solution.optimal for solution in solutions)
    yield Row("8 clusters of 7", slowest, "", f"{proved} of 20 proved")

    nets = draw(20, "bluetooth")
    problem = problem_of(nets[0])
    exhaustive_pass(problem.alone[:14], problem.interference_factors[:14, :14].copy(), 7)
    one_pass, best = min(
        timed(exhaustive_pass, problem.alone, problem.interference_factors, 7) for _ in range(3)
    )
    delivered = np.append(1 - nets[0].loss(greedy := solve(nets[0], "greedy").schedule), 0)
    assert np.isclose(best, delivered[greedy].sum(axis=1).max())
    for method, what in (("anneal", "schedule and dual bound"), ("optimal", "proved optimum")):
        solutions = [solve(net, method) for net in nets]
        median = float(np.median([solution.seconds for solution in solutions]))
        gap = np.mean([solution.gap for solution in solutions])
        yield Row(
            f"`bluetooth`, {what} (`{method}`), median of 20",
            duration(median),
            f"one pass over 7¹⁰ tuples: {duration(one_pass)}",
            f"{median / one_pass:.2f} passes; mean certified gap {gap:.3%}",
        )
    peak, idle = (in_new_process(solve, net)[1] for net in (nets[0], draw(1)[0]))
    yield Row(
        "`bluetooth`, peak memory",
        f"{peak} MB",
        f"`paper`: {idle} MB",
        f"{peak / idle:.2f}×",
    )
