from tdma_baselines.assignment import Assignment, assign
from tdma_baselines.methods import Solution, solve
from tdma_baselines.oracle import Bound, dual_function, upper_bound
