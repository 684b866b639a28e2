"""The measures and columns of a scoreboard of traffic.

What a scoreboard of traffic says otherwise, when its objective is a fair one.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from tdma_baselines.scoring.report import (
    ColumnFormats,
    Report,
    milliseconds,
    percent,
    share,
    with_interval,
)
from tdma_baselines.scoring.results import Nodes, NodeScore, Results, Score
from tdma_baselines.scoring.statistics import least_share_interval, share_interval
from tdma_baselines.scoring.traffic.ledger import MARGIN
from tdma_gym.support.arrays import Floats


class TrafficReport(Report):
    ranks_by = target = "bound"
    summary: tuple[str, ...] = ("throughput", "gap_to_bound", "deadlines_met", "worst_node_met")
    linear_below = 1.0
    luck = "Deadlines met are plain counts. Worth and gaps leave out most of the fading's luck."

    def __init__(self, results: Results) -> None:
        # Up to version 2, stored scores had the bound in place of an optimum that was not known.
        known = [one if one.proved else one._replace(best=None) for one in results.references]
        super().__init__(replace(results, references=known))

    def measures(self, name: str) -> dict[str, Any]:
        runs = self.results.runs[name]
        measures = {
            "gap_to_optimum": float(self.gaps(name, "best").mean()) if self.proved else None,
            "deadlines_met": self.mean(name, "met"),
            "worst_node_met": 1 - float(np.mean([run.worst_loss for run in runs])),
        }
        by_seed = [run.nodes for run in runs if run.nodes]
        return measures | _node_measures(by_seed) if by_seed else measures

    def sampled_gaps(self, name: str) -> Floats:
        """On one network, the gaps of its episodes."""
        runs, bound = self.results.runs[name], self.results.references[0].bound
        if runs[0].episodes is None:
            return self.gaps(name)
        span = bound - (self.results.least or [0])[0]
        return (bound - np.array([run.episodes for run in runs])) / (span or 1)

    def left_to_chance(self) -> str:
        if self.lone and self.results.settings["episodes"][1] > 1:
            return "the fading"
        drawn = self.results.settings.get("drawn_once")
        if drawn and not self.lone:
            return f"{super().left_to_chance()} and the draws of {drawn}"
        return super().left_to_chance()

    def title(self) -> str:
        return f"{super().title()}\n{self.bound_in_words()}"

    def setting(self) -> list[str]:
        settings = self.results.settings
        objective = self.results.objective or "the total worth delivered"
        lines = [f"Objective: {objective}. {settings.get('links', 'The links never change.')}"]
        drawn = settings.get("drawn_once")
        if drawn and self.lone:
            lines.append(
                f"The {drawn} were drawn once. No interval covers that draw, so another seed may "
                "give figures far outside the intervals."
            )
        elif drawn:
            lines.append(f"The {drawn} were drawn once for each network.")
        if warning := settings.get("warning"):
            lines.append(f"Warning: {warning}")
        return lines

    def bound_in_words(self) -> str:
        bounds = np.array([known.bound for known in self.results.references])
        most = min(math.ceil(1000 * np.mean(bounds / self.results.weight)) / 1000, 1)  # never down
        return f"No policy can expect to deliver more than {most:.1%} of the packets' worth."

    def columns(self) -> tuple[ColumnFormats, ColumnFormats]:
        ranking: ColumnFormats = {
            "deadlines\nmet, %": lambda row: share(row.deadlines_met),
            "worth\ndelivered, %": lambda row: share(row.throughput),
            "gap to upper\nbound, %": lambda row: with_interval(row.gap_to_bound, row.interval),
            "gap to\noptimum, %": lambda row: percent(row.gap_to_optimum),
            "gap's std. dev.\nover seeds": lambda row: percent(row.seed_spread),
            "ms per\ndecision": lambda row: milliseconds(row, 3),
        }
        detail: ColumnFormats = {
            "worst\nnode": _worst_nodes,
            "worst node's\ndeadlines met, %": _worst_share,
            "fairness\n(1 is even)": lambda row: f"{row.fairness:.3f}",
            "episodes": lambda row: (
                f"{self.sampled_gaps(row.name).shape[1]:,}" if row.nodes else ""
            ),
        }
        return ranking, detail

    def meanings(self) -> list[str]:
        settings = self.results.settings
        fewest, most = settings["episodes"]
        episodes = "1 episode" if most == 1 else f"{most:,} episodes"
        episodes = episodes if fewest == most else f"{fewest:,} to {episodes}"
        episodes += "" if self.lone else " of each network"
        lines = [
            f"Means over {episodes}, with the same fading for every method.",
            self.luck,
        ]
        if not self.lone:
            lines.append("Each network's worst node is found from few packets, and may be unlucky.")
        elif most == 1:
            lines.append("One episode is too few to rank methods: more would give intervals.")
        if self.rows[0].nodes:
            lines.append(_how_sure(self.rows))
            lines.append(self._what_episodes_share())
        if most > 1 and settings.get("hidden") and settings["played"]:
            lines.append("A policy with a memory across episodes could learn what is hidden.")
        for name in settings.get("unfinished", ()):
            lines.append(f"{name}: left out, since no episode ended within the time limit.")
        if loose := settings["loose_bounds"]:
            where = "" if loose == len(self.results.weight) else f" on {loose} networks"
            lines.append(
                f"The bound leaves out some interference{where}: it holds, but much of the gap "
                "may be its own."
            )
        if any(row.local for row in self.rows):
            lines.append("A (local) method has one agent for each cluster, which sees only that.")
        return lines + settings.get("notes", [])

    def _what_episodes_share(self) -> str:
        if "links" in self.results.settings:
            return "Every episode has the same packets and links: others give other figures."
        return "Every episode has the same packets: other traffic gives other figures."


def _node_measures(by_seed: list[Nodes]) -> dict[str, Any]:
    """The fields of a `Score` that describe the nodes of a lone network."""
    ids, packets = by_seed[0].ids, by_seed[0].packets
    shares = np.mean([nodes.met for nodes in by_seed], axis=0)
    trials = np.min([nodes.trials for nodes in by_seed], axis=0)  # all seeds meet the same fading
    waits = np.mean([nodes.waited for nodes in by_seed], axis=0)
    intervals = map(tuple, np.transpose(share_interval(shares, trials)).tolist())
    delays = [
        round(float(wait / met), 9) if met else None
        for wait, met in zip(waits, shares, strict=True)
    ]
    return {
        "nodes": tuple(map(NodeScore, ids, packets, shares.tolist(), intervals, delays)),
        "worst_node": ids[shares.argmin()],
        "worst_node_met": float(shares.min()),
        "worst_node_interval": least_share_interval(shares, trials),
    }


def _worst_nodes(row: Score) -> str:
    tied = sum(node.deadlines_met == row.worst_node_met for node in row.nodes) - 1
    return f"{row.worst_node} and {tied} more" if tied > 0 else row.worst_node or ""


def _worst_share(row: Score) -> str:
    if row.worst_node_interval is None:
        return share(row.worst_node_met)
    low, high = map(share, row.worst_node_interval)
    return f"{share(row.worst_node_met)} [{low}, {high}]"


def _how_sure(rows: tuple[Score, ...]) -> str:
    margins = {row.name: max(node.margin for node in row.nodes) for row in rows}
    wide = [f"{100 * margin:.1f} for {name}" for name, margin in margins.items() if margin > MARGIN]
    goal = f"Each node's share is known to {100 * MARGIN:g} points"
    if not wide:
        return f"{goal}."
    return f"{goal} only with more episodes or more time. Points now: {', '.join(wide)}."


_BLIND = "priced-total"  # the row against which the cost of fairness is shown


class FairReport(TrafficReport):
    summary = ("utility", *TrafficReport.summary)
    luck = (
        "Deadlines met and worth are plain counts. The objective and gaps leave out most of the "
        "fading's luck."
    )

    def measures(self, name: str) -> dict[str, Any]:
        return super().measures(name) | {"throughput": self.mean(name, "delivered")}

    def node_shares(self, name: str) -> Floats:
        """Of all networks together, each a mean over the episodes and the training seeds."""
        by_seed = [np.concatenate(run.shares or []) for run in self.results.runs[name]]
        return np.mean(by_seed, axis=0)

    def bound_in_words(self) -> str:
        bound = float(np.mean([known.bound for known in self.results.references]))
        step = 10.0 ** (math.floor(math.log10(abs(bound) or 1)) - 3)
        # Never down, but for the bound's own allowance for rounding.
        most = math.ceil(bound / step - 1e-5) * step
        return (
            f"No policy can expect more than {most:.4g} of the objective {self.results.objective}."
        )

    def columns(self) -> tuple[ColumnFormats, ColumnFormats]:
        ranking, detail = super().columns()
        blind = self.mean(_BLIND, "delivered") if _BLIND in self.results.runs else None

        def cost(row: Score) -> str:
            known = blind is not None and row.name != _BLIND
            return f"{100 * (row.throughput - (blind or 0)):+.1f}" if known else ""

        value: ColumnFormats = {"objective": lambda row: f"{row.utility:#.4g}"}
        return value | ranking, {f"worth less that\nof {_BLIND}": cost} | detail

    def meanings(self) -> list[str]:
        lines = super().meanings()
        if _BLIND in self.results.runs:
            lines.append(
                f"{_BLIND} is priced, serving the total. The points of worth that priced loses "
                "against it are at most what fairness costs: nothing pays it to save them."
            )
        least = np.array(self.results.least)
        hopeless = least == [known.bound for known in self.results.references]
        if hopeless.any():
            lines.append(
                f"In {hopeless.sum()} of {len(least)} networks no policy can do better than "
                "delivering nothing, as when a node cannot reach its sink. There all gaps are 0."
            )
        if least[~hopeless].any():
            lines.append(
                f"A gap is a share of the way from delivering nothing, {least.mean():.4g}, up to "
                "the bound. Where that way is long, compare the objective's values."
            )
        return lines
