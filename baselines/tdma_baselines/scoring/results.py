"""What scoring measures, network by network, and the rows that sum it up."""

from dataclasses import dataclass
from typing import Any

from tdma_baselines.scoring.statistics import Interval
from tdma_baselines.scoring.suites import Reference


@dataclass(frozen=True)
class Nodes:
    """What was counted on one network. Each list has an entry for each node that offers any worth.

    Attributes:
        ids: The node's id.
        packets: How many of its packets were played, in all episodes together.
        trials: How many independent trials those packets are worth.
        met: The fraction of them that arrived in time.
        waited: The slots from release to arrival, summed over the packets that arrived, and divided
            by `packets`. Over `met`, that is the mean delay.
    """

    ids: list[str]
    packets: list[int]
    trials: list[float]
    met: list[float]
    waited: list[float]


@dataclass(frozen=True)
class Run:
    """The numbers of one method, with one training seed, on every network.

    A list has an entry for each network, unless it says otherwise. What was not measured is None.

    Attributes:
        utility: The schedule's utility, or with traffic the mean credit of the episodes.
        worst_loss: The fraction of its packets that the worst node loses.
        fairness: Jain's index of the fractions that the nodes deliver.
        seconds: The mean time for a network, or with traffic for a decision.
        aid: The caveat: what helped or hindered the method, or "".
        simulated: For frames, the throughput in a simulation at packet level.
        illegal: How many actions the environment had to replace, on all networks together.
        met: With traffic, the fraction of deadlines that were met.
        local: Whether each cluster chose from its own view alone.
        episodes: With traffic on one network, the credit of each episode.
        nodes: With traffic on one network, the figures of each node.
        batched: Whether `seconds` is a fraction of a batch's time.
        delivered: With a fair objective, the fraction of all worth that was delivered.
        shares: With a fair objective, the delivery ratio of each node that offers any worth.
    """

    utility: list[float]
    worst_loss: list[float]
    fairness: list[float]
    seconds: float | None
    aid: str
    simulated: list[float] | None = None
    illegal: int = 0
    met: list[float] | None = None
    local: bool = False
    episodes: list[float] | None = None
    nodes: Nodes | None = None
    batched: bool = False
    delivered: list[float] | None = None
    shares: list[list[float]] | None = None


@dataclass(frozen=True)
class Results:
    """All that a scoreboard is worked out from. Its JSON stores these fields.

    Attributes:
        suite, checksum: The suite's id and its checksum.
        suite_size: How many networks the suite has. Only the first few may have been used.
        settings: The facts of how the methods were run, which the scoreboard's key states.
        weight: For each network used, the weight of all its nodes, or the worth of all its packets.
        references: For each network used, its bound and its best known value.
        runs: For each row's name, a run for each training seed.
        traffic: Whether the problem is traffic, and not frames.
        objective: A fair objective's name and targets, or None for the total.
        least: With a fair objective, each network's origin: the value from which gaps are measured.
    """

    suite: str
    checksum: str
    suite_size: int
    settings: dict[str, Any]
    weight: list[float]
    references: list[Reference]
    runs: dict[str, list[Run]]
    traffic: bool = False
    objective: str | None = None
    least: list[float] | None = None


@dataclass(frozen=True)
class NodeScore:
    """One node's figures, over all the episodes played on one network.

    Packets of no worth are not counted.

    Attributes:
        node: The node's id.
        packets: How many of its packets were played.
        deadlines_met, interval: The fraction of them that arrived in time, and its 95% interval.
        delay: Their mean slots from release to arrival; None if none arrived.
    """

    node: str
    packets: int
    deadlines_met: float
    interval: Interval
    delay: float | None

    @property
    def margin(self) -> float:
        """How far the interval reaches from `deadlines_met`, on its wider side."""
        return max(self.deadlines_met - self.interval[0], self.interval[1] - self.deadlines_met)


@dataclass(frozen=True)
class Score:
    """One row of a scoreboard: how well one method did. `board[name]` gives it.

    Values are means over the networks and the training seeds, unless they say otherwise. Gaps are
    fractions, and not percentages. A measure that was not taken is None. The *ranking gap* is
    `gap_to_optimum` for frames, and `gap_to_bound` for traffic.

    Attributes:
        name: The method's name.
        utility: For frames, the expected weight that is delivered. With traffic it is the credit:
            the worth delivered, or a fair objective's value, with most of the luck taken out.
        throughput: The fraction of all weight, or with traffic of all worth, that is delivered.
        gap_to_bound: The fraction by which `utility` falls short of the upper bound. With a fair
            objective it is a fraction of the way from delivering nothing up to the bound.
        gap_to_optimum: The gap to the optimum. For frames, the best known utility stands in where
            the optimum is not proved. With traffic it is given only where the optimum is stored.
        interval: The 95% interval of the ranking gap, as (low, high). It covers the networks, or on
            one network of traffic the episodes, and the training seeds if there are several.
        difference: The ranking gap less that of the first method that was given to `score`.
        difference_interval: The 95% interval of `difference`, paired by network or by episode.
        seeds: How many training seeds the row stands for.
        seed_spread: The standard deviation of the seeds' mean gaps, if there are several.
        solved: For frames, the fraction of networks on which there was no gap.
        worst_gap: The largest ranking gap, on any network and with any seed.
        worst_loss: The fraction of its packets that a network's worst node loses.
        fairness: Jain's index of the nodes' success chances, or with traffic of the fractions of
            their deadlines that they meet. It is 1 if all are equal.
        simulated: For frames, the throughput in a simulation at packet level, if `draws` was given.
        illegal_actions: How many actions the environment had to replace, in all.
        seconds: The time for a network, or with traffic for a decision. A file has None.
        aid: The caveat: the sampling that helped, or the limit that was reached; or else "".
        deadlines_met: With traffic, the fraction of packets that arrived in time, by a plain count.
        worst_node_met: With traffic, that fraction for a network's worst node.
        local: Whether each cluster chose from its own view alone.
        batched: Whether `seconds` is a fraction of a batch's time, and not that of work done alone.
        nodes: With traffic on one network, a `NodeScore` for each node. Otherwise it is empty.
        worst_node: With traffic on one network, the id of the node with `worst_node_met`.
        worst_node_interval: With traffic on one network, the 95% interval of `worst_node_met`.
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
