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
    """Maps features (inputs, places, batch) to (outputs, places, batch), near 0 at first."""

    def __init__(self, inputs: int, kinds: int, hidden: int, layers: int, outputs: int) -> None:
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
        """`relations` is (batch, hearer, kind, speaker): how much one place hears of another."""
        hidden = self.encode(features.permute(2, 1, 0).contiguous())
        relations = relations.to(hidden.dtype).flatten(1, 2)
        for layer in self.layers:
            hidden = hidden + layer((relations @ hidden).view(*hidden.shape[:2], -1))
        return self.decode(hidden).float().permute(2, 1, 0).contiguous()


def cluster_relations(queues: QueueTensors, present: Tensor) -> Tensor:
    """(batch, hearer, kind, speaker, cluster), given the nodes `present` (cluster, node, batch).

    A node hears itself, its whole cluster, and each held or announced packet by the share of their
    slots that it has in common with the node's own most urgent one.
    """
    clusters, width, batch = present.shape
    next_packet = queues.known.release[-ANNOUNCED], queues.known.deadline[-ANNOUNCED]
    release, deadline, left, holds = (
        row.view(clusters, 1, width, batch) for row in (*next_packet, queues.left, queues.holds)
    )
    mine = left.transpose(1, 2).clamp(min=1)
    held = holds / torch.maximum(mine, left)
    common = (torch.minimum(mine, deadline) - release).clamp(min=0)
    coming = 2 * common / (mine * (deadline - release).clamp(min=1))
    itself = torch.eye(width, device=present.device)[:, :, None].expand_as(held)
    everyone = (present[:, None] / _USUAL_CLUSTER).expand_as(held)
    return torch.stack([itself, everyone, held, coming]).permute(4, 2, 0, 3, 1)


def all_relations(queues: QueueTensors, links: LinkTensors) -> Tensor:
    """(batch, hearer, kind, speaker). Across clusters, a node hears its victims and interferers."""
    clusters, width, places, batch = links.hurt.shape
    share = links.present / links.present.sum(1, keepdim=True).clamp(min=1)
    share, hurt = share.flatten(0, 1), links.hurt.flatten(0, 1)
    table = hurt.new_zeros(batch, places, IN_CLUSTER + ACROSS_CLUSTERS, places)
    table[:, :, 0] = (hurt * (share * links.alone)).permute(2, 0, 1)  # its victims
    table[:, :, 1] = (hurt * share[:, None]).permute(2, 1, 0)  # its interferers
    blocks = table.view(batch, clusters, width, -1, clusters, width)[:, :, :, ACROSS_CLUSTERS:]
    blocks.diagonal(dim1=1, dim2=4).copy_(cluster_relations(queues, links.present))
    return table
