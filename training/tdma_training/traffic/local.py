"""The policy network for traffic in which each cluster decides alone, with shared weights.

From its own view, a cluster guesses each node's success and its harm to the other clusters. A graph
network over its nodes gives each a, b and c, and the cluster picks from the softmax of

    weight = worth × (1 − sigmoid(a − 1)), or the whole worth in the packet's last slot
    logit = sharpness × (weight × success × (1 + b / 4) − (harm + c) / 5), and 0 for silence.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from tdma_gym.envs.agents import local_part
from tdma_gym.envs.shown import NATS_PER_GAIN
from tdma_gym.errors import InputError
from tdma_training.tensors import SizedNetwork, as_tensors
from tdma_training.traffic.critic import Critic, Decision, decide
from tdma_training.traffic.dispatcher import layers_in
from tdma_training.traffic.queues import QUEUE_FEATURES, read_queues
from tdma_training.traffic.relations import IN_CLUSTER, RelationalNetwork, cluster_relations
from tdma_training.traffic.slots import NO_NODE, as_level, judged, pick, read_links, with_silence

_PAST = 16  # slots of the history that are read
_LAGS = (1, 2, 8, 16)  # those that are shown one by one; periodic flows come round again
_CYCLE = 4  # slots in which the sinks take turns, should the agents learn to
_LOUDEST = 3  # other sinks whose links are shown one by one
_RADIO_FEATURES = 2 * len(_LAGS) + 3 * _CYCLE + _LOUDEST + 12
_LOUD = 3.5  # a cluster's mean log margin, above which it scales all powers down
_VICTIM = 2  # the log power of the sender at another sink on whom harm is measured
_SHARPNESS = 10.0  # before training


class _Radio(NamedTuple):
    """Each tensor ends in (node, agent)."""

    present: Tensor
    success: Tensor  # a guess, from the interference heard
    harm: Tensor  # a guess, from the node's power at the other sinks
    features: Tensor


class LocalDispatcher(SizedNetwork):
    """Maps a batch of `WithLocalViews` observations to a `Decision`.

    Only `logits` decides, from one cluster's view. The critic sees everything, and serves training.
    """

    def __init__(self, width: int, rounds: int) -> None:
        super().__init__(width, rounds)
        hidden, layers = 2 * width, layers_in(rounds)
        self.actor = RelationalNetwork(
            QUEUE_FEATURES + _RADIO_FEATURES, IN_CLUSTER, hidden, layers, 3
        )
        self.critic = Critic(hidden, layers)
        self.sharpness = nn.Parameter(torch.zeros(1))

    def logits(self, views: Mapping[str, Any]) -> Tensor:
        """(1 + nodes, agents), for these agents' views."""
        views = as_tensors(views, self)
        queues = read_queues({key: view.reshape(len(view), -1) for key, view in views.items()})
        present, success, harm, features = _read_radio(views)
        relations = cluster_relations(queues, present[None])[..., 0].contiguous()
        price, bonus, fee = self.actor(torch.cat([queues.features, features]), relations)
        weight = queues.worth * (1 - (queues.left > 1) * torch.sigmoid(price - 1))
        gain = weight * success * (1 + bonus / 4) - (fee + harm) / 5
        return with_silence(_SHARPNESS * self.sharpness.exp() * gain, queues.holds)

    def forward(
        self, observation: Mapping[str, Any], actions: Tensor | None = None, greedy: bool = False
    ) -> Decision:
        """Samples the actions, unless they are given or `greedy`."""
        observation = as_tensors(observation, self)
        local: Mapping[str, Any] = local_part(observation)  # type: ignore[arg-type]
        if not local:
            raise InputError("this module needs the agents' views: use WithLocalViews(envs)")
        views = {key: value.transpose(0, 1).flatten(0, 1) for key, value in local.items()}
        queues, links = read_queues(observation), read_links(observation)
        clusters, _, batch = links.present.shape
        table = self.logits(views).log_softmax(0).view(-1, clusters, batch)
        picks = pick(table, greedy) if actions is None else actions.T
        table = table.transpose(0, 1)
        plan = table.detach()[:, 1:].clamp(min=-20).exp()
        return decide(judged(table, picks), plan, self.critic(queues, links), queues, links)


def _read_radio(views: Mapping[str, Tensor]) -> _Radio:
    gain = views["gain"].permute(2, 1, 0).contiguous() * NATS_PER_GAIN
    own_sink, slot, alone = views["cluster"].T, views["slot"][:, 0], views["alone"].T
    margin = (gain * own_sink[:, None]).sum(0)
    present = (margin > NO_NODE).to(gain.dtype)
    # Far above the noise only ratios of powers matter, so a loud cluster turns them all down.
    excess = ((margin * present).sum(0) / present.sum(0).clamp(min=1) - _LOUD).relu()
    margin, elsewhere = margin - excess, (gain - excess - 100 * own_sink[:, None]).clamp(min=-15)
    harm_by_sink, harm_to_weak, loudest = _guess_harm(elsewhere, alone)
    harm = harm_by_sink.sum(0)

    # Each node's success, had it sent into the interference that was heard in each past slot.
    heard, sent, acks = (_recent(views[key]) for key in ("interference", "sent", "acks"))
    known = (torch.arange(_PAST, device=slot.device)[:, None] < slot).to(gain.dtype)
    power = ((heard * NATS_PER_GAIN).clamp(max=60).expm1() / excess.exp())[:, None]
    past_success = alone * known[:, None] / (1 + power * (-margin).clamp(-20, 20).exp())
    slots = known.sum(0) + 1  # with one made-up slot, for a guess before anything is heard
    success = (past_success.sum(0) + alone * torch.sigmoid(margin - 1)) / slots
    counts = known.view(-1, _CYCLE, 1, len(slot)).sum(0)
    by_phase = (past_success.view(-1, _CYCLE, *success.shape).sum(0) + success) / (counts + 1)

    # The common clock lets the agents settle on conventions, such as giving way in turn.
    ahead, sink = (torch.arange(count, device=slot.device) for count in (_CYCLE, len(own_sink)))
    turn = ((slot + ahead[:, None, None] - sink[:, None]) % _CYCLE == 0).to(gain.dtype)
    own_turn, harm_in_turn = (turn * own_sink).sum(1), (turn[:, :, None] * harm_by_sink).sum(1)

    lags, sent_rate, ack_rate = [lag - 1 for lag in _LAGS], sent.sum(0) / slots, acks.sum(0) / slots
    of_node = torch.stack([present, alone, as_level(margin), success, harm, harm_to_weak])
    own_past = torch.stack([slot % 2, 1 / slots, sent[0], acks[0], sent_rate, ack_rate])
    of_agent = torch.cat([own_past, known[lags], own_turn])[:, None].expand(-1, len(alone), -1)
    features = torch.cat([of_node, loudest, past_success[lags], by_phase, harm_in_turn, of_agent])
    success_now = (success + by_phase[-1]) / 2  # the last phase is that of this slot
    return _Radio(present, success_now, harm, features)


def _guess_harm(elsewhere: Tensor, alone: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """From log powers at the other sinks: the harm at each, that to weak senders, the loudest."""
    by_sink, to_weak = torch.sigmoid(elsewhere - _VICTIM), torch.sigmoid(elsewhere).sum(0)
    # In a crowd every node is loud, but silence everywhere would deliver nothing. So harm is
    # scaled down until the quietest node that can reach its sink does no more than 1.
    crowd = (by_sink.sum(0) + 1e3 * (alone < 0.01)).amin(0).clamp(min=1)
    padded = nn.functional.pad(elsewhere, (0, 0, 0, 0, 0, _LOUDEST), value=-15)
    return by_sink / crowd, to_weak / crowd, as_level(padded.topk(_LOUDEST, dim=0).values)


def _recent(history: Tensor) -> Tensor:
    """(slots ago, agents), cut or padded."""
    return nn.functional.pad(history, (0, _PAST - history.shape[1])).T
