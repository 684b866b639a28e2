"""Train a stock MaskablePPO of docs/scoreboards.md. Usage: python stock_ppo.py ROW OUT.zip [SEED]

ROW is graph, traffic, frame or frame-defaults.
A frame's steps are the whole batches of five minutes.
"""

import sys

import gymnasium
import numpy as np
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3.common.vec_env import VecNormalize

from tdma_gym import Network, Traffic, get_pattern
from tdma_training import GraphPolicy, TDMAVecEnv


def any_pattern(net: Network, rng: np.random.Generator) -> Traffic:
    return get_pattern(str(rng.choice(["retry", "periodic", "sporadic"]))).sample(net, rng)


def graph(seed: int) -> MaskablePPO:
    """The recipe of examples/stock_maskable_ppo.py."""
    env = VecNormalize(TDMAVecEnv(128, "TDMATraffic-v0"), norm_obs=False, gamma=0.8)
    batches = {"n_steps": 16, "batch_size": 256, "n_epochs": 1}
    credit = {"gamma": 0.8, "gae_lambda": 0.3, "ent_coef": 0.02}
    return MaskablePPO(
        GraphPolicy, env, lambda left: 3e-3 * max(left, 0), seed=seed, **batches, **credit
    )


def traffic(seed: int) -> MaskablePPO:
    env = TDMAVecEnv(64, "TDMATraffic-v0", traffic=any_pattern)
    return MaskablePPO(
        "MultiInputPolicy", env, n_steps=64, batch_size=512, n_epochs=4, gamma=0.9, seed=seed
    )


def frame(seed: int) -> MaskablePPO:
    env = TDMAVecEnv(64, scenario="paper")
    return MaskablePPO("MultiInputPolicy", env, n_steps=48, batch_size=256, gamma=1.0, seed=seed)


def frame_defaults(seed: int) -> MaskablePPO:
    return MaskablePPO("MultiInputPolicy", gymnasium.make("TDMANode-v0"), seed=seed)


ROWS = {
    "graph": (graph, 600_000),
    "traffic": (traffic, 600_000),
    "frame": (frame, 1_376_256),
    "frame-defaults": (frame_defaults, 208_896),
}

if __name__ == "__main__":
    if len(sys.argv) < 3 or sys.argv[1] not in ROWS:
        sys.exit(__doc__)
    build, steps = ROWS[sys.argv[1]]
    torch.set_num_threads(1)
    build(int(sys.argv[3]) if sys.argv[3:] else 0).learn(steps).save(sys.argv[2])
