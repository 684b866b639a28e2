"""The scoreboard, in every form in which it can be shown or saved."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tdma_baselines.scoring.benchmark import report_on
from tdma_baselines.scoring.report import with_interval
from tdma_baselines.scoring.results import Nodes, Results, Run, Score
from tdma_baselines.scoring.suites import Reference
from tdma_gym.cli.console import table_text
from tdma_gym.drawing.figures import PICTURE_SUFFIXES, save_figure
from tdma_gym.drawing.gaps import Gaps, draw_gaps
from tdma_gym.drawing.tables import PACKAGES, html_table, html_text, latex_table, markdown_table
from tdma_gym.errors import one_of, real_array
from tdma_gym.files.stored import Format, csv_text
from tdma_gym.support.arrays import Floats
from tdma_gym.support.paths import FilePath, write_atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SCORES = Format("tdma-gym-scores", 4)  # older versions lack only fields that have defaults
SCORE_SUFFIXES = (".json", ".csv", ".md", ".tex", *PICTURE_SUFFIXES)


class Scoreboard:
    """The result of `score`: a row for each method, in every form in which it is shown or saved.

    `board["name"]` is that method's `Score`, and `print(board)` shows the tables with their key.

    Args:
        results: Every method's numbers on each network. `score` and `load` supply them.

    Attributes:
        rows: Every `Score`, best first.

    Example:
        >>> from tdma_baselines import Scoreboard, score
        >>> board = score(suite="paper", baselines=["optimal"], count=2)
        >>> board.save("scores.json")
        >>> Scoreboard.load("scores.json")["optimal"].gap_to_optimum
        0.0
    """

    def __init__(self, results: Results) -> None:
        """Work out every method's row from the results, with the report that suits them."""
        self._report = report_on(results)
        self._results, self.rows = self._report.results, self._report.rows

    def __getstate__(self) -> dict[str, Any]:
        """Return what is pickled: only the results, from which the rows can be worked out."""
        return {"_results": self._results}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickled scoreboard, by working out its rows again from its results."""
        Scoreboard.__init__(self, state["_results"])  # as in `load`, the rows are worked out again

    def __getitem__(self, name: str) -> Score:
        """Return the `Score` of the method of this name, or raise `KeyError` if there is none."""
        return {row.name: row for row in self.rows}[name]

    def gaps(self, name: str) -> Floats:
        """Return one method's gap on each network: to the optimum, or with traffic to the bound.

        Args:
            name: The name of the method's row.

        Returns:
            The gaps as fractions, in the shape (training seeds, networks).

        Raises:
            KeyError: If no row has that name.
        """
        return self._report.gaps(name)

    def summary(self) -> list[dict[str, Any]]:
        """Return a dict for each row, best first: its name as `method`, and its chief measures."""
        names = self._report.summary
        return [{"method": row.name} | {k: getattr(row, k) for k in names} for row in self.rows]

    def __repr__(self) -> str:
        tables = [table_text(header, rows) for header, rows in self._report.tables()]
        return "\n\n".join([self._report.title(), *tables, self._report.key()])

    def _repr_html_(self) -> str:
        """Return the title, the tables and the key as HTML, which is what a notebook shows."""
        title, key = html_text(self._report.title()), html_text(self._report.key())
        tables = [html_table(header, rows) for header, rows in self._report.tables()]
        return f"<p>{title}</p>{''.join(tables)}<p>{key}</p>"

    def to_markdown(self) -> str:
        """Return the title, the two tables and the key as Markdown."""
        tables = [markdown_table(header, rows) for header, rows in self._report.tables()]
        key = self._report.key().replace("\n", "  \n")
        return "\n\n".join([self._report.title(), *tables, key]) + "\n"

    def to_latex(self) -> str:
        """Return two tables for a paper, in LaTeX. They need the packages booktabs and graphicx.

        The first ranks the methods, and has the key beneath it. The second has the other measures.
        """
        ranking, detail = self._report.tables()
        first = latex_table(*ranking, self._report.title(), self._report.key().split("\n"))
        second = latex_table(*detail, f"Further measures. {self._suite_used()}")
        return f"{PACKAGES}\n{first}\n\n{second}\n"

    def to_csv(self) -> str:
        """Return CSV text with a header, and a line for each row: its `Score`, and the suite.

        An interval takes two columns. The figures of single nodes are left out.
        """
        records = [self._csv_record(row) for row in self.rows]
        return csv_text([list(records[0]), *(list(record.values()) for record in records)])

    def to_json(self) -> str:
        """Return JSON text of the rows, and of all the numbers that `load` works them out from."""
        rows = [dataclasses.asdict(row) for row in self.rows]
        return SCORES.dumps({"rows": rows, **dataclasses.asdict(self._results)})

    def plot(self) -> "Figure":
        """Draw each row's mean gap with its 95% interval, over a faint dot for each network.

        With a fair objective, each node's delivery ratio is drawn beneath.

        Returns:
            The Matplotlib figure.
        """
        rows = [self._gaps_to_plot(row) for row in self.rows]
        title = "\n".join([self._suite_used(), *self._report.setting(), self._plot_key()])
        return draw_gaps(rows, self._report.target, title, self._report.linear_below)

    def save(self, path: FilePath) -> None:
        """Write the scoreboard to a file, in the form that the file's suffix names.

        Args:
            path: A .json, .csv, .md or .tex file; or for the plot, .png, .svg or .pdf. Only JSON
                can be loaded again.

        Raises:
            InputError: If the suffix is none of those, or the file cannot be written.
        """
        suffix = one_of("file type", Path(path).suffix.lower(), SCORE_SUFFIXES)
        if suffix in PICTURE_SUFFIXES:
            save_figure(path, self.plot())
        else:
            forms = {
                ".json": self.to_json,
                ".csv": self.to_csv,
                ".md": self.to_markdown,
                ".tex": self.to_latex,
            }
            write_atomically(path, forms[suffix]())

    @classmethod
    def load(cls, path: FilePath) -> "Scoreboard":
        """Read a scoreboard that was saved as JSON, by this release or an older one.

        Args:
            path: The file.

        Returns:
            The scoreboard, whose rows are worked out again from the numbers for each network.

        Raises:
            InputError: If the file cannot be read, is no scoreboard, or has a newer format.
        """
        with SCORES.reading(path) as content:
            del content["rows"]
            content["references"] = [Reference(*known) for known in content["references"]]
            content["runs"] = {k: list(map(_read_run, v)) for k, v in content["runs"].items()}
            results = Results(**content)
            _check_numbers(results)
            return cls(results)

    def _suite_used(self) -> str:
        """Return the title's first line, which names the suite and how much of it was used."""
        return self._report.title().partition("\n")[0]

    def _gaps_to_plot(self, row: Score) -> Gaps:
        """Return what the plot shows of one row.

        That is its label, its gap on each network averaged over the seeds, the interval of its mean
        gap, that mean in words, and its nodes' delivery ratios.
        """
        marks = ["local"] if row.local else []
        if row.seeds > 1:
            marks.append(f"{row.seeds} seeds")
        label = f"{row.name} ({', '.join(marks)})" if marks else row.name
        gaps = self.gaps(row.name).mean(axis=0)
        in_words = with_interval(gaps.mean(), row.interval)
        return Gaps(label, gaps, row.interval, in_words, self._report.delivery_ratios(row.name))

    def _plot_key(self) -> str:
        """Return the line of the plot's title that says what its intervals and dots are."""
        chance = self._report.left_to_chance()
        covered = [chance] if chance else []
        if any(row.seeds > 1 for row in self.rows):
            covered.append("the training seeds, where there are several")
        if not covered:
            return "One result for each method, so there are no intervals."
        key = f"Means, with 95% intervals that cover {', and '.join(covered)}."
        return key if self._report.lone else f"{key} A faint dot is one network."

    def _csv_record(self, row: Score) -> dict[str, Any]:
        """Return a row's cells in a CSV file, by column: its measures, and then the suite."""
        record: dict[str, Any] = {}
        for key, value in dataclasses.asdict(row).items():
            if key.endswith("interval"):
                record[f"{key}_low"], record[f"{key}_high"] = value or (None, None)
            elif key != "nodes":
                record[key] = value
        results = self._results
        return record | {
            "suite": results.suite,
            "networks": len(results.weight),
            "objective": results.objective or "total",
            "checksum": results.checksum,
            "format": SCORES,
            "links": results.settings.get("links", ""),
        }


def _check_numbers(results: Results) -> None:
    """Raise `InputError` unless stored results have real numbers, as many for every method."""
    utilities = [run.utility for runs in results.runs.values() for run in runs]
    bounds = [known.bound for known in results.references]
    real_array("the scores", [results.weight, bounds, *utilities])
    real_array("the optima", [known.best or 0 for known in results.references])


def _read_run(stored: dict[str, Any]) -> Run:
    """Return the `Run` whose fields a scoreboard's JSON stores in this dict."""
    nodes = stored.pop("nodes", None)
    return Run(**stored, nodes=nodes and Nodes(**nodes))
