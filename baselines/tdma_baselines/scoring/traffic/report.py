"""The measures, columns and key of a scoreboard of traffic, for the total or a fair objective."""

import math
from dataclasses import replace

import numpy as np

from tdma_baselines.scoring.report import (
    ColumnFormats,
    Measures,
    Report,
    guarded_percent,
    milliseconds,
    percent,
    with_interval,
)
from tdma_baselines.scoring.results import Nodes, NodeScore, Results, Score
from tdma_baselines.scoring.statistics import least_ratio_interval, ratio_interval
from tdma_baselines.scoring.traffic.ledger import MARGIN
from tdma_gym.support.arrays import Floats

_FOR_THE_TOTAL = "priced-total"  # the row against which the cost of fairness is shown
_BOUND_DIGITS = 4  # significant digits, in the title of a fair objective


class TrafficReport(Report):
    """The `Report` of traffic, which ranks methods by their gap to the upper bound.

    Attributes:
        luck: The line of the key that says which figures have the fading's luck in them.
    """

    ranks_by = target = "bound"
    summary: tuple[str, ...] = ("throughput", "gap_to_bound", "deadlines_met", "worst_node_met")
    linear_below = 1.0
    luck = "Deadlines met are plain counts. Worth and gaps leave out most of the fading's luck."

    def __init__(self, results: Results) -> None:
        """Work out the rows from a copy of the results in which each unproved optimum is None."""
        # Up to version 2, stored scores had the bound in place of an optimum that was not known.
        known = [one if one.proved else one._replace(best=None) for one in results.references]
        super().__init__(replace(results, references=known))

    def measures(self, name: str) -> Measures:
        """Return a method's deadlines met, any gap to the optimum, and a lone network's nodes."""
        runs = self.results.runs[name]
        measures: Measures = {
            "gap_to_optimum": float(self.gaps(name, "best").mean()) if self.proved else None,
            "deadlines_met": self.mean(name, "met"),
            "worst_node_met": 1 - float(np.mean([run.worst_loss for run in runs])),
        }
        by_seed = [run.nodes for run in runs if run.nodes]
        return measures | _node_measures(by_seed) if by_seed else measures

    def sampled_gaps(self, name: str) -> Floats:
        """Return a method's gaps as (seeds, episodes) on one network, or else (seeds, networks)."""
        runs, bound = self.results.runs[name], self.results.references[0].bound
        if runs[0].episodes is None:
            return self.gaps(name)
        origin = self.results.least[0] if self.results.least else 0
        span = bound - origin
        return (bound - np.array([run.episodes for run in runs])) / (span or 1)

    def left_to_chance(self) -> str:
        """Return in words what the intervals cover: the fading, or the networks and any draws."""
        _, most_episodes = self.results.settings["episodes"]
        if self.lone and most_episodes > 1:
            return "the fading"
        drawn = self.results.settings.get("drawn_once")
        if drawn and not self.lone:
            return f"{super().left_to_chance()} and the draws of {drawn}"
        return super().left_to_chance()

    def title(self) -> str:
        """Return the text above the tables: a line on the suite, and a line on the bound."""
        return f"{super().title()}\n{self.bound_in_words()}"

    def setting(self) -> list[str]:
        """Return the lines that state the objective, the links, and what was drawn only once."""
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
        """Return a sentence that gives the mean bound, as a percentage of the packets' worth."""
        bounds = np.array([known.bound for known in self.results.references])
        fraction = np.mean(bounds / self.results.weight)
        most = min(math.ceil(1000 * fraction) / 1000, 1)  # rounded up, so that the claim holds
        return f"No policy can expect to deliver more than {most:.1%} of the packets' worth."

    def columns(self) -> tuple[ColumnFormats, ColumnFormats]:
        """Return the formats of the ranking table's columns, and of those on traffic's details."""
        ranking: ColumnFormats = {
            "deadlines\nmet, %": lambda row: guarded_percent(row.deadlines_met),
            "worth\ndelivered, %": lambda row: guarded_percent(row.throughput),
            "gap to upper\nbound, %": lambda row: with_interval(row.gap_to_bound, row.interval),
            "gap to\noptimum, %": lambda row: percent(row.gap_to_optimum),
            "gap's std. dev.\nover seeds": lambda row: percent(row.seed_spread),
            "ms per\ndecision": lambda row: milliseconds(row, 3),
        }
        detail: ColumnFormats = {
            "worst\nnode": _worst_nodes,
            "worst node's\ndeadlines met, %": _worst_node_met,
            "fairness\n(1 is even)": lambda row: f"{row.fairness:.3f}",
            "episodes": lambda row: (
                f"{self.sampled_gaps(row.name).shape[1]:,}" if row.nodes else ""
            ),
        }
        return ranking, detail

    def meanings(self) -> list[str]:
        """Return the lines of the scoreboard's key that say what its figures mean and cover."""
        lines = self._lines_on_episodes() + self._lines_on_limits()
        if any(row.local for row in self.rows):
            lines.append("A (local) method has one agent for each cluster, which sees only that.")
        return lines + self.results.settings.get("notes", [])

    def _lines_on_episodes(self) -> list[str]:
        """Return sentences on how many episodes were played, and how sure that makes the scores."""
        fewest, most = self.results.settings["episodes"]
        episodes = "1 episode" if most == 1 else f"{most:,} episodes"
        if fewest != most:
            episodes = f"{fewest:,} to {episodes}"
        if not self.lone:
            episodes += " of each network"
        lines = [f"Means over {episodes}, with the same fading for every method.", self.luck]
        if not self.lone:
            lines.append("Each network's worst node is found from few packets, and may be unlucky.")
        elif most == 1:
            lines.append("One episode is too few to rank methods: more would give intervals.")
        if self.rows[0].nodes:
            lines.append(_how_sure(self.rows))
            lines.append(self._what_episodes_share())
        return lines

    def _lines_on_limits(self) -> list[str]:
        """Return any warnings of policies' memory, unfinished methods and loose bounds."""
        settings, lines = self.results.settings, []
        _, most_episodes = settings["episodes"]
        if most_episodes > 1 and settings.get("hidden") and settings["played"]:
            lines.append("A policy with a memory across episodes could learn what is hidden.")
        for name in settings.get("unfinished", ()):
            lines.append(f"{name}: left out, since no episode ended within the time limit.")
        if loose := settings["loose_bounds"]:
            where = "" if loose == len(self.results.weight) else f" on {loose} networks"
            lines.append(
                f"The bound leaves out some interference{where}: it holds, but much of the gap "
                "may be its own."
            )
        return lines

    def _what_episodes_share(self) -> str:
        """Return a sentence that says that all episodes have the same packets, and any links."""
        if "links" in self.results.settings:
            return "Every episode has the same packets and links: others give other figures."
        return "Every episode has the same packets: other traffic gives other figures."


def _node_measures(by_seed: list[Nodes]) -> Measures:
    """Return the fields of a `Score` that describe a lone network's nodes, over all its seeds."""
    ids, packets = by_seed[0].ids, by_seed[0].packets
    met = np.mean([nodes.met for nodes in by_seed], axis=0)
    trials = np.min([nodes.trials for nodes in by_seed], axis=0)  # all seeds meet the same fading
    waited = np.mean([nodes.waited for nodes in by_seed], axis=0)
    low, high = ratio_interval(met, trials)
    scores = [
        NodeScore(
            node=node_id,
            packets=packets[index],
            deadlines_met=float(met[index]),
            interval=(float(low[index]), float(high[index])),
            delay=round(float(waited[index] / met[index]), 9) if met[index] else None,
        )
        for index, node_id in enumerate(ids)
    ]
    return {
        "nodes": tuple(scores),
        "worst_node": ids[met.argmin()],
        "worst_node_met": float(met.min()),
        "worst_node_interval": least_ratio_interval(met, trials),
    }


def _worst_nodes(row: Score) -> str:
    """Write the id of a row's worst node, and how many others are just as bad."""
    tied = sum(node.deadlines_met == row.worst_node_met for node in row.nodes) - 1
    return f"{row.worst_node} and {tied} more" if tied > 0 else row.worst_node or ""


def _worst_node_met(row: Score) -> str:
    """Write the percentage of its deadlines that a row's worst node met, with any interval."""
    if row.worst_node_interval is None:
        return guarded_percent(row.worst_node_met)
    low, high = map(guarded_percent, row.worst_node_interval)
    return f"{guarded_percent(row.worst_node_met)} [{low}, {high}]"


def _how_sure(rows: tuple[Score, ...]) -> str:
    """Return a sentence on whether each node's fraction of deadlines met is known to `MARGIN`.

    It lists the methods for which that is not so, each with its widest margin.
    """
    margins = {row.name: max(node.margin for node in row.nodes) for row in rows}
    wide = [f"{100 * margin:.1f} for {name}" for name, margin in margins.items() if margin > MARGIN]
    goal = f"Each node's fraction of deadlines met is known to {100 * MARGIN:g} points"
    if not wide:
        return f"{goal}."
    return f"{goal} only with more episodes or more time. Points now: {', '.join(wide)}."


class FairReport(TrafficReport):
    """The `TrafficReport` of a fair objective, which adds its value and what fairness costs."""

    summary = ("utility", *TrafficReport.summary)
    luck = (
        "Deadlines met and worth are plain counts. The objective and gaps leave out most of the "
        "fading's luck."
    )

    def measures(self, name: str) -> Measures:
        """Return the measures of traffic, with the worth that was counted as the throughput."""
        return super().measures(name) | {"throughput": self.mean(name, "delivered")}

    def delivery_ratios(self, name: str) -> Floats:
        """Return the delivery ratio of every node of every network, as a mean over the seeds."""
        by_seed = [np.concatenate(run.shares or []) for run in self.results.runs[name]]
        return np.mean(by_seed, axis=0)

    def bound_in_words(self) -> str:
        """Return a sentence that gives the mean bound on the objective's value."""
        bound = float(np.mean([known.bound for known in self.results.references]))
        leading_digit = math.floor(math.log10(abs(bound) or 1))
        step = 10.0 ** (leading_digit + 1 - _BOUND_DIGITS)
        # Rounded up, but for the bound's own allowance for rounding.
        most = math.ceil(bound / step - 1e-5) * step
        shown = f"{most:.{_BOUND_DIGITS}g}"
        return f"No policy can expect more than {shown} of the objective {self.results.objective}."

    def columns(self) -> tuple[ColumnFormats, ColumnFormats]:
        """Return both tables' column formats, adding the objective and the worth it costs."""
        ranking, detail = super().columns()
        was_run = _FOR_THE_TOTAL in self.results.runs
        usual_worth = self.mean(_FOR_THE_TOTAL, "delivered") if was_run else None

        def cost(row: Score) -> str:
            """Write a row's worth delivered less priced-total's, in percentage points, or ""."""
            if usual_worth is None or row.name == _FOR_THE_TOTAL:
                return ""
            return f"{100 * (row.throughput - usual_worth):+.1f}"

        value: ColumnFormats = {"objective": lambda row: f"{row.utility:#.4g}"}
        return value | ranking, {f"worth less that\nof {_FOR_THE_TOTAL}": cost} | detail

    def meanings(self) -> list[str]:
        """Return the lines of the key, with any on the cost of fairness and the gaps' origin."""
        lines = super().meanings()
        if _FOR_THE_TOTAL in self.results.runs:
            lines.append(
                f"{_FOR_THE_TOTAL} is priced, serving the total. The points of worth that priced "
                "loses against it are at most what fairness costs: nothing pays it to save them."
            )
        origins = np.array(self.results.least)
        hopeless = origins == [known.bound for known in self.results.references]
        if hopeless.any():
            lines.append(
                f"In {hopeless.sum()} of {len(origins)} networks no policy can do better than "
                "delivering nothing, as when a node cannot reach its sink. There all gaps are 0."
            )
        if origins[~hopeless].any():
            lines.append(
                f"A gap is a fraction of the way from delivering nothing, {origins.mean():.4g}, "
                "up to the bound. Where that way is long, compare the objective's values."
            )
        return lines
