"""Train a stock MaskablePPO, and score it. Usage: python stock_maskable_ppo.py [STEPS]"""

import sys

import torch
from sb3_contrib import MaskablePPO
from stable_baselines3.common.vec_env import VecNormalize

from tdma_baselines import score
from tdma_training import GraphPolicy, TDMAVecEnv

torch.set_num_threads(1)  # a network this small is slower on more
env = TDMAVecEnv(128, "TDMATraffic-v0", traffic="periodic")
model = MaskablePPO(
    GraphPolicy,
    VecNormalize(env, norm_obs=False, gamma=0.8),  # the graph is well scaled already
    learning_rate=lambda left: 3e-3 * max(left, 0),
    n_steps=16,
    batch_size=256,
    n_epochs=1,
    gamma=0.8,
    gae_lambda=0.3,
    ent_coef=0.02,
    seed=0,
)
model.learn(int(sys.argv[1]) if sys.argv[1:] else 600_000)
print(score(model, "paper-periodic", count=50, baselines=["max-weight"]))
