"""How long each method takes to schedule a frame, beside the exact solver."""

from collections.abc import Iterator

from solvers import draw
from tdma_baselines import score
from timing import Row, duration

NETWORKS = {"paper": 200, "medium": 100, "bluetooth": 20}  # how many of each scenario
POLICIES = ("ppo", "ppo-mixed")
BASELINES = ("optimal", "local-search", "greedy")


def frame_methods() -> Iterator[Row]:
    """Yield each method's mean time for a network. Policies schedule many networks at once."""
    policies = {name: name for name in POLICIES}
    for scenario, count in NETWORKS.items():
        # On larger networks the Lagrangian scheduler runs into its time limit.
        baselines = [*BASELINES, "lagrangian"] if scenario == "paper" else BASELINES
        score(policies, draw(2, scenario), baselines=baselines)  # compiles, and warms up
        board = score(policies, draw(count, scenario), baselines=baselines)
        seconds = {row.name: row.seconds for row in board.rows}
        exact = seconds.pop("optimal")
        for name, ours in seconds.items():
            work = f"`{name}` on `{scenario}`, mean of {count}"
            ratio = float(f"{ours / exact:.2g}")  # to two digits
            yield Row(work, duration(ours), "`optimal`", f"{ratio:g}× the time")
