"""The measurements behind the paper's figures 1 and 4 to 8, and its claims as numbers.

An *experiment* makes one figure's measurements for one seed, and returns them by name.
`run_experiments` gathers those over many seeds, and `measure_claims` sums them up.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from tdma_baselines.frames.solvers.solve import Solution, solve, solve_in_batch
from tdma_baselines.scoring.policies.resolve import opened
from tdma_baselines.workers import fan_out
from tdma_gym.networks.network import Network
from tdma_gym.networks.packet_format import PacketFormat
from tdma_gym.networks.scenarios import RANGE, get_scenario
from tdma_gym.networks.simulation import simulate
from tdma_gym.support.arrays import Floats, Ints

# Of nodes around their sinks, in terms of the radio's range R.
SPREADS = {"R/8": RANGE / 8, "R/4": RANGE / 4, "R/2": RANGE / 2, "2R": 2 * RANGE}
CLOCK_ERRORS = (0, 20, 40)  # standard deviations, in symbols
THRESHOLD_SHIFTS = (-2, 0, 2)  # dB
ITERATIONS = (1, 5, 300)  # after which convergence is measured
_TRIALS_IN_A_PIECE = 20
# Added to a network's seed for its random schedule, so that the two are independent.
_SCHEDULE_SEED_OFFSET = 2**32

Values = dict[str, float | Floats]  # one trial's measurements, by name
Data = dict[int, dict[str, Floats]]  # figure -> name -> a value, or a row of them, per network


class ExperimentTrial(NamedTuple):
    """One repetition of an experiment."""

    seed: int  # of its networks and their fading
    draws: int  # of the fading, in each simulation
    policy: Any  # a trained policy with a method `schedule(net)`, or None

    def network(self, spread: str, **overrides: Any) -> Network:
        """Draw this trial's network from the paper's scenario, at one of the `SPREADS`.

        `spread` names how far nodes lie from their sinks, and `overrides` change the scenario.
        """
        return get_scenario("paper", spread=SPREADS[spread], **overrides).sample(self.seed)

    def random_schedule(self, net: Network) -> Ints:
        """Draw this trial's uniformly random schedule for a network."""
        return solve(net, "random", seed=self.seed + _SCHEDULE_SEED_OFFSET).schedule

    def schedules(self, net: Network) -> dict[str, Ints]:
        """Return a `random` schedule, and one `optimised` by the paper's scheduler."""
        return {"random": self.random_schedule(net), "optimised": _lagrangian(net).schedule}

    def error_rates(self, net: Network, schedule: Ints, offsets: Floats | None = None) -> Floats:
        """Simulate each node's packet error rate, with any `offsets` of the clusters' clocks."""
        return simulate(net, schedule, self.draws, self.seed, offsets=offsets).error_rate


class ExperimentPiece(NamedTuple):
    """A run of one figure's trials, which one worker does."""

    figure: int
    seeds: range
    draws: int
    policy: str | None


def _lagrangian(net: Network, **options: Any) -> Solution:
    """Run the paper's scheduler on a network, with no time limit."""
    return solve_in_batch(net, "lagrangian", time_limit=np.inf, **options)


def _model_error(trial: ExperimentTrial) -> Values:
    """Measure figure 1: each node's simulated error rate less the modelled one, at shifts of Θ."""
    net = trial.network("R/2")
    values: Values = {}
    for name, schedule in trial.schedules(net).items():
        simulated = trial.error_rates(net, schedule)
        for shift in THRESHOLD_SHIFTS:
            modelled = net.replace(threshold_db=net.threshold_db + shift).loss(schedule)
            values[f"{name} {shift:+} dB"] = simulated - modelled
    return values


def _convergence(trial: ExperimentTrial) -> Values:
    """Measure figure 4: how near each Lagrangian iteration is to its bound and the optimum."""
    values: Values = {}
    for spread in ("R/2", "R/4"):
        net = trial.network(spread)
        run, as_printed = _lagrangian(net), _lagrangian(net, price_rule="paper")
        optimum = solve(net)
        reached = {i: run.history[min(i, len(run.history)) - 1][1] for i in ITERATIONS}
        reached[0] = net.utility(trial.random_schedule(net))
        for i, utility in reached.items():
            values[f"{spread} epsilon({i})"] = (run.bound - utility) / utility / net.nodes
            values[f"{spread} gap({i})"] = 1 - utility / optimum.utility
        values[f"{spread} duality gap"] = optimum.relaxation.value / optimum.utility - 1
        values[f"{spread} iterations"] = len(run.history)
        values[f"{spread} iterations by (17)"] = len(as_printed.history)
    return values


def _densities(trial: ExperimentTrial) -> Values:
    """Measure figures 5 and 6: the nodes' error rates under a random and an optimised schedule.

    There is one network for each spread of the nodes around their sinks.
    """
    nets = {spread: trial.network(spread) for spread in SPREADS}
    return {
        f"{spread} {name}": trial.error_rates(net, schedule)
        for spread, net in nets.items()
        for name, schedule in trial.schedules(net).items()
    }


def _subset(trial: ExperimentTrial) -> Values:
    """Measure figure 7: the nodes' error rates when only two of four clusters are controlled.

    The clusters at (0, 0) and (R, 0) keep their random schedules.
    """
    net = trial.network("R/4", fixed_clusters=(0, 1), counted_clusters=(2, 3))
    values: Values = {}
    for name, schedule in trial.schedules(net).items():
        rates = trial.error_rates(net, schedule)
        values[f"controlled {name}"] = rates[net.weights > 0]
        values[f"uncontrolled {name}"] = rates[net.weights == 0]
    return values


def _clocks(trial: ExperimentTrial) -> Values:
    """Measure figure 8: each schedule's throughput when the clusters' clocks are off.

    The schedules are a random one, an optimised one, and at the wider of two spreads of the nodes
    that of any trained policy.
    """
    values: Values = {}
    for spread in ("R/2", "R/4"):
        net = trial.network(spread)
        schedules = trial.schedules(net)
        if trial.policy is not None and spread == "R/2":
            schedules["policy"] = trial.policy.schedule(net)
        offsets = np.random.default_rng([trial.seed, 1]).standard_normal(net.clusters)
        for name, schedule in schedules.items():
            for sigma in CLOCK_ERRORS:
                lost = trial.error_rates(net, schedule, sigma * offsets)
                values[f"{spread} {name} {sigma}"] = 1 - lost.mean()
    return values


# Each figure's experiment, and the paper's number of networks. Figure 6 shares figure 5's.
_EXPERIMENTS: dict[int, tuple[Callable[[ExperimentTrial], Values], int]] = {
    1: (_model_error, 200),
    4: (_convergence, 200),
    5: (_densities, 200),
    7: (_subset, 200),
    8: (_clocks, 400),
}


def run_experiments(quick: bool, seed: int, policy: str | None, jobs: int | None) -> Data:
    """Run every figure's experiment on `jobs` processes, and return the measurements.

    The sample sizes are the paper's, or if `quick` a tenth of the networks and 200 draws. `policy`
    names a trained policy to add to figure 8.
    """
    thinning, draws = (10, 200) if quick else (1, 1000)
    pieces = [
        ExperimentPiece(figure, range(first, first + _TRIALS_IN_A_PIECE), draws, policy)
        for figure, (_, networks) in _EXPERIMENTS.items()
        for first in range(1000 * seed, 1000 * seed + networks // thinning, _TRIALS_IN_A_PIECE)
    ]
    # One trial here first, so that faults show at once and workers find the kernels compiled.
    _run_piece(ExperimentPiece(8, range(1), 2, policy))
    done = dict(fan_out(_run_piece, pieces, jobs, progress="reproducing"))
    gathered: dict[int, list[Values]] = defaultdict(list)
    for index, piece in enumerate(pieces):
        gathered[piece.figure] += done[index]
    data = {
        figure: {name: np.array([trial[name] for trial in trials]) for name in trials[0]}
        for figure, trials in gathered.items()
    }
    # One experiment gives figure 6 its nodes' error rates, and figure 5 its networks' throughputs.
    data[6] = data[5]
    data[5] = {name: 1 - rates.mean(axis=1) for name, rates in data[6].items()}
    return dict(sorted(data.items()))


def _run_piece(piece: ExperimentPiece) -> list[Values]:
    """Run one figure's experiment for each of the piece's seeds, and return the measurements."""
    experiment, _ = _EXPERIMENTS[piece.figure]
    policy = opened(piece.policy) if piece.figure == 8 else None
    return [experiment(ExperimentTrial(seed, piece.draws, policy)) for seed in piece.seeds]


def measure_claims(data: Data) -> Iterator[tuple[str, str]]:
    """Yield the numbers behind the paper's claims as text: (what was measured, its value).

    After ± comes a standard error over the networks.
    """
    packet = PacketFormat()
    yield "threshold Θ, range R", f"{packet.threshold_db:.3f} dB, {packet.range():.3f} m"
    for shift in THRESHOLD_SHIFTS:
        errors = model_errors(data[1], shift)
        within = f"{(abs(errors) <= 0.04).mean():.1%} of links within 0.04"
        yield f"model error η at Θ{shift:+} dB", f"mean {errors.mean():+.4f}, {within}"
    for spread in ("R/2", "R/4"):
        prefix = f"{spread} "
        own = {
            name.removeprefix(prefix): values
            for name, values in data[4].items()
            if name.startswith(prefix)
        }
        yield from _claims_on_convergence(spread, own)
    for spread in SPREADS:
        pair = data[5][f"{spread} random"], data[5][f"{spread} optimised"]
        yield f"{spread}: throughput, random → optimised", _change(*pair)
    rates = data[6]["R/2 random"], data[6]["R/2 optimised"]
    yield "R/2: fraction of nodes losing over half", _change(*(r > 0.5 for r in rates))
    yield "R/2: fraction of nodes losing under 1%", _change(*(r < 0.01 for r in rates))
    for group in ("controlled", "uncontrolled"):
        pair = data[7][f"{group} random"], data[7][f"{group} optimised"]
        yield f"R/4: error rate in {group} clusters", _change(*pair)
    for spread, name in (("R/2", "optimised"), ("R/2", "policy"), ("R/4", "optimised")):
        if f"{spread} {name} 0" not in data[8]:  # no policy was given
            continue
        for sigma in CLOCK_ERRORS:
            pair = data[8][f"{spread} random {sigma}"], data[8][f"{spread} {name} {sigma}"]
            yield f"{spread}, σ = {sigma}: throughput, random → {name}", _change(*pair)


def model_errors(values: dict[str, Floats], shift: int) -> Floats:
    """Return η, the simulated less the modelled error rate, of every link in figure 1's `values`.

    Those under the random and the optimised schedules are joined. The model's threshold is moved by
    `shift` dB.
    """
    return np.hstack([values[f"{name} {shift:+} dB"] for name in ("random", "optimised")])


def _claims_on_convergence(spread: str, values: dict[str, Floats]) -> Iterator[tuple[str, str]]:
    """Yield (what was measured, its value) as text, on how the paper's scheduler converges.

    `values` has figure 4's measurements for one `spread` of the nodes around their sinks.
    """
    yield f"{spread}: ε(300) under 0.001", f"{(values['epsilon(300)'] < 1e-3).mean():.1%}"
    yield f"{spread}: optimum reached", f"{(values['gap(300)'] < 1e-8).mean():.1%}"
    gaps = ", ".join(f"{values[f'gap({i})'].mean():.3%}" for i in (1, 5, 300))
    yield f"{spread}: gap to optimum after 1, 5, 300 iterations", gaps
    duality = values["duality gap"]
    above = f"{(duality > 1e-8).mean():.1%} of networks, by up to {duality.max():.2%}"
    yield f"{spread}: best dual bound above the optimum", above
    counts = (values[name].mean() for name in ("iterations", "iterations by (17)"))
    yield f"{spread}: iterations, default rule and (17)", "{:.0f} and {:.0f}".format(*counts)


def _change(before: np.ndarray, after: np.ndarray) -> str:
    """Return "mean before → mean after (difference ± standard error)", pairing each network."""
    before, after = (np.reshape(side, (len(side), -1)).mean(axis=1) for side in (before, after))
    error = (after - before).std(ddof=1) / np.sqrt(len(before))
    return (
        f"{before.mean():.3f} → {after.mean():.3f} ({(after - before).mean():+.4f} ± {error:.4f})"
    )
