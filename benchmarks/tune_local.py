"""Fit the constants of `local-plan`. Usage: python benchmarks/tune_local.py [ROUNDS]

Each round draws new `paper` networks and traffic, never a suite's. It tries every constant higher
and lower on those same episodes, and moves it towards the top of the parabola through the three.
"""

import sys

import gymnasium
import numpy as np

from tdma_baselines.traffic.schedulers.local_plan import LocalPlan, Tuning
from tdma_gym.envs.agents import WithLocalViews

COPIES = {"retry": 256, "periodic": 128, "sporadic": 96}
SHARES = {"retry": 0.2, "periodic": 0.4, "sporadic": 0.4}
STEP = 0.5  # in a constant's logarithm


def utilities(envs, tuning, seed):
    policy, (observation, info) = LocalPlan(tuning), envs.reset(seed=seed)
    while "utility" not in info:
        observation, *_, info = envs.step(policy.act_for_all(observation))
    return info["utility"]


def tune(rounds):
    envs = {
        pattern: WithLocalViews(gymnasium.make_vec("TDMATraffic-v0", copies, traffic=pattern))
        for pattern, copies in COPIES.items()
    }

    def quality(logarithms, seed):
        tuning = Tuning(*np.exp(logarithms).tolist())
        return sum(SHARES[p] * np.log(utilities(envs[p], tuning, seed).mean()) for p in envs)

    point = np.log(Tuning())
    for seed in range(10**6, 10**6 + rounds):
        for step in STEP * np.eye(len(point)):
            low, middle, high = (quality(point + sign * step, seed) for sign in (-1, 0, 1))
            bend = max(2 * middle - low - high, 1e-3)  # the floor keeps noise from steering
            point += step * np.clip((high - low) / (2 * bend), -1, 1)
        print(Tuning(*(float(f"{value:.2g}") for value in np.exp(point))), flush=True)


if __name__ == "__main__":
    tune(int(sys.argv[1]) if sys.argv[1:] else 4)
