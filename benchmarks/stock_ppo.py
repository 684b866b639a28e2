"""Train a stock MaskablePPO of docs/scoreboards.md. Usage: python stock_ppo.py ROW OUT.zip [STEPS]

ROW is traffic, frame or frame-defaults. A frame's steps are the whole batches of five minutes.
"""

import sys

import gymnasium
import numpy as np
import torch
from sb3_contrib import MaskablePPO

from tdma_gym import Network, Traffic, get_pattern
from tdma_training import TDMAVecEnv


def any_pattern(net: Network, rng: np.random.Generator) -> Traffic:
    return get_pattern(str(rng.choice(["retry", "periodic", "sporadic"]))).sample(net, rng)


def traffic() -> MaskablePPO:
    env = TDMAVecEnv(64, "TDMATraffic-v0", traffic=any_pattern)
    return MaskablePPO(
        "MultiInputPolicy", env, n_steps=64, batch_size=512, n_epochs=4, gamma=0.9, seed=0
    )


def frame() -> MaskablePPO:
    env = TDMAVecEnv(64, scenario="paper")
    return MaskablePPO("MultiInputPolicy", env, n_steps=48, batch_size=256, gamma=1.0, seed=0)


def frame_defaults() -> MaskablePPO:
    return MaskablePPO("MultiInputPolicy", gymnasium.make("TDMANode-v0"), seed=0)


ROWS = {
    "traffic": (traffic, 600_000),
    "frame": (frame, 1_376_256),
    "frame-defaults": (frame_defaults, 208_896),
}

if __name__ == "__main__":
    if len(sys.argv) < 3 or sys.argv[1] not in ROWS:
        sys.exit(__doc__)
    build, steps = ROWS[sys.argv[1]]
    torch.set_num_threads(1)
    build().learn(int(sys.argv[3]) if len(sys.argv) > 3 else steps).save(sys.argv[2])
