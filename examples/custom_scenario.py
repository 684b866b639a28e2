"""Register a scenario of your own under a new id, and play it against the bound."""

import gymnasium
import numpy as np

import tdma_baselines
import tdma_gym


def corridor(rng):
    """Three sinks along a corridor. Each has four nodes within 6 m of it."""
    sinks = np.array([[0.0, 0.0], [10.0, 0.0], [20.0, 0.0]])
    cluster = np.repeat([0, 1, 2], 4)
    return sinks[cluster] + rng.uniform([-6, -1], [6, 1], (12, 2)), sinks, cluster


def indoor(distance):
    """Linear mean SNR: 45 dB at 1 m, exponent 3."""
    return 10**4.5 / np.maximum(distance, 0.1) ** 3


scenario = tdma_gym.Scenario(clusters=3, slots=5, layout=corridor, path_loss=indoor, shadowing_db=4)
tdma_gym.register("Corridor-v0", scenario=scenario)

env = tdma_baselines.WithBound(gymnasium.make("Corridor-v0"))
env.action_space.seed(0)
observation, info = env.reset(seed=0)
while "gap" not in info:
    observation, _, _, _, info = env.step(env.action_space.sample(info["action_mask"]))
print(
    f"A random schedule delivers {info['utility']:.2f}; the gap to the bound is {info['gap']:.1%}"
)
