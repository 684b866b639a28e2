"""What a scoreboard of traffic says otherwise, when its objective is a fair one."""

import math
from typing import Any

import numpy as np

from tdma_baselines.scoring.report import Columns
from tdma_baselines.scoring.results import Score
from tdma_baselines.scoring.traffic.report import TrafficReport
from tdma_gym.support.arrays import Floats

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

    def columns(self) -> tuple[Columns, Columns]:
        ranking, detail = super().columns()
        blind = self.mean(_BLIND, "delivered") if _BLIND in self.results.runs else None

        def cost(row: Score) -> str:
            known = blind is not None and row.name != _BLIND
            return f"{100 * (row.throughput - (blind or 0)):+.1f}" if known else ""

        value: Columns = {"objective": lambda row: f"{row.utility:#.4g}"}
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
