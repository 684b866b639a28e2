"""Reference schedulers, the upper-bound oracle and scoring. The names below are the public ones."""

from tdma_baselines import moved  # noqa: F401
from tdma_baselines.certificates.bound import Bound
from tdma_baselines.frames.assignment import Assignment, assign
from tdma_baselines.frames.pair_bound import PairBound, pair_bound
from tdma_baselines.frames.solvers.solve import Solution, solve, solve_many
from tdma_baselines.oracle import dual_function, traffic_optimum, upper_bound
from tdma_baselines.planning.plan import check_cells, plan
from tdma_baselines.planning.result import Plan
from tdma_baselines.scoring.policies.per_agent import PerAgent
from tdma_baselines.scoring.policies.player import Player
from tdma_baselines.scoring.results import Score
from tdma_baselines.scoring.score import score
from tdma_baselines.scoring.scoreboard import Scoreboard
from tdma_baselines.scoring.suites import Suite, load_suite
from tdma_baselines.traffic.schedulers import get_scheduler
from tdma_baselines.traffic.schedulers.local_plan import LocalPlan
from tdma_baselines.wrappers import WithBound

__all__ = [
    "Assignment",
    "Bound",
    "LocalPlan",
    "PairBound",
    "PerAgent",
    "Plan",
    "Player",
    "Score",
    "Scoreboard",
    "Solution",
    "Suite",
    "WithBound",
    "assign",
    "check_cells",
    "dual_function",
    "get_scheduler",
    "load_suite",
    "pair_bound",
    "plan",
    "score",
    "solve",
    "solve_many",
    "traffic_optimum",
    "upper_bound",
]
