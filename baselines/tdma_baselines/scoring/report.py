"""What a scoreboard says: its title, its two tables, and the key beneath them."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tdma_baselines.scoring.results import MARGIN, Results, Score
from tdma_baselines.scoring.statistics import Interval

Columns = dict[str, Callable[[Score], str]]  # by title; one whose cells are all empty is left out


class _Layout:
    """`target` is what the gaps that rank the methods are measured to."""

    target: str

    def __init__(self, results: Results, rows: Sequence[Score]) -> None:
        self.results, self.rows = results, rows
        self.proved = all(known.proved for known in results.references)
        self.lone = len(results.weight) == 1

    def title(self) -> str:
        results, used = self.results, len(self.results.weight)
        part = "" if used == results.suite_size else f"the first {used} of "
        networks = "1 network" if results.suite_size == 1 else f"{results.suite_size:,} networks"
        return f"Suite {results.suite} (checksum {results.checksum[:12]}), {part}{networks}."

    def tables(self) -> list[tuple[list[str], list[list[str]]]]:
        first = next(iter(self.results.runs))

        def difference(row: Score) -> str:
            if row.name == first:
                return ""
            return _percent(row.difference, row.difference_interval, "+")

        shortened = first if len(first) <= 24 else f"…{first[-23:]}"
        detail: Columns = {
            f"gap minus that of\n{shortened}": difference,
            "largest\ngap, %": lambda row: "" if self.lone else f"{100 * row.worst_gap:.2f}",
            **self._detail(),
        }
        tables = []
        for columns in (self._ranking(), detail):
            used = {title: cell for title, cell in columns.items() if any(map(cell, self.rows))}
            body = [[_label(row), *(cell(row) for cell in used.values())] for row in self.rows]
            tables.append((["method", *used], body))
        return tables

    def key(self) -> str:
        lines = self._meanings()
        several = ", ".join(f"{row.name}: {row.seeds}" for row in self.rows if row.seeds > 1)
        chance = self._lone_chance() if self.lone else "the choice of networks"
        if several:
            covered = ", and ".join(filter(None, [chance, f"the training seeds ({several})"]))
            lines.append(f"[95% intervals] cover {covered}.")
        elif chance:
            lines.append(f"[95% intervals] cover {chance}, and not the luck of training.")
        lines += [f"{row.name}: {row.aid}." for row in self.rows if row.aid not in row.name]
        if any(row.batched for row in self.rows):
            lines.append("A batched time is a share of a batch's. Work done alone takes longer.")
        played: Any = self.results.settings.get("played", {})
        lines += [f"{name}: played {way}." for name, way in played.items()]
        return "\n".join(lines)

    def _lone_chance(self) -> str:
        """What is left to chance on one network, and has an interval."""
        return ""

    def _ranking(self) -> Columns:
        raise NotImplementedError

    def _detail(self) -> Columns:
        raise NotImplementedError

    def _meanings(self) -> list[str]:
        raise NotImplementedError


class FrameLayout(_Layout):
    @property
    def target(self) -> str:  # type: ignore[override]
        return "optimum" if self.proved else "best known"

    def _ranking(self) -> Columns:
        return {
            "share of packets\ndelivered": lambda row: f"{row.throughput:.4f}",
            "gap to upper\nbound, %": lambda row: f"{100 * row.gap_to_bound:.2f}",
            f"gap to\n{self.target}, %": lambda row: _percent(
                row.gap_to_optimum or 0, row.interval
            ),
            "gap's std. dev.\nover seeds": lambda row: _optional(row.seed_spread, 100, ".2f"),
            "networks\nwith no gap": lambda row: f"{_share(row.solved)}%",
            "ms per\nnetwork": lambda row: _milliseconds(row, ",.2f"),
        }

    def _detail(self) -> Columns:
        return {
            "share lost by\nworst node": lambda row: f"{row.worst_loss:.3f}",
            "fairness\n(1 is even)": lambda row: f"{row.fairness:.3f}",
            "delivered in\nsimulation": lambda row: _optional(row.simulated, 1, ".4f"),
            "illegal\nactions": lambda row: str(row.illegal_actions),
        }

    def _meanings(self) -> list[str]:
        settings = self.results.settings
        lines = [
            "Means over the networks. A gap is the % by which the packets delivered fall short.",
            "No schedule can exceed the upper bound, so even the optimum may have a gap to it.",
        ]
        if settings["draws"]:
            lines.append(
                f"The simulation is of {settings['draws']} fading draws, "
                f"with a clock error of {settings['clock_error']} symbols."
            )
        return lines


class TrafficLayout(_Layout):
    target = "bound"

    def title(self) -> str:
        results = self.results
        bounds = np.array([known.bound for known in results.references])
        share = min(math.ceil(1000 * np.mean(bounds / results.weight)) / 1000, 1)  # never down
        bound = f"No policy can expect to deliver more than {share:.1%} of the packets' worth."
        return f"{super().title()}\n{bound}"

    def _lone_chance(self) -> str:
        settings: Any = self.results.settings
        return "the fading" if settings["episodes"][1] > 1 else ""

    def _ranking(self) -> Columns:
        return {
            "deadlines\nmet, %": lambda row: _share(row.deadlines_met),
            "worth\ndelivered, %": lambda row: _share(row.throughput),
            "gap to upper\nbound, %": lambda row: _percent(row.gap_to_bound, row.interval),
            "gap to\noptimum, %": lambda row: _optional(row.gap_to_optimum, 100, ".2f"),
            "gap's std. dev.\nover seeds": lambda row: _optional(row.seed_spread, 100, ".2f"),
            "ms per\ndecision": lambda row: _milliseconds(row, ",.3f"),
        }

    def _detail(self) -> Columns:
        return {
            "worst\nnode": lambda row: row.worst_node or "",
            "worst node's\ndeadlines met, %": _worst_share,
            "fairness\n(1 is even)": lambda row: f"{row.fairness:.3f}",
            "episodes": lambda row: (
                f"{len(self.results.runs[row.name][0].episodes or ()):,}" if self.lone else ""
            ),
        }

    def _meanings(self) -> list[str]:
        settings: Any = self.results.settings
        fewest, most = settings["episodes"]
        episodes = "1 episode" if most == 1 else f"{most:,} episodes"
        episodes = episodes if fewest == most else f"{fewest:,} to {episodes}"
        episodes += "" if self.lone else " of each network"
        lines = [
            f"Means over {episodes}, with the same fading for every method.",
            "Deadlines met are plain counts. Worth and gaps leave out most of the fading's luck.",
        ]
        if not self.lone:
            lines.append(
                "Each network's worst node is found from few packets, so it may be unlucky."
            )
        elif most == 1:
            lines.append("One episode is too few to rank methods: more would give intervals.")
        if margins := {
            row.name: max(node.margin for node in row.nodes) for row in self.rows if row.nodes
        }:
            lines.append(_how_sure(margins))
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
        return lines


def _label(row: Score) -> str:
    return f"{row.name} (local)" if row.local else row.name


def _percent(value: float, interval: Interval, sign: str = "") -> str:
    shown, low, high = (f"{100 * number:{sign}z.2f}" for number in (value, *interval))
    return shown if interval[0] == interval[1] else f"{shown} [{low}, {high}]"


def _share(share: float | None) -> str:
    """In percent, and never rounded to all or to none."""
    if share is None:
        return ""
    return f"{np.clip(100 * share, 0.1, 99.9) if 1e-9 < share < 1 - 1e-9 else 100 * share:.1f}"


def _worst_share(row: Score) -> str:
    if row.worst_node_interval is None:
        return _share(row.worst_node_met)
    low, high = map(_share, row.worst_node_interval)
    return f"{_share(row.worst_node_met)} [{low}, {high}]"


def _how_sure(margins: dict[str, float]) -> str:
    """`margins` has each row's widest margin of any node's share."""
    wide = [f"{100 * margin:.1f} for {name}" for name, margin in margins.items() if margin > MARGIN]
    goal = f"Each node's share is known to {100 * MARGIN:g} points"
    if not wide:
        return f"{goal}."
    return f"{goal} only with more episodes or more time. Points now: {', '.join(wide)}."


def _milliseconds(row: Score, style: str) -> str:
    return _optional(row.seconds, 1000, style) + (" batched" if row.batched else "")


def _optional(value: float | None, scale: float, style: str) -> str:
    return "" if value is None else format(scale * value, style)
