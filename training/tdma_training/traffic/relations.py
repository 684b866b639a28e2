"""Message passing between nodes. No weight belongs to a node, so it runs on any number of them.

Each layer adds MLP(R₁ h, R₂ h, …) to the nodes' hidden vectors h, with a matrix R for each kind of
relation. R[n, m] is how much node n hears of node m.
"""

import torch
from torch import Tensor, nn

from tdma_training.traffic.queues import ANNOUNCED, QueueTensors
from tdma_training.traffic.slots import LinkTensors

IN_CLUSTER, ACROSS_CLUSTERS = 4, 2  # kinds of relation
_USUAL_CLUSTER = 5  # nodes; it scales a sum over a cluster


class RelationalNetwork(nn.Module):
    """A graph network over the nodes, with `kinds` kinds of relation. Its outputs start near 0."""

    def __init__(self, inputs: int, kinds: int, hidden: int, layers: int, outputs: int) -> None:
        """Make the encoder, the layers of message passing, and a decoder that starts near 0."""
        super().__init__()
        self.encode = nn.Sequential(nn.Linear(inputs, hidden), nn.SiLU())
        self.layers = nn.ModuleList(
            nn.Sequential(
                nn.Linear(kinds * hidden, 2 * hidden), nn.SiLU(), nn.Linear(2 * hidden, hidden)
            )
            for _ in range(layers)
        )
        self.decode = nn.Linear(hidden, outputs)
        self.decode.weight.data *= 0.1
        self.decode.bias.data.zero_()

    def forward(self, features: Tensor, relations: Tensor) -> Tensor:
        """Map features (inputs, places, batch) to outputs (outputs, places, batch).

        `relations` is (batch, hearer, kind, speaker): how much one place hears of another.
        """
        hidden = self.encode(features.permute(2, 1, 0).contiguous())
        relations = relations.to(hidden.dtype).flatten(1, 2)
        for layer in self.layers:
            heard = (relations @ hidden).view(*hidden.shape[:2], -1)  # all kinds side by side
            hidden = hidden + layer(heard)
        return self.decode(hidden).float().permute(2, 1, 0).contiguous()


def cluster_relations(queues: QueueTensors, present: Tensor) -> Tensor:
    """Return how much a node hears of each in its cluster: (batch, hearer, kind, speaker, cluster).

    The kinds are: itself; all nodes `present` (cluster, node, batch); their most urgent held
    packets; and their next announced ones. A packet is heard by how far its slots overlap with
    those of the hearer's own most urgent packet.
    """
    clusters, width, batch = present.shape
    next_packet = queues.known.release[-ANNOUNCED], queues.known.deadline[-ANNOUNCED]
    release, deadline, left, holds = (
        row.view(clusters, 1, width, batch) for row in (*next_packet, queues.left, queues.holds)
    )
    hearer_left = left.transpose(1, 2).clamp(min=1)
    # Each is the slots in common, over the product of the two packets' slots.
    held = holds / torch.maximum(hearer_left, left)
    common = (torch.minimum(hearer_left, deadline) - release).clamp(min=0)
    coming = 2 * common / (hearer_left * (deadline - release).clamp(min=1))
    itself = torch.eye(width, device=present.device)[:, :, None].expand_as(held)
    everyone = (present[:, None] / _USUAL_CLUSTER).expand_as(held)
    return torch.stack([itself, everyone, held, coming]).permute(4, 2, 0, 3, 1)


def all_relations(queues: QueueTensors, links: LinkTensors) -> Tensor:
    """Return how much each node hears of every other: (batch, hearer, kind, speaker).

    The first two kinds are its victims and its interferers in other clusters. The rest are within
    its cluster: itself, all nodes, their held packets and their announced ones.
    """
    clusters, width, places, batch = links.hurt.shape
    even_plan = (links.present / links.present.sum(1, keepdim=True).clamp(min=1)).flatten(0, 1)
    hurt = links.hurt.flatten(0, 1)
    relations = hurt.new_zeros(batch, places, IN_CLUSTER + ACROSS_CLUSTERS, places)
    relations[:, :, 0] = (hurt * (even_plan * links.alone)).permute(2, 0, 1)  # its victims
    relations[:, :, 1] = (hurt * even_plan[:, None]).permute(2, 1, 0)  # its interferers
    by_cluster = relations.view(batch, clusters, width, -1, clusters, width)
    same_cluster = by_cluster[:, :, :, ACROSS_CLUSTERS:].diagonal(dim1=1, dim2=4)
    same_cluster.copy_(cluster_relations(queues, links.present))
    return relations
