"""A plain graph network for traffic. Copy this file to start a policy network of your own."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from tdma_gym import LINK_FEATURES, NODE_FEATURES, as_graph


class GraphNetwork(nn.Module):
    """All nodes share its weights, so it runs on networks of any size.

    Each node is a vector of `width` numbers, which each of the `rounds` revises.
    """

    def __init__(self, width: int = 32, rounds: int = 4) -> None:
        super().__init__()
        self.encode = nn.Linear(len(NODE_FEATURES), width)
        self.rounds = nn.ModuleList(Round(width) for _ in range(rounds))
        self.decode = nn.Linear(width, 2)
        # These serve only with `link_context`. `doubt` is how far edges go back to the mean ones.
        self.links = nn.ParameterDict(
            {"encode": torch.zeros(len(LINK_FEATURES), width), "doubt": torch.zeros(1)}
        )

    def forward(self, observation: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
        """Logits (batch, clusters, 1 + places in a cluster), with silence first, and values."""
        graph = as_graph(observation)
        present = graph.nodes[..., :1]  # 0 for the empty places of a smaller cluster
        barred = 1e9 * (present - 1)  # so that a softmax gives them nothing
        nodes, edges = self.encode(graph.nodes), graph.edges
        if graph.link_nodes is not None:
            nodes = nodes + graph.link_nodes @ self.links["encode"]
            edges = edges.lerp(graph.mean_edges, self.links["doubt"])
        # A node hears those that it harms, those that harm it, and its own cluster. With its three
        # rows side by side, one product gives all three sums, which is quicker than three.
        relations = torch.stack([edges, edges.mT, graph.mates], dim=2).flatten(1, 2)

        for one_round in self.rounds:
            nodes = one_round(nodes, relations, barred)

        scores, values = (present * self.decode(nodes)).unbind(-1)
        logits = nn.functional.pad(scores, (1, 0))  # silence scores 0
        return logits, values.sum((1, 2)) * graph.unit


class Round(nn.Module):
    """One round of message passing, on nodes (batch, clusters, places in a cluster, width)."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.attend = nn.Linear(width, width)
        self.combine = nn.Linear(4 * width, width)
        self.update = nn.Linear(width, width)

    def forward(self, nodes: Tensor, relations: Tensor, barred: Tensor) -> Tensor:
        # Only one node of a cluster can send, so its nodes compete to be heard.
        shares = (self.attend(nodes) + barred).softmax(dim=2)
        messages = (shares * nodes).flatten(1, 2)
        heard = torch.bmm(relations, messages).view(*nodes.shape[:3], -1)  # 3 × width for each node
        hidden = nn.functional.silu(self.combine(torch.cat([nodes, heard], dim=-1)))
        return nodes + self.update(hidden)
