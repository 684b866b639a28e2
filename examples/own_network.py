"""Train a policy network of your own, and score it. Usage: python own_network.py [STEPS]"""

import sys

import torch
from torch import nn

from tdma_baselines import score
from tdma_gym import NODE_FEATURES, as_graph
from tdma_training import TrainConfig, train


class Attention(nn.Module):
    """Nodes attend within their cluster, and then hear their victims and their interferers."""

    def __init__(self, width=32, depth=3):
        super().__init__()
        self.encode = nn.Linear(len(NODE_FEATURES), width)
        self.attend = nn.ModuleList(nn.Linear(width, 4) for _ in range(depth))
        self.update = nn.ModuleList(
            nn.Sequential(nn.Linear(4 * width, width), nn.SiLU(), nn.Linear(width, width))
            for _ in range(depth)
        )
        self.decode = nn.Linear(width, 2)

    def forward(self, observation):
        graph = as_graph(observation)
        nodes = self.encode(graph.nodes)  # (batch, clusters, places in a cluster, width)
        for attend, update in zip(self.attend, self.update, strict=True):
            weights = attend(nodes).softmax(dim=2)  # of four heads
            said = (weights[..., None] * nodes.unflatten(3, (4, -1))).flatten(3).flatten(1, 2)
            heard = [
                (to @ said).view_as(nodes) for to in (graph.mates, graph.edges, graph.edges.mT)
            ]
            nodes = nodes + update(torch.cat([nodes, *heard], dim=3))
        logits, values = self.decode(nodes).unbind(3)
        return nn.functional.pad(logits, (1, 0)), values.sum((1, 2)) * graph.unit


if __name__ == "__main__":  # opening the run imports this file
    config = TrainConfig(policy=Attention, steps=int(sys.argv[1]) if sys.argv[1:] else 600_000)
    policy = train("runs/attention", "paper", config, traffic="periodic", overwrite=True)
    policies = {"attention": policy, "ppo-graph": "ppo-graph"}
    print(score(policies, "paper-periodic", count=50, baselines=["max-weight"]))
