"""A plain graph network for traffic. Copy this file to start a policy network of your own."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from tdma_gym import LINK_FEATURES, NODE_FEATURES, as_graph


class GraphNetwork(nn.Module):
    """A graph network for traffic. All nodes share its weights, so it runs at any size.

    Train it with `TrainConfig(policy=GraphNetwork)` or `GraphPolicy`, or copy it to begin your own.

    Args:
        width: How many numbers describe each node. The default is 32.
        rounds: How many rounds of message passing revise those numbers. The default is 4.
    """

    def __init__(self, width: int = 32, rounds: int = 4) -> None:
        """Make the nodes' encoder, the rounds, the decoder, and zero weights for changing links."""
        super().__init__()
        self.encode = nn.Linear(len(NODE_FEATURES), width)
        self.rounds = nn.ModuleList(Round(width) for _ in range(rounds))
        self.decode = nn.Linear(width, 2)
        # These serve only with `link_context`. `encode` adds the links' features to each node, and
        # `doubt` is how far edges move from the links last seen (0) to the mean links (1).
        self.links = nn.ParameterDict(
            {"encode": torch.zeros(len(LINK_FEATURES), width), "doubt": torch.zeros(1)}
        )

    def forward(self, observation: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
        """Score each cluster's candidates, and estimate the value of each observation.

        Args:
            observation: Observations of `TDMATraffic-v0` as tensors, with the batch first.

        Returns:
            Unmasked logits (batch, clusters, 1 + places in a cluster), with silence first, and
            values (batch) in the units of the reward.
        """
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
        # The features give worths in units of `graph.unit`, the mean worth in sight. Multiplying
        # by it puts the value back in the units of the reward.
        return logits, values.sum((1, 2)) * graph.unit


class Round(nn.Module):
    """One round of message passing, on nodes (batch, clusters, places in a cluster, width)."""

    def __init__(self, width: int) -> None:
        """Make the three linear layers that weigh messages, combine them and revise each node."""
        super().__init__()
        self.attend = nn.Linear(width, width)
        self.combine = nn.Linear(4 * width, width)
        self.update = nn.Linear(width, width)

    def forward(self, nodes: Tensor, relations: Tensor, barred: Tensor) -> Tensor:
        """Return the nodes, each revised by the sums of the messages that it hears.

        Args:
            nodes: (batch, clusters, places in a cluster, width).
            relations: How loudly each place hears each other, in three ways: (batch, 3 × places,
                places).
            barred: 0 for a node, and a huge negative number for an empty place: (batch, clusters,
                places in a cluster, 1).
        """
        # Only one node of a cluster can send, so its nodes compete to be heard.
        attention = (self.attend(nodes) + barred).softmax(dim=2)
        messages = (attention * nodes).flatten(1, 2)
        heard = torch.bmm(relations, messages).view(*nodes.shape[:3], -1)  # 3 × width for each node
        hidden = nn.functional.silu(self.combine(torch.cat([nodes, heard], dim=-1)))
        return nodes + self.update(hidden)
