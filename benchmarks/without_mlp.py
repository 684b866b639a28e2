"""Score ppo-mixed with its MLP switched off. Usage: python benchmarks/without_mlp.py"""

import torch

from tdma_baselines import score
from tdma_training import load_policy

if __name__ == "__main__":
    policy = load_policy("ppo-mixed")
    torch.nn.init.zeros_(policy.module.revise)
    for suite in ("paper", "medium", "bluetooth"):
        print(score({"without its MLP": policy}, suite, baselines=[]))
