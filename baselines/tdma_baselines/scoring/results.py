"""What scoring measures, network by network, and the rows that sum it up."""

from dataclasses import dataclass
from typing import Any

from tdma_baselines.scoring.statistics import Interval
from tdma_baselines.scoring.suites import Reference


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
    seconds: float | None
    aid: str
    simulated: list[float] | None = None  # for frames, the throughput at packet level
    illegal: int = 0
    met: list[float] | None = None  # with traffic, the share of deadlines met
    local: bool = False  # whether each cluster chose from its own view
    episodes: list[float] | None = None  # with traffic on one network, each episode's credit
    nodes: Nodes | None = None  # with traffic on one network
    batched: bool = False  # whether `seconds` is a share of a batch's time
    delivered: list[float] | None = None  # with a fair objective, the share of all worth
    shares: list[list[float]] | None = None  # and that of each node that offers any


@dataclass(frozen=True)
class Results:
    """All that a scoreboard is worked out from. Its JSON stores these fields."""

    suite: str
    checksum: str
    suite_size: int
    settings: dict[str, Any]
    weight: list[float]  # of all nodes or all packets, in each network
    references: list[Reference]
    runs: dict[str, list[Run]]  # one for each training seed
    traffic: bool = False
    objective: str | None = None  # its name and targets, unless it is the total
    least: list[float] | None = None  # then each network's value from which gaps are measured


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
    not taken is None. With a fair objective, `utility` is that objective's value.

    Attributes:
        throughput: Utility per node, or per unit of weight. With traffic, the share of all worth.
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
