"""The measures and columns of a scoreboard of frames."""

from tdma_baselines.scoring.report import (
    ColumnFormats,
    Measures,
    Report,
    guarded_percent,
    milliseconds,
    percent,
    with_interval,
)


class FrameReport(Report):
    """The `Report` of frames, which ranks methods by their gap to the best known schedule."""

    ranks_by = "best"
    summary = ("throughput", "gap_to_bound", "gap_to_optimum", "solved", "illegal_actions")
    linear_below = 0.1

    @property
    def target(self) -> str:  # type: ignore[override]
        """What gaps are measured to, in words: "optimum" only if every one is proved."""
        return "optimum" if self.proved else "best known"

    def measures(self, name: str) -> Measures:
        """Return a method's gap to the optimum, the fraction solved, and simulated throughput."""
        return {
            "gap_to_optimum": float(self.gaps(name).mean()),
            "solved": float((self.gaps(name) <= 0).mean()),
            "simulated": self.mean(name, "simulated"),
        }

    def columns(self) -> tuple[ColumnFormats, ColumnFormats]:
        """Return the formats of the ranking table's columns, and of those on frames' details."""
        ranking: ColumnFormats = {
            "fraction of\npackets delivered": lambda row: f"{row.throughput:.4f}",
            "gap to upper\nbound, %": lambda row: percent(row.gap_to_bound),
            f"gap to\n{self.target}, %": lambda row: with_interval(
                row.gap_to_optimum or 0, row.interval
            ),
            "gap's std. dev.\nover seeds": lambda row: percent(row.seed_spread),
            "networks\nwith no gap": lambda row: f"{guarded_percent(row.solved)}%",
            "ms per\nnetwork": lambda row: milliseconds(row, 2),
        }
        detail: ColumnFormats = {
            "fraction lost by\nworst node": lambda row: f"{row.worst_loss:.3f}",
            "fairness\n(1 is even)": lambda row: f"{row.fairness:.3f}",
            "delivered in\nsimulation": lambda row: (
                "" if row.simulated is None else f"{row.simulated:.4f}"
            ),
            "illegal\nactions": lambda row: str(row.illegal_actions),
        }
        return ranking, detail

    def meanings(self) -> list[str]:
        """Return the lines of the scoreboard's key that explain the gaps, and any simulation."""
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
