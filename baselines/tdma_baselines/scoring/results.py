"""What scoring measures, network by network, and the statistics drawn from it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tdma_baselines.scoring.statistics import (
    Interval,
    bootstrap,
    least_share_interval,
    share_interval,
)
from tdma_baselines.scoring.suites import Reference
from tdma_gym.support.arrays import Floats

MARGIN = 0.02  # to which each node's share is to be known, on one network
_SOLVED = 1e-8  # a gap under this counts as optimal


@dataclass(frozen=True)
class Nodes:
    """What was counted on one network, for each node that has packets of any worth."""

    ids: list[str]
    packets: list[int]  # in all episodes
    trials: list[float]  # how many independent packets those are worth
    met: list[float]  # the share that arrived in time
    waited: list[float]  # slots from release to arrival, summed over those, over `packets`


@dataclass(frozen=True)
class Run:
    """One policy on every network. With traffic, `utility` is the mean credit."""

    utility: list[float]
    worst_loss: list[float]
    fairness: list[float]
    simulated: list[float] | None
    illegal: int
    seconds: float | None
    aid: str
    met: list[float] | None = None  # with traffic, the share of deadlines met
    local: bool = False  # whether each cluster chose from its own view
    episodes: list[float] | None = None  # with traffic on one network, each episode's credit
    nodes: Nodes | None = None  # with traffic on one network
    batched: bool = False  # whether `seconds` is a share of a batch's time


@dataclass(frozen=True)
class Results:
    suite: str
    checksum: str
    suite_size: int
    settings: dict[str, object]
    weight: list[float]  # of all nodes or all packets, in each network
    references: list[Reference]
    runs: dict[str, list[Run]]  # one for each training seed
    traffic: bool = False

    def gaps(self, name: str, to: str | None = None) -> Floats:
        """(seeds, networks): 1 − utility / the references' `best` or `bound`.

        By default, that which methods are ranked by: the best for frames, the bound for traffic.
        """
        to = to or ("bound" if self.traffic else "best")
        utility = np.array([run.utility for run in self.runs[name]])
        target = np.array([getattr(reference, to) for reference in self.references])
        gaps = (target - utility) / np.where(target > 0, target, 1)
        return np.where(abs(gaps) < _SOLVED, 0.0, gaps)

    def samples(self, name: str) -> Floats:
        """What intervals are drawn from: `gaps`, or those of a lone network's episodes."""
        runs = self.runs[name]
        if runs[0].episodes is None:
            return self.gaps(name)
        bound = self.references[0].bound
        return (bound - np.array([run.episodes for run in runs])) / (bound or 1)


@dataclass(frozen=True)
class NodeScore:
    """One node's packets of any worth, over all the episodes played on one network.

    Attributes:
        node: Its id.
        packets: How many were played.
        deadlines_met, interval: The share that arrived in time, and its 95% interval.
        delay: Their mean slots from release to arrival; None if none arrived.
    """

    node: str
    packets: int
    deadlines_met: float
    interval: Interval
    delay: float | None

    @property
    def margin(self) -> float:
        """How far the interval reaches from the share, on its wider side."""
        return max(self.deadlines_met - self.interval[0], self.interval[1] - self.deadlines_met)


@dataclass(frozen=True)
class Score:
    """One row of a scoreboard. Values are means over networks and seeds; gaps are fractions.

    With traffic, `utility` is the credit, the intervals, `difference` and `worst_gap` are of the
    gap to the bound, and `worst_loss` and `fairness` are of the deadlines met. A measure that was
    not taken is None.

    Attributes:
        throughput: Utility per node, or per unit of weight.
        gap_to_optimum: To the best known utility, where the optimum is not proved. With traffic,
            only where the optimum is stored.
        interval: 95% interval of that gap: over the networks, and over the seeds if several.
        difference: That gap less the first row's, with an interval paired by network.
        seed_spread: Standard deviation of the seeds' mean gaps, if there are several.
        solved: For frames, the share of networks on which the optimum, or best known, was reached.
        worst_gap: The largest gap on any network.
        worst_loss, fairness: The worst node's loss, and Jain's index of the success chances.
        simulated: Throughput at packet level, if asked for.
        illegal_actions: Actions that the environment had to replace, in all.
        seconds: For each network, or with traffic for each decision; None for a file.
        batched: Whether that time is a share of a batch's, and not of work done alone.
        aid: The sampling that helped, or the limit that was reached.
        deadlines_met, worst_node_met: With traffic, the plain shares of packets that arrived.
        local: Whether each cluster chose from its own view alone.
        nodes: With traffic on one network, each node's figures.
        worst_node, worst_node_interval: There, the id of the node that met the fewest deadlines,
            and the 95% interval of the least share of any node.
    """

    name: str
    utility: float
    throughput: float
    gap_to_bound: float
    gap_to_optimum: float | None
    interval: Interval
    difference: float
    difference_interval: Interval
    seeds: int
    seed_spread: float | None
    solved: float | None
    worst_gap: float
    worst_loss: float
    fairness: float
    simulated: float | None
    illegal_actions: int
    seconds: float | None
    aid: str
    deadlines_met: float | None = None
    worst_node_met: float | None = None
    local: bool = False
    batched: bool = False
    nodes: tuple[NodeScore, ...] = ()
    worst_node: str | None = None
    worst_node_interval: Interval | None = None


def summarise(results: Results, name: str) -> Score:
    runs, gaps = results.runs[name], results.gaps(name)
    first = next(iter(results.runs))
    samples, against = results.samples(name), results.samples(first)
    weight = np.array(results.weight)
    low, high = bootstrap(samples)
    shared = min(
        samples.shape[1], against.shape[1]
    )  # methods may have played more episodes or fewer
    samples, against = samples[:, :shared], against[:, :shared]
    has_best = not results.traffic or all(known.proved for known in results.references)
    exact = results.traffic or all(known.proved for known in results.references)
    least = 0.0 if exact else -np.inf

    def mean(field: str) -> float:
        return float(np.mean([getattr(run, field) for run in runs]))

    row = Score(
        name=name,
        utility=mean("utility"),
        throughput=float(np.mean([run.utility for run in runs] / np.where(weight, weight, 1))),
        gap_to_bound=float(results.gaps(name, "bound").mean()),
        gap_to_optimum=float(results.gaps(name, "best").mean()) if has_best else None,
        interval=(max(low, least), min(high, max(gaps.mean(), 1.0))),
        difference=float(samples.mean() - against.mean()),
        difference_interval=(0.0, 0.0) if name == first else bootstrap(samples, against),
        seeds=len(runs),
        seed_spread=float(gaps.mean(axis=1).std(ddof=1)) if len(runs) > 1 else None,
        solved=None if results.traffic else float((gaps <= 0).mean()),
        worst_gap=float(gaps.max()),
        worst_loss=mean("worst_loss"),
        fairness=mean("fairness"),
        simulated=None if runs[0].simulated is None else mean("simulated"),
        illegal_actions=sum(run.illegal for run in runs),
        seconds=None if any(run.seconds is None for run in runs) else mean("seconds"),
        aid=runs[0].aid,
        deadlines_met=mean("met") if results.traffic else None,
        worst_node_met=1 - mean("worst_loss") if results.traffic else None,
        local=all(run.local for run in runs),
        batched=any(run.batched for run in runs),
    )
    return replace(row, **_node_figures(runs))


def _node_figures(runs: list[Run]) -> dict[str, Any]:
    """The fields of a `Score` that describe the nodes of a lone network."""
    by_seed = [run.nodes for run in runs if run.nodes]
    if not by_seed:
        return {}
    shares = np.mean([nodes.met for nodes in by_seed], axis=0)
    trials = np.min([nodes.trials for nodes in by_seed], axis=0)  # all seeds meet the same fading
    waits = np.mean([nodes.waited for nodes in by_seed], axis=0)
    low, high = share_interval(shares, trials)
    ids, packets = by_seed[0].ids, by_seed[0].packets
    nodes = tuple(
        NodeScore(
            node=ids[index],
            packets=packets[index],
            deadlines_met=float(shares[index]),
            interval=(float(low[index]), float(high[index])),
            delay=float(waits[index] / shares[index]) if shares[index] else None,
        )
        for index in range(len(ids))
    )
    return {
        "nodes": nodes,
        "worst_node": ids[shares.argmin()],
        "worst_node_met": float(shares.min()),
        "worst_node_interval": least_share_interval(shares, trials),
    }
