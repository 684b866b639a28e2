"""From results to what a scoreboard says: its rows, its title, two tables and the key to them.

The functions at the end write the numbers in its cells. What is None gives an empty cell.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from tdma_baselines.scoring.results import Results, Score
from tdma_baselines.scoring.statistics import Interval, bootstrap
from tdma_gym.support.arrays import Floats

# For each column's title, the function that writes a row's cell. An empty column is left out.
ColumnFormats = dict[str, Callable[[Score], str]]
TableCells = tuple[list[str], list[list[str]]]  # a table's header, and its rows
Measures = dict[str, Any]  # some fields of a `Score`, by name

_NO_GAP = 1e-8  # a smaller gap is only rounding
_LONGEST_NAME_IN_TITLE = 24  # characters
_OPTIONAL = ("gap_to_optimum", "solved", "simulated")  # None, unless a benchmark measures them


class Report:
    """The rows, tables and key of a scoreboard, as far as frames and traffic share them.

    A subclass adds its own measures, columns and lines of the key. A method is always picked by
    `name`, which is that of its row.

    Attributes:
        rows: Each method's `Score`, best first.
        proved: Whether the optimum of every network is proved.
        lone: Whether only one network was used.
        ranks_by: The field of a `Reference` whose gap ranks the methods, and has the intervals.
        target: That reference, in words.
        summary: The fields of a `Score` that a sweep lists.
        linear_below: The gap, in percent, from which a plot's axis is logarithmic.
    """

    ranks_by: str
    target: str
    summary: tuple[str, ...]
    linear_below: float

    def __init__(self, results: Results) -> None:
        """Keep the results, and work out each method's row, with the least mean gap first."""
        self.results = results
        self.proved = all(known.proved for known in results.references)
        self.lone = len(results.weight) == 1
        ranked = sorted(results.runs, key=lambda name: self.gaps(name).mean())
        self.rows = tuple(map(self._row, ranked))

    def measures(self, name: str) -> Measures:
        """Return the fields of a method's `Score` that this benchmark works out in its own way."""
        raise NotImplementedError

    def columns(self) -> tuple[ColumnFormats, ColumnFormats]:
        """Return the formats of the ranking table's columns, and of this benchmark's details."""
        raise NotImplementedError

    def meanings(self) -> list[str]:
        """Return the lines of the scoreboard's key that say what this benchmark's figures mean."""
        raise NotImplementedError

    def setting(self) -> list[str]:
        """Return the sentences that state the objective and the links; by default, none."""
        return []

    def delivery_ratios(self, name: str) -> Floats | None:
        """Return each node's delivery ratio under a method, to plot, or by default None."""
        return None

    def gaps(self, name: str, to: str | None = None) -> Floats:
        """Return a method's gaps, as (seeds, networks): (target − utility) / (target − origin).

        The target is each reference's "best" or "bound", as `to` says; by default, `ranks_by`. The
        origin is 0, except with a fair objective.
        """
        utility = np.array([run.utility for run in self.results.runs[name]])
        field = to or self.ranks_by
        target = np.array([getattr(known, field) for known in self.results.references])
        origin = np.array(self.results.least or 0)
        span = target - origin
        gaps = (target - utility) / np.where(span > 0, span, 1)
        return np.where(abs(gaps) < _NO_GAP, 0.0, gaps)

    def sampled_gaps(self, name: str) -> Floats:
        """Return the gaps that a method's intervals are drawn from, as (seeds, samples)."""
        return self.gaps(name)

    def left_to_chance(self) -> str:
        """Return in words what the intervals' samples differ in, or "" if there is only one."""
        return "" if self.lone else "the choice of networks"

    def mean(self, name: str, field: str) -> float | None:
        """Return the mean of a field of a method's runs, or None if that was not measured."""
        values = [getattr(run, field) for run in self.results.runs[name]]
        return None if None in values else float(np.mean(values))

    @property
    def first_method(self) -> str:
        """The name of the method that was given first, with which the others are compared."""
        return next(iter(self.results.runs))

    def _row(self, name: str) -> Score:
        """Work out the named method's `Score`, its row of the scoreboard, from its runs."""
        runs, gaps = self.results.runs[name], self.gaps(name)
        difference, difference_interval = self._difference_from_first(name)
        measures: Measures = dict.fromkeys(_OPTIONAL)
        for field in ("utility", "worst_loss", "fairness", "seconds"):
            measures[field] = self.mean(name, field)
        measures["throughput"] = self._throughput(name)
        measures |= self.measures(name)
        return Score(
            name=name,
            gap_to_bound=float(self.gaps(name, "bound").mean()),
            interval=self._gap_interval(name),
            difference=difference,
            difference_interval=difference_interval,
            seeds=len(runs),
            seed_spread=float(gaps.mean(axis=1).std(ddof=1)) if len(runs) > 1 else None,
            worst_gap=float(gaps.max()),
            illegal_actions=sum(run.illegal for run in runs),
            aid=runs[0].aid,
            local=all(run.local for run in runs),
            batched=any(run.batched for run in runs),
            **measures,
        )

    def _throughput(self, name: str) -> float:
        """Return a method's mean utility for each unit of a network's weight."""
        utility = np.array([run.utility for run in self.results.runs[name]])
        weight = np.array(self.results.weight)
        return float((utility / np.where(weight, weight, 1)).mean())

    def _gap_interval(self, name: str) -> Interval:
        """Return the 95% interval of a method's mean gap, cut to the values that a gap can have."""
        low, high = bootstrap(self.sampled_gaps(name))
        cannot_be_beaten = self.ranks_by == "bound" or self.proved  # unlike a best known schedule
        lowest = 0.0 if cannot_be_beaten else -np.inf
        highest = max(self.gaps(name).mean(), 1.0)
        return max(low, lowest), min(high, highest)

    def _difference_from_first(self, name: str) -> tuple[float, Interval]:
        """Return a method's mean gap less the first method's, with its paired 95% interval."""
        own, first = self.sampled_gaps(name), self.sampled_gaps(self.first_method)
        paired = min(own.shape[1], first.shape[1])  # one may have played more episodes
        own, first = own[:, :paired], first[:, :paired]
        interval = (0.0, 0.0) if name == self.first_method else bootstrap(own, first)
        return float(own.mean() - first.mean()), interval

    def title(self) -> str:
        """Return the text above the tables: the suite, its checksum and the networks used."""
        results, used = self.results, len(self.results.weight)
        part = "" if used == results.suite_size else f"the first {used} of "
        networks = "1 network" if results.suite_size == 1 else f"{results.suite_size:,} networks"
        return f"Suite {results.suite} (checksum {results.checksum[:12]}), {part}{networks}."

    def tables(self) -> list[TableCells]:
        """Return the two tables: the one that ranks the methods, and the one of other measures."""
        ranking, own_detail = self.columns()
        return [self._table(ranking), self._table(self._shared_detail() | own_detail)]

    def _shared_detail(self) -> ColumnFormats:
        """Return the formats of two columns: the gap less the first method's, and the largest."""
        first = self.first_method

        def difference(row: Score) -> str:
            """Write a row's gap less the first method's, with its interval; "" for that method."""
            if row.name == first:
                return ""
            return with_interval(row.difference, row.difference_interval, "+")

        fits = len(first) <= _LONGEST_NAME_IN_TITLE
        shortened = first if fits else f"…{first[1 - _LONGEST_NAME_IN_TITLE :]}"
        return {
            f"gap minus that of\n{shortened}": difference,
            "largest\ngap, %": lambda row: "" if self.lone else percent(row.worst_gap),
        }

    def _table(self, columns: ColumnFormats) -> TableCells:
        """Return a table with each method's name, and those of the columns that are not empty."""
        used = {title: cell for title, cell in columns.items() if any(map(cell, self.rows))}
        body = [[_label(row), *(cell(row) for cell in used.values())] for row in self.rows]
        return ["method", *used], body

    def key(self) -> str:
        """Return the text beneath the tables: what the figures mean, and how each method played."""
        lines = self.setting() + self.meanings()
        seeds = ", ".join(f"{row.name}: {row.seeds}" for row in self.rows if row.seeds > 1)
        chance = self.left_to_chance()
        if seeds:
            covered = ", and ".join(filter(None, [chance, f"the training seeds ({seeds})"]))
            lines.append(f"[95% intervals] cover {covered}.")
        elif chance:
            lines.append(f"[95% intervals] cover {chance}, and not the luck of training.")
        # This leaves out an empty caveat, and one that is in the row's name, as "best of 4" is.
        lines += [f"{row.name}: {row.aid}." for row in self.rows if row.aid not in row.name]
        if any(row.batched for row in self.rows):
            lines.append("A batched time is a fraction of a batch's. Work done alone takes longer.")
        played = self.results.settings.get("played", {})
        lines += [f"{name}: played {way}." for name, way in played.items()]
        return "\n".join(lines)


def _label(row: Score) -> str:
    """Return a method's name as a table shows it, with a mark if the method is local."""
    return f"{row.name} (local)" if row.local else row.name


def percent(value: float | None) -> str:
    """Write a fraction in percent, to two decimals."""
    return "" if value is None else f"{100 * value:z.2f}"


def with_interval(value: float, interval: Interval, sign: str = "") -> str:
    """Write a fraction and its interval in percent, as in "1.50 [1.20, 1.80]".

    An interval of no width is left out. With the `sign` "+", positive numbers have a sign too.
    """
    shown, low, high = (f"{100 * number:{sign}z.2f}" for number in (value, *interval))
    return shown if interval[0] == interval[1] else f"{shown} [{low}, {high}]"


def guarded_percent(fraction: float | None) -> str:
    """Write a fraction in percent to one decimal, but never round it to 0.0 or to 100.0."""
    if fraction is None:
        return ""
    is_all_or_none = not 1e-9 < fraction < 1 - 1e-9
    shown = 100 * fraction if is_all_or_none else np.clip(100 * fraction, 0.1, 99.9)
    return f"{shown:.1f}"


def milliseconds(row: Score, decimals: int) -> str:
    """Write a row's time in milliseconds, with a mark if it was measured in batches."""
    if row.seconds is None:
        return ""
    return f"{1000 * row.seconds:,.{decimals}f}{' batched' if row.batched else ''}"
