"""Train a stock MaskablePPO, and score it. Usage: python stock_maskable_ppo.py [STEPS]"""

import sys

import torch
from sb3_contrib import MaskablePPO

import tdma_baselines
from tdma_training import TDMAVecEnv

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000
torch.set_num_threads(1)  # a network this small is slower on more
env = TDMAVecEnv(64, scenario="paper")
model = MaskablePPO("MultiInputPolicy", env, n_steps=48, batch_size=256, gamma=1.0, seed=0)
model.learn(steps)
print(tdma_baselines.score(model, suite="paper", baselines=["greedy", "random"]))
