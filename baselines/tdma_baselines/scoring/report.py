"""From results to what a scoreboard says: its rows, its title, two tables and the key to them.

How a scoreboard writes its numbers. What is None gives an empty cell.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from tdma_baselines.scoring.results import Results, Score
from tdma_baselines.scoring.statistics import Interval, bootstrap
from tdma_gym.support.arrays import Floats

ColumnFormats = dict[
    str, Callable[[Score], str]
]  # by title; one whose cells are all empty is left out
_NO_GAP = 1e-8
_OPTIONAL = ("gap_to_optimum", "solved", "simulated")


class Report:
    """What frames and traffic share. A subclass adds its own measures, columns and key.

    Attributes:
        rows: Best first.
        ranks_by: The field of a `Reference` whose gap ranks the methods, and has the intervals.
        target: That reference, in words.
        summary: The measures that a sweep lists.
        linear_below: The gap, in percent, from which a plot's axis is logarithmic.
    """

    ranks_by: str
    target: str
    summary: tuple[str, ...]
    linear_below: float

    def __init__(self, results: Results) -> None:
        self.results = results
        self.proved = all(known.proved for known in results.references)
        self.lone = len(results.weight) == 1
        ranked = sorted(results.runs, key=lambda name: self.gaps(name).mean())
        self.rows = tuple(map(self._row, ranked))

    def measures(self, name: str) -> dict[str, Any]:
        """The fields of a row's `Score` that only this benchmark has."""
        raise NotImplementedError

    def columns(self) -> tuple[ColumnFormats, ColumnFormats]:
        """The columns of the first table, and this benchmark's own columns of the second."""
        raise NotImplementedError

    def meanings(self) -> list[str]:
        """The first lines of the key."""
        raise NotImplementedError

    def setting(self) -> list[str]:
        """Return the sentences that say what was scored, beside the suite: objective and links."""
        return []

    def node_shares(self, name: str) -> Floats | None:
        """For the plot, if this benchmark has them."""
        return None

    def gaps(self, name: str, to: str | None = None) -> Floats:
        """(seeds, networks): 1 − utility / the references' `best` or `bound`."""
        utility = np.array([run.utility for run in self.results.runs[name]])
        target = np.array([getattr(one, to or self.ranks_by) for one in self.results.references])
        span = target - np.array(self.results.least or 0)
        gaps = (target - utility) / np.where(span > 0, span, 1)
        return np.where(abs(gaps) < _NO_GAP, 0.0, gaps)

    def sampled_gaps(self, name: str) -> Floats:
        """(seeds, samples): the gaps that intervals are drawn from."""
        return self.gaps(name)

    def left_to_chance(self) -> str:
        """What the samples differ in, if there are several."""
        return "" if self.lone else "the choice of networks"

    def mean(self, name: str, field: str) -> float | None:
        """Of a field of the row's runs; None if that was not measured."""
        values = [getattr(run, field) for run in self.results.runs[name]]
        return None if None in values else float(np.mean(values))

    def _row(self, name: str) -> Score:
        runs, gaps, weight = self.results.runs[name], self.gaps(name), np.array(self.results.weight)
        first = next(iter(self.results.runs))
        samples, against = self.sampled_gaps(name), self.sampled_gaps(first)
        low, high = bootstrap(samples)
        least = 0.0 if self.ranks_by == "bound" or self.proved else -np.inf
        shared = min(samples.shape[1], against.shape[1])  # one may have played more episodes
        samples, against = samples[:, :shared], against[:, :shared]
        means: Any = {
            field: self.mean(name, field)
            for field in ("utility", "worst_loss", "fairness", "seconds")
        }
        shares = [run.utility for run in runs] / np.where(weight, weight, 1)
        means["throughput"] = float(shares.mean())
        return Score(
            name=name,
            gap_to_bound=float(self.gaps(name, "bound").mean()),
            interval=(max(low, least), min(high, max(gaps.mean(), 1.0))),
            difference=float(samples.mean() - against.mean()),
            difference_interval=(0.0, 0.0) if name == first else bootstrap(samples, against),
            seeds=len(runs),
            seed_spread=float(gaps.mean(axis=1).std(ddof=1)) if len(runs) > 1 else None,
            worst_gap=float(gaps.max()),
            illegal_actions=sum(run.illegal for run in runs),
            aid=runs[0].aid,
            local=all(run.local for run in runs),
            batched=any(run.batched for run in runs),
            **dict.fromkeys(_OPTIONAL) | means | self.measures(name),
        )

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
            return with_interval(row.difference, row.difference_interval, "+")

        shortened = first if len(first) <= 24 else f"…{first[-23:]}"
        ranking, own = self.columns()
        detail: ColumnFormats = {
            f"gap minus that of\n{shortened}": difference,
            "largest\ngap, %": lambda row: "" if self.lone else percent(row.worst_gap),
        }
        tables = []
        for columns in (ranking, detail | own):
            used = {title: cell for title, cell in columns.items() if any(map(cell, self.rows))}
            body = [[_label(row), *(cell(row) for cell in used.values())] for row in self.rows]
            tables.append((["method", *used], body))
        return tables

    def key(self) -> str:
        lines = self.setting() + self.meanings()
        several = ", ".join(f"{row.name}: {row.seeds}" for row in self.rows if row.seeds > 1)
        chance = self.left_to_chance()
        if several:
            covered = ", and ".join(filter(None, [chance, f"the training seeds ({several})"]))
            lines.append(f"[95% intervals] cover {covered}.")
        elif chance:
            lines.append(f"[95% intervals] cover {chance}, and not the luck of training.")
        lines += [f"{row.name}: {row.aid}." for row in self.rows if row.aid not in row.name]
        if any(row.batched for row in self.rows):
            lines.append("A batched time is a share of a batch's. Work done alone takes longer.")
        played = self.results.settings.get("played", {})
        lines += [f"{name}: played {way}." for name, way in played.items()]
        return "\n".join(lines)


def _label(row: Score) -> str:
    return f"{row.name} (local)" if row.local else row.name


def percent(value: float | None) -> str:
    return "" if value is None else f"{100 * value:z.2f}"


def with_interval(value: float, interval: Interval, sign: str = "") -> str:
    shown, low, high = (f"{100 * number:{sign}z.2f}" for number in (value, *interval))
    return shown if interval[0] == interval[1] else f"{shown} [{low}, {high}]"


def share(value: float | None) -> str:
    """In percent, and never rounded to all or to none."""
    if value is None:
        return ""
    return f"{np.clip(100 * value, 0.1, 99.9) if 1e-9 < value < 1 - 1e-9 else 100 * value:.1f}"


def milliseconds(row: Score, decimals: int) -> str:
    if row.seconds is None:
        return ""
    return f"{1000 * row.seconds:,.{decimals}f}{' batched' if row.batched else ''}"
